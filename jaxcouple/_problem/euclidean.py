"""Frobenius norm: plan = [Y + a ⊕ b]₊, with Y = β(f ⊕ g − C) at the anchor and offsets a and b."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.base import Entrywise, EntrywiseCost
from jaxcouple._loops import when
from jaxcouple._numerics import divide, finite
from jaxcouple._problem.base import (
    Change,
    Dual,
    Jacobian,
    Offsets,
    Point,
    Problem,
    Sides,
)
from jaxcouple._problem.marginals import Marginal

# Offsets of more than this many times the largest weight would round the plan's entries away.
_REACH = 20.0
# A line still has many entries while β times the spread is under this many mean weights.
_EASY = 4.0
# Newton's damping, per unit of error: it bounds the step of a block with no link to the rest.
_DAMPING = 0.02
# Weights that differ by more than this factor include light lines.
_UNEVEN = 4.0
# In units of the largest weight, which no entry of the plan can exceed.
_LONGEST_STEP = 4.0
# A line of a sparse plan has about this many entries, and its sum has that slope.
_ENTRIES = 8.0


def _count(weights: Array) -> Array:
    return jnp.maximum((weights > 0).sum(dtype=weights.dtype), 1)


def _uneven(weights: Array) -> Array:
    return jnp.where(weights > 0, weights, 1).min() * _UNEVEN < weights.max()


def _bracket(offset: Array, peak: Array, weight: Array, length: Array) -> Array:
    """Clip so that offset + peak, a line's largest entry, lies between its mean and its sum."""
    clipped = jnp.clip(offset, weight / length - finite(peak), weight - finite(peak))
    return jnp.where(jnp.isfinite(peak), clipped, offset)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Euclidean:
    """The `Regulariser` Ω(P) = ‖P‖² / 2, for exact marginals and inequalities."""

    def dual(self, problem: Problem, anchor: Anchor) -> "EuclideanDual":
        return EuclideanDual(problem, anchor)

    def origin(self, problem: Problem) -> Offsets:
        return Offsets(jnp.zeros_like(problem.p), jnp.zeros_like(problem.q))

    def shifts(self, offsets: Offsets) -> Sides:
        return Sides(*offsets)

    def moved(self, offsets: Offsets, step: Change) -> Offsets:
        return Offsets(offsets.row + (0 if step.row is None else step.row), offsets.col + step.col)

    def row_shift(self, problem: Problem, top: Float[Array, " m"]) -> Float[Array, " m"]:
        return _bracket(jnp.zeros_like(top), top, problem.p / problem.beta, _count(problem.q))

    def response(self, weights: Array, sums: Array) -> Array:
        return jnp.full_like(sums, _ENTRIES)

    def constant(self, p: Array, q: Array) -> float:
        return 0.0

    def easy(self, problem: Problem) -> Array:
        return _EASY / jnp.minimum(_count(problem.p), _count(problem.q))

    def unit_mass(self, beta: Array, mass: Array) -> tuple[Array, Array]:
        return divide(beta, mass), jnp.zeros_like(beta)


class EuclideanDual(Dual):
    def __init__(self, problem: Problem, anchor: Anchor) -> None:
        super().__init__(problem, anchor)
        self.slack = cast(EntrywiseCost, problem.cost).slack(anchor, problem.beta)
        self.unit = jnp.maximum(self.p.max(), self.q.max())
        if problem.capped:  # a capacity may be far more than its line ever holds
            total = jnp.maximum(problem.rows.required, problem.cols.required)
            self.unit = jnp.stack(
                [self.p.max(), self.q.max(), jnp.where(total > 0, total, 1)]
            ).min()
        self.longest_step = _LONGEST_STEP * self.unit

    def plan(self, offsets: Offsets) -> Entrywise:
        return self.slack.shifted(*offsets).clipped()

    def penalty(self, offsets: Offsets, sums: Sides) -> Array:
        return self.plan(offsets).squared_norm() / 2

    def _weights(self, matrix: Entrywise) -> Jacobian:
        left, right = jnp.ones_like(self.p), jnp.ones_like(self.q)
        return Jacobian(matrix, left, right, Sides(matrix.dot(right), matrix.tdot(left)))

    def jacobian(self, offsets: Offsets) -> Jacobian:
        return self._weights(self.slack.shifted(*offsets).support())

    def _bracketed(self, offsets: Offsets) -> Offsets:
        """Bring each line's largest entry into its possible range.

        That only raises the dual. It leaves no line empty, however light or far behind.
        """
        p, q, (a, b) = self.p, self.q, offsets
        # A row that weighs less than a rounding must not pass for a column's partner.
        able = jnp.where(p > jnp.finfo(p.dtype).eps * self.unit, a, -jnp.inf)
        most_a, most_b = self._most(offsets)
        b = most_b(_bracket(b, self.slack.shifted(able, None).peaks(0), q, _count(p)))
        return Offsets(most_a(_bracket(a, self.slack.shifted(None, b).peaks(1), p, _count(q))), b)

    def _most(self, offsets: Offsets) -> tuple[Callable[[Array], Array], ...]:
        """For each side, what keeps its offsets under the cap that it has at these."""
        problem = self.problem
        if not problem.capped:
            return (lambda offset: offset,) * 2
        rooms = (-self.beta * height for height in problem.heights(self.anchor))

        def most(side: Marginal, room: Array, offset: Array) -> Callable[[Array], Array]:
            if side.inequality is None:
                return lambda offset: offset
            return partial(jnp.minimum, room + side.inequality.risen(offset - room))

        return tuple(map(most, (problem.rows, problem.cols), rooms, offsets))

    def _measured(self, offsets: Offsets) -> Point:
        p, q, plan = self.p, self.q, self.plan(offsets)
        sums = Sides(plan.row_sums(jnp.ones_like(q)), plan.col_sums(jnp.ones_like(p)))
        size = jnp.maximum(jnp.abs(offsets.row).max(), jnp.abs(offsets.col).max())
        slacks = self.problem.slack_lines(self.anchor, offsets, sums)
        near = size <= _REACH * self.unit
        error = self.problem.error(sums, self.wanted(offsets, sums, slacks))
        return Point(offsets, sums, error, near, plan.squared_norm(), slacks)

    def start(self) -> Point:
        return self._measured(self._bracketed(Euclidean().origin(self.problem)))

    def evaluate(self, offsets: Offsets) -> Point:
        # A step overshoots on light lines. With even weights there are none to pull back.
        return self._measured(when(_uneven(self.p) | _uneven(self.q), self._bracketed, offsets))

    def sweep(self, point: Point) -> Point:
        return self._measured(self._bracketed(point.offsets))

    def residual(self, point: Point) -> Change:
        wanted = self.wanted_at(point)
        return Change(wanted.row - point.sums.row, wanted.col - point.sums.col)

    def model(self, point: Point, precise: bool) -> tuple[Jacobian, Sides]:
        """The support, with a small weight on the entries that are about to join it.

        Without those, a block cut off from the rest stays behind while its neighbours move, and
        the line search cuts the whole step. They vanish with the error.
        """
        error, dtype = jnp.minimum(point.error, 1), self.p.dtype if precise else jnp.float32
        # ‖P‖² is the size of a typical entry. A few heavy ones can make that far too wide for the
        # light lines that hold the error.
        assert point.squared_norm is not None
        width = jnp.minimum(jnp.sqrt(error) * point.squared_norm, error)
        matrix = self.slack.shifted(*point.offsets).astype(dtype).support(width.astype(dtype))
        damping = (jnp.where(weights > 0, _DAMPING * error, 0) for weights in (self.p, self.q))
        return self._weights(matrix), Sides(*damping)
