"""Backtracking along a Newton step until the dual rises.

Near a solution the rise is lost in rounding, so it is judged by the trapezoid rule on the slopes at
the two ends (Hager and Zhang). The dual's value is then never needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcouple._loops import while_loop
from jaxcouple._problem.base import Change, Dual, Point

# The share of the predicted rise to insist on, and the cut after a trial that falls short.
_ARMIJO, _BACKTRACK = 1e-4, 0.3
# A block that is about to touch another may have room for no more than this share of its step.
_SHORTEST = 1e-6


def _scaled(factor: Array, change: Change) -> Change:
    return jax.tree.map(lambda part: factor * part, change)


def _inner(a: Change, b: Change) -> Array:
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda x, y: (x * y).sum(), a, b))


class _Search(NamedTuple):
    point: Point
    share: Array  # of the step, to try next; negative at the end


def line_search(dual: Dual, start: Point, step: Change, wanted: Array) -> Point:
    """The first point along start.error × step that ascends enough. If none does, the start."""
    regulariser, bound = dual.problem.regulariser, dual.longest_step / start.error
    # A negligible column's step can be mostly rounding, and must not shorten that of the others.
    clipped = jnp.where(dual.negligible(start), jnp.clip(step.col, -bound, bound), step.col)
    step = step._replace(col=clipped)
    longest = jax.tree.reduce(jnp.maximum, jax.tree.map(lambda part: jnp.abs(part).max(), step))
    step = _scaled(start.error * (bound / jnp.maximum(longest, bound)), step)
    slope = _inner(dual.residual(start), step)

    def trial(search: _Search) -> _Search:
        taken = _scaled(search.share, step)
        point = dual.evaluate(regulariser.moved(start.offsets, taken))
        if step.row is not None:  # `evaluate` may have cut the step short on some lines
            ends = (Change(*regulariser.shifts(end.offsets)) for end in (point, start))
            taken = jax.tree.map(jnp.subtract, *ends)
        slopes = jax.tree.map(jnp.add, dual.residual(start), dual.residual(point))
        ended = (_inner(slopes, taken) / 2 > _ARMIJO * search.share * slope) | (search.share == 0)
        shorter = jnp.where(search.share > _SHORTEST, _BACKTRACK * search.share, 0)
        return _Search(point, jnp.where(ended, -1, shorter))

    search = _Search(start, jnp.where(wanted & (slope > 0), jnp.ones_like(slope), -1))
    return while_loop(lambda search: search.share >= 0, trial, search).point
