"""Reading graph files, against NumPy's `loadtxt`."""

import gzip
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from bench.measure import Job, PeakMemory
from bench.report import Table
from jaxcouple.io import read_graph

# The text above the edges, and the line of an edge from i to j of weight w.
_FORMS = {
    "ids": ("", "{i} {j}\n"),
    "names": ("", "gene{i} gene{j}\n"),
    "weights": ("", "{i} {j} {w}\n"),
    "CSV with an index": (",source,target,weight\n", "{k},{i},{j},{w}\n"),
    "ids in gzip": ("", "{i} {j}\n"),
}
_EDGES_PER_NODE = 10
# Edges are written this many at a time, so that the writing leaves no memory behind.
_BATCH = 10**4


def _write(path: Path, form: str, edges: int) -> None:
    rng, (top, line) = np.random.default_rng(0), _FORMS[form]
    with (gzip.open if path.suffix == ".gz" else open)(path, "wt") as file:
        file.write(top)
        for start in range(0, edges, _BATCH):
            pairs = rng.integers(edges // _EDGES_PER_NODE, size=(_BATCH, 2)).tolist()
            for k, (i, j) in enumerate(pairs, start):
                file.write(line.format(k=k, i=i, j=j, w=(i + j) % 997 / 8 + 1))


def _ours(path: Path, form: str) -> object:
    return read_graph(path)


def _numpy(path: Path, form: str) -> object:
    return np.loadtxt(path, dtype=str, delimiter="," if "CSV" in form else None)


def _prepare(read: Callable, form: str, edges: int) -> Callable[[float], PeakMemory]:
    folder = tempfile.TemporaryDirectory()
    name = "edges.gz" if "gzip" in form else "edges.txt"
    _write(Path(folder.name, name), form, edges)

    def run(_: float) -> PeakMemory:
        with PeakMemory() as memory:
            read(Path(folder.name, name), form)
        return memory

    return run


def _memory(memory: PeakMemory) -> tuple[float, str]:
    return np.nan, f"{memory.added / 1e6:.0f} MB added, {memory.total / 1e6:.0f} MB in all"


def reading(data: Path | None) -> Iterator[Table]:
    """How long does `read_graph` take on a large file?

    The peer is `numpy.loadtxt(dtype=str)`, which only splits the fields. "Added" is how far the
    reading raised the peak memory of the process, and "in all" is that peak.
    """
    sizes = [("ids", 10**5), *((form, 10**6) for form in _FORMS), ("ids", 10**7)]
    job = partial(Job, judge=_memory, compiled=False, alone=True)
    jobs = [
        job(f"{edges:,} edges, {form}", name, partial(_prepare, read, form, edges))
        for form, edges in sizes
        for name, read in {"jaxcouple": _ours, "numpy.loadtxt": _numpy}.items()
    ]
    yield Table(f"Random edge lists with {_EDGES_PER_NODE} edges a node", jobs, peers=False)


SUITES = (reading,)
