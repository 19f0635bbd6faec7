"""From a file's edges to a sparse matrix."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcouple.io._text import TextFile


class Listing(NamedTuple):
    """A graph as its file lists it."""

    names: list[str]
    edges: Iterable[tuple[int, int, int, float]]  # line, source, target, weight
    directed: bool | None  # None if the file does not say


def adjacency(file: TextFile, listing: Listing, directed: bool) -> sparse.csr_array:
    """The matrix in which an edge counts once, however often it is listed."""
    names = listing.names
    one_way = directed if listing.directed is None else listing.directed
    weights: dict[tuple[int, int], float] = {}
    lines: dict[tuple[int, int], int] = {}

    def conflict(line: int, i: int, j: int, weight: float, other: str) -> ValueError:
        edge = f"the edge from {names[i]!r} to {names[j]!r}"
        return file.error(line, f"{edge} has weight {weight}, but {other}")

    for line, i, j, weight in listing.edges:
        if weights.setdefault((i, j), weight) != weight:
            raise conflict(line, i, j, weight, f"{weights[i, j]} on line {lines[i, j]}.")
        lines.setdefault((i, j), line)

    if not (directed and one_way):
        for (i, j), line in lines.items():
            back = weights.setdefault((j, i), 0.0 if one_way else weights[i, j])
            if back != weights[i, j]:
                other = f"has {back} on line {lines[j, i]}" if (j, i) in lines else "is missing"
                advice = "For a directed graph, pass directed=True (--directed)."
                if listing.directed is False:
                    advice = "The file says that it is undirected."
                raise conflict(line, i, j, weights[i, j], f"its reverse {other}. {advice}")

    ends = np.array(list(weights), np.int32).reshape(-1, 2).T
    values = np.array(list(weights.values()), float)
    matrix = sparse.csr_array((values, tuple(ends)), shape=(len(names), len(names)))
    matrix.eliminate_zeros()
    return matrix
