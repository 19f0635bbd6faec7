"""Judge a result with a soft side as a user would, in float64 and without reading `error`.

Every constraint is held to the mass that moves, so an idle capacity loosens none of them. The
value is held against a linear program.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, xlogy

import jaxcouple as jc
from jaxcouple import Status
from tests.helpers import status
from tests.judge import PLAINLY_INFEASIBLE, GaveUp, Posed
from tests.oracles import excess, shortfall


class Side(NamedTuple):
    """The real rows or columns. Plain weights have ρ = inf, and capacities have ρ = None."""

    weights: np.ndarray
    rho: float | None

    @classmethod
    def of(cls, given):
        weights = weights_of(given)
        rho = None if isinstance(given, jc.AtMost) else float(getattr(given, "rho", np.inf))
        return cls(weights[weights > 0].astype(float), rho)

    @property
    def hard(self):
        return self.rho == np.inf

    @property
    def relaxed(self):
        return not (self.hard or self.rho is None)

    def wanted(self, potential, sums, epsilon):
        """weights × exp(−potential / ρ).

        A ρ under ε would magnify the potential's rounding. There it is the sums after a Sinkhorn
        step, which has the same fixed point.
        """
        share = 0 if self.rho >= epsilon else epsilon / (epsilon + self.rho)
        exponent = xlogy(share, sums / self.weights) - (1 - share) * potential / self.rho
        return self.weights * np.exp(np.minimum(exponent, 600))


def weights_of(given):
    return getattr(given, "weights", given)


class SoftPosed(Posed):
    def __init__(self, cost, rows, cols, mass):
        super().__init__(cost, weights_of(rows), weights_of(cols))
        self.sides, self.asked = (Side.of(rows), Side.of(cols)), mass
        totals = [side.weights.sum() for side in self.sides if side.hard]
        self.required = max(totals, default=None) if mass is None else float(mass)
        self.mass = min(self.p.sum(), self.q.sum()) if self.required is None else self.required

    def missing(self):
        """The share of the required mass that no plan can carry."""
        if not self.required:
            return 0.0
        if not self.allowed.any():
            return 1.0
        limits = (np.where(side.relaxed, 2 * self.required, side.weights) for side in self.sides)
        parts = next((side.weights for side in self.sides if side.hard), [self.required])
        return shortfall(self.allowed, *limits, parts)

    def has_answer(self, result, fits):
        """Check the status, and say whether there is a converged answer left to check."""
        said, missing = status(result), self.missing()
        if said == Status.INFEASIBLE:
            assert missing > 0
        if fits and said in (Status.MAX_ITER, Status.STALLED):
            raise GaveUp(said.name)
        if fits:
            assert said != Status.INVALID
            assert said == Status.INFEASIBLE or missing <= PLAINLY_INFEASIBLE * self.tol
        if said != Status.CONVERGED:
            return False
        plan = np.asarray(result.plan)
        assert (plan >= 0).all() and np.isfinite(plan).all()
        assert np.count_nonzero(plan) == np.count_nonzero(self.real(plan)[self.allowed])
        fits &= self.fits(self.moved(plan.astype(float)) * self.sizes.max(initial=0) or 1)
        return fits and self.allowed.any() and self.mass > 0

    def potentials(self, result):
        f, g = (np.asarray(x, float) for x in (result.row_potential, result.col_potential))
        return f[self.rows], g[self.cols]

    def moved(self, plan):
        return max(self.mass, plan.sum()) if self.required is None else self.mass

    def check_sums(self, result, plan, epsilon):
        """The sums meet each side's constraint, and its condition on the potentials.

        Returns, for each side, the capacities of the lines that claim to have room left.
        """
        allowed, off, room = (self.tol + self.rounding) * self.moved(plan), 0, []
        for axis, side, potential in zip((1, 0), self.sides, self.potentials(result), strict=True):
            sums, spare = plan.sum(axis), np.zeros(len(potential), bool)
            if side.rho is None:
                cap = potential.max() if self.asked is not None and axis == 0 else 0
                assert (potential <= cap).all()
                spare = potential == cap
                wanted = np.where(spare, np.minimum(sums, side.weights), side.weights)
            else:
                wanted = side.wanted(potential, sums, epsilon)
                allowed += self.rounding * (sums * np.abs(potential)).sum() / max(side.rho, epsilon)
            off += np.abs(sums - wanted).sum()
            room.append(np.where(spare, side.weights, 0))
        assert off <= allowed
        if self.asked is not None:
            assert abs(plan.sum() - self.mass) <= allowed
        return room

    def log_free_mass(self, epsilon):
        """An upper bound on the log of the plan's total between two relaxed sides."""
        rate = epsilon + sum(side.rho for side in self.sides)
        p, q = self.p / self.p.sum(), self.q / self.q.sum()
        sizes = [(side.rho + epsilon) * np.log(side.weights.sum()) for side in self.sides]
        gains = logsumexp(-self.cost / epsilon, b=np.outer(p, q)) * epsilon
        return (max(gains, -self.cost.min()) + sum(sizes)) / rate


def check_entropic(result, cost, rows, cols, mass, epsilon):
    posed, epsilon = SoftPosed(cost, rows, cols, mass), float(epsilon)
    totals = [x.sum() or 1 for x in (posed.p, posed.q)]
    unit, prior = posed.mass or 1, totals[0] * totals[1]
    rhos = [side.rho for side in posed.sides if side.relaxed]
    fits = posed.fits(epsilon, epsilon * unit, prior, epsilon * prior, prior / unit**2, *rhos)
    if len(rhos) == 2 and posed.allowed.any():
        # The plan's total is an exponential, whose argument's rounding must stay under `tol`.
        growth = posed.log_free_mass(epsilon) - np.log(unit)
        fits &= growth < posed.tol / posed.limits.eps / 8 and growth < np.log(posed.limits.max) / 4
    if not posed.has_answer(result, fits):
        return
    epsilon = posed.epsilon_used(result, epsilon, 1)
    plan, slack, noise = posed.answer(result)
    room = posed.check_sums(result, plan, epsilon)
    log_prior = np.log(posed.p)[:, None] + np.log(posed.q)
    noise += posed.rounding * epsilon * (1 + np.abs(log_prior) + abs(np.log(unit)))
    with np.errstate(over="ignore"):
        low, high = (np.exp(log_prior + (slack + side * noise) / epsilon) for side in (-1, 1))
    # A potential is reported at its cap once it is within the tolerance of it.
    assert np.abs(plan - np.clip(plan, low, high)).sum() <= 2 * posed.tol * posed.moved(plan)
    # The prior acts as a cost, which matters where the sums are free to move.
    allowed = epsilon * plan.sum() * (np.log(plan.size) + posed.tol) + posed.doubt(plan)
    if posed.required is None:
        allowed += epsilon * posed.tol * posed.mass
    assert excess(posed.cost - epsilon * log_prior, plan, *room) <= allowed


def check_quadratic(result, cost, rows, cols, mass, epsilon):
    posed, epsilon = SoftPosed(cost, rows, cols, mass), float(epsilon)
    unit = posed.mass or 1
    if not posed.has_answer(result, posed.fits(epsilon, epsilon * unit, epsilon * unit**2)):
        return
    epsilon = posed.epsilon_used(result, epsilon, unit / min(posed.cost.shape))
    plan, slack, noise = posed.answer(result)
    room = posed.check_sums(result, plan, epsilon)
    noise += (posed.rounding + posed.tol) * epsilon * posed.moved(plan)
    assert (np.abs(epsilon * plan - np.maximum(slack, 0)) <= noise).all()
    allowed = epsilon * plan.sum() * (plan.sum() / 2 + posed.tol * posed.moved(plan))
    assert excess(posed.cost, plan, *room) <= allowed + posed.doubt(plan)


def check_exact(result, cost, rows, cols, mass):
    posed = SoftPosed(cost, rows, cols, mass)
    if not posed.has_answer(result, posed.fits()):
        return
    plan, moved = posed.real(result.plan), posed.moved(posed.real(result.plan))
    off = 0
    for axis, side in zip((1, 0), posed.sides, strict=True):
        over = plan.sum(axis) - side.weights
        off += np.abs(over).sum() if side.hard else np.maximum(over, 0).sum()
    assert off <= (posed.tol + posed.rounding) * moved
    assert mass is None or abs(plan.sum() - posed.mass) <= (posed.tol + posed.rounding) * moved
    # Only what every plan pays is taken out: the minima of a hard side, or else the least cost.
    axis = 1 if posed.sides[0].hard else 0 if posed.sides[1].hard else None
    reduced = np.where(posed.allowed, posed.cost - posed.cost.min(axis, keepdims=True), 0)
    # A line that is full but for rounding counts as full.
    room = (
        np.where(side.weights - plan.sum(axis) > posed.tol * moved, side.weights, 0)
        for axis, side in zip((1, 0), posed.sides, strict=True)
    )
    assert excess(posed.cost, plan, *room) <= posed.allowed_gap(plan, reduced)
