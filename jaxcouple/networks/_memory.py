"""Refusing a problem that would not fit in memory."""

import contextlib
import math
import os
import re
from pathlib import Path

import numpy as np
from scipy import sparse

from jaxcouple.networks._problem import Similarity

# The peak of `match_graphs`, in N×N float32 matrices, where N is the size of the larger graph.
_PEAK_MATRICES = 20
# The peak of the sparse routes, for each node and for each entry of either adjacency matrix.
_NODE_BYTES, _ENTRY_BYTES = 2000, 150
# Where Linux states a bound, and its unit: free memory, then a container's limit (cgroup 2 and 1).
_BOUNDS = [
    ("/proc/meminfo", r"MemAvailable:\s*(\d+)", 1024),
    ("/sys/fs/cgroup/memory.max", r"(\d+)", 1),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"(\d+)", 1),
]


def available() -> float:
    """The bytes that this process can hope for; infinite if the system does not say."""
    bounds = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path, pattern, unit in _BOUNDS:
        with contextlib.suppress(OSError):
            bounds += [int(found) * unit for found in re.findall(pattern, Path(path).read_text())]
    return min(bounds)


def dense_bytes(size: int) -> int:
    """What `match_graphs` needs, where `size` is that of the larger graph."""
    return _PEAK_MATRICES * 4 * size**2


def _check(m: int, n: int, needed: float, advice: str) -> None:
    if needed > (free := available()):
        raise ValueError(
            f"matching {m:,} nodes with {n:,} needs about {needed / 1e9:,.1f} GB of memory, "
            f"but {free / 1e9:,.1f} GB is available.{advice}"
        )


def check_dense(m: int, n: int, advice: str) -> None:
    """Raise if graphs of these sizes are too large for `match_graphs`."""
    _check(m, n, dense_bytes(max(m, n)), f" {advice}")


def check_sparse(a: sparse.csr_array, b: sparse.csr_array, similarity: Similarity | None) -> None:
    """Raise if the graphs are too large even for the sparse routes."""
    m, n = a.shape[0], b.shape[0]
    needed = _NODE_BYTES * max(m, n) + _ENTRY_BYTES * (a.nnz + b.nnz)
    if isinstance(similarity, np.ndarray):
        needed += 2 * similarity.itemsize * max(m, n) ** 2  # a scaled copy, and a padded one
    _check(m, n, needed, "")
