"""The entropy: plan = diag(p u) K diag(q v), with the kernel K = exp(β(f ⊕ g − C)) at the anchor.

The offsets are Sinkhorn's scalings u and v. So a stage takes one `exp` of the matrix, and then only
matrix-vector products. Whenever v changes, u is made optimal for it, so v is the only unknown.
"""

import math
from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcouple._common.numerics import divide, exp, inverse, log
from jaxcouple._core.linear import Jacobian
from jaxcouple._core.problem import Dual, Point, Problem
from jaxcouple._core.sides import Sides, Step
from jaxcouple._core.sweep import one_over, ratio, scale_rows
from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.base import EntrywiseCost, Operator

# While |log v| is under this, the entries of K that underflowed in float32 stay negligible.
_SAFE_LOG = 30.0
# v is clipped a little further out, so that it is finite and is still seen to be out of range.
_LARGEST_SCALING = math.exp(_SAFE_LOG + 4)
# A new anchor resets v to 1, so it gains little while v and 1/v are under this.
_NEAR_ONE = 2.0
# Sinkhorn needs only a few sweeps while β times the range of the costs is under this.
_EASY_RANGE = 100.0
# Newton's damping, per unit of error. It limits the step of a block of the plan that exchanges
# next to no mass with the rest, for which the system is nearly singular.
DAMPING = 0.01
# Columns that together weigh less than this fraction of the error cannot be its cause.
NEGLIGIBLE = 1e-3


@jax.tree_util.register_static
@dataclass(frozen=True)
class KL:
    """The `Regulariser` Ω(P) = Σ P log(P / pqᵀ). With a soft side, Σ pqᵀ − Σ P is added."""

    def dual(self, problem: Problem, anchor: Anchor) -> Dual:
        return KLDual(problem, anchor)

    def neutral_offsets(self, problem: Problem) -> Sides:
        return Sides(jnp.ones_like(problem.p), jnp.ones_like(problem.q))

    def displacements(self, offsets: Sides) -> Sides:
        return Sides(log(offsets.row), log(offsets.col))

    def moved(self, offsets: Sides, step: Step) -> Sides:
        u = offsets.row if step.row is None else offsets.row * exp(step.row)
        return Sides(u, offsets.col * exp(step.col))

    def row_shift(self, problem: Problem, row_max: Float[Array, " m"]) -> Float[Array, " m"]:
        return -row_max  # the largest entry in each row of K is then 1

    def easy_range(self, problem: Problem) -> float:
        return _EASY_RANGE

    def at_unit_mass(self, beta: Array, mass: Array) -> tuple[Array, Array]:
        return beta, -divide(log(mass), beta)

    def constant(self, p: Array, q: Array) -> Array:
        """The total of pqᵀ, from KL(P | pqᵀ) = Σ P log(P / pqᵀ) − P + pqᵀ."""
        return p.sum() * q.sum()

    def sum_slopes(self, weights: Array, sums: Array) -> Array:
        usable = jnp.minimum(weights, 1)  # so that one vast capacity does not hide the others
        return sums + usable * inverse(usable.sum())


class KLDual(Dual):
    # About half the safe range. Neighbouring columns move together, so such steps often succeed.
    longest_step = 16.0

    def __init__(self, problem: Problem, anchor: Anchor) -> None:
        super().__init__(problem, anchor)
        self.kernel = problem.cost.kernel(anchor, problem.beta)
        self.f, self.g = problem.marginal_potentials(anchor)  # only soft marginals read these

    def plan(self, offsets: Sides) -> Operator:
        return self.kernel.scaled(self.p * offsets.row, self.q * offsets.col)

    def conjugate(self, offsets: Sides, sums: Sides) -> Array:
        # With a soft side, `KL.constant` takes the place of Σp.
        return (sums.row - self.p if self.problem.balanced else sums.row).sum()

    def jacobian(self, offsets: Sides) -> Jacobian:
        sums = Sides(*self.plan(offsets).sums())
        return Jacobian(self.kernel, self.p * offsets.row, self.q * offsets.col, sums)

    def start(self) -> Point:
        # Measuring takes the two products, which would be compiled here and again in the loop. So
        # the error is left at inf, and `sweep` measures such a point without moving it.
        return self.point(KL().neutral_offsets(self.problem), Sides(self.p, self.q))

    def evaluate(self, offsets: Sides) -> Point:
        """Take v, and the u that is optimal for it."""
        p, q, v = self.p, self.q, jnp.clip(offsets.col, 1 / _LARGEST_SCALING, _LARGEST_SCALING)

        def row_scaling(product: Array, p: Array, f: Array) -> Array:
            return jnp.where(p > 0, self.problem.rows.scaling(one_over(product), f, self.beta), 1)

        u, rows, cols = scale_rows(self.kernel, p, q * v, row_scaling, p, self.f)
        point = self.measured(Sides(u, v), Sides(p * (u * rows), q * (v * cols)))
        # A negligible column that lags would end every stage at once, so it may stay clipped.
        largest = jnp.where(self.negligible(point), 0, jnp.maximum(v, 1 / v)).max()
        in_range = largest < math.exp(_SAFE_LOG)
        if self.problem.has_upper_bounds:
            # If most of the error is the bound on underflow, only a new anchor can lower it.
            bound = self.underflow(point)
            in_range &= (largest < _NEAR_ONE) | (bound < point.error - bound)
        return point._replace(in_range=in_range)

    def measured(self, offsets: Sides, sums: Sides) -> Point:
        point = super().measured(offsets, sums)
        if not self.problem.has_upper_bounds:
            return point
        return point._replace(error=point.error + self.underflow(point))

    def underflow(self, point: Point) -> Array:
        """A bound on the fraction of the mass that is in entries of K which underflowed to 0.

        Capacities can be vast beside the mass, and K is then tiny even where the plan is large. A
        row that lost such entries would only seem to have room left, so the error must count them.
        """
        (u, v), limits = point.offsets, jnp.finfo(self.beta.dtype)
        bound = exp(math.log(limits.tiny) + log((self.p * u).sum()) + log((self.q * v).sum()))
        return jnp.minimum(bound / self.problem.moving_mass(point.sums), 1)

    def sweep(self, point: Point) -> Point:
        v = point.offsets.col
        best = self.problem.cols.scaling(v * ratio(self.q, point.sums.col), self.g, self.beta)
        measured = point.error < jnp.inf
        return self.evaluate(
            point.offsets._replace(col=jnp.where(measured & (self.q > 0), best, v))
        )

    def gradient(self, point: Point) -> Step:
        return Step(None, self.wanted(point).col - point.sums.col)

    def newton_model(self, point: Point, dtype: DTypeLike) -> tuple[Jacobian, Sides]:
        """W is the plan. Between hard marginals, DAMPING × error × q joins H's diagonal."""
        (u, v), sums, wanted = point.offsets, point.sums, self.wanted(point)
        # The rows have their wanted sums already, unless they are held at a cap. A held row or
        # column may want less than nothing.
        rows = jnp.where(point.active.held_rows, jnp.maximum(wanted.row, sums.row), wanted.row)
        cols = jnp.where(point.active.held_cols, jnp.maximum(wanted.col, sums.col), wanted.col)
        _, row_slope = self.problem.rows.linearised(rows, self.beta)
        _, col_slope = self.problem.cols.linearised(jnp.maximum(cols, sums.col), self.beta)
        w = Jacobian(self.kernel.astype(dtype), self.p * u, self.q * v, Sides(rows, sums.col))
        return w, Sides(jnp.zeros_like(u) + row_slope, col_slope + DAMPING * point.error * cols)

    def negligible(self, point: Point) -> Array:
        mass = jnp.maximum(self.wanted(point).col, point.sums.col)
        misplaced = point.error * self.problem.moving_mass(point.sums)
        light = mass < NEGLIGIBLE / self.q.size * misplaced
        return jnp.where(point.active.held_cols, False, light)  # held ones must keep to their cap


def log_plan(dual: Dual, offsets: Sides, mass: Array) -> Float[Array, "m n"]:
    """The logarithm of the plan, scaled to this mass. It never underflows."""
    log_p, log_q = (log(jnp.where(weights > 0, weights, 1)) for weights in (dual.p, dual.q))
    log_u, log_v = KL().displacements(offsets)
    exponent = cast(EntrywiseCost, dual.problem.cost).exponent(dual.anchor, dual.beta)
    entries = exponent.shifted(log_u + (log_p + log(mass)), log_v + log_q).todense()
    return jnp.where(entries > -jnp.inf, entries, -jnp.inf)  # so that −inf has the derivative 0
