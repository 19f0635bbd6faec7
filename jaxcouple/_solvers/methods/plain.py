"""Sinkhorn as users write it: one kernel at the target β, which is never made again.

Every vector may have a batch as a further, last axis. The kernel is then a `Stack`.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._costs.stored.stack import Stack
from jaxcouple._loops import repeat
from jaxcouple._numerics import total
from jaxcouple._problem.base import Offsets
from jaxcouple._solvers.driver import Solver, Stopping

# With max(u) max(v) under this, the entries of K that underflowed in float32 stay negligible, and
# the cubes of `levelled` scalings, which a second derivative holds, are finite.
_REACH = math.exp(56)
# Sums are raised to this, so that the scalings are finite, and seen to be out of reach.
_SMALLEST_SUM = 1e-30
# A step goes at most this many times as far as a plain sweep, and at most this much further.
_LONGEST, _FURTHEST = 100.0, 2.0
# Columns under this share of the mean weight have no say in that length, so they take plain sweeps.
_LIGHT = 1e-4
# Sweeps give up once their error lags a steady fall to the tolerance in twice as many of them as
# the shorter side has lines, within these bounds. Newton's systems take no more steps than that.
_FEWEST, _MOST = 24, 100
# That fall starts this many times above the first error, since the first lengths are guesses.
_LEEWAY = 3


def over(numerator: Array | float, sums: Array) -> Array:
    return numerator / jnp.maximum(sums, _SMALLEST_SUM)


class Balancing(NamedTuple):
    """Find u and v such that diag(p u) K diag(q v) has the sums p and q, starting from `v`."""

    kernel: Matrix | Stack
    p: Float[Array, "m *batch"]
    q: Float[Array, "n *batch"]
    v: Float[Array, "n *batch"]

    def swept(self, v: Array) -> Array:
        """The v that meets the columns, after the rows have met this one."""
        rows = self.kernel.row_sums(self.q * v)
        return over(1.0, self.kernel.col_sums(over(self.p, rows)))


def within_reach(offsets: Offsets) -> Bool[Array, ""]:
    """Whether the kernel had the digits for these scalings. A NaN is out of reach."""
    u, v = (jnp.maximum(scalings.max(), 1) for scalings in offsets)
    return u * v < _REACH


def levelled(offsets: Offsets, largest: Offsets) -> Offsets:
    """The same plan, with the largest u and v alike."""
    u, v = (jnp.sqrt(jnp.maximum(scalings.max(), 1)) for scalings in largest)
    return Offsets(offsets.row * (v / u), offsets.col * (u / v))


def fixed_sweeps(problem: Balancing, count: int) -> tuple[Offsets, Offsets]:
    """The scalings after this many sweeps, and the largest that each has been."""
    kernel, p, q, v = problem

    def met(v: Array) -> Offsets:  # a masked line's sum of 0 counts as 1
        return Offsets(over(1.0, kernel.row_sums(q * v) + (p == 0).astype(p.dtype)), v)

    def sweep(_: Array, state: tuple[Offsets, Offsets]) -> tuple[Offsets, Offsets]:
        (u, _), largest = state
        now = met(over(1.0, kernel.col_sums(p * u) + (q == 0).astype(q.dtype)))
        return now, jax.tree.map(jnp.maximum, largest, lax.stop_gradient(now))

    first = met(v)
    last, largest = repeat(count, sweep, (first, lax.stop_gradient(first)))
    return last, largest


class Swept(NamedTuple):
    """A v, with the u that meets the rows."""

    v: Float[Array, "n *batch"]
    rows: Float[Array, "m *batch"]  # K (q v), which is 1 / u
    cols: Float[Array, "n *batch"]  # Kᵀ (p u), which would be 1 / v at a solution
    error: Float[Array, " *batch"]
    steps: Int[Array, " *batch"]

    @classmethod
    def at(cls, problem: Balancing, v: Array, steps: Array) -> Self:
        kernel, p, q, _ = problem
        rows = kernel.row_sums(q * v)
        cols = kernel.col_sums(over(p, rows))
        return cls(v, rows, cols, total(abs(q * v * cols - q)), steps)

    def unfinished(self, stop: Stopping) -> Bool[Array, " *batch"]:
        return (self.error > stop.tol) & (self.steps < stop.max_iter)


def _about_exp(x: Array) -> Array:
    """Padé's approximant of exp, for |x| ≤ 2. On a short vector, `exp` is not vectorised."""
    return jnp.square((4 + x) / (4 - x))


def _about_log(x: Array) -> Array:
    """Its inverse, which stays within ±4."""
    root = jnp.sqrt(jnp.minimum(x, 1 / _SMALLEST_SUM))
    return 4 * (root - 1) / (root + 1)


class Stretched(NamedTuple):
    now: Swept
    residual: Float[Array, " n"]  # the change in log v that a plain sweep would make now
    length: Float[Array, ""]  # how many times that to take
    best: Float[Array, " n"]  # the v with the least error so far
    least: Float[Array, ""]
    bound: Float[Array, ""]  # the error that a steady fall would have reached


class SpectralSweeps(Solver[Balancing, Stretched]):
    """Sweeps with Barzilai and Borwein's step length, while they promise to finish soon.

    They need about as many products as conjugate gradients, but their error does not fall evenly.
    """

    def init(self, problem: Balancing) -> Stretched:
        # The first step only measures the start, and is not counted.
        v, unknown = problem.v, jnp.full((), jnp.inf, problem.v.dtype)
        now = Swept(v, problem.p, over(1.0, v), unknown, jnp.int32(-1))
        return Stretched(now, jnp.zeros_like(v), jnp.ones_like(unknown), v, unknown, unknown)

    def step(self, problem: Balancing, state: Stretched, stop: Stopping) -> Stretched:
        further = jnp.clip((state.length - 1) * state.residual, -_FURTHEST, _FURTHEST)
        further = jnp.where(problem.q * problem.q.size > _LIGHT, further, 0)
        now = Swept.at(problem, over(_about_exp(further), state.now.cols), state.now.steps + 1)
        residual = -_about_log(now.v * now.cols)
        fall = state.residual - residual
        along, size = (total(problem.q * fall * x) for x in (state.residual + further, fall))
        length = jnp.where(now.steps > 0, jnp.clip(over(along, size), 1, _LONGEST), 1)
        best = jnp.where(now.error < state.least, now.v, state.best)
        budget = min(max(2 * min(len(problem.p), len(problem.q)), _FEWEST), _MOST)
        pace = (stop.tol / 2) ** (1 / budget)  # no error exceeds 2
        bound = jnp.where(now.steps > 0, pace * state.bound, _LEEWAY * now.error)
        return Stretched(now, residual, length, best, jnp.minimum(now.error, state.least), bound)

    def done(self, state: Stretched, stop: Stopping) -> Bool[Array, ""]:
        return ~state.now.unfinished(stop) | (state.least > state.bound)
