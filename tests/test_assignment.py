"""`assign` against SciPy and against its own dual certificate."""

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxcouple as jc
from tests.helpers import INF, NAN, close, member, problem, status


def check(result, cost, rows=None, cols=None):
    """Optimal by SciPy, and certified by the potentials."""
    rows = np.arange(cost.shape[0]) if rows is None else np.flatnonzero(rows)
    cols = np.arange(cost.shape[1]) if cols is None else np.flatnonzero(cols)
    match, real = np.asarray(result.match), cost[np.ix_(rows, cols)].astype(np.float64)
    used = np.flatnonzero(match >= 0)
    assert result.converged and set(used) <= set(rows) and set(match[used]) <= set(cols)
    assert len(set(match[used])) == len(used) == min(real.shape)
    best = real[linear_sum_assignment(real)].sum()
    atol = 100 * np.finfo(result.objective.dtype).eps * (1 + abs(best))
    close(cost[used, match[used]].astype(np.float64).sum(), best, atol)
    close(result.objective, best, atol)
    f, g = np.asarray(result.row_potential, float), np.asarray(result.col_potential, float)
    assert (f[rows, None] + g[cols] <= real + atol).all()
    close(f.sum() + g.sum(), best, atol)
    assert len(rows) == len(cols) or (f if len(rows) > len(cols) else g).max() <= atol


@pytest.mark.parametrize("shape", [(1, 1), (9, 9), (4, 11), (11, 4)])
def test_shapes(dtype, call, shape):
    rng = np.random.default_rng(0)
    for cost in (rng.normal(size=shape), rng.integers(3, size=shape), np.zeros(shape)):
        check(call(jc.assign, cost.astype(dtype)), cost.astype(dtype))


@pytest.mark.parametrize("kind", ["cloud", "ties", "huge", "forbidden", "offset", "zeros"])
def test_large_enough_for_the_warm_start(dtype, kind):
    cost, rng = problem(200, 200)[0], np.random.default_rng(0)
    blocked = rng.random(cost.shape) < 0.9
    cost = {
        "cloud": cost,
        "ties": np.round(10 * cost),
        "huge": np.where(blocked, 1e12, cost),
        "forbidden": np.where(blocked, INF, cost),
        "offset": cost + 1e3,
        "zeros": 0 * cost,
    }[kind].astype(dtype)
    check(jc.assign(cost), cost)


@pytest.mark.parametrize("shape", [(6, 8), (8, 6), (130, 130)])
def test_masks_in_a_batch(dtype, shape):
    rng = np.random.default_rng(0)
    costs = rng.normal(size=(20, *shape)).astype(dtype)
    rows, cols = (rng.random((20, size)) < rng.random((20, 1)) for size in shape)
    rows[0], rows[1], cols[1] = False, np.arange(shape[0]) < 5, np.arange(shape[1]) < 5
    cols[2] = np.resize(rows[2], shape[1])
    padded = np.where(rows[:, :, None] & cols[:, None], costs, NAN)
    batch = jax.jit(jax.vmap(lambda c, r, k: jc.assign(c, row_mask=r, col_mask=k)))(
        padded, rows, cols
    )
    for index in range(20):
        check(member(batch, index), costs[index], rows[index], cols[index])


def test_failures(dtype, call):
    for cost, expected in [
        ([[NAN, 1], [1, 2]], jc.Status.INVALID),
        ([[-INF, 1], [1, 2]], jc.Status.INVALID),
        ([[INF, INF], [1, 2]], jc.Status.INFEASIBLE),
        ([[1, INF], [1, INF]], jc.Status.INFEASIBLE),
    ]:
        result = call(jc.assign, cost)
        assert status(result) == expected and result.match.tolist() == [-1, -1]


def test_maximize():
    score = np.where(np.eye(5, 7), -INF, problem(5, 7)[0])
    result = jc.assign(score, maximize=True)
    np.testing.assert_array_equal(result.match, linear_sum_assignment(score, maximize=True)[1])
    assert (np.add.outer(result.row_potential, result.col_potential) >= score - 1e-12).all()


def test_gradient_is_the_matching(dtype):
    cost = problem(7, 5)[0]
    expected = np.zeros_like(cost)
    expected[linear_sum_assignment(cost)] = 1
    gradients = jax.vmap(jax.grad(lambda c: jc.assign(c).objective))(np.stack([cost, cost * NAN]))
    np.testing.assert_array_equal(gradients, [expected, 0 * expected])
