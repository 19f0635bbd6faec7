"""Frobenius norm: plan = [Y + a ⊕ b]₊, with Y = β(f ⊕ g − C) at the anchor and offsets a and b."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.dense import Matrix
from jaxcouple._geometry.base import Change, Geometry, Offsets, Point, Problem, Weights
from jaxcouple._loops import when
from jaxcouple._marginals import marginal_error
from jaxcouple._numerics import divide

# Offsets of more than this many times the largest weight would round the plan's entries away.
_REACH = 20.0
# A line still has many entries while β times the spread is under this many mean weights.
_EASY = 4.0
# Newton's damping, per unit of error: it bounds the step of a block with no link to the rest.
_DAMPING = 0.02
# The weight of an entry just outside the support, and the error past which its tail stops widening.
_TAIL, _WIDEST = 0.1, 0.1
# Weights that differ by more than this factor include light lines.
_UNEVEN = 4.0
# In units of the largest weight, which no entry of the plan can exceed.
_LONGEST_STEP = 4.0


def _count(weights: Array) -> Array:
    return jnp.maximum((weights > 0).sum(dtype=weights.dtype), 1)


def _uneven(weights: Array) -> Array:
    return jnp.where(weights > 0, weights, 1).min() * _UNEVEN < weights.max()


def _bracket(offset: Array, peak: Array, weight: Array, length: Array) -> Array:
    """Clip so that offset + peak, a line's largest entry, lies between its mean and its sum."""
    clipped = jnp.clip(offset, weight / length - peak, weight - peak)
    return jnp.where(jnp.isfinite(peak), clipped, offset)


class Euclidean(Geometry):
    """Ω(P) = ‖P‖² / 2."""

    def __init__(self, problem: Problem, anchor: Anchor) -> None:
        super().__init__(problem, anchor)
        self.slack = problem.cost.tempered(anchor, problem.beta, lambda slack: slack)
        self.unit = jnp.maximum(self.p.max(), self.q.max())

    @staticmethod
    def origin(problem: Problem) -> Offsets:
        return Offsets(jnp.zeros_like(problem.p), jnp.zeros_like(problem.q))

    @staticmethod
    def shifts(offsets: Offsets) -> tuple[Array, Array]:
        return offsets.row, offsets.col

    @staticmethod
    def moved(offsets: Offsets, step: Change) -> Offsets:
        assert step.row is not None
        return Offsets(offsets.row + step.row, offsets.col + step.col)

    @staticmethod
    def lift(problem: Problem, top: Float[Array, " m"]) -> Float[Array, " m"]:
        return _bracket(jnp.zeros_like(top), top, problem.p / problem.beta, _count(problem.q))

    @staticmethod
    def easy_beta(problem: Problem, spread: Array) -> Array:
        m, n = _count(problem.p), _count(problem.q)
        return _EASY / jnp.minimum(m, n) / spread

    @staticmethod
    def unit_mass(beta: Array, mass: Array) -> tuple[Array, Array]:
        return divide(beta, mass), jnp.zeros_like(beta)

    def plan(self, offsets: Offsets) -> Matrix:
        return self.slack.shifted(*offsets).map(jax.nn.relu)

    def penalty(self, plan: Matrix) -> Array:
        return plan.squared_norm() / 2

    def _bracketed(self, offsets: Offsets) -> Offsets:
        """Bring each line's largest entry into its possible range.

        That only raises the dual. It leaves no line empty, however light or far behind.
        """
        p, q, (a, b) = self.p, self.q, offsets
        # A row that weighs less than a rounding must not pass for a column's partner.
        able = jnp.where(p > jnp.finfo(p.dtype).eps * self.unit, a, -jnp.inf)
        b = _bracket(b, self.slack.shifted(able, None).peaks(0), q, _count(p))
        return Offsets(_bracket(a, self.slack.shifted(None, b).peaks(1), p, _count(q)), b)

    def start(self) -> Point:
        return self._measure(self._bracketed(self.origin(self.problem)))

    def evaluate(self, offsets: Offsets) -> Point:
        # A step overshoots on light lines. With even weights there are none to pull back.
        return self._measure(when(_uneven(self.p) | _uneven(self.q), self._bracketed, offsets))

    def _measure(self, offsets: Offsets) -> Point:
        p, q = self.p, self.q
        plan = self.plan(offsets)
        row_sums, col_sums = plan.row_sums(jnp.ones_like(q)), plan.col_sums(jnp.ones_like(p))
        error = marginal_error(row_sums, col_sums, p, q)
        size = jnp.maximum(jnp.abs(offsets.row).max(), jnp.abs(offsets.col).max())
        return Point(
            offsets, row_sums, col_sums, self.penalty(plan), error, size <= _REACH * self.unit
        )

    def _weights(self, matrix: Matrix) -> Weights:
        left, right = jnp.ones_like(self.p), jnp.ones_like(self.q)
        return Weights(matrix, left, right, matrix.dot(right), matrix.tdot(left))

    def jacobian(self, offsets: Offsets) -> Weights:
        return self._weights(self.plan(offsets).map(lambda x: (x > 0).astype(x.dtype)))

    def model(self, point: Point, precise: bool) -> tuple[Weights, Array, Array]:
        """The support, with a small weight on the entries that are about to join it.

        Without those, a block cut off from the rest stays behind while its neighbours move, and
        the line search cuts the whole step. They vanish with the error.
        """
        error = jnp.minimum(point.error, 1)
        # 2 × penalty = ‖P‖² is the size of a typical entry. A few heavy ones can make that far
        # too wide for the light lines that hold the error.
        width = jnp.minimum(jnp.sqrt(jnp.minimum(error, _WIDEST)) * 2 * point.penalty, error)
        dtype = self.p.dtype if precise else jnp.float32
        width = width.astype(dtype)
        matrix = self.slack.shifted(*point.offsets).astype(dtype)
        weights = self._weights(
            matrix.map(lambda y: jnp.where(y >= 0, 1, _TAIL * jnp.square(width / (width - y))))
        )
        damping = _DAMPING * error
        return weights, jnp.where(self.p > 0, damping, 0), jnp.where(self.q > 0, damping, 0)

    def longest_step(self) -> ArrayLike:
        return _LONGEST_STEP * self.unit
