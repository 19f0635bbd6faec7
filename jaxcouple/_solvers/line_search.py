"""Backtracking along a Newton step until the dual rises."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcouple._loops import while_loop
from jaxcouple._numerics import finite
from jaxcouple._problem.base import Change, Dual, Point

# The share of the predicted gain to insist on, the cut, and the trials.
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


class _Search(NamedTuple):
    point: Point
    trials: Array  # how many are left, or −1 once one is accepted


def line_search(dual: Dual, start: Point, step: Change, wanted: Array) -> Point:
    """The first point along start.error × step that ascends enough. If none does, the start."""
    regulariser, bound = dual.problem.regulariser, dual.longest_step / start.error
    # A negligible column's step can be mostly rounding, and must not shorten that of the others.
    clipped = jnp.where(dual.negligible(start), jnp.clip(step.col, -bound, bound), step.col)
    step = step._replace(col=clipped)
    longest = jax.tree.reduce(jnp.maximum, jax.tree.map(lambda part: jnp.abs(part).max(), step))
    first = jnp.minimum(start.error, dual.longest_step / longest)
    slope = _inner(dual.residual(start), step)
    needed = jnp.log(_SHORTEST * start.error / (first * longest)) / math.log(_BACKTRACK)
    trials = jnp.maximum(jnp.ceil(finite(needed)), _TRIALS)

    def trial(search: _Search) -> _Search:
        length = first * _BACKTRACK ** (trials - search.trials)
        taken = _scaled(length, step)
        point = dual.evaluate(regulariser.moved(start.offsets, taken))
        if step.row is not None:  # `evaluate` may have cut the step short on some lines
            ends = (Change(*regulariser.shifts(end.offsets)) for end in (point, start))
            taken = jax.tree.map(jnp.subtract, *ends)
        # A gain lost in rounding is judged by the trapezoid rule on the slopes (Hager and Zhang).
        gain, both = dual.gain(start, point), map(dual.residual, (start, point))
        trapezoid = _inner(jax.tree.map(jnp.add, *both), taken) / 2
        noise = _NOISE * jnp.finfo(gain.dtype).eps * dual.longest_step
        accept = jnp.where(jnp.abs(gain) > noise, gain, trapezoid) > _ARMIJO * length * slope
        return _Search(point, jnp.where(accept, -1, search.trials - 1))

    search = _Search(start, jnp.where(wanted & (slope > 0), trials, 0))
    end = while_loop(lambda search: search.trials > 0, trial, search)
    return jax.tree.map(lambda new, old: jnp.where(end.trials < 0, new, old), end.point, start)
