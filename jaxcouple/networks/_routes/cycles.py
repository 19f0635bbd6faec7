"""Where the degrees say nothing, the short cycles through a node may."""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxcouple.networks._problem import Problem, batches, degrees

# Cycles longer than twice this seldom survive noise.
_RADIUS = 5
# Walks are extended while a node has at most this many, and all nodes together at most so many.
_WALKS, _ALL_WALKS = 2000, 2**26
# The log-odds for each product of standard scores: enough to start a match, too little to hold it.
_WEIGHT = 0.3
# Degrees say little if their variance is below this share of a random graph's.
_UNIFORM = 0.5


def closed_walks(graph: sparse.csr_array) -> Float[np.ndarray, "lengths size"]:
    """Each node's pairs of different non-backtracking walks that end at the same node.

    There is a row for each total length from 3, as far as the graph's branching allows.
    """
    size, counts = graph.shape[0], degrees(graph)
    graph, turns = graph.astype(np.float64), sparse.diags_array(counts - 1.0)
    branching = max(counts @ (counts - 1) / max(counts.sum(), 1), 1)
    walks = counts.mean() * branching ** np.arange(_RADIUS)
    radius = int(np.sum(walks <= min(_WALKS, _ALL_WALKS / size)))
    table = np.zeros((max(2 * radius - 2, 0), size))
    for rows in batches(counts * branching ** (radius - 1)) if radius > 1 else []:
        before = sparse.eye_array(size, format="csr")[rows]
        now = graph[rows]
        for step in range(radius - 1):
            back = before @ turns if step else before @ turns + before
            before, now = now, now @ graph - back
            table[2 * step, rows] = now.multiply(before).sum(1)
            table[2 * step + 1, rows] = now.multiply(now).sum(1) - now.sum(1)
    return table


def _profile(graph: sparse.csr_array) -> Float[np.ndarray, "size features"]:
    """The counts, less what the nearby degrees explain, with variance 1."""
    counts, table = degrees(graph).astype(float), np.sqrt(closed_walks(graph).T)
    known = np.transpose([np.ones_like(counts), counts, graph @ counts, graph @ (graph @ counts)])
    table -= known @ np.linalg.lstsq(known, table)[0]
    return table / np.maximum(table.std(0), 1e-3)


def is_uniform(problem: Problem) -> bool:
    counts = (x[x > 0] for x in map(degrees, problem.skeletons))
    return any(len(x) and x.var() < _UNIFORM * x.mean() for x in counts)


def cycle_hint(problem: Problem) -> Float[np.ndarray, "size size"]:
    """The log-odds of each pair."""
    a, b = map(_profile, problem.skeletons)
    shared = min(a.shape[1], b.shape[1])
    return _WEIGHT * a[:, :shared] @ b[:, :shared].T
