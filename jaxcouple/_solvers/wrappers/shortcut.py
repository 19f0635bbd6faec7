"""Try plain Sinkhorn on a stored cost first, and run the full solver only where it falls short.

Most problems inside a model need no more. Whatever is wrong with one, from a NaN to a kernel that
underflows, shows as an error over the tolerance or as scalings out of reach.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcouple._batching import only_where
from jaxcouple._costs.stored.dense import Dense
from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._loops import branch, in_any_member, when
from jaxcouple._numerics import TINY, differentiated_as, finite
from jaxcouple._problem.base import Offsets, Problem
from jaxcouple._problem.start import Outset, Warm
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
from jaxcouple._solvers.methods.tiny import tiny_newton
from jaxcouple._solvers.solution import Solution

# Past this β × (a typical difference of costs), the scalings would leave their reach.
_SHARP = 50
# The rows, and the columns, from which that difference is estimated.
_SAMPLED = 6
# Under this many entries, a kernel costs less to make than to decide on.
_LARGE = 2**18
# A warm start is clipped to this, in log v, so that it is finite.
_FARTHEST = 60
# The members of a batch that need the full solver go in at most this many groups.
_GROUPS = 16

Full: TypeAlias = Callable[[Problem, Outset, Stopping], Solution]  # a pytree


class Solved(NamedTuple):
    """A solution, and the kernel at its anchor if that is at hand."""

    solution: Solution
    kernel: Matrix | None = None


class _Attempt(NamedTuple):
    f: Float[Array, " m"]  # the row minima, at which the kernel was made
    kernel: Matrix
    end: Swept
    best: Float[Array, " n"]  # the v to go on from


def _kernel_at(problem: Problem, solution: Solution) -> Matrix:
    problem, anchor = lax.stop_gradient((solution.solved(problem), solution.safe_anchor()))
    return Matrix(problem.cost.kernel(anchor, problem.beta).todense())


@dataclass(frozen=True)
class Shortcut:
    """A balanced problem on a stored cost, and the solver to fall back on."""

    problem: Problem
    cost: Dense  # the problem's, without its masks if none can be set
    outset: Outset
    full: Full

    def converged(self, stop: Stopping) -> Solved:
        """Solve to the tolerance. This has no derivative."""
        (fault, warm), problem, aim = self.outset, self.problem, stop.within_margin()
        f, kernel, end, best = self._attempt(aim)
        offsets = self._masked(Offsets(over(1.0, end.rows), end.v))
        sound = within_reach(offsets) & (end.steps >= 0) & (fault == NO_FAULT)
        met, spent = sound & (end.error <= aim.tol), jnp.maximum(end.steps, 0)
        solved = Solved(self._solution(f, levelled(offsets), spent, Status.CONVERGED), kernel)

        def fully(
            full: Full, problem: Problem, outset: Outset, stop: Stopping, *left: Array
        ) -> Solved:
            sound, f, v, spent = left
            g = jnp.log(jnp.where(sound & (problem.q > 0), v, 1)) / problem.beta
            warm = Warm(f, g, jnp.where(sound, problem.beta, 0))
            if outset.warm is not None:
                warm = jax.tree.map(partial(jnp.where, sound), warm, outset.warm)
            stop = stop._replace(max_iter=stop.max_iter - spent)
            solution = full(problem, outset._replace(warm=warm), stop)
            steps = jnp.where(solution.status == Status.INVALID, 0, solution.iterations + spent)
            solution = solution._replace(iterations=steps)
            return Solved(solution, _kernel_at(problem, solution))

        # A fault ends a solve at once, so a batch does not wait for the members that are done.
        outset = Outset(jnp.where(met, Status.INVALID, fault), warm)
        args = self.full, problem, outset, stop, sound, f, best, spent
        if max(kernel.entries.shape) <= TINY:  # whose batch comes in chunks already
            return when(~met, lambda _: fully(*args), solved)
        return only_where(jnp.where(met, 0, jnp.where(sound, 1, 2)), fully, args, solved, _GROUPS)

    def unrolled(self, steps: int, stop: Stopping) -> Solved:
        """Take this many sweeps, with their derivatives. A batch falls back as a whole."""
        f, kernel = lax.stop_gradient(self._kernel())
        offsets, largest = fixed_sweeps(lax.stop_gradient(self._balancing(kernel)), steps)
        safe = within_reach(self._masked(largest)) & (self.outset.fault == NO_FAULT)
        unsafe = in_any_member(~safe | (stop.max_iter < steps))

        def tracked() -> Solution:
            solution = self._solution(f, offsets, jnp.int32(steps), Status.MAX_ITER)
            # The same sweeps again, which are only run for their derivative.
            twin = self._balancing(self.cost.kernel(solution.anchor, self.problem.beta))
            both = differentiated_as(offsets, fixed_sweeps(twin, steps)[0])
            return solution._replace(offsets=levelled(self._masked(both)))

        end = branch(unsafe, lambda: self.full(self.problem, self.outset, stop), tracked)
        return Solved(end, when(unsafe, lambda _: _kernel_at(self.problem, end), kernel))

    def _attempt(self, stop: Stopping) -> _Attempt:
        values, warm = self.cost.values, self.outset.warm
        if max(values.shape) <= TINY:
            f, kernel = self._kernel()
            end = tiny_newton(self._balancing(kernel), warm is None or ~(warm.beta > 0), stop)
            return _Attempt(f, kernel, end, end.v)
        gentle = self.problem.beta * self._typical_cost() < _SHARP
        stop = stop._replace(max_iter=jnp.where(gentle, stop.max_iter, -1))

        def sweeps() -> _Attempt:
            f, kernel = self._kernel()
            end = run(SpectralSweeps(), self._balancing(kernel), stop)
            return _Attempt(f, kernel, end.now, end.best)

        def none() -> _Attempt:
            blank = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), jax.eval_shape(sweeps))
            return blank._replace(end=blank.end._replace(steps=jnp.int32(-1)))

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
        p, q, warm = self.problem.p, self.problem.q, self.outset.warm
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
        solution = Solution.at(self.problem, f, jnp.zeros_like(offsets.col), self.outset.fault)
        return solution._replace(offsets=offsets, iterations=steps, status=jnp.int32(status))
