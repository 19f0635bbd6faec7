"""From a file's bytes to numbered lines and numbers, with errors that say where."""

import codecs
import math
import os
import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

Line: TypeAlias = tuple[int, str]

NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
COMMENT = ("#", "%")
COUNT = re.compile(r"[0-9]{1,18}")  # as many digits as int64 always holds
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_BREAK = re.compile(r"\r\n?|\n")
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_ADVICE = "name the file's encoding with encoding= (--encoding)"


def _line_after(text: str) -> int:
    """The number of the line on which `text` ends."""
    return len(_BREAK.split(text))


class TextFile:
    """A file's non-blank `lines`, each with its number."""

    def __init__(self, path: str | os.PathLike[str], encoding: str | None = None) -> None:
        self.path = Path(path)
        text = self._decode(self.path.read_bytes(), encoding)
        text = unicodedata.normalize("NFC", text.replace("\ufeff", ""))
        self.lines = [line for line in enumerate(_BREAK.split(text), 1) if line[1].strip()]
        if not self.lines:
            raise self.error(1, "the file is empty.")
        self.last_line = self.lines[-1][0]

    def error(self, line: int, cause: str) -> ValueError:
        """The exception for a fault on `line`."""
        return ValueError(f"{self.path}, line {line}: {cause}")

    def warn(self, line: int, choice: str) -> None:
        """Report a reading that is likely but not certain."""
        warnings.warn(f"{self.path}, line {line}: {choice}", stacklevel=2)

    def _decode(self, data: bytes, encoding: str | None) -> str:
        encoding = next((name for name in _MARKS if data.startswith(_MARKS[name])), encoding)
        # A file that is partly UTF-8 is damaged: a code page would give one name two spellings.
        legacy = not encoding and not data.isascii() and data.decode(errors="ignore").isascii()
        encoding = encoding or ("cp1252" if legacy else "utf-8")
        try:
            text = data.decode(encoding).rstrip("\x1a")  # DOS ends a file with Ctrl-Z
        except LookupError:
            raise ValueError(f"encoding is {encoding!r}; it needs a name like 'cp1251'.") from None
        except UnicodeDecodeError as error:
            line = _line_after(data[: error.start].decode(encoding, "replace"))
            cause = f"byte {data[error.start]:#04x} is not {encoding} text"
            raise self.error(line, f"{cause}. Save as plain UTF-8, or {_ADVICE}.") from None
        if control := _CONTROL.search(text):
            cause = f"{control[0]!r} is not text. Unpack or export the file, or {_ADVICE}."
            raise self.error(_line_after(text[: control.start()]), cause)
        if legacy:
            line = next(n for n, row in enumerate(_BREAK.split(text), 1) if not row.isascii())
            self.warn(line, f"not UTF-8, so read as cp1252. If names look wrong, {_ADVICE}.")
        return text

    def numbers(self, cells: Sequence[Line]) -> list[float]:
        """Finite numbers, all with a decimal point or all with a decimal comma."""
        values = []
        for line, cell in cells:
            values.append(float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan)
            if not math.isfinite(values[-1]):
                raise self.error(line, f"{cell!r} is not a finite number such as 1234.5.")
        if commas := [(line, cell) for line, cell in cells if "," in cell]:
            points = any("." in cell for _, cell in cells)
            if points or all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
                line, cell = commas[0]
                cause = f"the comma in {cell!r} could mark decimals or thousands"
                raise self.error(line, f"{cause}. Write every number like 1234.5.")
        return values
