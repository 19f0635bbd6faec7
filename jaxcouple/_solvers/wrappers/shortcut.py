"""Try plain Sinkhorn on a stored cost first, and fall back on the full solver if it falls short.

Most problems inside a model need no more. Whatever is wrong with one, from a NaN to a kernel that
underflows, shows as an error over the tolerance or as scalings out of reach.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcouple._batching import Layout, only_where
from jaxcouple._costs.stored.dense import Dense
from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._loops import branch, in_any_member, when
from jaxcouple._numerics import exp, finite, log
from jaxcouple._problem.base import Offsets, Problem
from jaxcouple._problem.start import Checked, Warm
from jaxcouple._results import NO_FAULT, Status
from jaxcouple._solvers.driver import Stopping, run
from jaxcouple._solvers.methods.plain import (
    Balancing,
    SpectralSweeps,
    Swept,
    levelled,
    over,
    within_reach,
)
from jaxcouple._solvers.methods.tiny import tiny_newton
from jaxcouple._solvers.solution import Solution, Solved

# Past this β × (a typical difference of costs), the scalings would leave their reach.
_SHARP = 50
# The rows, and the columns, from which that difference is estimated.
_SAMPLED = 6
# Under this many entries, a kernel costs less to make than to decide on.
_LARGE = 2**18
# A warm start is mostly on the way to a sharp plan. So a kernel of more bytes than this is then
# made again for the plan, which leaves the fallback its memory.
_KEPT = 2**23
# A warm start is clipped to this, in log v, so that it is finite.
FARTHEST_START = 60
# The count of steps before the one that measures the start.
_NOT_TRIED = -1
# Any fault ends the fallback at once, so that a batch does not wait for a member that is solved.
_ALREADY_DONE = Status.INVALID

Fallback: TypeAlias = Callable[[Problem, Checked, Stopping], Solution]  # a pytree


class _Attempt(NamedTuple):
    f: Float[Array, " m"]  # the row minima, at which the kernel was made
    kernel: Matrix | None  # if it is kept
    end: Swept
    best: Float[Array, " n"]  # the v to go on from


class _Handover(NamedTuple):
    """Where the sweeps got to."""

    sound: Bool[Array, ""]
    f: Float[Array, " m"]
    v: Float[Array, " n"]
    steps: Int[Array, ""]


@dataclass(frozen=True)
class Shortcut:
    """A balanced problem on a stored cost, and the solver to fall back on."""

    problem: Problem
    cost: Dense  # the problem's, without its masks if none can be set
    checked: Checked
    fallback: Fallback
    layout: Layout

    def solve(self, stop: Stopping) -> Solved:
        """Solve to the tolerance. This has no derivative."""
        # Sweep.
        (fault, warm), aim = self.checked, stop.within_margin()
        f, kernel, end, best = self._attempt(aim)

        # Judge the sweeps. A light column with no allowed pair hardly shows in the error, but the
        # next sweep would give it a huge v.
        p, q = self.problem.p, self.problem.q
        u, v, next_v = over(1.0, end.rows), end.v, over(1.0, end.cols)
        offsets = Offsets(jnp.where(p > 0, u, 1), jnp.where(q > 0, v, 1))
        largest = Offsets(offsets.row, jnp.where(q > 0, jnp.maximum(v, next_v), 1))
        tried = (end.steps != _NOT_TRIED) & (fault == NO_FAULT)
        sound = tried & within_reach(largest) & (end.error < jnp.inf)
        met = sound & (end.error <= aim.tol)

        # Their solution stands only if they met the tolerance. Otherwise, fall back.
        solution = self.solution(f, levelled(offsets, largest), end.steps, Status.CONVERGED)
        checked = Checked(jnp.where(met, _ALREADY_DONE, fault), warm)
        args = self.fallback, self.problem, checked, stop, _Handover(sound, f, best, end.steps)
        if self.layout is Layout.BATCH_LAST:  # whose batch comes in chunks already
            return when(~met, lambda _: _fall_back(*args), Solved(solution, kernel))
        work = jnp.where(met, 0, jnp.where(sound, 1, 2))  # starting afresh takes longer
        return only_where(work, self.layout.of(_fall_back), args, Solved(solution, kernel))

    def _attempt(self, stop: Stopping) -> _Attempt:
        if self.layout is Layout.BATCH_LAST:
            (f, kernel), warm = self.kernel(), self.checked.warm
            end = tiny_newton(self.balancing(kernel), warm is None or ~(warm.beta > 0), stop)
            return _Attempt(f, kernel, end, end.v)
        # On a sharp problem no sweep runs, so the fallback starts cold.
        gentle = self.problem.beta * self._typical_cost() < _SHARP
        stop = stop._replace(max_iter=jnp.where(gentle, stop.max_iter, _NOT_TRIED))

        def sweeps() -> _Attempt:
            f, kernel = self.kernel()
            end = self.layout.of(partial(run, SpectralSweeps()))(self.balancing(kernel), stop)
            return _Attempt(f, _kept(kernel, self.checked), end.now, end.best)

        def none() -> _Attempt:
            p, q, unknown = self.problem.p, self.problem.q, jnp.full_like(stop.tol, jnp.inf)
            end = Swept(q, p, q, unknown, jnp.int32(_NOT_TRIED))
            return _Attempt(p, _kept(Matrix(jnp.ones_like(self.cost.values)), self.checked), end, q)

        if self.cost.values.size < _LARGE:
            return sweeps()
        return branch(in_any_member(gentle), sweeps, none)

    def kernel(self) -> tuple[Float[Array, " m"], Matrix]:
        """The row minima f, and exp(β(f − C)). Unlike `Dense.kernel`, this lets a NaN through."""
        cost = self.cost
        f = finite(-cost.values.max(1) if cost.negated and not cost.masks else cost.row_min())
        return f, Matrix(exp(self.problem.beta * (f[:, None] - cost.entries)))

    def balancing(self, kernel: Matrix) -> Balancing:
        """What the sweeps work on, and where they start."""
        p, q, warm = self.problem.p, self.problem.q, self.checked.warm
        if warm is None:
            return Balancing(kernel, p, q, jnp.ones_like(q))
        log_v = self.problem.beta * jnp.where(q > 0, finite(lax.stop_gradient(warm.g)), 0)
        return Balancing(kernel, p, q, exp(jnp.clip(log_v, -FARTHEST_START, FARTHEST_START)))

    def solution(
        self, f: Array, offsets: Offsets, steps: Int[Array, ""], status: Status
    ) -> Solution:
        """The sweeps' scalings, as offsets from the anchor (f, 0)."""
        solution = Solution.at(self.problem, f, jnp.zeros_like(offsets.col), self.checked.fault)
        return solution._replace(offsets=offsets, iterations=steps, status=jnp.int32(status))

    def _typical_cost(self) -> Float[Array, ""]:
        """The mean difference between the costs of a row, from a few rows and columns."""
        cost, p, q = self.cost, self.problem.p, self.problem.q
        rows, cols = (slice(None, None, -(-len(weights) // _SAMPLED)) for weights in (p, q))
        some = cost.values[rows, cols]
        real = jnp.isfinite(some[:, 1:]) & jnp.isfinite(some[:, :-1])
        if cost.masks is not None:
            by_col = cost.masks[1][cols]
            weighted = real & cost.masks[0][rows, None] & by_col[1:] & by_col[:-1]
            # The masked costs of a large problem, such as an image, are seldom padding.
            real = jnp.where(weighted.any() | (cost.values.size < _LARGE), weighted, real)
        return jnp.where(real, abs(jnp.diff(finite(some))), 0).sum() / jnp.maximum(real.sum(), 1)


def _kept(kernel: Matrix, checked: Checked) -> Matrix | None:
    return kernel if checked.warm is None or kernel.entries.nbytes <= _KEPT else None


def _fall_back(
    fallback: Fallback, problem: Problem, checked: Checked, stop: Stopping, handover: _Handover
) -> Solved:
    """Go on from the sweeps if they are sound. Otherwise they are dropped, and not counted."""
    sound, f, v, steps = handover
    g = log(jnp.where(sound & (problem.q > 0), v, 1)) / problem.beta
    warm, spent = Warm(f, g, jnp.where(sound, problem.beta, 0)), jnp.where(sound, steps, 0)
    if checked.warm is not None:
        warm = jax.tree.map(partial(jnp.where, sound), warm, checked.warm)
    left = stop._replace(max_iter=stop.max_iter - spent)
    solution = fallback(problem, checked._replace(warm=warm), left)
    solution = solution._replace(iterations=solution.iterations + spent)
    return Solved(solution, _kept(solution.kernel(problem), checked))
