"""Entropy: plan = diag(p u) K diag(q v), with the kernel K = exp(β(f ⊕ g − C)) at the anchor.

The offsets are the scalings u and v, so a stage takes one `exp` of the matrix and then only
matrix-vector products.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.base import Operator
from jaxcouple._costs.dense import Matrix
from jaxcouple._geometry.base import Change, Geometry, Offsets, Point, Problem, Weights
from jaxcouple._numerics import divide

# With |log v| under this, the entries of K that underflowed in float32 stay negligible.
_REACH = 30.0
# Scalings are clipped a little further out, so that a long step is seen to have left.
_LIMIT = math.exp(_REACH + 4)
# A row sum of K diag(q v) is raised to this, so that u is finite.
_SMALLEST_SUM = 1e-30
# Sinkhorn needs only a few sweeps while β times the spread of the costs is under this.
_EASY = 100.0
# Newton's damping, per unit of error: enough to tame the weakly coupled blocks of a sharp plan.
_DAMPING = 0.01
# Half the reach. Neighbouring columns move together, so steps this long are often accepted.
_LONGEST_STEP = 16.0
# Columns that together weigh under this share of the error cannot be what holds it up.
_LIGHT = 1e-3


def balance(kernel: Operator, p: Array, q: Array, v: Array) -> tuple[Array, Array]:
    """The u that makes the rows of diag(p u) K diag(q v) exact, and that plan's column sums."""

    def visit(rows: Operator, p: Array) -> tuple[Array, Array]:
        u = jnp.where(p > 0, 1 / jnp.maximum(rows.row_sums(q * v), _SMALLEST_SUM), 1)
        return u, rows.col_sums(p * u)

    u, sums = kernel.by_rows(visit, p)
    return u, q * (v * sums)


def column_ratio(wanted: Array, sums: Array) -> Array:
    """The factor that takes column sums to the wanted ones; 1 where both are 0."""
    tiny = jnp.finfo(sums.dtype).tiny
    return (wanted + tiny) / (sums + tiny)


class KL(Geometry):
    """Ω(P) = Σ P log(P / pqᵀ)."""

    def __init__(self, problem: Problem, anchor: Anchor) -> None:
        super().__init__(problem, anchor)
        self.kernel = problem.cost.tempered(anchor, problem.beta, jnp.exp)
        self.kernel32 = self.kernel.astype(jnp.float32)

    @staticmethod
    def origin(problem: Problem) -> Offsets:
        return Offsets(jnp.ones_like(problem.p), jnp.ones_like(problem.q))

    @staticmethod
    def shifts(offsets: Offsets) -> tuple[Array, Array]:
        return jnp.log(offsets.row), jnp.log(offsets.col)

    @staticmethod
    def moved(offsets: Offsets, step: Change) -> Offsets:
        u = offsets.row if step.row is None else offsets.row * jnp.exp(step.row)
        return Offsets(u, offsets.col * jnp.exp(step.col))

    @staticmethod
    def lift(problem: Problem, top: Float[Array, " m"]) -> Float[Array, " m"]:
        return -top  # every row of K peaks at 1

    @staticmethod
    def easy_beta(problem: Problem, spread: Array) -> Array:
        return _EASY / spread

    @staticmethod
    def unit_mass(beta: Array, mass: Array) -> tuple[Array, Array]:
        return beta, -divide(jnp.log(mass), beta)

    def plan(self, offsets: Offsets) -> Matrix:
        return self.kernel.scaled(self.p * offsets.row, self.q * offsets.col)

    def penalty(self, plan: Matrix) -> Array:
        return (plan.sums()[0] - self.p).sum()

    def evaluate(self, offsets: Offsets) -> Point:
        """Take v, and the u that makes the rows exact."""
        v = jnp.clip(offsets.col, 1 / _LIMIT, _LIMIT)
        u, col_sums = balance(self.kernel, self.p, self.q, v)
        short = jnp.where(u * _SMALLEST_SUM > 0.999, self.p, 0)  # rows that u could not fill
        error = jnp.abs(col_sums - self.q).sum() + short.sum()
        # A light column that lags would end every stage at its first sweep, so it may stay clipped.
        near = (self.light(col_sums, error) | (jnp.maximum(v, 1 / v) < math.exp(_REACH))).all()
        return Point(Offsets(u, v), None, col_sums, jnp.zeros_like(error), error, near)

    def light(self, col_sums: Array, error: Array) -> Array:
        return jnp.maximum(self.q, col_sums) < _LIGHT / self.q.size * error

    def start(self) -> Point:
        # Column sums of q make the first sweep a plain evaluation, so none is compiled here.
        zero = jnp.zeros_like(self.beta)
        return Point(
            self.origin(self.problem), None, self.q, zero, zero + jnp.inf, jnp.asarray(True)
        )

    def sweep(self, point: Point) -> Point:
        """One Sinkhorn sweep: make the columns exact, then the rows."""
        ratio = column_ratio(self.q, point.col_sums)
        return self.evaluate(point.offsets._replace(col=point.offsets.col * ratio))

    def jacobian(self, offsets: Offsets) -> Weights:
        left, right = self.p * offsets.row, self.q * offsets.col
        return Weights(self.kernel, left, right, *self.plan(offsets).sums())

    def model(self, point: Point, precise: bool) -> tuple[Weights, Array, Array]:
        p, q, (u, v) = self.p, self.q, point.offsets
        weights = Weights(
            self.kernel if precise else self.kernel32, p * u, q * v, p, point.col_sums
        )
        return weights, jnp.zeros_like(p), _DAMPING * point.error * q

    def longest_step(self) -> ArrayLike:
        return _LONGEST_STEP
