"""The spellings of a node's name."""

import re

# As spreadsheets, pandas and `numpy.savetxt` write whole numbers: 1.0, 1,0 and 1.50e+01.
_FLOAT = re.compile(r"(-?)(0|[1-9][0-9]*+)(?:,00?|\.([0-9]*+)(?:[eE]\+([0-9]{1,2}))?)")


def canonical(name: str) -> str:
    """`name`, or the whole number that it spells as a float: 1.0 is 1, but 007 and 1.5 stay."""
    if not (parts := _FLOAT.fullmatch(name)):
        return name
    sign, whole, fraction, exponent = parts.groups("")
    shift = int(exponent or 0)
    if shift > len(fraction) or fraction[shift:].strip("0"):  # rounded, or not whole
        return name
    digits = (whole + fraction[:shift]).lstrip("0")
    return sign + digits if digits else "0"
