"""Values of the gradients that JAX's transposition makes fragile.

One kind is in an argument that moves only one side's residual. The other passes through the sums
over the blocks of a cloud.
"""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxcouple as jc
from tests.helpers import close, problem

COST, P, Q = problem(6, 6)
OTHER = problem(6, 6, seed=1)[0]
WEIGHT = np.random.default_rng(0).normal(size=(6, 6))
ALONG = (np.arange(6) - 2.5) / 40
SOFT = {"epsilon": 0.3, "method": jc.Sinkhorn(), "tol": 1e-13}

ONE_SIDED = {
    "q": lambda t: jc.quadratic_transport(COST, P, Q + t * ALONG, epsilon=8.0, tol=1e-13),
    "mass": lambda t: jc.entropic_transport(COST, jc.AtMost(P), jc.AtMost(Q), mass=t, **SOFT),
    "rho_of_p": lambda t: jc.entropic_transport(COST, jc.Relaxed(P, rho=t), Q, **SOFT),
    "rho_of_q": lambda t: jc.entropic_transport(COST, P, jc.Relaxed(Q, rho=t), **SOFT),
    "grid": lambda t: jc.entropic_transport(
        jc.Grid([[0, 1], [0, 0.5, 1]]), jc.Relaxed(P, rho=t), jc.Relaxed(Q, rho=1), **SOFT
    ),
    "log_softassign": lambda t: jc.log_softassign(-COST, P, jc.Relaxed(Q, rho=t), tol=1e-13),
    "gromov_wasserstein": lambda t: jc.gromov_wasserstein(
        COST, OTHER, P, jc.Relaxed(Q, rho=t), **SOFT
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("q", "mass", "rho_of_p") else pytest.param(name, marks=pytest.mark.slow)
        for name in ONE_SIDED
    ],
)
def test_gradient_in_an_argument_that_moves_one_side(name):
    def loss(t):
        result = ONE_SIDED[name](t)
        plan = result.log_plan if name == "log_softassign" else result.plan
        return result.linear + WEIGHT[0] @ (plan @ WEIGHT[1])

    program, h = jax.jit(jax.value_and_grad(loss)), 1e-5
    (_, slope), (ahead, _), (behind, _) = (program(0.7 + step) for step in (0, h, -h))
    assert abs(slope) > 1e-3
    close(slope, (ahead - behind) / (2 * h), atol=1e-6)


@pytest.mark.parametrize(
    ("size", "block_size"),
    [(7, 2), pytest.param(2000, None, marks=[pytest.mark.slow, pytest.mark.optimised])],
)
def test_gradient_of_partial_transport_in_blocks_is_the_dense_one(size, block_size):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(2, size, 2))
    p = rng.uniform(0.5, 1.5, size) / size

    def linear(epsilon, p, cost):
        sides = jc.AtMost(p), jc.AtMost()
        return jc.entropic_transport(cost, *sides, mass=0.7, epsilon=epsilon).linear

    gradient = jax.jit(jax.grad(linear, (0, 1)))
    blocked = gradient(0.1, p, jc.PointCloud(x, y, block_size=block_size))
    for actual, expected in zip(blocked, gradient(0.1, p, cdist(x, y) ** 2), strict=True):
        assert np.abs(expected).max() > 1e-3
        close(actual, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.optimised
def test_gradient_of_a_sweep_over_epsilon_on_a_large_cost():
    """From 2¹⁷ entries on, a float64 kernel is made within a `cond`."""
    cost, epsilons = problem(370, 360)[0], np.array([0.1, 0.3])

    def linear(epsilon):
        return jc.entropic_transport(cost, epsilon=epsilon, method=jc.Sinkhorn(), tol=1e-13).linear

    slopes, h = jax.jit(jax.grad(lambda e: jax.vmap(linear)(e).sum()))(epsilons), 1e-5
    close(slopes, [(linear(e + h) - linear(e - h)) / (2 * h) for e in epsilons], atol=1e-7)


@pytest.mark.slow
def test_hessian_through_a_fixed_point():
    def linear(t):
        return jc.gromov_wasserstein(COST**t, OTHER, P, Q, **SOFT).linear

    slope, h = jax.jit(jax.grad(linear)), 1e-5
    close(jax.jit(jax.hessian(linear))(1.0), (slope(1 + h) - slope(1 - h)) / (2 * h), atol=1e-6)
