"""The damped Newton step on the dual, for both geometries."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxcouple._costs.dense import Dense
from jaxcouple._geometry.base import Change, Geometry, Point
from jaxcouple._inputs import as_size
from jaxcouple._loops import when
from jaxcouple._numerics import finite
from jaxcouple._solvers.linear import System, sparse_width
from jaxcouple._solvers.method import Goal, Method, Progress

# CG's relative residual. A tighter one far from the solution buys nothing.
_FORCING = 0.2
# The last step aims at this share of the tolerance.
_AIM = 0.3
# A truncated CG still ascends, and a fresh system is then worth more than further steps.
_CG_STEPS = 200
# The diagonal is raised by this many of W's roundings, so that the system stays definite.
_RIDGE = 8
# Below this error, a step that gains less than `_SLOW` is being held back by float32 weights.
_FINE, _SLOW = 1e-5, 0.5
# The sparse system drops the entries under this share of their lines, per unit of error, which
# keeps Newton's rate. If too many are left, it tries the second share, per √error.
_DROPPED, _LAX = 0.01, 0.001
# The line search: the share of the predicted gain to insist on, the cut, and the trials.
_ARMIJO, _BACKTRACK, _TRIALS = 1e-4, 0.3, 8
# A block that is about to touch another may have room for no more than this share of the error.
# A long step gets as many further trials as it takes to come down to that.
_SHORTEST = 0.1
# The rounding error of a gain, in roundings of the longest step.
_NOISE = 4


def _scaled(factor: Array, change: Change) -> Change:
    return jax.tree.map(lambda part: factor * part, change)


def _inner(a: Change, b: Change) -> Array:
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda x, y: (x * y).sum(), a, b))


def _system(stage: Geometry, point: Point, precise: bool) -> System:
    weights, row_damping, col_damping = stage.model(point, precise)
    ridge = 1 + _RIDGE * float(jnp.finfo(point.error.dtype if precise else jnp.float32).eps)
    return System(
        weights, ridge * weights.row_sums + row_damping, ridge * weights.col_sums + col_damping
    )


def _direction(stage: Geometry, progress: Progress, goal: Goal, width: int) -> tuple[Change, Array]:
    """The Newton step per unit of error, and whether it took the dense system in float64.

    At that scale, float32 products cannot underflow.
    """
    point, active = progress.point, goal.open(progress)
    # Forcing that falls with the error converges superlinearly, but need not overshoot the goal.
    rtol = jnp.minimum(jnp.maximum(jnp.sqrt(point.error), _AIM * goal.tol / point.error), _FORCING)
    rhs, slow = _scaled(1 / point.error, stage.residual(point)), progress.rate > _SLOW
    rhs = rhs._replace(col=jnp.where(stage.light(point.col_sums, point.error), 0, rhs.col))

    def whole(wanted: Array, precise: bool) -> Change:
        return _system(stage, point, precise).solve(rhs, rtol, jnp.where(wanted, _CG_STEPS, 0))

    if not isinstance(stage.problem.cost, Dense):  # no other has a sparse or a float32 copy
        return whole(active, True), jnp.asarray(False)
    if width:
        strict = _DROPPED * point.error
        shares = strict, jnp.where(slow, strict, jnp.maximum(strict, _LAX * jnp.sqrt(point.error)))
        steps = jnp.where(active, _CG_STEPS, 0)
        step, done = _system(stage, point, True).solve_sparse(rhs, rtol, steps, width, shares)
        active &= ~done
    precise = active & (point.error < _FINE) & slow & (point.error.dtype != jnp.float32)
    plain = active & ~precise
    step = when(plain, lambda _: whole(plain, False), step) if width else whole(plain, False)
    if point.error.dtype != jnp.float32:
        step = when(precise, lambda _: whole(precise, True), step)
    return step, precise


class _Search(NamedTuple):
    point: Point
    trials: Array  # how many are left


def _line_search(stage: Geometry, start: Point, step: Change, active: Array) -> Point:
    """Backtrack until the dual rises. If it never does, stay at the start."""
    # A light column's step can be mostly rounding, and must not shorten that of the others.
    light, bound = stage.light(start.col_sums, start.error), stage.longest_step() / start.error
    step = step._replace(col=jnp.where(light, jnp.clip(step.col, -bound, bound), step.col))
    longest = jax.tree.reduce(jnp.maximum, jax.tree.map(lambda part: jnp.abs(part).max(), step))
    first = jnp.minimum(start.error, stage.longest_step() / longest)
    slope, marginals = _inner(stage.residual(start), step), Change(stage.p, stage.q)
    origin = Change(*stage.shifts(start.offsets))
    needed = jnp.log(_SHORTEST * start.error / (first * longest)) / math.log(_BACKTRACK)
    trials = jnp.maximum(jnp.ceil(finite(needed)), _TRIALS)

    def trial(search: _Search) -> _Search:
        length = first * _BACKTRACK ** (trials - search.trials)
        point = stage.evaluate(stage.moved(start.offsets, _scaled(length, step)))
        moved = jax.tree.map(jnp.subtract, Change(*stage.shifts(point.offsets)), origin)
        gain = _inner(marginals, moved) - (point.penalty - start.penalty)
        # A gain lost in rounding is judged by the trapezoid rule on the slopes (Hager and Zhang).
        noise = _NOISE * jnp.finfo(gain.dtype).eps * stage.longest_step()
        # `evaluate` may have cut the step short on some lines, unless the rows follow the columns.
        taken = _scaled(length, step) if step.row is None else moved
        both = jax.tree.map(jnp.add, stage.residual(start), stage.residual(point))
        trapezoid = _inner(both, taken) / 2
        accept = jnp.where(jnp.abs(gain) > noise, gain, trapezoid) > _ARMIJO * length * slope
        return _Search(point, jnp.where(accept, -1, search.trials - 1))

    search = _Search(start, jnp.where(active & (slope > 0), trials, 0))
    search = lax.while_loop(lambda search: search.trials > 0, trial, search)
    return jax.tree.map(
        lambda new, old: jnp.where(search.trials < 0, new, old), search.point, start
    )


def newton_step(stage: Geometry, progress: Progress, goal: Goal, width: int = 0) -> Progress:
    """One damped Newton step.

    Its system is sparse if that fits in `width`, or else in float32 for as long as that works.
    """
    point, (step, precise) = progress.point, _direction(stage, progress, goal, width)
    new = _line_search(stage, point, step, goal.open(progress))
    return Progress(new, progress.steps + 1, jnp.where(precise, 1, new.error / point.error))


@dataclass(frozen=True, kw_only=True)
class NewtonMethod(Method):
    """What the methods that take Newton steps share."""

    growth: ArrayLike = 4.0
    width: int | None = field(default=None, metadata={"static": True})

    patience = 6

    def __post_init__(self) -> None:
        if self.width is not None:
            as_size("width", self.width, least=0)

    def valid(self) -> ArrayLike:
        return jnp.greater(self.growth, 1)

    def schedule(self, easy: Array, target: Array) -> tuple[Array, ArrayLike]:
        return easy, self.growth

    def step(self, stage: Geometry, progress: Progress, goal: Goal) -> Progress:
        width = sparse_width(stage.p.size, stage.q.size) if self.width is None else self.width
        return newton_step(stage, progress, goal, int(width))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Newton(NewtonMethod):
    """Damped semismooth Newton with continuation, for the Euclidean maps.

    Attributes:
        growth: The largest factor between one stage's strength and the next; more than 1.
        width: The room in the sparse Newton system, as for `PSN`. It is off by default, since it
            only pays when a large plan is nearly a vertex of the polytope.
    """

    width: int | None = field(default=0, metadata={"static": True})

    max_iter = 5_000
    # A stage takes ten or twenty steps, unless it zigzags along a kink, which a lower β shortens.
    stint = 50
