"""`match_graphs` against planted matchings, brute force and public data."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxcouple as jc
from bench.problems import shuffled, yeast
from jaxcouple._demo import noisy_network
from tests.helpers import NAN, close, status

A, B, TRUTH = noisy_network(np.random.default_rng(0), 80, 0.1)


def undirected(size, edges):
    matrix = np.zeros((size, size))
    matrix[tuple(np.transpose(edges))] = 1
    return np.maximum(matrix, matrix.T)


def conserved(a, b, match):
    return (a * b[np.ix_(match, match)]).sum() / 2


def test_recovers_a_planted_matching(dtype, call):
    result = call(jc.match_graphs, A.astype(dtype), B.astype(dtype))
    assert result.converged and result.plan.dtype == dtype
    np.testing.assert_array_equal(result.match, TRUTH)
    assert result.objective == A.sum() / 2
    np.testing.assert_array_equal(result.confidence, np.asarray(result.plan)[np.arange(80), TRUTH])
    close(np.r_[result.plan.sum(0), result.plan.sum(1)], 1, atol=0.1)


@pytest.mark.parametrize(
    "graph",
    [
        undirected(6, [(i, (i + 1) % 6) for i in range(6)]),
        undirected(
            16, [(i, i + 1) for i in range(16) if i % 4 < 3] + [(i, i + 4) for i in range(12)]
        ),
        undirected(
            10,
            [e for i in range(5) for e in [(i, (i + 1) % 5), (i, i + 5), (i + 5, (i + 2) % 5 + 5)]],
        ),
        np.eye(6, k=1),
    ],
    ids=["cycle", "grid", "Petersen", "directed path"],
)
def test_symmetric_graphs(graph):
    other, _ = shuffled(graph, seed=0)
    assert conserved(graph, other, jc.match_graphs(graph, other).match) == graph.sum() / 2


def test_similarity_against_brute_force():
    rng = np.random.default_rng(0)
    a, b, similarity = rng.random((3, 6, 6))

    def value(match):
        return conserved(a, b, match) + similarity[np.arange(6), match].sum()

    result = jc.match_graphs(a, b, similarity=similarity)
    close(result.objective, value(np.asarray(result.match)))
    close(result.objective, max(map(value, itertools.permutations(range(6)))))
    gradient = jax.grad(lambda a: jc.match_graphs(a, b, similarity=similarity).objective)(a)
    close(gradient, b[np.ix_(result.match, result.match)] / 2)


@pytest.mark.parametrize("scale", [1e-6, 1e6, -1])
def test_scale_of_the_weights_does_not_matter(scale):
    np.testing.assert_array_equal(jc.match_graphs(scale * A, scale * B).match, TRUTH)


def test_best_step_and_init():
    first = jc.match_graphs(A, B, method=jc.Annealed(step_size=None))
    np.testing.assert_array_equal(first.match, TRUTH)
    again = jc.match_graphs(A, B, init=first)
    np.testing.assert_array_equal(again.match, TRUTH)
    assert again.iterations < first.iterations


def test_degenerate_and_invalid_input():
    for a in (0 * A, 0 * A + 1, np.eye(80, dtype=np.float32)):
        assert sorted(jc.match_graphs(a, B).check().match.tolist()) == list(range(80))
    assert status(jc.match_graphs(A, B, max_iter=2)) == jc.Status.MAX_ITER
    for result in (
        jc.match_graphs(A * NAN, B),
        jc.match_graphs(A, B, method=jc.Annealed(growth=1)),
    ):
        assert status(result) == jc.Status.INVALID and result.iterations == 0
        assert (result.match == -1).all() and not result.confidence.any()


@pytest.mark.parametrize(("noise", "accuracy"), [(5, 0.815), (15, 0.755), (25, 0.735)])
def test_yeast(data, noise, accuracy):
    a, b = yeast(data, 0), yeast(data, noise)
    scores = []
    for seed in range(3):
        other, truth = shuffled(b, seed)
        result = jc.match_graphs(a, other)
        scores.append(
            (np.mean(result.match == truth), result.objective / conserved(a, other, truth))
        )
    assert (np.mean(scores, axis=0) >= [accuracy, 0.999]).all()


@pytest.mark.parametrize("weight", [1e-2, 1e-6, 0])
def test_similarity_that_dwarfs_the_edges(weight):
    similarity = np.random.default_rng(0).random(A.shape, np.float32)
    result = jc.match_graphs(weight * A, weight * B, similarity=similarity).check()
    best = similarity[linear_sum_assignment(similarity, maximize=True)].sum()
    assert result.objective >= best - 1e-3
    close(result.plan.sum(0), 1, atol=0.1)
