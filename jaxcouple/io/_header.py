"""Where an edge list's edges start, below any title and header."""

import re
import statistics

from jaxcouple.io._table import Row
from jaxcouple.io._text import NUMBER, TextFile

# Titles and headers are sought in this many rows: enough for the details above an export.
_TOP = 20
_COLUMNS = {
    "source": r"(source|src|from)(node)?(id|name)?|(node|vertex|gene|protein|id)1",
    "target": r"(target|tgt|dst|dest|destination|to)(node)?(id|name)?"
    r"|(node|vertex|gene|protein|id)2",
    "weight": r"(edge)?weights?",
}


def _named_columns(fields: list[str]) -> dict[str, int]:
    """The columns of source, target and weight, or none if `fields` lacks the first two."""
    words = [re.sub(r"[\W_]", "", field.lower()) for field in fields]
    columns = {
        role: column
        for column, word in reversed(list(enumerate(words)))
        for role, pattern in _COLUMNS.items()
        if re.fullmatch(pattern, word)
    }
    return columns if {"source", "target"} <= columns.keys() else {}


def _shape(name: str) -> str:
    return re.sub(r"\d+", "0", name)


def find_edges(
    file: TextFile, rows: list[Row], delimiter: str, header: bool | None
) -> tuple[int, dict[str, int]]:
    """The index of the first edge, and the columns that the row above it names."""
    last_use = {field: index for index, (_, fields) in enumerate(rows) for field in fields}
    last_shape = dict(sorted((_shape(name), index) for name, index in last_use.items()))

    def is_node(name: str, index: int) -> bool:
        """Whether `name` is a number, or comes again further down, give or take its digits."""
        return bool(NUMBER.fullmatch(name)) or last_shape.get(_shape(name), 0) > index

    def ambiguous(index: int) -> ValueError:
        line, fields = rows[index]
        advice = "Say which with header=True or False (--header or --no-header)."
        return file.error(
            line, f"{delimiter.join(fields)!r} could be a header or an edge. {advice}"
        )

    width = statistics.mode(len(fields) for _, fields in reversed(rows))
    below_edge = False
    for index, (_, fields) in enumerate([] if header is False else rows[:_TOP]):
        columns = _named_columns(fields)
        if columns and (delimiter != " " or len(fields) == width):  # not "Flights from A to B"
            ends = fields[columns["source"]], fields[columns["target"]]
            if header or not (below_edge or any(is_node(end, index) for end in ends)):
                return index + 1, columns
            if not ends[0].endswith("1"):  # node1 and node2 are ordinary names too
                raise ambiguous(index)
        below_edge |= len(fields) > 1 and fields[0] != "" and is_node(fields[0], index)

    body = rows[min(_TOP, len(rows) // 2) :]
    numbered = all(map(NUMBER.fullmatch, {name for _, fields in body for name in fields[:2]}))
    for index, (_, fields) in enumerate(rows[:_TOP]):
        words = fields if len(fields) > 1 else re.split(r"[\s,;]+", fields[0])
        nodes = [is_node(word, index) for word in words[:2]]
        fits = all(map(NUMBER.fullmatch, words[2:]))
        # A weight proves an edge, unless spaces delimit: "Yeast network 2024" is a title.
        weighted = fits and width > 2 and delimiter != " "
        if len(fields) != width:
            named = any(is_node(word, index) for word in words[:2] if not NUMBER.fullmatch(word))
            if all(nodes) or (named and fits):  # a broken edge, not a title
                return index, {}
        elif header is not None:
            return index + header, {}
        elif weighted or all(nodes) or (any(nodes) and not numbered) or index == len(rows) - 1:
            return index, {}
        elif any(nodes) or (fits and not numbered):
            raise ambiguous(index)
    return 0, {}
