"""The matching problems: pairs of graphs with their true matching, and QAPLIB."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, triu

from jaxcouple._demo import noisy_network
from jaxcouple.io import read_qaplib

_FILES = {
    "yeast 5%": ("graphs/yeast0", "graphs/yeast5"),
    "yeast 15%": ("graphs/yeast0", "graphs/yeast15"),
    "yeast 25%": ("graphs/yeast0", "graphs/yeast25"),
    "voles 80%": ("graphs/voles100", "graphs/voles80"),
    "high school 80%": ("graphs/highschool100", "graphs/highschool80"),
    "worm": ("connectomes/worm_left", "connectomes/worm_right"),
    "larva": ("connectomes/larva_left", "connectomes/larva_right"),
    "larva, log1p": ("connectomes/larva_left", "connectomes/larva_right"),
    "Facebook 25%": ("graphs/facebook0", "graphs/facebook25"),
    "ca-GrQc 95%": ("graphs/ca-GrQc", "graphs/ca-GrQc"),
    "inf-power 95%": ("graphs/inf-power", "graphs/inf-power"),
}
GENERATED, SMALL, LARGE = "scale-free 20%", tuple(_FILES)[:-3], tuple(_FILES)[-3:]


class Planted(NamedTuple):
    """Two graphs of one size, in which node i of `a` is node truth[i] of `b`."""

    a: csr_array
    b: csr_array
    truth: np.ndarray

    def shuffled(self, seed: int) -> "Planted":
        """With the nodes of `b` in random order, so that ties cannot favour the truth."""
        order = np.random.default_rng(seed).permutation(len(self.truth))
        return Planted(self.a, self.b[order][:, order], np.argsort(order)[self.truth])

    def score(self, match: np.ndarray) -> tuple[float, float]:
        """The share of nodes matched rightly, and the objective over that of the truth."""
        match = np.asarray(match)
        found, true = ((self.a * self.b[m][:, m]).sum(dtype=float) for m in (match, self.truth))
        return float(np.mean(match == self.truth)), found / true


def planted(data: Path | None, name: str) -> Planted:
    """A pair by its name. Connectomes are directed and weighted, and the others are neither."""
    if name == GENERATED:
        a, b, truth = noisy_network(np.random.default_rng(0), 1000, 0.2)
        return Planted(csr_array(a), csr_array(b), truth)
    lists = [np.loadtxt(data / f"{file}.txt", dtype=np.int32) for file in _FILES[name]]
    size = max(edges[:, :2].max() for edges in lists) + 1

    def graph(edges: np.ndarray) -> csr_array:
        weights = edges[:, 2] if edges.shape[1] == 3 else np.ones(len(edges))
        matrix = csr_array((weights, edges[:, :2].T), (size, size))
        return (matrix if edges.shape[1] == 3 else matrix + matrix.T > 0).astype(np.float32)

    a, b = map(graph, lists)
    if name.endswith("log1p"):
        a, b = a.log1p(), b.log1p()
    if name.endswith("95%"):
        upper = triu(b).tocoo()
        kept = np.random.default_rng(0).random(upper.nnz) < 0.95
        b = graph(np.transpose(upper.coords)[kept])
    return Planted(a, b, np.arange(size))


class Instance(NamedTuple):
    """A quadratic assignment problem."""

    flow: np.ndarray
    distance: np.ndarray
    best: int

    def excess(self, match: np.ndarray) -> float:
        """Percent above the best known value, in exact integers."""
        assert sorted(match.tolist()) == list(range(len(self.flow)))
        return 100 * ((self.flow * self.distance[np.ix_(match, match)]).sum() / self.best - 1)


def qaplib(data: Path) -> dict[str, Instance]:
    """The instances with n ≤ 150."""
    with (data / "qaplib" / "best.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if int(row["n"]) <= 150]
    return {
        row["name"]: Instance(
            *read_qaplib(data / "qaplib" / f"{row['name']}.dat"), int(row["best_known"])
        )
        for row in rows
    }
