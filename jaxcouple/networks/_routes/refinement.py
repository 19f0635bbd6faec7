"""Exact copies: colour refinement on both graphs at once, fixing a pair whenever it stops.

Parts that no longer constrain each other are worked on side by side, so the thousands of symmetric
twigs of a tree take a few passes. A pair that proves wrong is drawn again.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Int, UInt64
from scipy import sparse
from scipy.sparse import csgraph

from jaxcouple.networks._problem import Found, Problem, degrees, distances
from jaxcouple.networks._routes.cycles import closed_walks

Colours = UInt64[np.ndarray, " nodes"]

# The search ends after this many rounds of refinement, and this many visits to each edge.
_ROUNDS, _VISITS = 10_000, 1500
# Graphs with fewer edges than this may take as many visits in all as one with this many.
_SMALL = 100_000
# A round carries news one hop. After this many, distances carry it all the way.
_HOPS = 8
# Failures in a row, per node of the classes tried, before an earlier pair takes the blame.
_PATIENCE = 2


def _hashed(*columns: np.ndarray) -> Colours:
    """One scrambled word for each row of these whole numbers."""
    word = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        word += column.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # those of SplitMix64
            word = (word ^ (word >> np.uint64(31))) * np.uint64(multiplier)
        word ^= word >> np.uint64(31)
    return word


def _classes(values: np.ndarray) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    """The number of each value's class, and that class's size."""
    _, labels, counts = np.unique(values, return_inverse=True, return_counts=True)
    return labels, counts[labels]


def _ranked(graph: sparse.csr_array) -> sparse.csr_array:
    """With ranks for weights, so that a copy may be in other units."""
    ranks = _classes(graph.data)[0] + 1
    return sparse.csr_array((ranks, graph.indices, graph.indptr), graph.shape)


class _Union(NamedTuple):
    """The nodes of both graphs that are still open. An entry of `links` is the kind of an edge."""

    links: sparse.csr_array
    nodes: Int[np.ndarray, " nodes"]  # those of b follow those of a
    first: Bool[np.ndarray, " nodes"]  # whether a node is of a

    def balanced(self, colours: Colours) -> Bool[np.ndarray, " nodes"]:
        labels, sizes = _classes(colours)
        return 2 * np.bincount(labels, self.first)[labels] == sizes

    def refined(self, colours: Colours, parts: np.ndarray) -> tuple[Colours, int]:
        """Split classes by their neighbours' colours, until none splits. Also counts the rounds."""
        classes, rounds = 0, 0
        while rounds < _ROUNDS:
            labels, sizes = _classes(colours)
            sound = 2 * np.bincount(labels, self.first)[labels] == sizes
            if labels.max() + 1 == classes or np.bincount(parts, ~sound).all():
                break
            classes, rounds = labels.max() + 1, rounds + 1
            colours = _hashed(colours, self.links @ colours)
            if rounds % _HOPS == 0:
                largest = np.zeros(parts.max() + 1, int)
                np.maximum.at(largest, parts, sizes)
                colours = _hashed(colours, self.hops(np.flatnonzero(sizes < largest[parts])))
        return colours, rounds + 1

    def pattern(self) -> sparse.csr_array:
        return self.links.astype(bool).astype(np.float64)

    def hops(self, sources: np.ndarray) -> np.ndarray:
        far = distances(self.pattern(), sources)
        return np.minimum(far, len(far))

    def reduced(self, colours: Colours) -> tuple[Self, Colours]:
        """Without the settled pairs, and the edges between classes that are joined completely."""
        (labels, sizes), edges = _classes(colours), self.links.tocoo()
        i, j = edges.row, edges.col
        complete = sizes[i] * (sizes[j] // 2 - (labels[i] == labels[j]))
        kept = _classes(_hashed(colours[i], colours[j], edges.data))[1] < complete
        links = sparse.csr_array((edges.data[kept], (i[kept], j[kept])), edges.shape)
        left = np.flatnonzero(sizes > 2)
        return type(self)(links[left][:, left], self.nodes[left], self.first[left]), colours[left]

    def paired(self, colours: Colours, rng: np.random.Generator) -> Int[np.ndarray, " nodes"]:
        """A label that each component of a shares with a like one of b, drawn at random."""
        count, parts = csgraph.connected_components(self.pattern(), directed=False)
        contents, side = np.zeros(count, np.uint64), np.zeros(count, bool)
        np.add.at(contents, parts, colours)
        side[parts] = self.first
        order = np.lexsort((rng.random(count), contents, side))
        return (np.argsort(order) % max(count // 2, 1))[parts]

    def pivots(self, colours: Colours, parts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A random node from the smallest class that is no mere pair, in each component."""
        sizes, component = _classes(colours)[1], 2 * parts + self.first
        order = np.lexsort((rng.random(len(sizes)), colours, sizes, sizes <= 2, component))
        return order[np.unique(component[order], return_index=True)[1]]


def _start(problem: Problem) -> tuple[_Union, Colours]:
    """The union, coloured by the seeds and the self-loops."""
    size, ranks = problem.size, sparse.block_diag([_ranked(problem.a), _ranked(problem.b)], "csr")
    links = sparse.block_diag(problem.skeletons, "csr")
    both = (ranks * (ranks.max() + 1) + ranks.T).multiply(links.astype(bool)).tocsr()
    both.data = _hashed(both.data) | np.uint64(1)
    marks, seeded = np.zeros(2 * size, int), np.flatnonzero(problem.seeds >= 0)
    marks[seeded] = marks[size + problem.seeds[seeded]] = seeded + 1
    nodes = np.arange(2 * size)
    return _Union(both, nodes, nodes < size), _hashed(marks, ranks.diagonal())


def refine(problem: Problem, effort: float, rng: np.random.Generator) -> Found | None:
    """An isomorphism that keeps the seeds, if one is found. It does not look at the similarity."""
    size, counts = problem.size, [np.sort(degrees(graph)) for graph in (problem.a, problem.b)]
    if not np.array_equal(counts[0], counts[1]):
        return None
    (whole, root), together = _start(problem), np.zeros(2 * size, int)
    root = whole.refined(root, together)[0]
    if whole.balanced(root).all() and np.mean(_classes(root)[1] > 2) > 0.5:
        # In a regular graph, only the short cycles tell where to begin.
        walks = np.hstack([closed_walks(graph) for graph in problem.skeletons])
        root = whole.refined(_hashed(root, *walks), together)[0]
    if not whole.balanced(root).all():
        return None

    scale = max(effort, 1)
    rounds, visits = scale * _ROUNDS, scale * _VISITS * max(whole.links.nnz + 2 * size, _SMALL)
    union, colours, final, failures = whole, root, root.copy(), 0
    while rounds > 0 and visits > 0:
        if not failures:
            final[union.nodes] = colours
            union, colours = union.reduced(colours)
        if not len(colours):
            match = np.empty(size, int)
            match[np.argsort(final[:size])] = np.argsort(final[size:])
            return Found(match)
        parts = union.paired(colours, rng)
        trial, fixed = _hashed(colours, parts), np.zeros(len(parts), bool)
        fixed[union.pivots(trial, parts, rng)] = True
        trial, spent = union.refined(_hashed(trial, fixed), parts)
        rounds, visits = rounds - spent, visits - spent * (union.links.nnz + len(parts))
        right = np.bincount(parts, ~union.balanced(trial))[parts] == 0
        colours, failures = np.where(right, trial, colours), 0 if right.any() else failures + 1
        if failures > _PATIENCE * _classes(colours)[1].max():
            union, colours, failures = whole, root, 0
    return None
