"""What a node's surroundings say about who it is, before any other node is matched."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from jaxcouple.networks._problem import Problem, degrees, pattern, skeleton

# Of the neighbours' values. More would repeat each other at the usual degrees.
_QUANTILES = (0.0, 0.25, 0.5, 0.75, 1.0)
# The noise in a signature is learnt by dropping this share of a graph's own edges.
_DROPPED = 0.07
# Differences follow Student's t with so few degrees of freedom that the real noise may be far off.
_FREEDOM = 4
# No direction is trusted beyond this ratio of variances, of true pairs to random pairs.
_SHARPEST = 1e-3


def _quantiles(graph: sparse.csr_array, values: np.ndarray) -> list[np.ndarray]:
    """Of each node's neighbours' values, which are not negative; 0 if it has none."""
    counts, span = degrees(graph), values.max() + 1
    offsets = np.repeat(np.arange(len(counts)) * span, counts)
    ordered = np.append(np.sort(offsets + values[graph.indices]) - offsets, 0)
    places = [graph.indptr[:-1] + q * (counts - 1) for q in _QUANTILES]
    return [np.interp(place, np.arange(len(ordered)), ordered) * (counts > 0) for place in places]


def _describe(graph: sparse.csr_array) -> Float[np.ndarray, "size features"]:
    """Degrees and strengths, and how the degrees are spread one, two and three hops away."""
    links, arrows, weights = skeleton(graph), pattern(graph), abs(graph)
    weights = weights / (weights.data.mean() if weights.nnz else 1)
    counts = degrees(links)
    features = [np.log1p(part.sum(axis)) for part in (arrows, weights) for axis in (0, 1)]
    walks = counts.astype(float)
    for hop in range(3):
        features += _quantiles(links, np.log1p(walks)) if hop < 2 else []
        walks = links @ walks
        features.append(np.log1p(walks))
    table = np.transpose(features)
    # Edges lost all over a graph shift every logarithm alike.
    return table - counts @ table / max(counts.sum(), 1)


def _thinned(graph: sparse.csr_array, rng: np.random.Generator) -> sparse.csr_array:
    dropped = sparse.triu(skeleton(graph), format="csr")
    dropped.data = (rng.random(dropped.nnz) < _DROPPED).astype(float)
    thinned = graph - graph.multiply(dropped + dropped.T)
    thinned.eliminate_zeros()
    return thinned


class Signatures(NamedTuple):
    """In coordinates where random pairs differ with variance 1, and true pairs with `noise`."""

    a: Float[np.ndarray, "size features"]
    b: Float[np.ndarray, "size features"]
    noise: Float[np.ndarray, " features"]

    @classmethod
    def of(cls, problem: Problem, rng: np.random.Generator) -> Self:
        a, b = _describe(problem.a), _describe(problem.b)
        linked = degrees(problem.skeletons[0]) > 0
        changes = (a - _describe(_thinned(problem.a, rng)))[linked]
        spread, axes = linalg.eigh(2 * np.cov(a[linked].T, bias=True))
        varied = spread > 1e-6  # an undirected or unweighted graph repeats features
        axes = axes[:, varied] / np.sqrt(spread[varied])
        noise, turn = np.linalg.eigh((changes @ axes).T @ (changes @ axes) / len(changes))
        useful = noise < 1
        axes, noise = (axes @ turn)[:, useful], noise[useful].clip(_SHARPEST)
        return cls(*(x.astype(np.float32) for x in (a @ axes, b @ axes, noise)))

    def _log_ratio(self, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """From the squared distances in the metrics of true pairs and of random pairs."""
        tails = np.log((_FREEDOM + far) / (_FREEDOM + near))
        return ((_FREEDOM + len(self.noise)) * tails - np.log(self.noise).sum()) / 2

    def odds(self, rows: np.ndarray, cols: np.ndarray) -> Float[np.ndarray, " pairs"]:
        """The log-likelihood ratio that each of these pairs is true rather than random."""
        squares = np.square(self.a.take(rows, 0) - self.b.take(cols, 0))
        return self._log_ratio(squares @ (1 / self.noise), squares @ np.ones_like(self.noise))

    def table(self, rows: np.ndarray, cols: np.ndarray) -> Float[np.ndarray, "rows cols"]:
        """The same, for all these rows against all these columns."""
        x, y, scale = self.a[rows], self.b[cols], np.sqrt(self.noise)
        near, far = (cdist(x / s, y / s, "sqeuclidean") for s in (scale, 1))
        return self._log_ratio(near, far)
