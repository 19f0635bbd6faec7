"""PSN with a coarse level, for a large cloud in few dimensions.

Sinkhorn is slow on the smooth part of the potentials, and a few landmark rows see that part almost
as all the rows do. Their kernel is small enough to store. So between two passes over the cloud, the
landmarks' problem is solved for the change that the last pass asked of each column's sum. Its
first sweep is the plain one, and its fixed point is the true solution.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxcouple._costs.dense import Matrix
from jaxcouple._geometry.base import Geometry, Point
from jaxcouple._geometry.kl import KL, column_ratio
from jaxcouple._numerics import inverse
from jaxcouple._solvers.method import Goal, Progress
from jaxcouple._solvers.psn import PSN

# The coarse sweeps end at this share of the true error, about what the landmarks get wrong anyway.
_SHARE, _MOST_SWEEPS = 0.01, 50
# While a pass multiplies the error by less than this, it gains more than Newton's passes would.
_FAST = 0.5


class _Coarse(NamedTuple):
    v: Array
    col_sums: Array
    sweeps: Array


def _corrected(kernel: Matrix, weights: Array, q: Array, point: Point, cold: Array) -> Array:
    """The next column scaling. A `cold` start has no measured sums, and trusts the landmarks'."""

    def at(v: Array, sweeps: Array) -> _Coarse:
        return _Coarse(v, q * v * kernel.tdot(weights * inverse(kernel.dot(q * v))), sweeps)

    start = at(point.offsets.col, jnp.int32(0))
    measured = jnp.where(cold, start.col_sums, point.col_sums)
    enough = _SHARE * jnp.where(cold, jnp.abs(measured - q).sum(), point.error)
    target = start.col_sums * column_ratio(q, measured)
    target /= target.sum()

    def unfinished(state: _Coarse) -> Array:
        error = jnp.abs(state.col_sums - target).sum()
        return (error > enough) & (state.sweeps < _MOST_SWEEPS)

    def sweep(state: _Coarse) -> _Coarse:
        return at(state.v * column_ratio(target, state.col_sums), state.sweeps + 1)

    end = lax.while_loop(unfinished, sweep, start)
    # One more sweep costs nothing, and moves the columns that no landmark reaches.
    estimate = measured * column_ratio(end.col_sums, start.col_sums)
    return end.v * column_ratio(q, estimate)


class _Passes(NamedTuple):
    progress: Progress
    fast: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class TwoLevel(PSN):
    """Each stage opens with corrected sweeps, and goes on as PSN when they stop gaining."""

    cold: Array  # the column potential of a cold start

    def step(self, stage: Geometry, progress: Progress, goal: Goal) -> Progress:
        assert isinstance(stage, KL)
        rows, weights = stage.problem.cost.landmarks
        kernel = stage.kernel.take(rows)

        cold = (stage.anchor.col.high == self.cold).all()

        def one(state: _Passes) -> _Passes:
            old, steps, rate = state.progress
            v = _corrected(kernel, weights, stage.q, old, cold & jnp.isinf(old.error))
            new = stage.evaluate(old.offsets._replace(col=v))
            point = jax.tree.map(lambda a, b: jnp.where(new.error < old.error, a, b), new, old)
            return _Passes(Progress(point, steps + 1, rate), new.error < _FAST * old.error)

        start = _Passes(progress, jnp.isinf(progress.point.error))  # as at the start of a stage
        end = lax.while_loop(lambda state: state.fast & goal.open(state.progress), one, start)
        return super().step(stage, end.progress, goal)
