"""Edge lists: two names and perhaps a weight on each line."""

import re

from jaxcouple.io._adjacency import Listing
from jaxcouple.io._header import find_edges
from jaxcouple.io._table import Row, read_table
from jaxcouple.io._text import NUMBER, TextFile


def _columns(file: TextFile, header: Row, rows: list[Row], named: dict[str, int]) -> list[int]:
    """Source, target and any weight: the column so named, or the only later one of numbers."""
    line, titles = header
    ends = [named["source"], named["target"]]
    if "weight" in named:
        return [*ends, named["weight"]]
    numeric = [
        column
        for column in range(max(ends) + 1, len(titles))
        if any(NUMBER.fullmatch(fields[column]) for _, fields in rows if column < len(fields))
    ]
    choices = " or ".join(repr(titles[column]) for column in numeric)
    if len(numeric) > 1:
        raise file.error(line, f"the weight could be {choices}. Name one column 'weight'.")
    if numeric:
        file.warn(line, f"column {choices} is read as the weight.")
    return ends + numeric


def _ordered(file: TextFile, first_use: dict[str, int]) -> list[str]:
    """Whole numbers in rising order; any other names in the order of their first use."""
    values: dict[str, str] = {}
    for name, line in first_use.items():
        if whole := re.fullmatch(r"0*([0-9]+)(\.0*)?", name):
            twin = values.setdefault(whole[1], name)
            if twin != name:
                file.warn(line, f"{twin!r} and {name!r} are read as two nodes.")
                break
    if all(name.isdecimal() for name in first_use):
        return sorted(first_use, key=lambda name: (len(name.lstrip("0")), name.lstrip("0")))
    return list(first_use)


def read_edge_list(file: TextFile, header: bool | None) -> Listing:
    """The edges below any title and header."""
    table, delimiter = read_table(file)
    start, named = find_edges(file, table, delimiter, header) if table else (0, {})
    rows = table[start:]
    if not rows:
        raise file.error(file.last_line, "the file ends before its first edge.")
    has_header = start > 0 and bool(named or header)
    for line, fields in table[: start - has_header]:
        file.warn(line, f"{delimiter.join(fields)!r} is skipped as a title or header.")

    model_line, model = table[start - 1] if named else rows[0]
    if named:
        columns = _columns(file, (model_line, model), rows, named)
    elif len(model) > 3:
        advice = "Quote names with spaces, or add a header that names source, target and weight."
        raise file.error(model_line, f"{len(model)} fields, where an edge has 2 or 3. {advice}")
    else:
        columns = list(range(max(len(model), 2)))

    first_use: dict[str, int] = {}
    for line, fields in rows:
        for column, role in zip(columns, ("source", "target", "weight"), strict=False):
            if column >= len(fields) or not fields[column]:
                raise file.error(line, f"the {role} is missing from {delimiter.join(fields)!r}.")
        if len(fields) > len(model):
            cause = f"{len(fields)} fields, but line {model_line} has {len(model)}"
            raise file.error(line, f"{cause}. Quote a field that holds {delimiter!r}.")
        if named and fields == model:
            raise file.error(line, "the header is repeated.")
        for column in columns[:2]:
            first_use.setdefault(fields[column], line)

    weights = [1.0] * len(rows)
    if len(columns) == 3:
        weights = file.numbers([(line, fields[columns[2]]) for line, fields in rows])
    index = {name: i for i, name in enumerate(_ordered(file, first_use))}
    edges = (
        (line, index[fields[columns[0]]], index[fields[columns[1]]], weight)
        for (line, fields), weight in zip(rows, weights, strict=True)
    )
    return Listing(list(index), edges, directed=None)
