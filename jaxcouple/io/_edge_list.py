"""Edge lists: two names and perhaps a weight on each line."""

import sys

import numpy as np

from jaxcouple.io import _titles as title
from jaxcouple.io._adjacency import Listing
from jaxcouple.io._columns import find_columns
from jaxcouple.io._edges import Layout, read_edges
from jaxcouple.io._header import Header, find_header
from jaxcouple.io._numbers import NUMERIC
from jaxcouple.io._options import HEADER, UNWEIGHTED, Options
from jaxcouple.io._sample import Sample, column, has_numbers
from jaxcouple.io._table import Row


def _is_units(sample: Sample, rows: list[Row]) -> bool:
    """Whether the first row has no number where the others do, and names no node."""
    (line, fields), below = rows[0], rows[1:]
    numeric = [k for k in range(len(fields)) if fields[k] and has_numbers(below, k)]
    bracketed = all(cell[0] + cell[-1] in ("()", "[]", "--") for cell in fields if cell)
    if not below or any(map(NUMERIC.fullmatch, fields)):
        return False
    fresh = not any(sample.is_node(cell, line) for cell in fields if cell)
    failed = any(fields[k].lower() in ("nan", "na", "n/a", "inf", "null") for k in numeric)
    return fresh and (bracketed or (bool(numeric) and not failed))


def _is_total(rows: list[Row]) -> bool:
    """Whether the last row has a label such as Total, and otherwise only numbers."""
    cells, above = [cell for cell in rows[-1][1] if cell], rows[:-1]
    if not above or not title.TOTAL.fullmatch(cells[0]) or any(cells[0] in f for _, f in above):
        return False
    if not all(map(NUMERIC.fullmatch, cells[1:])):
        return False
    # Among names and numbers alike, a node may be called Total.
    short = len(cells) < sum(map(bool, above[-1][1]))
    return short or has_numbers(above, 0) or not has_numbers(above, 1)


def _edge_rows(sample: Sample, header: Header) -> list[Row]:
    """The sample's rows, less titles, units and totals, each of which gets a warning."""
    rows, file = sample.rows[header.start :], sample.file
    for line, fields in sample.rows[: header.start]:
        if line != header.line or header.guessed:
            advice = f" If it is an edge, pass {HEADER}." if line == header.line else ""
            file.warn(line, f"{sample.show(fields)} is skipped as a title or header.{advice}")
    if not rows:
        raise file.error(file.last_line, "the file ends before its first edge.")
    if header.titles and _is_units(sample, rows):
        line, fields = rows.pop(0)
        file.warn(line, f"{sample.show(fields)} is skipped as a row of units.")
    while _is_total(rows):
        line, fields = rows.pop()
        file.warn(line, f"{sample.show(fields)} is skipped as a total.")
    return rows


def _summed(sample: Sample, listing: Listing, region: str) -> Listing:
    """With one edge for all the rows of a pair."""
    _, first, which = np.unique(listing.ends, axis=0, return_index=True, return_inverse=True)
    if len(first) == len(which) or listing.weights is None or listing.lines is None:
        return listing
    cause = f"an edge has a row for each {region}, and their weights are added"
    sample.file.warn(np.delete(listing.lines, first)[0], f"{cause}. Or pass {UNWEIGHTED}.")
    weights = np.bincount(which.ravel(), listing.weights)
    return listing._replace(ends=listing.ends[first], weights=weights, lines=listing.lines[first])


def read_edge_list(sample: Sample, options: Options) -> Listing:
    """The edges below any title and header."""
    header = find_header(sample, options)
    rows = _edge_rows(sample, header)
    columns = find_columns(sample, header, rows, options)
    line, model = (header.line, header.titles) if header.titles else rows[0]
    # A comma in a name also makes a row longer, so text needs a sign that the row is in step.
    in_step = len(columns) == 3 or bool(options.columns) or options.weighted is False
    remarks = sys.maxsize if in_step else sample.padded_width + sample.margin
    width = max(len(model), max(columns) + 1)
    if (options.columns or options.weighted is False) and not header.titles:
        width = max(width, *(len(fields) for _, fields in rows))
    model = [""] * sample.margin + model + [""] * (width - len(model))
    lines = range(rows[0][0], rows[-1][0] + 1)
    placed = [k + sample.margin for k in columns]
    layout = Layout(sample.delimiter, lines, placed, (line, model), bool(header.titles), remarks)
    listing = read_edges(sample.file, layout)
    for k, name in enumerate(header.titles):
        if title.is_region(name) and k not in columns and column(rows, k):
            return _summed(sample, listing, name)
    return listing
