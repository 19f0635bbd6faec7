"""On nearly symmetric spaces, the soft matchers end soon, at a true and stable fixed point."""

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

import jaxcouple as jc
from jaxcouple._matching.fixed_point import solve
from tests.helpers import NAN, close, marginal_error, status, uniform

N = 24


@pytest.fixture(autouse=True)
def _float32(_precision):
    with jax.enable_x64(False):
        yield


def circle(n):
    angles = 2 * np.pi * np.arange(n) / n
    return np.c_[np.cos(angles), np.sin(angles)]


def mirrored(rng):
    half = rng.random((N // 2, 2))
    return np.r_[half, half * [-1, 1]]


SPACES = {
    "ring": lambda rng: circle(N),
    "line": lambda rng: np.linspace(0, 1, N)[:, None],
    "lattice": lambda rng: np.argwhere(np.ones((4, N // 4))) / 4,
    "cylinder": lambda rng: np.c_[np.tile(circle(N // 2), (2, 1)), np.arange(N) // (N // 2)],
    "mirrored": mirrored,
    "cube": lambda rng: rng.random((N, 3)),
}


def two_copies(space, noise, seed):
    """The distances within two noisy copies, of which the second is shuffled."""
    rng = np.random.default_rng(seed)
    points = SPACES[space](rng)
    x, y = points + noise * rng.normal(size=(2, *points.shape))
    y = rng.permutation(y)
    return np.float32(cdist(x, x)), np.float32(cdist(y, y))


def judged(plan, a, b, beta):
    """X ← softassign(aXb, β), linearised at the plan in float64: its step and its largest rate."""
    plan, a, b = (np.asarray(x, float) for x in (plan, a, b))
    sums = np.r_[np.kron(np.eye(N), np.ones(N)), np.kron(np.ones(N), np.eye(N))]
    root = np.sqrt(plan).ravel()
    free = null_space(sums * root, rcond=1e-7) * root[:, None]  # the changes that keep the sums
    slope = (beta * a @ plan @ b - np.log(np.maximum(plan, 1e-300))).ravel()
    rate = np.linalg.eigvalsh(beta * free.T @ np.kron(a, b) @ free).max()
    return np.abs(free @ (free.T @ slope)).sum(), rate


def check(result, a, b, beta, mass):
    assert status(result) == jc.Status.CONVERGED and result.iterations < 300
    assert marginal_error(result.plan, mass * uniform(N), mass * uniform(N)) <= 1.05e-5
    residual, rate = judged(result.plan, a, b, beta)
    assert residual / mass < 2e-5 and rate < 1.01


examples = settings(
    max_examples=40, derandomize=True, database=None, deadline=None, phases=[Phase.generate]
)
spaces = st.tuples(
    st.sampled_from(list(SPACES)), st.sampled_from([0, 1e-4, 1e-2]), st.integers(0, 2**16)
)


@examples
@given(spaces, st.sampled_from([0.3, 0.1, 0.03, 0.01, 0.003, 0.001]))
def test_gw_ends_at_a_local_minimum(space, epsilon):
    a, b = two_copies(*space)
    with jax.enable_x64(False):
        result = jc.gromov_wasserstein(a, b, epsilon=epsilon)
    check(result, a, b, 4 / epsilon, mass=1)
    plan, squares = np.asarray(result.plan, float), np.square(a[:, :, None, None] - b, dtype=float)
    assert result.objective >= result.linear >= 0
    np.testing.assert_allclose(
        result.linear, np.einsum("ikjl,ij,kl", squares, plan, plan), rtol=1e-4, atol=1e-8
    )


@examples
@given(spaces, st.sampled_from([0.5, 2.0, 8.0]), st.sampled_from([1, -1]))
def test_soft_match_ends_at_a_local_maximum(space, beta, sign):
    """Links between neighbours make the objective indefinite; a minus makes plain steps swing."""
    a, b = (np.float32(np.exp(-4 * x) - np.eye(N)) for x in two_copies(*space))
    with jax.enable_x64(False):
        result = jc.soft_match(sign * a, b, beta=beta)
    check(result, sign * a, b, beta, mass=N)


def test_rings_leave_the_uniform_plan():
    """Its loss is 0.76, and that of the optimum is 0.185."""
    for noise in (0, 0.01):
        for seed in range(10):
            result = jc.gromov_wasserstein(*two_copies("ring", noise, seed), epsilon=0.3).check()
            close(result.linear, 0.185, atol=0.003)


def test_a_warm_start_leaves_a_saddle_and_keeps_a_minimum():
    a, b = two_copies("ring", 0, 0)
    even = jc.gromov_wasserstein(a, b, epsilon=10.0).check()
    close(even.plan, 1 / N**2, atol=1e-8)
    held = jc.gromov_wasserstein(a, b, epsilon=0.3, init=even, max_iter=0)
    assert status(held) == jc.Status.MAX_ITER and held.error < 1e-5
    check(jc.gromov_wasserstein(a, b, epsilon=0.3, init=even), a, b, 4 / 0.3, mass=1)
    for seed in range(5):
        a, b = two_copies("cube", 0.3, seed)
        first = jc.gromov_wasserstein(a, b, epsilon=1e-3).check()
        assert jc.gromov_wasserstein(a, b, epsilon=1e-3, init=first).check().iterations <= 5


def test_a_derivative_that_runs_out_of_steps_is_nan(monkeypatch):
    monkeypatch.setattr(solve, "_PRODUCTS", 2)
    a, b = np.random.default_rng(0).random((2, 5, 5), np.float32)

    def outputs(beta):
        result = jc.soft_match(a, b, beta=beta, method=jc.Sinkhorn())
        return result.plan[0, 0], result.objective

    slopes = jax.jit(lambda beta: jax.jvp(outputs, (beta,), (1.0,))[1])
    np.testing.assert_equal(np.asarray(slopes(2.0)[0]), NAN)
    assert np.isfinite(slopes(2.0)[1]) and np.isfinite(slopes(1e-4)[0])
