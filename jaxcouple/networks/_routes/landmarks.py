"""In a graph laid out in space, the distances to a few far-apart nodes are coordinates."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jaxcouple.networks._problem import Problem, distances

# Four landmarks span a sheet, and can be paired with another four in only 24 ways.
_LANDMARKS = 4
# Each moves this many times to where it is farthest from the others.
_SWEEPS = 3
# The log-odds that a pair loses for each hop of difference, and the most that it can lose.
_WEIGHT, _MOST = 0.5, 8.0
# In a small world, the middle half of the distances from a node spans fewer hops than this.
_WIDE = 4


def _coordinates(graph: sparse.csr_array) -> Float[np.ndarray, "size landmarks"]:
    """Hops to the landmarks, which lie in the largest component; −1 from the other components."""
    labels = csgraph.connected_components(graph)[1]
    inside = labels == np.bincount(labels).argmax()

    def hops(source: np.intp) -> np.ndarray:
        return np.where(inside, distances(graph, source), -1)

    found = [hops(inside.argmax())]
    for _ in range(_SWEEPS * _LANDMARKS):
        # The root prefers a corner to the points between two corners, whose sums are the same.
        others = found[1 - _LANDMARKS :]
        found = [*others, hops(np.sqrt(np.maximum(others, 0)).sum(0).argmax())]
    return np.transpose(found)


def is_spatial(problem: Problem) -> bool:
    hops = _coordinates(problem.skeletons[0])[:, 0]
    return np.ptp(np.quantile(hops[hops >= 0], [0.25, 0.75])) >= _WIDE


def landmark_hints(problem: Problem) -> Iterator[Float[np.ndarray, "size size"]]:
    """The log-odds of each pair, for each way to pair the landmarks, the best fitting first."""
    a, b = map(_coordinates, problem.skeletons)
    tree = KDTree(a)
    turned = [b[:, order] for order in itertools.permutations(range(_LANDMARKS))]
    for other in sorted(turned, key=lambda other: tree.query(other, p=1)[0].mean()):
        yield -np.minimum(_WEIGHT * cdist(a, other, "cityblock"), _MOST)
