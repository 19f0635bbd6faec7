"""The one outer loop: solve at an easy β, raise β, and start again from the same potentials.

Keeping the potentials while β grows is the temperature transition. The loop also goes the other
way: when the potentials keep running out of a stage's reach, it lowers β, where they travel
faster. That repairs a poor warm start, and drives an infeasible problem to its certificate.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxcouple._costs.anchor import Anchor
from jaxcouple._loops import when
from jaxcouple._numerics import finite
from jaxcouple._problem.base import Problem, Sides
from jaxcouple._problem.feasibility import proves_infeasible
from jaxcouple._problem.start import Start, Warm, translation
from jaxcouple._results import Status
from jaxcouple._solvers.driver import Solver, Stopping, run
from jaxcouple._solvers.methods.base import Staged
from jaxcouple._solvers.solution import RUNNING, Solution
from jaxcouple._solvers.stage import StageSolver
from jaxcouple._solvers.wrappers.schedule import Schedule, toward
from jaxcouple._solvers.wrappers.stall import UntilStalled, Watched

# The error's floor, and the room left for measuring it again on the plan, in roundings.
_FLOOR, _MARGIN = 3, 16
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

    def tightened(self, error: Array) -> "State":
        """From now on, no stage may leave more than this error."""
        rough = jnp.minimum(self.schedule.rough, error)
        return self._replace(schedule=self.schedule._replace(rough=rough))

    def result(self) -> Solution:
        return self.best._replace(iterations=self.solution.iterations, status=self.solution.status)


class Stage(NamedTuple):
    """A problem at one β, where to start on it, and when to stop."""

    problem: Problem
    anchor: Anchor
    stop: Stopping
    infeasible: Array


class Continuation(Solver[Problem, State]):
    """Runs `inner` on each of the stages that lead from `start` to the problem."""

    def __init__(self, inner: StageSolver, method: Staged, problem: Problem, start: Start) -> None:
        self.inner, self.method = UntilStalled(inner, method.patience), method
        (cold, warm), target, easy_beta = start, problem.beta, problem.regulariser.easy_beta
        self.cold, self.rounding = cold, float(jnp.finfo(target.dtype).eps)

        # One huge cost must not add a long run of stages: if it matters, a retreat will find out.
        self.easy = jnp.clip(
            easy_beta(problem, cold.spread), target * self.rounding**0.5 / 4, target
        )
        first, self.growth = method.schedule(self.easy, target)
        self.first, usable = Warm(cold.f, cold.g, first), jnp.asarray(False)
        if warm is not None:
            usable = jnp.isfinite(warm.f.sum() + warm.g.sum()) & (warm.beta > first / self.growth)
            warm = warm._replace(beta=toward(warm.beta, target, self.growth))
            self.first = jax.tree.map(partial(jnp.where, usable), warm, self.first)
        # A cold start has every row's largest slack at 0 already, unless rounding shows at this β.
        self.tight = problem.hard & ~usable & (target * self.rounding * jnp.abs(cold.g).max() < 1)
        # A retreat to a lower β than it takes to cross all potentials would only lose digits.
        span = (
            cold.spread
            + self.rounding * jnp.abs(cold.f).max()
            + jnp.abs(self.first.g - cold.g).max()
        )
        span += sum(
            jnp.abs(finite(side.saturation(target))) for side in (problem.rows, problem.cols)
        )
        self.lowest = _WITHIN_REACH * easy_beta(problem, span)

    def init(self, problem: Problem) -> State:
        return self.at(problem, self.first)

    def at(self, problem: Problem, first: Warm) -> State:
        """Before a first stage at these potentials and this β."""
        solution = Solution.at(problem, first.f, first.g, self.cold.status)
        zeros = Sides(jnp.zeros_like(first.f), jnp.zeros_like(first.g))
        zero = jnp.zeros_like(first.beta)
        return State(
            solution, Schedule.at(first.beta), zeros, zeros, zero, solution, zero + jnp.inf
        )

    def step(self, problem: Problem, state: State, stop: Stopping) -> State:
        stage = self.stage(problem, state, stop)
        end = run(self.inner, stage.problem.dual(stage.anchor), stage.stop)
        return self.after(problem, state, stop, stage, end)

    def done(self, state: State, stop: Stopping) -> Bool[Array, ""]:
        return state.solution.status != RUNNING

    def stage(self, problem: Problem, state: State, stop: Stopping) -> Stage:
        """The stage to run now."""
        method, spent = self.method, state.solution.iterations
        target = state.solution.solved(problem).beta
        here = problem._replace(beta=jnp.where(spent < stop.max_iter, state.schedule.beta, target))
        anchor, infeasible = self._anchor(here, state)

        tol = jnp.maximum(
            jnp.maximum(stop.tol - _MARGIN * self.rounding, stop.tol / 2), _FLOOR * self.rounding
        )
        steps = jnp.minimum(stop.max_iter - spent, method.stage_steps)
        last = Stopping(tol, jnp.where(self.done(state, stop) | infeasible, 0, steps))
        rough = jnp.minimum(state.schedule.rough, method.imbalance(self.easy, here.beta))
        # An imbalance that a retreat left just under the tolerance would soon force the next one.
        least = jnp.where(state.schedule.cautious(), _THOROUGH * tol, tol)
        early = method.early(last._replace(tol=jnp.maximum(rough, least)))
        own = jax.tree.map(partial(jnp.where, here.beta >= target), last, early)
        return Stage(here, anchor, own, infeasible)

    def _anchor(self, here: Problem, state: State) -> tuple[Anchor, Array]:
        """The next stage's anchor, and whether that proves the problem infeasible."""
        anchor = state.solution.anchor.plus(*state.move)
        if not here.balanced:
            t = translation(here, *anchor.rounded())
            anchor = anchor.plus(t, -t)

        def inspect(_: tuple[Array, Array]) -> tuple[Array, Array]:
            top = here.cost.top_slack(anchor)
            strict = state.schedule.cautious() & (state.solution.iterations > _LONG)
            return top, proves_infeasible(here, self.cold, anchor, finite(top), strict)

        untouched = jnp.zeros_like(here.p), jnp.asarray(False)
        top, infeasible = when(~self.tight | (state.solution.iterations > 0), inspect, untouched)
        room = here.rows.saturation(here.beta) - anchor.row.high
        shift = finite(jnp.minimum(here.regulariser.row_shift(here, top), room))
        return anchor._replace(shift=shift), infeasible

    def _ceiling(self, stage: Stage) -> Array:
        """The β to settle for, if the anchor's rounding is what made this stage fail, or else inf.

        It leaves ε under a rounding of the costs' spread, and usually far under.
        """
        (row, col, _), problem = stage.anchor, stage.problem
        low = jnp.maximum(jnp.abs(row.low).max(), jnp.abs(col.low).max())
        easy = problem.regulariser.easy_beta(problem, jnp.minimum(low, self.cold.spread))
        resolved = _WITHIN_REACH / self.rounding * easy
        return jnp.where(resolved < problem.beta / 4, resolved, jnp.inf)

    def after(
        self, problem: Problem, state: State, stop: Stopping, stage: Stage, end: Watched
    ) -> State:
        """The state once `inner` has run that stage."""
        (point, steps, _), stalled = end.iterate, self.inner.stalled(end)
        spent, beta = state.solution.iterations, stage.problem.beta
        met, out_of_steps = point.error <= stage.stop.tol, spent + steps >= stop.max_iter
        ceiling = jnp.where(met | out_of_steps, jnp.inf, self._ceiling(stage))
        ceiling = jnp.minimum(ceiling, state.solution.ceiling)
        target = jnp.minimum(problem.beta, ceiling)
        last = beta == target
        # A stage that needed no step counts as one unless it ends the solve, so max_iter bounds
        # the loop.
        iterations = spent + jnp.maximum(steps, ~(last & met) & (spent < stop.max_iter))
        # A fresh anchor lowers the floor, and a plateau can end. The higher it is, the more tries.
        stalls, rounding = state.stalls + (last & stalled), stage.problem.rounding(point.sums)
        at_floor = stalled & (point.error < jnp.log2(stalls) * _PER_STALL * rounding)
        stuck = at_floor | ~jnp.isfinite(point.error)
        status = jnp.where(last & (iterations >= stop.max_iter), Status.MAX_ITER, RUNNING)
        status = jnp.where(last & (met | stuck), Status.CONVERGED, status)
        status = jnp.where(stage.infeasible, Status.INFEASIBLE, status).astype(jnp.int32)

        held = stalled & (point.error > _PLATEAU * rounding) & (beta > self.lowest)
        missed = ~met & (~point.near | (steps >= self.method.stage_steps) | held)
        schedule, trend = state.schedule.after(
            missed, point.error, steps, self.lowest, target, self.growth
        )
        row, col = (finite(shift / beta) for shift in problem.regulariser.shifts(point.offsets))
        rows, cols = state.drift.row + stage.anchor.shift + row, state.drift.col + col
        kept = jnp.where(missed, 1, trend)
        solution = Solution(stage.anchor, point.offsets, iterations, status, ceiling)
        better = last & ((point.error < state.least) | (state.least == jnp.inf))
        return State(
            solution=solution,
            schedule=schedule._replace(beta=jnp.minimum(schedule.beta, target)),
            move=Sides(row + trend * rows, col + trend * cols),
            drift=Sides(kept * rows, kept * cols),
            stalls=stalls,
            best=jax.tree.map(partial(jnp.where, better), solution, state.best),
            least=jnp.where(better, point.error, state.least),
        )
