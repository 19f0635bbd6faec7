"""Matrix Market through SciPy, after the checks that SciPy leaves out."""

import io
import itertools
import re
from collections.abc import Callable
from typing import Any

from scipy import sparse
from scipy.io import mminfo, mmread

from jaxcouple.io._adjacency import Listing
from jaxcouple.io._text import COUNT, Line, TextFile

# Nodes without edges cost memory but no file space. This many take under 100 MB.
_MOST_ISOLATED = 10**6


def _through(read: Callable[[io.BytesIO], Any], file: TextFile, lines: list[Line]) -> Any:
    """Call a SciPy reader, and give its errors the file's own line numbers."""
    try:
        return read(io.BytesIO("".join(f"{text}\n" for _, text in lines).encode()))
    except (ValueError, OverflowError) as error:
        place = re.match(r"Line (\d+): (.*)", str(error))
        index, cause = (int(place[1]), place[2]) if place else (len(lines), error)
        raise file.error(lines[:index][-1][0], f"not valid Matrix Market: {cause}") from None


def read_matrix_market(file: TextFile, lines: list[Line]) -> Listing:
    """The graph in `lines`, which start with the banner. Nodes are named 1 to n."""
    banner = lines[0][0], " ".join(["%%MatrixMarket", *lines[0][1].lower().split()[1:]])
    body = [(line, text) for line, text in lines[1:] if not text.startswith("%")]
    n, width, count, layout, field, symmetry = _through(mminfo, file, [banner, *body[:1]])
    size_line, entries = body[0][0], [(line, text.split()) for line, text in body[1:]]
    if field == "complex":
        raise file.error(banner[0], "the entries are complex; weights must be real.")
    if n != width or n == 0:
        raise file.error(size_line, f"the matrix is {n}×{width}; it must be square and not empty.")
    if layout == "array" and symmetry != "general":
        count = n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2
    if count != len(entries):
        raise file.error(size_line, f"{count} entries are declared, but {len(entries)} follow.")
    if n > 2 * count + _MOST_ISOLATED:
        cause = f"{n} nodes are declared for {count} entries"
        raise file.error(size_line, f"{cause}. Use an edge list, where ids are only labels.")

    # SciPy stops at the first character that it does not expect, so 1,5 would be read as 1.
    form = ["row", "column"] * (layout != "array") + ["value"] * (field != "pattern")
    for line, words in entries:
        if len(words) != len(form) or (form[1:] and not all(map(COUNT.fullmatch, words[:2]))):
            raise file.error(line, f"expected {' '.join(form)!r}, but found {' '.join(words)!r}.")
    if field != "pattern":
        banner = banner[0], banner[1].replace(field, "real")
        values = file.numbers([(line, words[-1]) for line, words in entries])
        for (_, words), value in zip(entries, values, strict=True):
            words[-1] = repr(value)
    clean = [banner, body[0], *((line, " ".join(words)) for line, words in entries)]
    matrix = sparse.coo_array(_through(mmread, file, clean))

    # Coordinates keep the file's order, and the mirror images of a symmetric file follow them.
    listed = [line for line, _ in entries] if layout != "array" else []
    places = itertools.chain(listed, itertools.repeat(size_line))
    edges = zip(
        places, matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), strict=False
    )
    return Listing([str(i + 1) for i in range(n)], edges, directed=True)
