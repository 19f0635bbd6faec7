"""A file's bytes, unpacked, and the limits on what is read."""

import gzip
import io
import zlib
from pathlib import Path

# Over twice STRING's detailed links for the human, among the largest exports in use.
MOST_BYTES = 2**31
# Graphs pack about 5 to 1. Empty tables pack far better, so small files may do as they like.
MOST_PACKING, ANY_PACKING_BYTES = 100, 2**28
# Holds a row of a dense table of 40,000 nodes, at full precision.
LONGEST_LINE = 2**20
# Their names alone take over 600 MB, and no matcher comes near.
MOST_NODES = 10**7
# Nodes without edges cost memory but no file space. This many take under 100 MB.
MOST_ISOLATED = 10**6
# Reading in steps of this many bytes stops an endless input, and is as fast as one read.
_STEP = 2**22


def check_size(path: Path, size: int, packed: int = MOST_BYTES) -> None:
    """Refuse content of `size` bytes, which took `packed` bytes in the file."""
    if size > MOST_BYTES:
        raise ValueError(f"{path}: the content is over the limit of {MOST_BYTES:,} bytes.")
    if size > max(ANY_PACKING_BYTES, MOST_PACKING * packed):
        cause = f"the file unpacks to over {MOST_PACKING} times its size, which is the limit"
        raise ValueError(f"{path}: {cause} above {ANY_PACKING_BYTES:,} bytes. Unpack it first.")


def excess_nodes(nodes: int, edges: int) -> str | None:
    """Why a graph that declares these counts is refused, if it is."""
    if nodes > 2 * edges + MOST_ISOLATED:
        cause = f"{nodes} nodes are declared for {edges} entries"
        limit = f"the limit is {MOST_ISOLATED:,} nodes without an edge"
        return f"{cause}, and {limit}. Use an edge list, where ids are only labels."
    return f"the graph is over the limit of {MOST_NODES:,} nodes." if nodes > MOST_NODES else None


def _drain(path: Path, stream: io.BufferedIOBase, packed: int = MOST_BYTES) -> bytes:
    content = io.BytesIO()
    while content.write(stream.read(_STEP)):
        check_size(path, content.tell(), packed)
    return content.getvalue()


def read_bytes(path: Path) -> bytes:
    """The content, through gzip if need be."""
    with path.open("rb") as stream:
        check_size(path, path.stat().st_size)
        data = _drain(path, stream)
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return _drain(path, gzip.GzipFile(fileobj=io.BytesIO(data)), len(data))
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path}: the gzip data is damaged or cut short ({error}).") from None
