"""The problem that every route solves, on the host: two sparse graphs of one size.

The smaller graph gets slack nodes without edges, so that a match is a permutation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse, special
from scipy.sparse import csgraph

Match = Int[np.ndarray, " size"]
Similarity: TypeAlias = np.ndarray | sparse.csr_array

# A similarity that dwarfs the edges is scaled down to this, which float32 can still sum.
_LARGEST_REWARD = 2.0**80
# Of a typical edge's worth: above what float64 sums lose, and below what a user could mean.
_ROUNDING = 1e-7
# Sparse products are formed about this many entries at a time, which bounds their memory.
BATCH = 2**22
# With this many paths of two edges for each pair of nodes, sparse routes are the slower ones.
_PATHS_A_PAIR = 3


class Found(NamedTuple):
    """A route's answer."""

    match: Match
    plan: Float[np.ndarray, "size size"] | None = None


def pattern(graph: sparse.csr_array) -> sparse.csr_array:
    """1 for each edge between two different nodes."""
    edges = graph.tocoo()
    apart = edges.row != edges.col
    ends = edges.row[apart], edges.col[apart]
    return sparse.csr_array((np.ones(apart.sum(), np.float32), ends), graph.shape)


def skeleton(graph: sparse.csr_array) -> sparse.csr_array:
    """The pattern, with every edge in both directions."""
    return pattern(abs(graph) + abs(graph).T)


def degrees(graph: sparse.csr_array) -> Int[np.ndarray, " size"]:
    return np.diff(graph.indptr).astype(np.int64)


def distances(graph: sparse.csr_array, sources: np.ndarray | np.intp) -> Float[np.ndarray, " size"]:
    """The length of each node's shortest path from any of `sources`, or infinity."""
    # SciPy 1.14's `dijkstra` takes only 32-bit indices, and sparse arrays often have 64.
    indices, starts = (x.astype(np.int32, copy=False) for x in (graph.indices, graph.indptr))
    graph = sparse.csr_array((graph.data, indices, starts), graph.shape)
    return csgraph.dijkstra(graph, indices=sources, min_only=True)


def entries(matrix: Similarity, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """matrix[rows, cols], which SciPy would return as a sparse array if there were none."""
    return matrix[rows, cols] if len(rows) else np.zeros(0)


def batches(work: np.ndarray) -> Iterator[slice]:
    """Runs of rows, each with about `BATCH` of this work."""
    starts = np.flatnonzero(np.diff(np.cumsum(work) // BATCH, prepend=-1))
    return map(slice, starts, [*starts[1:], len(work)])


def _exponent(values: np.ndarray) -> int:
    return int(np.frexp(np.abs(values).max(initial=0, where=np.isfinite(values)))[1])


def _resized(matrix: Similarity, size: int, exponent: int) -> Similarity:
    """Padded with zeros, and divided by a power of two, which rounds nothing."""
    if isinstance(matrix, np.ndarray):
        return np.pad(np.ldexp(matrix, -exponent), [(0, size - k) for k in matrix.shape])
    matrix = matrix.copy()
    matrix.data = np.ldexp(matrix.data, -exponent)
    matrix.eliminate_zeros()
    matrix.resize(size, size)
    return matrix


@dataclass(frozen=True)
class Problem:
    """Maximise Φ = ½ Σ a[i,j] b[m(i),m(j)] + Σ similarity[i,m(i)], keeping the seeds."""

    a: sparse.csr_array
    b: sparse.csr_array
    similarity: Similarity | None
    seeds: Match  # −1 where the partner is unknown
    shape: tuple[int, int]  # without the slack

    @classmethod
    def of(
        cls, a: sparse.csr_array, b: sparse.csr_array, similarity: Similarity | None, seeds: Match
    ) -> Self:
        """Pad the graphs, and scale their weights to at most 1."""
        m, n = a.shape[0], b.shape[0]
        size, x, y = max(m, n), _exponent(a.data), _exponent(b.data)
        if similarity is not None:
            top = _exponent(similarity if isinstance(similarity, np.ndarray) else similarity.data)
            similarity = _resized(similarity, size, max(x + y, top - int(np.log2(_LARGEST_REWARD))))
        seeds = np.pad(seeds, (0, size - m), constant_values=-1)
        return cls(_resized(a, size, x), _resized(b, size, y), similarity, seeds, (m, n))

    def cropped(self, found: Found) -> tuple[Int[np.ndarray, " m"], Float[np.ndarray, " m"]]:
        """The match without the slack, and the plan at each of its pairs."""
        (m, n), match = self.shape, found.match[: self.shape[0]]
        held = np.ones(m) if found.plan is None else found.plan[np.arange(m), match].clip(0, 1)
        return np.where(match < n, match, -1), np.where(match < n, held, 0).astype(float)

    @property
    def size(self) -> int:
        return len(self.seeds)

    @cached_property
    def directed(self) -> bool:
        return any((graph != graph.T).nnz for graph in (self.a, self.b))

    @cached_property
    def skeletons(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        return skeleton(self.a), skeleton(self.b)

    @cached_property
    def degree(self) -> float:
        """The mean number of neighbours, over the nodes that have any."""
        counts = np.concatenate([degrees(graph) for graph in self.skeletons])
        return counts.sum() / max(np.count_nonzero(counts), 1)

    @cached_property
    def crowded(self) -> bool:
        """Whether there are so many paths of two edges that a sparse product saves nothing."""
        a, b = (np.sort(degrees(graph)).astype(float) for graph in self.skeletons)
        return a @ b > _PATHS_A_PAIR * self.size**2

    @cached_property
    def edge_worth(self) -> float:
        """What Φ gains from a typical conserved edge."""
        sizes = [np.sqrt(np.mean(g.data**2)) if g.nnz else 1.0 for g in (self.a, self.b)]
        return sizes[0] * sizes[1] / (2 if self.directed else 1)

    @property
    def rounding(self) -> float:
        """A gain in Φ below this is none."""
        return _ROUNDING * self.edge_worth

    @cached_property
    def signed(self) -> bool:
        return any((graph.data < 0).any() for graph in (self.a, self.b))

    def rewards(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The similarity of these pairs."""
        if self.similarity is None:
            return np.zeros(len(rows))
        return entries(self.similarity, rows, cols)

    def table(self, rows: np.ndarray, cols: np.ndarray) -> Float[np.ndarray, "rows cols"]:
        """The similarity of all these rows to all these columns."""
        if self.similarity is None:
            return np.zeros((len(rows), len(cols)))
        part = self.similarity[rows][:, cols]
        return part.toarray() if sparse.issparse(part) else part

    def images(self, match: Match) -> sparse.csr_array:
        """`b`, with its nodes in the order of their partners."""
        return self.b[match][:, match]

    def value(self, match: Match) -> float:
        """Φ."""
        edges = self.a.multiply(self.images(match)).sum() / 2
        return float(edges + self.rewards(np.arange(self.size), match).sum())

    @cached_property
    def bound(self) -> float:
        """No match exceeds this: like weights meet in order, and each node gets its best reward."""
        total = 0.0
        for sign in (1, -1):
            x, y = (np.sort(np.maximum(sign * g.data, 0))[::-1] for g in (self.a, self.b))
            total += x[: len(y)] @ y[: len(x)] / 2
        if self.similarity is not None:
            best: Any = self.similarity.max(axis=1)
            best = best.toarray().ravel() if sparse.issparse(best) else best
            seeded = np.flatnonzero(self.seeds >= 0)
            best[seeded] = self.rewards(seeded, self.seeds[seeded])
            total += best.sum()
        return float(total)

    def overlap(self, match: Match) -> tuple[float, float]:
        """The share of the sparser skeleton that is kept, and the evidence that this is no luck.

        That is the information that one graph holds on the other, over log n!. Searching the n!
        matches of two unrelated random graphs cannot bring it above 1.
        """
        a, b = self.skeletons
        both, pairs = a.multiply(b[match][:, match]).nnz, max(self.size * (self.size - 1), 1)
        joint = np.array([[both, a.nnz - both], [b.nnz - both, pairs - a.nnz - b.nnz + both]])
        information = special.rel_entr(joint, np.outer(joint.sum(1), joint.sum(0) / pairs)).sum()
        if min(a.nnz, b.nnz) > pairs / 2:  # it is then in the weights, taken to be Gaussian
            apart = ~np.eye(self.size, dtype=bool)
            x, y = (graph.toarray()[apart] for graph in (self.a, self.images(match)))
            if x.std() * y.std() > 0:
                correlation = np.clip(np.corrcoef(x, y)[0, 1], 0, 1 - _ROUNDING)
                information = -pairs * np.log1p(-(correlation**2)) / 2
        evidence = information / 2 / special.gammaln(max(self.size, 2) + 1)
        return both / max(min(a.nnz, b.nnz), 1), evidence
