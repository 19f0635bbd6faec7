"""Delimited text as rows of fields."""

import csv
import re
from typing import TypeAlias

from jaxcouple.io._text import COMMENT, TextFile

Row: TypeAlias = tuple[int, list[str]]

# The last lines decide the delimiter, as titles stand at the top. This many outvote a stray one.
_SAMPLE = 200
_NO_ROW = re.compile(r'[\s,;"]*|sep=.')  # a spreadsheet's empty row, or its delimiter hint
_QUOTED = re.compile(r'"[^"]*"')
_REMARK = re.compile(r'("[^"]*")|\s#(?:\s.*)?$')
_SPACED_NUMBERS = re.compile(r"\d+\s+\d+(\s+[-+.,\deE]+)?")
_SPACED_DECIMAL_COMMA = re.compile(r"([^\s,;]+ +){2}[-+]?[\d.]+,[-+.\deE]+")


def _delimiter(lines: list[str]) -> str:
    """The first of tab, semicolon and comma that most lines hold; otherwise a space."""
    lines = [_QUOTED.sub("name", line).strip() for line in lines[-_SAMPLE:]]
    # Tabs among numbers are plain white space, if spaces stand between some of the numbers too.
    if any(" " in line and _SPACED_NUMBERS.fullmatch(line) for line in lines):
        lines = [line.replace("\t", " ") for line in lines]
    lines = lines[1:] or lines
    marked = [
        re.sub(r"\s*([,;])\s*", r"\1", line).rstrip(",;")
        for line in lines
        if not _SPACED_DECIMAL_COMMA.fullmatch(line)
    ]
    return next((d for d in "\t;," if 2 * sum(d in line for line in marked) > len(lines)), " ")


def read_table(file: TextFile) -> tuple[list[Row], str]:
    """The rows, less comments and empty fields at their ends, and the delimiter."""
    lines, comments = [], []
    for line, text in file.lines:
        if text.lstrip().startswith(COMMENT):
            comments.append((line, text.strip()))
        elif not _NO_ROW.fullmatch(text):
            lines.append((line, _REMARK.sub(r"\1", text) if "#" in text else text))
    delimiter = _delimiter([text for _, text in lines])

    dialect = csv.reader([], delimiter=delimiter, skipinitialspace=True, strict=True).dialect
    rows = []
    for line, text in lines:
        text = text.rstrip() if delimiter == "\t" else text.replace("\t", " ").strip()
        try:
            # A reader for each line, so that an unclosed quote cannot swallow the next ones.
            fields = [field.strip() for field in next(csv.reader([text], dialect))]
        except csv.Error as error:
            raise file.error(line, f"a field or its quotes are malformed ({error}).") from None
        while len(fields) > 1 and not fields[-1]:
            fields.pop()
        rows.append((line, fields))

    # Where names start with a comment's mark, as hashtags do, "#tag name" may well be a row.
    marks = {field[0] for _, fields in rows for field in fields[:2] if field[1:]}
    for line, text in comments:
        if text[0] in marks and text[1:2].strip() and delimiter in text.replace("\t", delimiter):
            cause = f"this could be a comment or a row, as some names start with {text[0]}"
            raise file.error(line, f"{cause}. Quote the name, or put a space after the mark.")
    return rows, delimiter
