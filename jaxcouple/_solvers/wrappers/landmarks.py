"""A coarse level, for a large cloud in few dimensions.

Sinkhorn is slow on the smooth part of the potentials, and a few landmark rows see that part almost
as all the rows do. Their kernel is small enough to store. So between two passes over the cloud, the
landmarks' problem is solved for the change that the last pass asked of each column's sum. Its
first sweep is the plain one, and its fixed point is the true solution.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcouple._costs.cloud.blocks import Blocks
from jaxcouple._costs.cloud.landmarks import Landmarks
from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._loops import while_loop
from jaxcouple._numerics import inverse
from jaxcouple._problem.base import Dual, Point
from jaxcouple._problem.kl import KLDual, ratio
from jaxcouple._solvers.driver import Stopping
from jaxcouple._solvers.stage import Iterate, StageSolver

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
    measured = jnp.where(cold, start.col_sums, point.sums.col)
    enough = _SHARE * jnp.where(cold, jnp.abs(measured - q).sum(), point.error)
    target = start.col_sums * ratio(q, measured)
    target /= target.sum()

    def unfinished(state: _Coarse) -> Array:
        error = jnp.abs(state.col_sums - target).sum()
        return (error > enough) & (state.sweeps < _MOST_SWEEPS)

    def sweep(state: _Coarse) -> _Coarse:
        return at(state.v * ratio(target, state.col_sums), state.sweeps + 1)

    end = while_loop(unfinished, sweep, start)
    # One more sweep costs nothing, and moves the columns that no landmark reaches.
    estimate = measured * ratio(end.col_sums, start.col_sums)
    return end.v * ratio(q, estimate)


class _Passes(NamedTuple):
    iterate: Iterate
    fast: Array


@dataclass(frozen=True)
class WithLandmarks(StageSolver):
    """Opens a stage with corrected sweeps, and hands over when they stop gaining.

    It needs the entropy, a cloud's cost and exact marginals.
    """

    inner: StageSolver
    landmarks: Landmarks
    cold: Array  # the column potential of a cold start

    def step(self, dual: Dual, state: Iterate, stop: Stopping) -> Iterate:
        kernel = cast(Blocks, cast(KLDual, dual).kernel).take(self.landmarks.rows)
        cold, weights = (dual.anchor.col.high == self.cold).all(), self.landmarks.weights

        def one(now: _Passes) -> _Passes:
            old = now.iterate.point
            v = _corrected(kernel, weights, dual.q, old, cold & jnp.isinf(old.error))
            new = dual.evaluate(old.offsets._replace(col=v))
            point = jax.tree.map(lambda a, b: jnp.where(new.error < old.error, a, b), new, old)
            return _Passes(now.iterate.to(point), new.error < _FAST * old.error)

        start = _Passes(state, jnp.isinf(state.point.error))  # as at the start of a stage
        end = while_loop(lambda now: now.fast & ~self.done(now.iterate, stop), one, start)
        return self.inner.step(dual, end.iterate, stop)
