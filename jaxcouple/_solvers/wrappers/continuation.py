"""The one outer loop: solve at an easy β, raise β, and start again from the same potentials.

Keeping the potentials while β grows is the temperature transition. The loop also goes the other
way: when the potentials keep running out of a stage's reach, it lowers β, where they travel
faster. That repairs a poor warm start, and drives an infeasible problem to its certificate.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxcouple._costs.anchor import Anchor
from jaxcouple._loops import when
from jaxcouple._numerics import finite
from jaxcouple._problem.base import Problem, Sides
from jaxcouple._problem.feasibility import covers_too_little, proves_infeasible
from jaxcouple._problem.start import Cold, Start, Warm, centred
from jaxcouple._results import Status
from jaxcouple._solvers.driver import Solver, Stopping, run
from jaxcouple._solvers.methods.base import Staged
from jaxcouple._solvers.solution import RUNNING, Solution
from jaxcouple._solvers.stage import StageSolver
from jaxcouple._solvers.wrappers.schedule import Schedule, toward
from jaxcouple._solvers.wrappers.stall import UntilStalled, Watched

# Each doubling of the stalls raises the error that is accepted as the floor by this many roundings.
_PER_STALL = 20
# A stall above this many roundings may be a block with far to go, which a lower β brings nearer.
_PLATEAU = 48
# At this share of the β that is easy for a spread of costs, one Newton step can cross the spread.
_WITHIN_REACH = 1 / 32
# The share of the final tolerance that a retreat may ask for.
_THOROUGH = 0.25
# A solve that still retreats after this many steps is infeasible if it can be proved so at all.
_LONG = 500


class State(NamedTuple):
    """The loop between two stages."""

    solution: Solution
    schedule: Schedule
    move: Sides  # from the solution's anchor to the next stage's
    drift: Sides  # from the last solved stage's potentials to the next anchor
    stalls: Array  # at the target β
    best: Solution  # of the stages at the target β, the one with the least error
    least: Array

    def result(self) -> Solution:
        return self.best._replace(iterations=self.solution.iterations, status=self.solution.status)


class Stage(NamedTuple):
    """A problem at one β, where to start on it, and when to stop."""

    problem: Problem
    anchor: Anchor
    stop: Stopping
    infeasible: Array
    blur: Array  # the size of the anchor's second floats, which round too


class _Limits(NamedTuple):
    """What stays the same from stage to stage."""

    easy: Array  # the β that needs no stage before it
    lowest: Array  # the β to retreat to at most
    growth: ArrayLike
    tight: Array  # whether the first anchor's rows peak at 0 already


class Continuation(Solver[Problem, State]):
    """Runs `inner` on each of the stages that lead from `start` to the problem."""

    def __init__(self, inner: StageSolver, method: Staged, problem: Problem, start: Start) -> None:
        self.inner, self.method = UntilStalled(inner, method.patience), method
        self.cold, self.easy_spread = start.cold, problem.regulariser.easy(problem)
        (cold, warm), target, eps = start, problem.beta, jnp.finfo(problem.beta.dtype).eps

        # One huge cost must not add a long run of stages: if it matters, a retreat will find out.
        easy = jnp.clip(self.easy_spread / cold.spread, target * eps**0.5 / 4, target)
        first, growth = method.schedule(easy, target)
        self.first, usable = Warm(cold.f, cold.g, first), jnp.asarray(False)
        if warm is not None:
            usable = jnp.isfinite(warm.f.sum() + warm.g.sum()) & (warm.beta > first / growth)
            warm = warm._replace(beta=toward(warm.beta, target, growth))
            self.first = jax.tree.map(partial(jnp.where, usable), warm, self.first)
        # A retreat to a lower β than it takes to cross all potentials would only lose digits.
        lowest = _WITHIN_REACH * self.easy_spread / _span(problem, cold, self.first)
        # A cold start has every row's largest slack at 0 already, unless rounding shows at this β.
        tight = problem.hard & ~usable & (target * eps * jnp.abs(cold.g).max() < 1)
        self.limits = _Limits(easy, lowest, growth, tight)

    def init(self, problem: Problem) -> State:
        return self.at(problem, self.first)

    def at(self, problem: Problem, first: Warm) -> State:
        """Before a first stage at these potentials and this β."""
        solution = Solution.at(problem, first.f, first.g, self.cold.status)
        zeros = Sides(jnp.zeros_like(first.f), jnp.zeros_like(first.g))
        schedule, zero = Schedule.at(first.beta), jnp.zeros_like(first.beta)
        return State(solution, schedule, zeros, zeros, zero, solution, zero + jnp.inf)

    def step(self, problem: Problem, state: State, stop: Stopping) -> State:
        stage = self.stage(problem, state, stop)
        end = run(self.inner, stage.problem.dual(stage.anchor), stage.stop)
        return self.after(problem, state, stop, stage, end)

    def done(self, state: State, stop: Stopping) -> Bool[Array, ""]:
        return state.solution.status != RUNNING

    def stage(self, problem: Problem, state: State, stop: Stopping) -> Stage:
        """The stage to run now."""
        beta, own = self._plan(problem, state, stop)
        here = state.solution.solved(problem)._replace(beta=beta)
        anchor, infeasible = self._anchor(here, state)
        own = own._replace(max_iter=jnp.where(infeasible, 0, own.max_iter))
        low = jnp.maximum(jnp.abs(anchor.row.low).max(), jnp.abs(anchor.col.low).max())
        return Stage(here, anchor, own, infeasible, jnp.minimum(low, self.cold.spread))

    def _plan(self, problem: Problem, state: State, stop: Stopping) -> tuple[Array, Stopping]:
        """The next stage's β, and when it stops."""
        method, left = self.method, stop.max_iter - state.solution.iterations
        target, tol = state.solution.solved(problem).beta, stop.within_margin().tol
        beta = jnp.where(left > 0, state.schedule.beta, target)
        steps = jnp.where(self.done(state, stop), 0, jnp.minimum(left, method.stage_steps))
        rough = jnp.minimum(state.schedule.rough, method.imbalance(self.limits.easy, beta))
        # An imbalance that a retreat left just under the tolerance would soon force the next one.
        least = jnp.where(state.schedule.cautious(), _THOROUGH * tol, tol)
        early = method.early(Stopping(jnp.maximum(rough, least), steps))
        return beta, jax.tree.map(partial(jnp.where, beta >= target), Stopping(tol, steps), early)

    def _anchor(self, here: Problem, state: State) -> tuple[Anchor, Array]:
        """The next stage's anchor, and whether that proves the problem infeasible."""
        anchor = state.solution.anchor.plus(*state.move)
        if not here.balanced:
            anchor = centred(here, anchor)

        def inspect(_: tuple[Array, Array]) -> tuple[Array, Array]:
            top = here.cost.top_slack(anchor)
            if here.capped:
                stuck = state.schedule.misses + state.stalls > 0
                cover = partial(covers_too_little, here, self.cold, anchor.col.high)
                return top, when(stuck, lambda _: cover(), jnp.asarray(False))
            strict = state.schedule.cautious() & (state.solution.iterations > _LONG)
            return top, proves_infeasible(here, self.cold, anchor, finite(top), strict)

        untouched = jnp.zeros_like(here.p), jnp.asarray(False)
        moved = ~self.limits.tight | (state.solution.iterations > 0)
        top, infeasible = when(moved, inspect, untouched)
        room = here.rows.saturation(here.beta) - anchor.row.high
        shift = finite(jnp.minimum(here.regulariser.row_shift(here, top), room))
        return anchor._replace(shift=shift), infeasible

    def after(
        self, problem: Problem, state: State, stop: Stopping, stage: Stage, end: Watched
    ) -> State:
        """The state once `inner` has run that stage."""
        (point, steps, _), stalled = end.iterate, self.inner.stalled(end)
        error, spent, beta = point.error, state.solution.iterations, stage.problem.beta
        met, rounding = error <= stage.stop.tol, stage.problem.rounding(point.sums)

        # If the anchor's own rounding made the stage fail, settle for a β that it resolves. That
        # leaves ε under a rounding of the costs' spread, and usually far under.
        resolved = _WITHIN_REACH / jnp.finfo(beta.dtype).eps * (self.easy_spread / stage.blur)
        blurred = ~met & (spent + steps < stop.max_iter) & (resolved < beta / 4)
        ceiling = jnp.minimum(jnp.where(blurred, resolved, jnp.inf), state.solution.ceiling)
        target = jnp.minimum(problem.beta, ceiling)
        last = beta == target

        # Has the solve ended? A stage that needed no step counts as one unless it has, so max_iter
        # bounds the loop.
        iterations = spent + jnp.maximum(steps, ~(last & met) & (spent < stop.max_iter))
        # A fresh anchor lowers the floor, and a plateau can end. The higher it is, the more tries.
        stalls = state.stalls + (last & stalled)
        at_floor = stalled & (error < jnp.log2(stalls) * _PER_STALL * rounding)
        status = jnp.where(last & (iterations >= stop.max_iter), Status.MAX_ITER, RUNNING)
        # This only means that it ended: the `verdict` on the plan's own error comes later.
        status = jnp.where(last & (met | at_floor | ~jnp.isfinite(error)), Status.CONVERGED, status)
        status = jnp.where(stage.infeasible, Status.INFEASIBLE, status).astype(jnp.int32)
        solution = Solution(stage.anchor, point.offsets, iterations, status, ceiling)
        better = last & ((error < state.least) | (state.least == jnp.inf))

        # Advance, or after a miss try again or retreat.
        _, lowest, growth, _ = self.limits
        held = stalled & (error > _PLATEAU * rounding) & (beta > lowest)
        missed = ~met & (~point.near | (steps >= self.method.stage_steps) | held)
        schedule, trend = state.schedule.after(missed, error, steps, lowest, target, growth)

        # The next anchor absorbs the offsets, and repeats a share of the last move.
        row, col = (finite(shift / beta) for shift in problem.regulariser.shifts(point.offsets))
        rows, cols = state.drift.row + stage.anchor.shift + row, state.drift.col + col
        kept = jnp.where(missed, 1, trend)
        return State(
            solution=solution,
            schedule=schedule._replace(beta=jnp.minimum(schedule.beta, target)),
            move=Sides(row + trend * rows, col + trend * cols),
            drift=Sides(kept * rows, kept * cols),
            stalls=stalls,
            best=when(better, lambda _: solution, state.best),
            least=jnp.where(better, error, state.least),
        )


def _span(problem: Problem, cold: Cold, first: Warm) -> Array:
    """How far the potentials may have to travel from the first ones."""
    span = cold.spread + abs(first.g - cold.g).max()
    span += jnp.finfo(span.dtype).eps * abs(cold.f).max()
    span += sum(abs(finite(side.saturation(problem.beta))) for side in (problem.rows, problem.cols))
    if cold.minima is not None:
        span += abs(cold.minima.row - cold.f).max() + abs(cold.minima.col - cold.g).max()
    return span
