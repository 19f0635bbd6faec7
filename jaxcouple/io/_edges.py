"""The pass over an edge list: whole blocks where they are regular, otherwise row by row."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcouple.io._adjacency import Listing
from jaxcouple.io._nodes import Nodes
from jaxcouple.io._numbers import NUMERIC, Cells
from jaxcouple.io._options import COLUMNS, UNWEIGHTED
from jaxcouple.io._table import Row, check_comments, records, regular_columns, split
from jaxcouple.io._text import Block, Line, TextFile
from jaxcouple.io._titles import TOTAL

_ROLES = ("source", "target", "weight")


class Layout(NamedTuple):
    """Where a file's edges are."""

    delimiter: str
    lines: range
    columns: list[int]  # source, target and any weight
    model: Row  # the header or the first edge, which sets the number of fields
    titled: bool  # whether `model` is a header
    remarks: int  # up to this many fields, a row may go on with text


def _regular(block: Block, layout: Layout) -> list[Sequence[str]] | None:
    """The layout's columns, if no row of the block needs a closer look."""
    if block.line < layout.lines.start or block.line + block.text.count("\n") >= layout.lines.stop:
        return None
    found, (_, model) = regular_columns(block, layout.delimiter), layout.model
    if not found or len(found) <= max(layout.columns) or any(map(any, found[len(model) :])):
        return None
    columns = [found[k] for k in layout.columns]
    if layout.delimiter != " " or '"' in block.text:
        columns = [list(map(str.strip, cells)) for cells in columns]
        if not all(map(all, columns)):
            return None
    repeated = layout.titled and all(model[k] in found[k] for k in layout.columns[:2])
    return None if repeated else columns


def _is_summary(fields: list[str], layout: Layout) -> bool:
    """Whether a row that lacks an end is a total, or holds only a remark."""
    ends = [fields[k] for k in layout.columns[:2] if k < len(fields) and fields[k]]
    return not ends or (len(ends) == 1 and bool(TOTAL.fullmatch(ends[0])))


def _checked(file: TextFile, rows: list[Row], layout: Layout) -> Iterator[Row]:
    """The layout's columns in each row."""
    model_line, model = layout.model
    for line, fields in rows:
        edge = [fields[k] if k < len(fields) else "" for k in layout.columns]
        if not all(edge):
            shown = repr(layout.delimiter.join(fields))
            if _is_summary(fields, layout):
                file.warn(line, f"{shown} is skipped as a total or remark.")
                continue
            role = _ROLES[edge.index("")]
            advice = f" To ignore weights, pass {UNWEIGHTED}." if role == "weight" else ""
            raise file.error(line, f"the {role} is missing from {shown}.{advice}")
        extra = fields[len(model) :]
        if extra and (len(fields) > layout.remarks or any(map(NUMERIC.fullmatch, extra[:1]))):
            cause = f"{len(fields)} fields, but line {model_line} has {len(model)}"
            advice = f"Quote a field that holds {layout.delimiter!r}, or pass {COLUMNS}."
            raise file.error(line, f"{cause}. {advice}")
        if layout.titled and fields == model:
            raise file.error(line, "the header is repeated.")
        if "\n" in "".join(edge):
            raise file.error(line, "a name or weight runs over the line's end. Check its quotes.")
        yield line, edge


def read_edges(file: TextFile, layout: Layout) -> Listing:
    """Every edge of the file."""
    nodes, cells = Nodes(file), Cells()
    comments: list[Line] = []
    for block in file.blocks:
        if columns := _regular(block, layout):
            lines = np.arange(block.line, block.line + len(columns[0]), dtype=np.int32)
        else:
            found, more = records(block)
            comments += more
            rows = split(file, [r for r in found if r[0] in layout.lines], layout.delimiter)
            rows = list(_checked(file, rows, layout))
            lines = np.array([line for line, _ in rows], np.int32)
            columns = [[edge[k] for _, edge in rows] for k in range(len(layout.columns))]
        nodes.add(lines, *columns[:2])
        for weights in columns[2:]:
            cells.add(lines, weights)
    names, ends, lines = nodes.finish()
    check_comments(file, comments, names, layout.delimiter)
    if len(layout.columns) == 2:
        return Listing(names, ends, None, lines, directed=None)
    # Semicolons are the delimiter of countries where a point marks thousands.
    if layout.delimiter == ";" and (doubt := cells.could_be_grouped()):
        cause = f"the point in {doubt[1]!r} is read as decimal"
        file.warn(doubt[0], f"{cause}. If it marks thousands, save the numbers without it.")
    advice = f" To ignore weights, pass {UNWEIGHTED}."
    return Listing(names, ends, cells.numbers(file, advice), lines, directed=None)
