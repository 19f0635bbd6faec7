"""A coarse level, for a large cloud in few dimensions.

Sinkhorn is slow on the smooth part of the potentials, and a few landmark rows see that part almost
as all the rows do. Their kernel on a sample of the columns is small enough to store. So between two
passes over the cloud, that problem is solved for the change that a plain sweep makes to the
landmarks' sums. Its fixed point is the true solution.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcouple._costs.cloud.blocks import Blocks
from jaxcouple._costs.cloud.cost import Cloud
from jaxcouple._costs.cloud.landmarks import Landmarks
from jaxcouple._costs.drawing import inverse_cdf
from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._loops import while_loop
from jaxcouple._numerics import inverse
from jaxcouple._problem.base import Dual, Point
from jaxcouple._problem.kl import ratio
from jaxcouple._solvers.driver import Stopping
from jaxcouple._solvers.stage import Iterate, StageSolver

# The coarse sweeps end at this share of the true error, about what the landmarks get wrong anyway.
_SHARE, _MOST_SWEEPS = 0.01, 50
# While a pass multiplies the error by less than this, it gains more than Newton's passes would.
_FAST = 0.5
# So many columns give the coarse problem's response to about a hundredth.
_COLUMNS = 2**14


class _Level(NamedTuple):
    """The kernel from the columns to the landmarks, and a sample of its rows, which is stored."""

    kernel: Blocks
    weights: Array  # of the landmarks
    sample: Array
    stored: Matrix
    shares: Array  # of the sampled columns

    @classmethod
    def of(cls, dual: Dual, landmarks: Landmarks) -> Self:
        kernel = cast(Cloud, dual.problem.cost).to_rows(landmarks.rows, dual.anchor, dual.beta)
        sample, shares = jnp.arange(dual.q.size), dual.q
        if dual.q.size > _COLUMNS:
            sample = inverse_cdf(
                dual.q, (jnp.arange(_COLUMNS, dtype=shares.dtype) + 0.5) / _COLUMNS
            )
            shares = jnp.full(_COLUMNS, 1 / _COLUMNS, shares.dtype)
        return cls(kernel, landmarks.weights, sample, kernel.take(sample), shares)


class _Coarse(NamedTuple):
    u: Array
    row_sums: Array
    sweeps: Array


def _corrected(level: _Level, q: Array, point: Point, cold: Array) -> Array:
    """The next column scaling. A `cold` start has no measured sums, and trusts the landmarks'."""
    kernel, weights, sample, stored, shares = level
    old = point.offsets.col
    v = old * ratio(q, point.sums.col)
    before, after = jax.vmap(kernel.tdot)(q * jnp.stack([old, v]))
    u = weights * inverse(before)
    # The sample only gives the response to the landmarks' residual, which all the columns make.
    right = shares * v[sample]
    cols = jnp.where(cold, shares, right * stored.dot(u))
    rows = jnp.where(cold, weights, u * stored.tdot(right) * ratio(before, after))
    rows *= ratio(cols.sum(), rows.sum())

    def at(u: Array, sweeps: Array) -> _Coarse:
        return _Coarse(u, u * stored.tdot(cols * inverse(stored.dot(u))), sweeps)

    def error(state: _Coarse) -> Array:
        return jnp.abs(state.row_sums - rows).sum()

    def sweep(state: _Coarse) -> _Coarse:
        return at(state.u * ratio(rows, state.row_sums), state.sweeps + 1)

    start = at(u, jnp.int32(0))
    enough = _SHARE * jnp.where(cold, error(start), point.error)
    end = while_loop(lambda now: (error(now) > enough) & (now.sweeps < _MOST_SWEEPS), sweep, start)
    before, after = jax.vmap(kernel.dot)(jnp.stack([u, end.u]))
    return jnp.where(q > 0, v * ratio(jnp.where(cold, 1 / v, before), after), old)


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
        level, cold = _Level.of(dual, self.landmarks), (dual.anchor.col.high == self.cold).all()

        def one(now: _Passes) -> _Passes:
            old = now.iterate.point
            v = _corrected(level, dual.q, old, cold & jnp.isinf(old.error))
            new = dual.evaluate(old.offsets._replace(col=v))
            point = jax.tree.map(lambda a, b: jnp.where(new.error < old.error, a, b), new, old)
            return _Passes(now.iterate.to(point), new.error < _FAST * old.error)

        start = _Passes(state, jnp.isinf(state.point.error))  # as at the start of a stage
        end = while_loop(lambda now: now.fast & ~self.done(now.iterate, stop), one, start)
        return self.inner.step(dual, end.iterate, stop)
