"""Delimited text as rows of fields."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from jaxcouple.io._names import SHEET_ERROR
from jaxcouple.io._text import COMMENT, LONGEST_CELL, Block, Line, TextFile

Row: TypeAlias = tuple[int, list[str]]

# The last lines decide the delimiter, as titles stand at the top. This many outvote a stray one.
VOTES = 200
_NO_ROW = re.compile(r'[\s,;"]*+|"?sep=."?')  # a spreadsheet's empty row, or its delimiter hint
_QUOTED = re.compile(r'"[^"]*+"')
_REMARK = re.compile(r'("[^"]*+")|\s#(?:\s.*)?$')
# Before Python 3.11.5 a possessive group can match wrongly, so groups are atomic instead.
_OPEN_CELL = re.compile(r'(?>(?:[^"]*+"[^"]*+")*)(?:[^"]*[,;\t])?"(?>(?:[^"]|"")*)')
_SPACED_NUMBERS = re.compile(r"\d++\s++\d++(\s++[-+.,\deE]++)?|\d++(\s++[-+.\deE]++){3}")
_SPACED_COMMA = re.compile(r"([^\s,;]++ ++){2}[-+]?[\d.]++(?>(,[-+.\deE]++)+)")
_COMMENTED = re.compile(r"(?<!\S)[#%]")
_ODD_SPACE = re.compile(r"[^\S \t\n]")


def records(block: Block) -> tuple[list[Line], list[Line]]:
    """The lines that hold fields, and the comments. A cell may run over several lines."""
    lines, found, comments, resume = block.lines(), [], [], 0
    for index, (line, text) in enumerate(lines):
        if index < resume:
            continue
        if text.lstrip().startswith(COMMENT) and not SHEET_ERROR.match(text):
            comments.append((line, text.strip()))
            continue
        if text.count('"') % 2 and _OPEN_CELL.fullmatch(text):
            rest = [more for _, more in lines[index + 1 : index + LONGEST_CELL]]
            if taken := next((k for k, more in enumerate(rest, 1) if more.count('"') % 2), 0):
                text, resume = "\n".join([text, *rest[:taken]]), index + taken + 1
        if not _NO_ROW.fullmatch(text):
            found.append((line, _REMARK.sub(r"\1", text) if "#" in text else text))
    return found, comments


def find_delimiter(lines: Sequence[Line]) -> str:
    """The first of tab, semicolon and comma that most lines hold; otherwise a space."""
    texts = [_QUOTED.sub("name", text).strip() for _, text in lines[-VOTES:]]
    # Tabs among numbers are plain white space, if spaces stand between some of the numbers too.
    if any(" " in text and _SPACED_NUMBERS.fullmatch(text) for text in texts):
        texts = [text.replace("\t", " ") for text in texts]
    texts = texts[1:] or texts
    marked = [
        "".join(map(str.strip, re.split("([,;])", text))).rstrip(",;")
        for text in texts
        if not _SPACED_COMMA.fullmatch(text)
    ]
    return next((d for d in "\t;," if 2 * sum(d in text for text in marked) > len(texts)), " ")


def _parse(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def cells(file: TextFile, record: Line, delimiter: str) -> list[str]:
    """The fields of one record, with any empty ones at its end."""
    line, text = record
    text = text.rstrip(" ") if delimiter == "\t" else text.replace("\t", " ").strip()
    if '"' not in text:
        return [field.strip() for field in text.split(delimiter) if field or delimiter != " "]
    try:
        return [field.strip() for field in next(_parse([text], delimiter))]
    except csv.Error as error:
        raise file.error(line, f"a field or its quotes are malformed ({error}).") from None


def split(file: TextFile, lines: Sequence[Line], delimiter: str) -> list[Row]:
    """The rows, less empty fields at their ends."""
    rows = [(record[0], cells(file, record, delimiter)) for record in lines]
    for _, fields in rows:
        while len(fields) > 1 and not fields[-1]:
            fields.pop()
    return rows


def regular_columns(block: Block, delimiter: str) -> Sequence[Sequence[str]] | None:
    """The columns, not stripped, of a block in which every line is a row of the same width."""
    text, count = block.text, block.text.count("\n") + 1
    if any(mark in text for mark in COMMENT) and _COMMENTED.search(text):
        return None
    text = text if delimiter == "\t" else text.replace("\t", " ")
    if '"' in text:
        try:
            rows = list(_parse([line.strip(" ") for line in text.split("\n")], delimiter))
        except csv.Error:
            return None
        even = len(rows) == count and len(set(map(len, rows))) == 1
        return list(zip(*rows, strict=True)) if even else None
    if delimiter == " " and not text.isascii() and _ODD_SPACE.search(text):
        return None
    # One split does it all. The zeros that stand for line ends show that the rows are even.
    text = text.replace("\n", f"{delimiter}\0{delimiter}")
    fields = text.split() if delimiter == " " else text.split(delimiter)
    step, extra = divmod(len(fields) + 1, count)
    if extra or fields[step - 1 :: step].count("\0") != count - 1:
        return None
    return [fields[column::step] for column in range(step - 1)]


def check_comments(file: TextFile, comments: list[Line], names: list[str], delimiter: str) -> None:
    """Where names start with a comment's mark, as hashtags do, "#tag name" may well be a row."""
    doubtful = [
        (line, text)
        for line, text in comments
        if text[1:2].strip() and delimiter in text.replace("\t", delimiter)
    ]
    marks = {name[0] for name in names if name[1:]} if doubtful else set()
    for line, text in doubtful:
        if text[0] in marks:
            cause = f"this could be a comment or a row, as some names start with {text[0]}"
            raise file.error(line, f"{cause}. Quote the name, or put a space after the mark.")


def read_table(file: TextFile) -> tuple[list[Row], str]:
    """All rows of a small file, less comments, and the delimiter."""
    file.check_lines()
    parts = [records(block) for block in file.blocks]
    lines = [line for found, _ in parts for line in found]
    delimiter = find_delimiter(lines)
    rows = split(file, lines, delimiter)
    names = [name for _, fields in rows for name in fields[:2]]
    check_comments(file, [line for _, comments in parts for line in comments], names, delimiter)
    return rows, delimiter
