"""The law: a call ends, and either says converged and is optimal, or says why not.

With the defaults, a problem that fits its dtype must converge, or be `INFEASIBLE` if the allowed
pairs cannot carry all of the mass. It fits if ε, the largest cost, and the values they give at this
mass are all a factor of 1 / (machine epsilon) away from overflow and from underflow.

The examples here are few and fixed. `campaign.py` runs the same tests on many new ones.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from scipy.optimize import linear_sum_assignment, linprog
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import jaxcouple as jc
from jaxcouple import Status
from tests.faults import FAULTS
from tests.helpers import default_tol, marginal_error, status, under_jit
from tests.oracles import shortfall
from tests.strategies import SHAPE, Recipe, inverse, recipes, stored

pytestmark = pytest.mark.optimised

# The roundings that a returned number may be off by.
ROUNDINGS = 16
# A shortfall of this many tolerances must be reported as such.
PLAINLY_INFEASIBLE = 100
# The shape from which `assign` has an entropic start, and that of the graphs.
LARGE, GRAPH = (128, 128), (12, 12)
# The fewest rows that get landmarks; a grid, and its pairs of nodes.
CLOUDS, GRID, NODES = (256, 32), (4, 6), (24, 24)
# The shapes whose linear system is solved directly.
TINY, SKINNY = (6, 7), (10, 40)
# A shape whose solver is too large for one XLA kernel, and is fused in parts.
IN_PARTS = (34, 128)

examples = settings(
    max_examples=60,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


class GaveUp(AssertionError):
    """A well-posed problem was not solved, and the status said so."""


class Posed:
    """The real rows and columns of a problem, in float64."""

    def __init__(self, cost, p, q):
        self.limits, self.tol = np.finfo(cost.dtype), default_tol(cost.dtype)
        self.rounding = ROUNDINGS * float(self.limits.eps)
        self.rows, self.cols = p > 0, q > 0
        self.cost = self.real(cost)
        self.p, self.q = p[self.rows].astype(float), q[self.cols].astype(float)
        self.allowed, self.mass = self.cost < np.inf, self.p.sum()
        self.sizes = np.abs(np.where(self.allowed, self.cost, 0))

    def real(self, matrix):
        return np.asarray(matrix, float)[np.ix_(self.rows, self.cols)]

    def fits(self, *sizes):
        low, high = self.limits.tiny / self.limits.eps, self.limits.max * self.limits.eps
        top = self.sizes.max(initial=0) or 1
        return all(
            float(low) < size < float(high) for size in (top, top * (self.mass or 1), *sizes)
        )

    def has_answer(self, result, *sizes):
        """Check the status, and say whether there is a converged answer left to check."""
        said = status(result)
        if not (self.p.size and self.q.size):
            balanced = not (self.p.size or self.q.size)
            if self.fits(*sizes):
                assert said == (Status.CONVERGED if balanced else Status.INFEASIBLE)
            return False
        missing = shortfall(self.allowed, self.p, self.q)
        if said in (Status.MAX_ITER, Status.STALLED) and self.fits(*sizes):
            raise GaveUp(said.name)
        if said == Status.INFEASIBLE:
            assert missing > 0
        if self.fits(*sizes):
            assert said != Status.INVALID
            if missing > PLAINLY_INFEASIBLE * self.tol:
                assert said == Status.INFEASIBLE
        plan = np.asarray(result.plan)
        if said >= Status.INFEASIBLE:
            assert np.isnan(plan).all()
        if said != Status.CONVERGED:
            return False
        assert (plan >= 0).all()
        assert np.count_nonzero(plan) == np.count_nonzero(self.real(plan)[self.allowed])
        assert marginal_error(self.real(plan), self.p, self.q) <= self.tol + self.rounding / 4
        return self.fits(*sizes)

    def epsilon_used(self, result, asked, unit):
        """The ε asked for, or a larger one that is still far under the potentials' rounding."""
        used = float(result.epsilon)
        largest = max(np.abs(x).max() for x in (result.row_potential, result.col_potential))
        floor = self.rounding**1.5 * float(largest) / unit
        assert asked * (1 - self.rounding) <= used <= max(asked * (1 + self.rounding), floor)
        return used

    def answer(self, result, sign=1):
        """The plan, f ⊕ g − C, and the rounding error of that."""
        f, g = (np.asarray(x, float) for x in (result.row_potential, result.col_potential))
        assert np.isfinite(f).all() and np.isfinite(g).all()
        assert not f[~self.rows].any() and not g[~self.cols].any()
        plan, f, g = self.real(result.plan), f[self.rows], g[self.cols]
        linear = (plan * np.where(self.allowed, self.cost, 0)).sum()
        # Equal terms round the same way, so the error of a sum grows with their number.
        drift = plan.size * float(self.limits.eps) * (plan * self.sizes).sum()
        drift += plan.size * float(self.limits.tiny)  # XLA takes smaller terms for 0
        assert abs(sign * float(result.linear) - linear) <= drift + self.rounding * abs(linear)
        noise = self.rounding * (np.abs(f)[:, None] + np.abs(g) + self.sizes)
        noise += self.rounding * noise.max()  # the solver holds potentials to twice the precision
        return plan, f[:, None] + g - self.cost, noise

    def excess(self, plan):
        """What the plan costs beyond the best with its own marginals, and that figure's error."""
        reduced = self.cost - self.cost.min(1, keepdims=True)
        reduced -= reduced.min(0)
        i, j = np.nonzero(self.allowed)
        costs, share, (m, n) = reduced[i, j], plan[i, j] / self.mass, plan.shape
        # No cycle gains by a pair that is dearer than this, so an outlier need not set the unit.
        costs = np.minimum(costs, (m + n) * costs[share > 0].max())
        unit, pairs = costs.max() or 1, np.arange(i.size)
        sums = coo_array(
            (np.ones(2 * i.size), (np.r_[i, m + j], np.r_[pairs, pairs])), (m + n, i.size)
        )
        # The change of plan is the unknown, so that 0 is feasible whatever the weights.
        best = linprog(
            costs / unit,
            A_eq=sums,
            b_eq=np.zeros(m + n),
            bounds=np.c_[-share, np.maximum(1 - share, 0)],
            options={"presolve": False},
        )
        assert best.success
        return -best.fun * unit * self.mass, self.mass * (1e-6 * unit + 1e-15 * self.sizes.max())


def check_entropic(result, cost, p, q, epsilon, sign=1):
    posed, epsilon = Posed(cost, p, q), float(epsilon)
    if not posed.has_answer(result, epsilon, epsilon * (posed.mass or 1)):
        return
    epsilon = posed.epsilon_used(result, epsilon, 1)
    plan, slack, noise = posed.answer(result, sign)
    prior, mass = np.outer(posed.p, posed.q), posed.mass
    noise += posed.rounding * epsilon * (1 + np.abs(np.log(prior)))
    with np.errstate(over="ignore"):
        low, high = (prior * np.exp((slack + side * noise) / epsilon) for side in (-1, 1))
    dust = posed.rounding * mass / plan.size
    assert (low - dust <= plan).all() and (plan <= high + dust).all()
    # Huge potentials would make that check empty, so the plan is also held against the optimum.
    excess, doubt = posed.excess(plan)
    assert (
        excess
        <= epsilon * mass * np.log(plan.size) + doubt + posed.rounding * (plan * posed.sizes).sum()
    )
    entropy = epsilon * xlogy(plan, plan / prior)
    check_objective(result, posed, plan, noise, entropy.sum(), sign)


def check_quadratic(result, cost, p, q, epsilon, sign=1):
    posed, epsilon = Posed(cost, p, q), float(epsilon)
    mass = posed.mass or 1
    if not posed.has_answer(result, epsilon, epsilon * mass, epsilon * mass**2):
        return
    epsilon = posed.epsilon_used(result, epsilon, mass / min(posed.cost.shape))
    plan, slack, noise = posed.answer(result, sign)
    noise += posed.rounding * epsilon * mass
    assert (np.abs(epsilon * plan - np.maximum(slack, 0)) <= noise).all()
    excess, doubt = posed.excess(plan)
    assert excess <= epsilon * mass**2 / 2 + doubt + posed.rounding * (plan * posed.sizes).sum()
    check_objective(result, posed, plan, noise, epsilon * np.square(plan).sum() / 2, sign)


def check_objective(result, posed, plan, noise, regulariser, sign):
    """The dual value is the primal one, but for the potentials times the marginals' error."""
    f, g = (
        np.abs(np.asarray(x, float)).max() for x in (result.row_potential, result.col_potential)
    )
    gap = sign * (float(result.objective) - float(result.linear)) - regulariser
    assert abs(gap) <= (plan * noise).sum() + 2 * posed.tol * posed.mass * (f + g)


def check_exact(result, cost, p, q):
    posed = Posed(cost, p, q)
    if not posed.has_answer(result):
        return
    plan, slack, noise = posed.answer(result)
    assert (slack <= 1e-15 * noise / posed.rounding).all()
    reduced = posed.cost - posed.cost.min(1, keepdims=True)
    reduced = np.where(posed.allowed, reduced - reduced.min(0), 0)
    typical = np.median(reduced[reduced > 0]) if reduced.any() else 0
    tol = 1e-3 if cost.dtype == np.float32 else 1e-6
    allowance = tol * max((plan * reduced).sum(), 1e-3 * posed.mass * typical)
    assert -(plan * np.where(posed.allowed, slack, 0)).sum() <= allowance + (plan * noise).sum()
    excess, doubt = posed.excess(plan)
    assert excess <= allowance + doubt


def check_assignment(recipe, dtype, shape):
    cost, p, q, _ = recipe.problem(dtype, shape)
    posed, result = Posed(cost, p, q), under_jit(jc.assign, cost, row_mask=p > 0, col_mask=q > 0)
    match = np.asarray(result.match)
    try:
        best = linear_sum_assignment(posed.cost)
    except ValueError:
        assert status(result) == Status.INFEASIBLE and (match == -1).all()
        return
    assert status(result) == Status.CONVERGED
    rows, cols = np.flatnonzero(match >= 0), match[match >= 0]
    assert len(set(cols)) == len(rows) == min(posed.cost.shape)
    assert posed.rows[rows].all() and posed.cols[cols].all()
    paid = cost[rows, cols].astype(float)
    noise = posed.rounding * np.abs(paid).sum()
    assert paid.sum() <= posed.cost[best].sum() + noise < np.inf
    assert abs(float(result.objective) - paid.sum()) <= noise
    f, g = (np.asarray(x, float) for x in (result.row_potential, result.col_potential))
    noise = posed.rounding * (np.abs(f).sum() + np.abs(g).sum()) + noise
    assert (posed.real(f[:, None] + g) <= posed.cost + noise).all()
    assert abs(f.sum() + g.sum() - paid.sum()) <= noise


def law(test):
    """Run a test on the pinned faults, and on drawn problems."""
    for recipe in FAULTS:
        test = example(recipe=recipe)(test)
    return examples(given(recipe=recipes())(test))


@law
def test_entropic_transport(dtype, recipe):
    cost, p, q, epsilon = recipe.problem(dtype)
    result = under_jit(jc.entropic_transport, cost, p, q, epsilon=epsilon)
    check_entropic(result, cost, p, q, epsilon)


@law
def test_a_warm_start_from_another_strength(dtype, recipe):
    cost, p, q, epsilon = recipe.problem(dtype)
    other = replace(recipe, strength=recipe.strength + recipe.seed % 9 - 4).problem(dtype).epsilon
    init = under_jit(jc.entropic_transport, cost, p, q, epsilon=other)
    result = under_jit(jc.entropic_transport, cost, p, q, epsilon=epsilon, init=init)
    check_entropic(result, cost, p, q, epsilon)


@law
def test_softassign(dtype, recipe):
    cost, p, q, epsilon = recipe.problem(dtype)
    result = under_jit(jc.softassign, -cost, p, q, beta=inverse(epsilon))
    check_entropic(result, cost, p, q, epsilon, sign=-1)


@law
def test_project_kl(dtype, recipe):
    """The kernel is 1 / cost, which has the cost's range, and zeros at the forbidden pairs."""
    cost, p, q, _ = recipe.problem(dtype)
    kernel = inverse(np.where(cost == 0, 1, np.abs(cost)))
    with np.errstate(divide="ignore"):
        cost = -np.log(kernel)
    check_entropic(under_jit(jc.project_kl, kernel, p, q), cost, p, q, 1, sign=-1)


@law
def test_quadratic_transport(dtype, recipe):
    cost, p, q, epsilon = recipe.problem(dtype)
    result = under_jit(jc.quadratic_transport, cost, p, q, epsilon=epsilon)
    check_quadratic(result, cost, p, q, epsilon)


@law
def test_sparseassign(dtype, recipe):
    cost, p, q, epsilon = recipe.problem(dtype)
    result = under_jit(jc.sparseassign, -cost, p, q, theta=inverse(epsilon / 2))
    check_quadratic(result, cost, p, q, epsilon, sign=-1)


@law
def test_project_euclidean(dtype, recipe):
    cost, p, q, _ = recipe.problem(dtype)
    check_quadratic(under_jit(jc.project_euclidean, -cost, p, q), cost, p, q, 1, sign=-1)


@examples
@given(recipe=recipes())
def test_relaxed_transport(dtype, recipe):
    """The mass may grow past what `tol` resolves, so this asks for honesty, and not for success."""
    cost, p, q, epsilon = replace(recipe, strength=min(max(recipe.strength, -4), 1)).problem(dtype)
    rho = stored(float(epsilon) * 10.0 ** (recipe.seed % 7), dtype)
    sides = jc.Relaxed(p, rho=rho), jc.Relaxed(q, rho=rho if recipe.seed % 2 else rho + np.inf)
    result = under_jit(jc.entropic_transport, cost, *sides, epsilon=epsilon)
    fits = Posed(cost, p, q).fits(float(epsilon))
    assert status(result) != Status.INVALID or not fits
    if result.converged and p.any():
        plan, error = np.asarray(result.plan, float), 0
        potentials = result.row_potential, result.col_potential
        for axis, side, potential in zip((1, 0), sides, potentials, strict=True):
            wanted = side.weights * np.exp(-np.asarray(potential, float) / float(side.rho))
            error += np.abs(plan.sum(axis) - wanted).sum()
        noise = 4 * ROUNDINGS * np.finfo(dtype).eps * plan.sum()
        noise *= max(1, float(result.epsilon) / float(rho))  # after the solver has raised ε
        assert error <= default_tol(dtype) * p.sum() + noise


@law
def test_exact_transport(dtype, recipe):
    cost, p, q, _ = recipe.problem(dtype)
    check_exact(under_jit(jc.exact_transport, cost, p, q), cost, p, q)


def solve_and_check(transport, check, problem):
    cost, p, q, epsilon = problem
    check(under_jit(transport, cost, p, q, epsilon=epsilon), cost, p, q, epsilon)


@examples
@given(recipe=recipes(TINY))
def test_a_tiny_problem(dtype, recipe):
    solve_and_check(jc.entropic_transport, check_entropic, recipe.problem(dtype, TINY))


@examples
@given(recipe=recipes(SKINNY))
def test_a_skinny_problem(dtype, recipe):
    solve_and_check(jc.quadratic_transport, check_quadratic, recipe.problem(dtype, SKINNY))


@examples
@given(recipe=recipes(IN_PARTS))
def test_a_larger_problem(dtype, recipe):
    problem = recipe.problem(dtype, IN_PARTS)
    solve_and_check(jc.entropic_transport, check_entropic, problem)
    solve_and_check(jc.quadratic_transport, check_quadratic, problem)


def check_described(described, x, y, p, q, epsilon):
    result = under_jit(densely, described, p, q, epsilon)
    check_entropic(result, stored(cdist(x, y, "sqeuclidean"), x.dtype), p, q, epsilon)


def densely(cost, p, q, epsilon):
    result = jc.entropic_transport(cost, p, q, epsilon=epsilon)
    return replace(result, plan=result.plan.todense())


@examples
@given(recipe=recipes())
def test_a_cloud_in_blocks(dtype, recipe):
    """ε is at least a rounding of the costs, which two passes need not round alike."""
    _, p, q, epsilon = recipe.problem(dtype, CLOUDS)
    x, y = recipe.coordinates(dtype, (len(p), 2), (len(q), 2))
    epsilon = np.maximum(epsilon, stored(np.finfo(dtype).eps * cdist(x, y).max() ** 2, dtype))
    check_described(jc.PointCloud(x, y, block_size=48), x, y, p, q, epsilon)


@examples
@given(recipe=recipes(NODES))
@example(
    recipe=Recipe(
        seed=9215,
        m=15,
        n=7,
        costs="cloud",
        p="uneven",
        q="counts",
        forbidden="none",
        shifted="rows",
        offset=0,
        scale=0,
        strength=-17,
        relative=True,
        mass=-8,
    )
)  # its first stage has a NaN error
def test_a_grid(dtype, recipe):
    _, p, q, epsilon = recipe.problem(dtype, NODES)
    axes = recipe.coordinates(dtype, *zip(GRID))
    nodes = np.array(list(product(*axes)))
    check_described(jc.Grid(tuple(axes)), nodes, nodes, p, q, epsilon)


@examples
@given(recipe=recipes())
def test_sinkhorn_divergence(dtype, recipe):
    """It lies between 0 and the cost of moving all the mass as far as possible."""
    _, p, q, epsilon = recipe.problem(dtype)
    x, y = recipe.coordinates(dtype, (len(p), 2), (len(q), 2))
    result = under_jit(jc.sinkhorn_divergence, x, y, p, q, epsilon=epsilon)
    posed = Posed(stored(cdist(x, y, "sqeuclidean"), dtype), p, q)
    if p.any() and q.any() and posed.fits(float(epsilon), float(epsilon) * posed.mass):
        assert status(result) == Status.CONVERGED
        largest = cdist(*[np.r_[x[p > 0], y[q > 0]]] * 2, "sqeuclidean").max()
        sizes = largest + float(epsilon) * (1 + abs(np.log(posed.mass)))
        noise = 4 * posed.tol * posed.mass * sizes
        assert -noise <= float(result.objective) <= posed.mass * largest + noise


@law
def test_assign(dtype, recipe):
    check_assignment(recipe, dtype, SHAPE)


@examples
@given(recipe=recipes(LARGE, least=120))
def test_assign_from_an_entropic_start(recipe):
    check_assignment(recipe, np.float32, LARGE)


@examples
@example(first=Recipe(158, 6, 6, "constant", forbidden="few"), second=Recipe(0, 6, 6, "constant"))
@given(first=recipes(GRAPH), second=recipes(GRAPH))
def test_match_graphs(first, second):
    """A valid matching with the right objective. Nothing promises the best one."""
    (a, rows), (b, cols) = (recipe.graph(np.float32, GRAPH) for recipe in (first, second))
    result = under_jit(jc.match_graphs, a, b, row_mask=rows, col_mask=cols)
    assert status(result) <= Status.STALLED
    match = np.asarray(result.match)
    i, j = np.flatnonzero(match >= 0), match[match >= 0]
    assert len(set(j)) == len(i) == min(rows.sum(), cols.sum())
    assert rows[i].all() and cols[j].all()
    terms, limits = a[np.ix_(i, i)].astype(float) * b[np.ix_(j, j)] / 2, np.finfo(np.float32)
    if np.abs(terms).sum() < float(limits.max * limits.eps):
        noise = terms.size * (float(limits.eps) * np.abs(terms).max() + 2 * float(limits.tiny))
        assert abs(float(result.objective) - terms.sum()) <= ROUNDINGS * noise


def test_a_long_chain_of_forbidden_pairs():
    """Only the diagonal is feasible, and the potentials must climb a little on every row."""
    cost = np.random.default_rng(0).random(LARGE, np.float32)
    cost[np.tril_indices_from(cost, -1)] = np.inf
    weights = np.ones(len(cost), np.float32)
    check_exact(under_jit(jc.exact_transport, cost, weights, weights), cost, weights, weights)
