"""Backtracking along a Newton step, by the trapezoid rule on the slopes at its two ends.

Near a solution the dual's rise is lost in rounding, and its slopes are not (Hager and Zhang). Far
from one the rule is only an estimate: it lets a step overshoot, as long as the slope back is less
steep than the slope out. That has not been seen to cost steps, and spares the dual's value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcouple._loops import while_loop
from jaxcouple._problem.base import Change, Dual, Point

# The share of the predicted rise to insist on, and the cut after a trial that falls short.
_ARMIJO, _BACKTRACK = 1e-4, 0.3
# The shortest share of a step to try. Before a kink of the dual there may be that little room.
_SHORTEST = 1e-6


def _scaled(factor: Array, change: Change) -> Change:
    return jax.tree.map(lambda part: factor * part, change)


def _inner(a: Change, b: Change) -> Array:
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda x, y: (x * y).sum(), a, b))


def _at_kinks(dual: Dual, start: Point, end: Point, taken: Change) -> Array:
    """What the residuals miss of the rise, on the lines that join or leave the slack ones.

    Relative to its cap, such a line's slope is its weight less its sum all the way.
    """
    wanted = (dual.wanted_at(point) for point in (start, end))
    mean = jax.tree.map(lambda a, b: (a + b) / 2, *wanted)
    sides = zip((dual.p, dual.q), mean, taken, start.slacks, end.slacks, strict=True)
    rise = jnp.zeros_like(start.error)
    for weights, asked, step, before, after in sides:
        if step is not None and before is not None and after is not None:
            closed = before.gap - after.gap
            rise += ((weights - asked) * closed).sum(where=before.lines != after.lines)
    return rise


class _Search(NamedTuple):
    point: Point
    share: Array  # of the step, to try next; negative at the end


def line_search(dual: Dual, start: Point, step: Change, wanted: Array) -> Point:
    """The first point along start.error × step that the rule accepts. If none, the start."""
    regulariser, bound = dual.problem.regulariser, dual.longest_step / start.error
    slacks = start.slacks
    if dual.problem.capped:
        step = slacks.closed(step, 1 / start.error)
    # A negligible column's step can be mostly rounding, and must not shorten that of the others.
    clipped = jnp.where(dual.negligible(start), jnp.clip(step.col, -bound, bound), step.col)
    step = step._replace(col=clipped)
    longest = jax.tree.reduce(jnp.maximum, jax.tree.map(lambda part: jnp.abs(part).max(), step))
    step = _scaled(start.error * (bound / jnp.maximum(longest, bound)), step)
    slope = _inner(dual.residual(start), step)

    def trial(search: _Search) -> _Search:
        taken = slacks.projected(_scaled(search.share, step))
        point = dual.evaluate(regulariser.moved(start.offsets, taken))
        if step.row is not None:  # `evaluate` may have cut the step short on some lines
            ends = (Change(*regulariser.shifts(end.offsets)) for end in (point, start))
            taken = jax.tree.map(jnp.subtract, *ends)
        slopes = jax.tree.map(jnp.add, dual.residual(start), dual.residual(point))
        rise = _inner(slopes, taken) / 2
        if dual.problem.capped:
            rise += _at_kinks(dual, start, point, taken)
        ended = (rise > _ARMIJO * search.share * slope) | (search.share == 0)
        shorter = jnp.where(search.share > _SHORTEST, _BACKTRACK * search.share, 0)
        return _Search(point, jnp.where(ended, -1, shorter))

    search = _Search(start, jnp.where(wanted & (slope > 0), jnp.ones_like(slope), -1))
    return while_loop(lambda search: search.share >= 0, trial, search).point
