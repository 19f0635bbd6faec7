"""The two ends of a table, from which its layout is told."""

import re
import statistics
from collections.abc import Iterable, Iterator
from functools import cached_property

from jaxcouple.io._numbers import NUMERIC
from jaxcouple.io._table import VOTES, Row, cells, find_delimiter, records, split
from jaxcouple.io._text import Block, Line, TextFile

# Titles and headers are sought in this many rows: enough for the details above an export.
TOP = 20
# Each end gives this many characters at most, which wide tables reach in a few rows.
_MOST_TEXT = 2**18


def _shape(name: str) -> str:
    return re.sub(r"\d+", "0", name)


def _take(blocks: Iterable[Block]) -> Iterator[tuple[list[Line], list[Line]]]:
    rows = size = 0
    for block in blocks:
        found, comments = records(block)
        yield found, comments
        rows, size = rows + len(found), size + sum(len(text) for _, text in found)
        if rows >= VOTES or (size > _MOST_TEXT and rows > TOP):
            return


class Sample:
    """The first and last `rows` of a file: all of them, if it is small.

    Empty columns on the left, of which there are `margin`, are left out.
    """

    def __init__(self, file: TextFile) -> None:
        head = list(_take(file.blocks))
        tail = list(_take(file.blocks[: len(head) - 1 : -1]))[::-1]
        self.file, self._unseen = file, file.blocks[len(head) : len(file.blocks) - len(tail)]
        self.complete = not self._unseen
        self.texts = dict(line for found, _ in head + tail for line in found)
        if not self.texts:
            raise file.error(file.last_line, "the file ends before its first edge.")
        self.comments = [line for _, comments in head for line in comments]
        lines = list(self.texts.items())
        self.delimiter = find_delimiter(lines)
        rows = split(file, lines, self.delimiter)
        indents = (next((k for k, cell in enumerate(row) if cell), 0) for _, row in rows)
        self.margin = min(indents) if len(rows) > 1 else 0
        self.rows: list[Row] = [(line, fields[self.margin :]) for line, fields in rows]
        self.body = self.rows[min(TOP, len(rows) // 2) :]  # surely below any title
        self.width = statistics.mode(len(fields) for _, fields in reversed(self.rows))

    @cached_property
    def padded_width(self) -> int:
        """The fields that every row has, with the empty ones that a spreadsheet writes."""
        lines = ((line, self.texts[line]) for line, _ in self.body)
        return min(len(cells(self.file, line, self.delimiter)) for line in lines) - self.margin

    @cached_property
    def _last_shape(self) -> dict[str, int]:
        last_use = {field: line for line, fields in self.rows for field in fields}
        return dict(sorted((_shape(name), line) for name, line in last_use.items()))

    def is_node(self, name: str, line: int) -> bool:
        """Whether `name` is a number, or comes again below `line`, give or take its digits."""
        if NUMERIC.fullmatch(name) or self._last_shape.get(_shape(name), 0) > line:
            return True
        if self.complete or not name:
            return False
        parts = list(map(re.escape, _shape(name).split("0")))
        gap = r"\s" if self.delimiter == " " else self.delimiter
        core = r"(?<!\d)\d++".join(parts)
        anywhere, alone = re.compile(core), re.compile(rf'(?m)(^|{gap})[ "]?{core}[ "]?($|{gap})')
        return any(anywhere.search(text) and alone.search(text) for _, text in self._unseen)

    def show(self, fields: list[str]) -> str:
        """A row, for a message."""
        return repr(self.delimiter.join(fields))


def column(rows: list[Row], index: int) -> list[str]:
    """The cells of a column that are not empty."""
    return [fields[index] for _, fields in rows if index < len(fields) and fields[index]]


def has_numbers(rows: list[Row], index: int) -> bool:
    """Whether any cell of a column is a number."""
    return any(map(NUMERIC.fullmatch, column(rows, index)))


def share_names(rows: list[Row], first: int, second: int) -> bool:
    """Whether two columns have a cell in common, as sources and targets do."""
    return not set(column(rows, first)).isdisjoint(column(rows, second))
