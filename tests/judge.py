"""Judge a result between hard marginals as a user would, in float64 and without reading `error`.

A problem fits its dtype if ε, the largest cost, and the values they give at this mass are all a
factor of 1 / (machine epsilon) away from overflow and from underflow. Such a problem must converge,
or be `INFEASIBLE` if the allowed pairs cannot carry all of the mass.
"""

import numpy as np
from scipy.special import xlogy

from jaxcouple import Status
from tests.helpers import default_tol, marginal_error, status
from tests.oracles import excess, optimum, shortfall

# The multiple of machine epsilon that a returned number may be off by.
ROUNDINGS = 16
# A shortfall of this many tolerances must be reported as such.
PLAINLY_INFEASIBLE = 100
# How far exact transport may be from the optimum: relative to it, and to the least positive cost.
GAP = {"float32": (1e-3, 2e-6), "float64": (1e-6, 1e-12)}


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

    def reduced(self):
        """The cost less its row minima and then its column minima, and 0 at forbidden pairs."""
        reduced = self.cost - self.cost.min(1, keepdims=True)
        return np.where(self.allowed, reduced - reduced.min(0), 0)

    def allowed_gap(self, plan, reduced):
        """A fraction of the value, plus the rounding of the costs in use and of the least one."""
        least = np.nan_to_num(reduced.min(where=reduced > 0, initial=np.inf), posinf=0)
        gap, nothing = GAP[self.limits.dtype.name]
        rounding = self.rounding * (plan * self.sizes).sum() + nothing * self.mass * least
        return gap * (plan * reduced).sum() + rounding

    def doubt(self, plan):
        """The rounding of the costs that the plan uses, and of the potentials' second floats."""
        return self.rounding * (plan * self.sizes).sum() + 1e-15 * plan.sum() * self.sizes.max()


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
    assert excess(posed.cost, plan) <= epsilon * mass * np.log(plan.size) + posed.doubt(plan)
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
    assert excess(posed.cost, plan) <= epsilon * mass**2 / 2 + posed.doubt(plan)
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
    # The value is held against the optimum, relative to what is left once offsets are taken out.
    reduced = posed.reduced()
    value, allowed = (plan * reduced).sum(), posed.allowed_gap(plan, reduced)
    assert excess(posed.cost, plan) <= allowed
    best, _ = optimum(np.where(posed.allowed, reduced, np.inf), posed.p, posed.q)
    assert value - best <= allowed
