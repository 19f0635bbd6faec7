"""Entropy: plan = diag(p u) K diag(q v), with the kernel K = exp(β(f ⊕ g − C)) at the anchor.

The offsets are the scalings u and v, so a stage takes one `exp` of the matrix and then only
matrix-vector products. The rows are kept optimal, so the columns are the only unknowns.
"""

import math
from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.base import EntrywiseCost, Operator
from jaxcouple._numerics import divide, exp, inverse, log
from jaxcouple._problem.base import (
    Change,
    Dual,
    Jacobian,
    Offsets,
    Point,
    Problem,
    Sides,
)

# With |log v| under this, the entries of K that underflowed in float32 stay negligible.
_REACH = 30.0
# Scalings are clipped a little further out, so that a long step is seen to have left.
_LIMIT = math.exp(_REACH + 4)
# A row sum of K diag(q v) is raised to this, so that u is finite.
_SMALLEST_SUM = 1e-30
# Sinkhorn needs only a few sweeps while β times the spread of the costs is under this.
_EASY = 100.0
# Newton's damping, per unit of error: enough to tame the weakly coupled blocks of a sharp plan.
DAMPING = 0.01
# Columns that together weigh under this share of the error cannot be what holds it up.
_NEGLIGIBLE = 1e-3


def ratio(wanted: Array, sums: Array) -> Array:
    """The factor that takes sums to the wanted ones; 1 where both are 0."""
    tiny = jnp.finfo(sums.dtype).tiny
    return (wanted + tiny) / (sums + tiny)


@jax.tree_util.register_static
@dataclass(frozen=True)
class KL:
    """The `Regulariser` Ω(P) = Σ P log(P / pqᵀ)."""

    def dual(self, problem: Problem, anchor: Anchor) -> "KLDual":
        return KLDual(problem, anchor, problem.cost.kernel(anchor, problem.beta))

    def origin(self, problem: Problem) -> Offsets:
        return Offsets(jnp.ones_like(problem.p), jnp.ones_like(problem.q))

    def shifts(self, offsets: Offsets) -> Sides:
        return Sides(log(offsets.row), log(offsets.col))

    def moved(self, offsets: Offsets, step: Change) -> Offsets:
        u = offsets.row if step.row is None else offsets.row * exp(step.row)
        return Offsets(u, offsets.col * exp(step.col))

    def row_shift(self, problem: Problem, top: Float[Array, " m"]) -> Float[Array, " m"]:
        return -top  # every row of K peaks at 1

    def response(self, weights: Array, sums: Array) -> Array:
        usable = jnp.minimum(weights, 1)  # so that one vast capacity does not hide the others
        return sums + usable * inverse(usable.sum())

    def constant(self, p: Array, q: Array) -> Array:
        """The total of pqᵀ, from KL(P | pqᵀ)."""
        return p.sum() * q.sum()

    def easy(self, problem: Problem) -> float:
        return _EASY

    def unit_mass(self, beta: Array, mass: Array) -> tuple[Array, Array]:
        return beta, -divide(log(mass), beta)


class KLDual(Dual):
    # Half the reach. Neighbouring columns move together, so steps this long are often accepted.
    longest_step = 16.0

    def __init__(self, problem: Problem, anchor: Anchor, kernel: Operator) -> None:
        super().__init__(problem, anchor)
        self.kernel, self.kernel32 = kernel, kernel.astype(jnp.float32)
        self.f, self.g = problem.heights(anchor) if problem.capped else anchor.rounded()

    def plan(self, offsets: Offsets) -> Operator:
        return self.kernel.scaled(self.p * offsets.row, self.q * offsets.col)

    def penalty(self, offsets: Offsets, sums: Sides) -> Array:
        return (sums.row - self.p if self.problem.balanced else sums.row).sum()

    def jacobian(self, offsets: Offsets) -> Jacobian:
        sums = Sides(*self.plan(offsets).sums())
        return Jacobian(self.kernel, self.p * offsets.row, self.q * offsets.col, sums)

    def start(self) -> Point:
        unknown = jnp.full_like(self.beta, jnp.inf)
        offsets, sums = KL().origin(self.problem), Sides(self.p, self.q)
        slacks = self.problem.slack_lines(self.anchor, offsets, sums)
        return Point(offsets, sums, unknown, unknown > 0, slacks=slacks)

    def evaluate(self, offsets: Offsets) -> Point:
        """Take v, and the u that is optimal for it."""
        v = jnp.clip(offsets.col, 1 / _LIMIT, _LIMIT)
        right = self.q * v

        def visit(rows: Operator, p: Array, f: Array) -> tuple[tuple[Array, Array], Array]:
            sums = rows.row_sums(right)
            u = self.problem.rows.proxdiv(1 / jnp.maximum(sums, _SMALLEST_SUM), f, self.beta)
            u = jnp.where(p > 0, u, 1)
            return (u, p * (u * sums)), rows.col_sums(p * u)

        by_row, col_sums = self.kernel.by_rows(visit, self.p, self.f)
        u, row_sums = by_row
        offsets, sums = Offsets(u, v), Sides(row_sums, self.q * (v * col_sums))
        slacks = self.problem.slack_lines(self.anchor, offsets, sums)
        error = self.problem.error(sums, self.wanted(offsets, sums, slacks))
        point = Point(offsets, sums, error, error >= 0, slacks=slacks)
        # A negligible column that lags would end every stage at once, so it may stay clipped.
        size = jnp.where(self.negligible(point), 0, jnp.maximum(v, 1 / v)).max()
        return point._replace(near=size < math.exp(_REACH))

    def sweep(self, point: Point) -> Point:
        v = point.offsets.col
        best = self.problem.cols.proxdiv(v * ratio(self.q, point.sums.col), self.g, self.beta)
        known = (point.error < jnp.inf) & (self.q > 0)
        return self.evaluate(point.offsets._replace(col=jnp.where(known, best, v)))

    def negligible(self, point: Point) -> Array:
        most = jnp.maximum(self.wanted_at(point).col, point.sums.col)
        misplaced = point.error * self.problem.moving_mass(point.sums)
        light, slack = most < _NEGLIGIBLE / self.q.size * misplaced, point.slacks.col
        return light if slack is None else light & ~slack.lines  # which have to keep to their cap

    def residual(self, point: Point) -> Change:
        return Change(None, self.wanted_at(point).col - point.sums.col)

    def model(self, point: Point, precise: bool) -> tuple[Jacobian, Sides]:
        (u, v), wanted = point.offsets, self.wanted_at(point)
        if self.problem.capped:  # a slack line may ask for less than nothing
            wanted = jax.tree.map(jnp.maximum, wanted, point.sums)
        kernel = self.kernel if precise else self.kernel32
        _, rows = self.problem.rows.linearised(wanted.row, self.beta)
        _, cols = self.problem.cols.linearised(jnp.maximum(wanted.col, point.sums.col), self.beta)
        extra = Sides(jnp.zeros_like(u) + rows, cols + DAMPING * point.error * wanted.col)
        return Jacobian(kernel, self.p * u, self.q * v, Sides(wanted.row, point.sums.col)), extra


def log_plan(dual: Dual, offsets: Offsets, mass: Array) -> Float[Array, "m n"]:
    """The logarithm of the plan at this mass, which never underflows."""
    p, q = (log(jnp.where(weights > 0, weights, 1)) for weights in (dual.p, dual.q))
    rows, cols = KL().shifts(offsets)
    slack = cast(EntrywiseCost, dual.problem.cost).slack(dual.anchor, dual.beta)
    entries = slack.shifted(rows + (p + log(mass)), cols + q).todense()
    return jnp.where(entries > -jnp.inf, entries, -jnp.inf)
