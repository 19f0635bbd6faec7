"""Try plain Sinkhorn on a stored cost first, and run the full solver only where it falls short.

Most problems inside a model need no more. Whatever is wrong with one, from a NaN to a kernel that
underflows, shows as an error over the tolerance or as scalings out of reach.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcouple._batching import one_by_one, only_where
from jaxcouple._costs.stored.dense import Dense
from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._loops import branch, in_any_member, when
from jaxcouple._numerics import TINY, differentiated_as, finite
from jaxcouple._problem.base import Offsets, Problem
from jaxcouple._problem.start import Checked, Warm
from jaxcouple._results import NO_FAULT, Status
from jaxcouple._solvers.driver import Stopping, run
from jaxcouple._solvers.methods.plain import (
    Balancing,
    SpectralSweeps,
    Swept,
    fixed_sweeps,
    levelled,
    over,
    within_reach,
)
from jaxcouple._solvers.methods.tiny import tiny_newton, tiny_sweeps
from jaxcouple._solvers.solution import Solution

# Past this β × (a typical difference of costs), the scalings would leave their reach.
_SHARP = 50
# The rows, and the columns, from which that difference is estimated.
_SAMPLED = 6
# Under this many entries, a kernel costs less to make than to decide on.
_LARGE = 2**18
# A warm start is clipped to this, in log v, so that it is finite.
_FARTHEST = 60
# The count of steps before the one that measures the start.
_NOT_TRIED = -1
# Any fault ends the full solver at once, so that a batch does not wait for a member that is solved.
_ALREADY_DONE = Status.INVALID

T = TypeVar("T")
Full: TypeAlias = Callable[[Problem, Checked, Stopping], Solution]  # a pytree


class Solved(NamedTuple):
    """A solution, and the kernel at its anchor if that is at hand."""

    solution: Solution
    kernel: Matrix | None = None


class _Attempt(NamedTuple):
    f: Float[Array, " m"]  # the row minima, at which the kernel was made
    kernel: Matrix
    end: Swept
    best: Float[Array, " n"]  # the v to go on from


class _Handover(NamedTuple):
    """Where the sweeps got to."""

    sound: Bool[Array, ""]
    f: Float[Array, " m"]
    v: Float[Array, " n"]
    steps: Int[Array, ""]


def _kernel_at(problem: Problem, solution: Solution) -> Matrix:
    problem, anchor = lax.stop_gradient((solution.solved(problem), solution.safe_anchor()))
    return Matrix(problem.cost.kernel(anchor, problem.beta).todense())


def _fully(
    full: Full, problem: Problem, checked: Checked, stop: Stopping, handover: _Handover
) -> Solved:
    """Go on from the sweeps if they are sound. Otherwise they are dropped, and not counted."""
    sound, f, v, steps = handover
    g = jnp.log(jnp.where(sound & (problem.q > 0), v, 1)) / problem.beta
    warm, spent = Warm(f, g, jnp.where(sound, problem.beta, 0)), jnp.where(sound, steps, 0)
    if checked.warm is not None:
        warm = jax.tree.map(partial(jnp.where, sound), warm, checked.warm)
    left = stop._replace(max_iter=stop.max_iter - spent)
    solution = full(problem, checked._replace(warm=warm), left)
    solution = solution._replace(iterations=solution.iterations + spent)
    return Solved(solution, _kernel_at(problem, solution))


@dataclass(frozen=True)
class Shortcut:
    """A balanced problem on a stored cost, and the solver to fall back on."""

    problem: Problem
    cost: Dense  # the problem's, without its masks if none can be set
    checked: Checked
    full: Full
    small: bool  # whether a batch's solves run `one_by_one`

    def converged(self, stop: Stopping) -> Solved:
        """Solve to the tolerance. This has no derivative."""
        (fault, warm), problem, aim = self.checked, self.problem, stop.within_margin()
        f, kernel, end, best = self._attempt(aim)
        offsets = self._masked(Offsets(over(1.0, end.rows), end.v))
        # The v that a further sweep would give shows a closed column, however light.
        largest = self._masked(offsets._replace(col=jnp.maximum(end.v, over(1.0, end.cols))))
        tried = (end.steps != _NOT_TRIED) & (fault == NO_FAULT)
        sound = tried & within_reach(largest) & (end.error < jnp.inf)
        met = sound & (end.error <= aim.tol)
        solved = Solved(
            self._solution(f, levelled(offsets, largest), end.steps, Status.CONVERGED), kernel
        )

        checked = Checked(jnp.where(met, _ALREADY_DONE, fault), warm)
        args = self.full, problem, checked, stop, _Handover(sound, f, best, end.steps)
        if self._tiny:  # whose batch comes in chunks already
            return when(~met, lambda _: _fully(*args), solved)
        work = jnp.where(met, 0, jnp.where(sound, 1, 2))  # starting afresh takes longer
        return only_where(work, self._each(_fully), args, solved)

    def unrolled(self, steps: int, stop: Stopping) -> Solved:
        """Take this many sweeps, with their derivatives. A batch falls back as a whole."""
        f, kernel = lax.stop_gradient(self._kernel())
        balancing = lax.stop_gradient(self._balancing(kernel))
        offsets, largest = (tiny_sweeps if self._tiny else fixed_sweeps)(balancing, steps)
        safe = within_reach(largest) & (self.checked.fault == NO_FAULT)
        if self.checked.warm is not None:  # which must not have been clipped
            safe &= abs(jnp.log(balancing.v)).max() < _FARTHEST - 1
        unsafe = in_any_member(~safe | (stop.max_iter < steps))

        def tracked() -> Solution:
            solution = self._solution(f, offsets, jnp.int32(steps), Status.MAX_ITER)
            # The same sweeps again, which are only run for their derivative.
            twin = self._balancing(self.cost.kernel(solution.anchor, self.problem.beta))
            twin = twin._replace(v=levelled(offsets._replace(col=twin.v), largest).col)
            both = differentiated_as(levelled(offsets, largest), fixed_sweeps(twin, steps)[0])
            return solution._replace(offsets=both)

        end = branch(unsafe, lambda: self.full(self.problem, self.checked, stop), tracked)
        return Solved(end, when(unsafe, lambda _: _kernel_at(self.problem, end), kernel))

    @property
    def _tiny(self) -> bool:
        return max(self.cost.values.shape) <= TINY

    def _each(self, solver: Callable[..., T]) -> Callable[..., T]:
        return one_by_one(solver) if self.small else solver

    def _attempt(self, stop: Stopping) -> _Attempt:
        values, warm = self.cost.values, self.checked.warm
        if self._tiny:
            f, kernel = self._kernel()
            end = tiny_newton(self._balancing(kernel), warm is None or ~(warm.beta > 0), stop)
            return _Attempt(f, kernel, end, end.v)
        gentle = self.problem.beta * self._typical_cost() < _SHARP
        stop = stop._replace(max_iter=jnp.where(gentle, stop.max_iter, _NOT_TRIED))

        def sweeps() -> _Attempt:
            f, kernel = self._kernel()
            end = self._each(partial(run, SpectralSweeps()))(self._balancing(kernel), stop)
            return _Attempt(f, kernel, end.now, end.best)

        def none() -> _Attempt:
            blank = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), jax.eval_shape(sweeps))
            return blank._replace(end=blank.end._replace(steps=jnp.int32(_NOT_TRIED)))

        return sweeps() if values.size < _LARGE else branch(in_any_member(gentle), sweeps, none)

    def _typical_cost(self) -> Float[Array, ""]:
        """The mean difference between the costs of a row, from a few rows and columns."""
        cost, p, q = self.cost, self.problem.p, self.problem.q
        rows, cols = (slice(None, None, -(-len(weights) // _SAMPLED)) for weights in (p, q))
        masks = cost.masks and (cost.masks[0][rows], cost.masks[1][cols])
        some = replace(cost, values=cost.values[rows, cols], masks=masks).entries
        real = jnp.isfinite(some[:, 1:]) & jnp.isfinite(some[:, :-1])
        return jnp.where(real, abs(jnp.diff(finite(some))), 0).sum() / jnp.maximum(real.sum(), 1)

    def _kernel(self) -> tuple[Float[Array, " m"], Matrix]:
        """The row minima f, and exp(β(f − C)). Unlike `Dense.kernel`, this lets a NaN through."""
        cost = self.cost
        f = finite(-cost.values.max(1) if cost.negated and not cost.masks else cost.row_min())
        return f, Matrix(jnp.exp(self.problem.beta * (f[:, None] - cost.entries)))

    def _balancing(self, kernel: Matrix) -> Balancing:
        p, q, warm = self.problem.p, self.problem.q, self.checked.warm
        if warm is None:
            return Balancing(kernel, p, q, jnp.ones_like(q))
        log_v = self.problem.beta * jnp.where(q > 0, finite(lax.stop_gradient(warm.g)), 0)
        return Balancing(kernel, p, q, jnp.exp(jnp.clip(log_v, -_FARTHEST, _FARTHEST)))

    def _masked(self, offsets: Offsets) -> Offsets:
        """The same scalings, with 1 at the masked lines."""
        p, q = self.problem.p, self.problem.q
        return Offsets(jnp.where(p > 0, offsets.row, 1), jnp.where(q > 0, offsets.col, 1))

    def _solution(
        self, f: Array, offsets: Offsets, steps: Int[Array, ""], status: Status
    ) -> Solution:
        solution = Solution.at(self.problem, f, jnp.zeros_like(offsets.col), self.checked.fault)
        return solution._replace(offsets=offsets, iterations=steps, status=jnp.int32(status))
