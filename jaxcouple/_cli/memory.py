"""Refusing a problem that would not fit in memory."""

import contextlib
import math
import os
import re
from pathlib import Path

# The solver's peak, in N×N float32 matrices, where N is the size of the larger graph.
_PEAK_MATRICES = 20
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


def check_fits(m: int, n: int) -> None:
    """Raise if graphs of these sizes are too large to match."""
    needed, free = _PEAK_MATRICES * 4 * max(m, n) ** 2, available()
    if needed > free:
        raise ValueError(
            f"matching {m:,} nodes with {n:,} needs about {needed / 1e9:,.1f} GB of memory, "
            f"but {free / 1e9:,.1f} GB is available."
        )
