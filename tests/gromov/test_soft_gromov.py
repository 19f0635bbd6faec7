"""Gromov-Wasserstein with soft marginals, against its optimality conditions and differences."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import kl_div

import jaxcouple as jc
from jaxcouple._matching.fixed_point.trust import Damping
from tests.helpers import INF, NAN, close, status

rng = np.random.default_rng(0)
X, Y = rng.random((6, 2)), rng.random((7, 2))
A, B = cdist(X, X) + 0.1 * rng.random((6, 6)), cdist(Y, Y)  # the first is not symmetric
P, Q = np.array([3, 2, 0, 4, 1, 2]) / 8, rng.uniform(0.2, 0.4, 7)
FEATURES, ALPHA = cdist(X, Y), 0.7
# The marginals, from the weights and one number.
KINDS = {
    "unbalanced": lambda p, q, rho: (jc.Relaxed(p, rho=rho), jc.Relaxed(q, rho=2 * rho), None),
    "partial": lambda p, q, mass: (jc.AtMost(p), jc.AtMost(q), mass),
}
ARGS = A, B, FEATURES, P, Q, 0.9, 0.05


def solve(kind, a, b, features, p, q, number, epsilon):
    p, q, mass = KINDS[kind](p, q, number)
    options = {"feature_cost": features, "alpha": ALPHA, "mass": mass}
    return jc.gromov_wasserstein(a, b, p, q, epsilon=epsilon, **options)


@cache
def differentiated(kind):
    """One program for each kind gives the gradients and the result."""

    def loss(*args):
        result = solve(kind, *args)
        return (result.plan * jnp.cos(FEATURES * 9)).sum() + result.objective, result

    compiled = jax.jit(jax.value_and_grad(loss, range(7), has_aux=True))
    return lambda *args: compiled(*map(np.asarray, args))


def result_of(kind, *args):
    return differentiated(kind)(*args)[0][1]


def stationary(result, epsilon, a=A, b=B):
    """The plan has its formula, and `linear` is its loss. Gives its sums and the entropic value."""
    plan, f, g = (
        np.asarray(x, float) for x in (result.check().plan, *jax.tree.leaves(result)[1:3])
    )
    pairs = (a[:, None, :, None] - b[None, :, None, :]) ** 2
    half = ALPHA * (np.einsum("ijkl,kl", pairs, plan) + np.einsum("klij,kl", pairs, plan)) / 2
    exponent = (f[:, None] + g - 2 * half - (1 - ALPHA) * FEATURES) / epsilon
    close(result.plan, np.outer(P, Q) * np.exp(np.where(P[:, None] > 0, exponent, 0)))
    close(result.linear, loss := (plan * (half + (1 - ALPHA) * FEATURES)).sum())
    return plan.sum(1), plan.sum(0), loss + epsilon * kl_div(plan, np.outer(P, Q)).sum()


@pytest.mark.parametrize(("rho", "epsilon"), [(0.9, 0.05), (0.05, 0.02), (100.0, 0.002)])
def test_unbalanced(rho, epsilon):
    result = result_of("unbalanced", *ARGS[:5], rho, epsilon)
    rows, cols, value = stationary(result, epsilon)
    close(rows, P * np.exp(-result.row_potential / rho))
    close(cols, Q * np.exp(-result.col_potential / (2 * rho)))
    close(result.objective, value + rho * (kl_div(rows, P).sum() + 2 * kl_div(cols, Q).sum()), 1e-6)


@pytest.mark.parametrize(("mass", "epsilon"), [(0.9, 0.05), (0.3, 0.002), (1.5, 0.02)])
def test_partial(mass, epsilon):
    result = result_of("partial", *ARGS[:5], mass, epsilon)
    rows, cols, value = stationary(result, epsilon)
    f, g = result.row_potential, result.col_potential
    assert (rows <= P + 1e-8).all() and (cols <= Q + 1e-8).all() and (f <= 0).all()
    close(f * (P - rows), 0)
    close((g.max() - g) * (Q - cols), 0)
    close(rows.sum(), mass)
    close(result.objective, value)


@pytest.mark.parametrize(("rows", "cols"), [(1e4, 20), (20, 1e4), (1e12, 20), (20, 1e12)])
def test_idle_capacities_do_not_change_the_plan(rows, cols):
    expected = result_of("partial", *ARGS[:3], 20 * P, 20 * Q, 0.9, 0.05).check().plan
    result = result_of("partial", *ARGS[:3], rows * P, cols * Q, 0.9, 0.05)
    close(result.check().plan, expected, 1e-8)
    close(result.plan.sum(), 0.9, 1e-8)


@pytest.mark.parametrize("transposed", [False, True])
def test_against_idle_capacities_each_point_takes_its_softmax(transposed):
    for capacity in (1e4, 1e12):
        sides = [(A, jc.AtMost(capacity * P)), (B, Q)]
        (a, p), (b, q) = sides[::-1] if transposed else sides
        plan = np.asarray(jc.gromov_wasserstein(a, b, p, q, epsilon=0.05).check().plan)
        plan, pairs = plan.T if transposed else plan, (A[:, None, :, None] - B[:, None]) ** 2
        slope = np.einsum("ijkl,kl", pairs, plan) + np.einsum("klij,kl", pairs, plan)
        kernel = P[:, None] * np.exp(-slope / 0.05)
        close(plan, Q * kernel / kernel.sum(0), 1e-8)


@pytest.mark.parametrize("mass", [1e-9, 1e-12, 1e-30])
def test_a_sliver_of_mass_follows_the_features_alone(mass):
    """The quadratic term's slope is proportional to the mass."""
    kernel = np.outer(P, Q) * np.exp(-(1 - ALPHA) * FEATURES / 0.05)
    plan = result_of("partial", *ARGS[:5], mass, 0.05).check().plan
    close(plan / mass, kernel / kernel.sum(), 1e-8)


def block_graph(rng, size, communities):
    labels = np.arange(size) * communities // size
    odds = np.where(labels[:, None] == labels, 0.85, 0.05)
    edges = np.triu(rng.random((size, size)) < odds, 1)
    return 1.0 * (edges + edges.T)


def test_damping_ends_a_jump_back_and_forth():
    """The fixed point is 0. A plain step lands on it, and Newton's step lands far beyond."""
    plan, previous = np.full((1, 1), 0.01), np.inf
    damping = Damping(limit=0.0, move=0 * plan)
    for _ in range(150):
        delta = -8 * plan
        damping, previous = damping.adjusted(delta, abs(delta).sum(), previous), abs(delta).sum()
        extra = damping.fraction(-7 * plan, -plan) * -7 * plan
        plan, damping = extra, damping._replace(move=extra)
    assert abs(plan).sum() < 1e-9


# On these, Newton steps jump back and forth across the fixed point if they are damped too little.
JUMPY = (53, 0.99), (154, 0.99), (406, 0.99), (28, 0.9), (1033, 0.9), (1, 0.5), (12, 0.5)


@pytest.mark.parametrize(("seed", "mass"), [*((k, 0.99) for k in range(8)), *JUMPY])
def test_partial_matching_of_block_graphs_converges(seed, mass):
    rng = np.random.default_rng(seed)
    a, b = block_graph(rng, 30, 2), block_graph(rng, 36, 3)
    sides = jc.AtMost(), jc.AtMost()
    result = jc.gromov_wasserstein(a, b, *sides, mass=mass, epsilon=1e-3, max_iter=300)
    plan, f, g = map(np.asarray, (result.check().plan, result.row_potential, result.col_potential))
    slope = 2 * ((a @ plan.sum(1))[:, None] + b @ plan.sum(0) - 2 * a @ plan @ b)
    close(plan, np.exp((f[:, None] + g - slope) / 1e-3) / (30 * 36), 1e-8)
    close(plan.sum(), mass, 1e-8)


def test_semi_relaxed_in_float32_at_a_small_epsilon(float32):
    a, b, free = np.float32(A), np.float32(B), jc.Relaxed(Q, rho=0.0)
    result = jc.gromov_wasserstein(a, b, P, free, epsilon=2e-3, feature_cost=FEATURES, alpha=ALPHA)
    rows, *_ = stationary(result, 2e-3, np.float64(a), np.float64(b))
    close(rows, P, 2e-5)
    close(result.col_potential, 0, 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients(kind):
    run, rng = differentiated(kind), np.random.default_rng(1)
    for k, gradient in enumerate(run(*ARGS)[1]):
        move = ARGS[k] * rng.normal(size=np.shape(ARGS[k]))
        ends = (run(*ARGS[:k], ARGS[k] + t * move, *ARGS[k + 1 :])[0][0] for t in (1e-4, -1e-4))
        close((gradient * move).sum(), np.subtract(*ends) / 2e-4, 2e-5)


@pytest.mark.parametrize(
    ("kind", "number", "fault"),
    [
        ("unbalanced", -1.0, jc.Status.INVALID),
        ("unbalanced", NAN, jc.Status.INVALID),
        ("unbalanced", INF, jc.Status.INFEASIBLE),  # the totals differ
        ("partial", -1.0, jc.Status.INVALID),
        ("partial", 1.6, jc.Status.INFEASIBLE),
    ],
)
def test_faults(kind, number, fault):
    (_, result), gradients = differentiated(kind)(*ARGS[:5], number, 0.05)
    assert status(result) == fault and np.isnan(result.plan).all()
    assert not any(np.any(gradient) for gradient in gradients)


def test_mass_needs_two_capacities():
    with pytest.raises(ValueError, match="not both AtMost"):
        jc.gromov_wasserstein(A, B, jc.AtMost(), epsilon=1.0, mass=0.5)
