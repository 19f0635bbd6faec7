"""`read_graph`: tell the format, list the edges, build the matrix."""

import os
from collections.abc import Sequence

from scipy import sparse

from jaxcouple.io._adjacency import Listing, adjacency
from jaxcouple.io._edge_list import read_edge_list
from jaxcouple.io._leda import read_leda
from jaxcouple.io._matrix_market import read_matrix_market
from jaxcouple.io._text import TextFile

_FORMATS = {".gw": ("LEDA.GRAPH", read_leda), ".mtx": ("%%MatrixMarket", read_matrix_market)}
# A banner is sought in this many lines, which leaves room for a title or comments above it.
_TOP = 20


def _listing(file: TextFile, header: bool | None) -> Listing:
    for start, (_, text) in enumerate(file.lines[:_TOP]):
        for banner, read in _FORMATS.values():
            if text.split()[0].lstrip("%").lower() == banner.lstrip("%").lower():
                return read(file, [(line, text.strip()) for line, text in file.lines[start:]])
    if (suffix := file.path.suffix.lower()) in _FORMATS:
        raise file.error(1, f"a {suffix} file must start with {_FORMATS[suffix][0]}.")
    return read_edge_list(file, header)


def read_graph(
    path: str | os.PathLike[str],
    directed: bool = False,
    *,
    header: bool | None = None,
    encoding: str | None = None,
    columns: Sequence[str | int] | None = None,
    weighted: bool | None = None,
) -> tuple[sparse.csr_array, list[str]]:
    """Read an edge list, a LEDA `.gw` file or a Matrix Market file.

    An edge that is listed twice, or both ways, counts once. A reading that is likely but not
    certain, such as a skipped title, gives a `UserWarning`.

    Args:
        path: The file. Its content tells the format.
        directed: Whether edges go from source to target only. A file that declares itself
            undirected is symmetric either way.
        header: Whether an edge list has a header. By default the content decides.
        encoding: For a file with no byte-order mark. By default UTF-8, or failing that cp1252.
        columns: The source, the target and optionally the weight, each by its title or by its
            number from 0. A string of digits is a title if there is one, and otherwise a number.
        weighted: False ignores weights, and True demands them.

    Returns:
        The n×n adjacency matrix in float64, and the name of the node in each row.

    Raises:
        ValueError: if the content is broken or ambiguous, with the file, line and cause.
        OSError: if the file cannot be opened.
    """
    file = TextFile(path, encoding)
    if columns is not None or weighted is not None:
        raise NotImplementedError("columns and weighted are not read yet.")
    listing = _listing(file, header)
    return adjacency(file, listing, directed), listing.names
