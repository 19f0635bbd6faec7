"""The one outer loop: solve at an easy β, raise β, and start again from the same potentials.

Keeping the potentials while β grows is the temperature transition. The loop also goes the other
way: when the potentials keep running out of a stage's reach, it lowers β, where they travel
faster. That repairs a poor warm start, and drives an infeasible problem to its certificate.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcouple._costs.anchor import Anchor
from jaxcouple._geometry.base import Geometry, Offsets, Problem
from jaxcouple._loops import when
from jaxcouple._numerics import finite
from jaxcouple._results import Status
from jaxcouple._solvers.method import Goal, Method, Progress
from jaxcouple._solvers.reduction import Reduction, proves_infeasible
from jaxcouple._solvers.schedule import Schedule, toward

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
# A status of the loop's own.
RUNNING = -1


class Warm(NamedTuple):
    """Potentials from a solve at `beta`. A NaN among them, or β = 0, means a cold start."""

    f: Float[Array, " m"]
    g: Float[Array, " n"]
    beta: Float[Array, ""]


class Solution(NamedTuple):
    """The last stage. `CONVERGED` only means that it ended: the plan's own error decides."""

    anchor: Anchor
    offsets: Offsets
    penalty: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    ceiling: Float[Array, ""]  # the β at which the anchor ran out of digits, or inf

    @classmethod
    def blank(
        cls, geometry: type[Geometry], problem: Problem, anchor: Anchor, status: Array
    ) -> "Solution":
        """The anchor itself, before any step."""
        penalty = jnp.zeros_like(problem.beta)
        return cls(
            anchor, geometry.origin(problem), penalty, jnp.int32(0), status, penalty + jnp.inf
        )

    def solved(self, problem: Problem) -> Problem:
        """The problem at the β that this solves."""
        beta = jnp.where(self.ceiling < problem.beta, self.ceiling, problem.beta)
        return problem._replace(beta=beta)


class State(NamedTuple):
    """The loop between two stages."""

    solution: Solution
    schedule: Schedule
    shift: tuple[Array, Array]  # from the solution's anchor to the next stage's
    drift: tuple[Array, Array]  # from the last solved stage's potentials to the next anchor
    stalls: Array  # at the target β

    @classmethod
    def at(
        cls, geometry: type[Geometry], problem: Problem, cold: Reduction, start: Warm
    ) -> "State":
        """Before a first stage at the potentials and the β of `start`."""
        status = jnp.where(cold.status == Status.CONVERGED, RUNNING, cold.status)
        solution = Solution.blank(geometry, problem, Anchor.of(start.f, start.g), status)
        zeros = jnp.zeros_like(start.f), jnp.zeros_like(start.g)
        return cls(solution, Schedule.at(start.beta), zeros, zeros, jnp.zeros_like(start.beta))


class Stage(NamedTuple):
    """A problem at one β, where to start on it, and when to stop."""

    problem: Problem
    anchor: Anchor
    goal: Goal
    infeasible: Array


class Continuation:
    """The stages that lead to `problem`, unless `cold.status` reports a fault."""

    def __init__(
        self,
        geometry: type[Geometry],
        problem: Problem,
        cold: Reduction,
        warm: Warm | None,
        method: Method,
        tol: Array,
        max_iter: Array,
    ) -> None:
        self.geometry, self.problem, self.cold = geometry, problem, cold
        self.method, self.max_iter, target = method, max_iter, problem.beta
        self.eps = eps = float(jnp.finfo(target.dtype).eps)
        self.tol = jnp.maximum(jnp.maximum(tol - _MARGIN * eps, tol / 2), _FLOOR * eps)

        # One huge cost must not add a long run of stages: if it matters, a retreat will find out.
        easy = jnp.clip(geometry.easy_beta(problem, cold.spread), target * eps**0.5 / 4, target)
        self.easy, (first, self.growth) = easy, method.schedule(easy, target)
        f, g, usable = cold.f, cold.g, jnp.asarray(False)
        if warm is not None:
            usable = jnp.isfinite(warm.f.sum() + warm.g.sum()) & (warm.beta > first / self.growth)
            f, g = jnp.where(usable, warm.f, f), jnp.where(usable, warm.g, g)
            first = jnp.where(usable, toward(warm.beta, target, self.growth), first)
        # A cold start has every row's largest slack at 0 already, unless rounding shows at this β.
        self.level = ~usable & (target * eps * jnp.abs(cold.g).max() < 1)
        # A retreat to a lower β than it takes to cross all of the costs would only lose digits.
        span = cold.spread + eps * jnp.abs(cold.f).max() + jnp.abs(g - cold.g).max()
        self.lowest = _WITHIN_REACH * geometry.easy_beta(problem, span)
        self.start = State.at(geometry, problem, cold, Warm(f, g, first))

    def next(self, state: State) -> Stage:
        """The stage to run now."""
        geometry, problem, cold, method = self.geometry, self.problem, self.cold, self.method
        target, tol, max_iter = state.solution.solved(problem).beta, self.tol, self.max_iter
        spent = state.solution.iterations
        beta = jnp.where(spent < max_iter, state.schedule.beta, target)
        here, last = problem._replace(beta=beta), beta >= target
        anchor = state.solution.anchor.plus(*state.shift)

        def inspect(_: tuple[Array, Array]) -> tuple[Array, Array]:
            top = finite(problem.cost.top_slack(anchor))
            return top, proves_infeasible(problem, cold, anchor, top)

        untouched = jnp.zeros_like(problem.p), jnp.asarray(False)
        top, infeasible = when(~self.level | (spent > 0), inspect, untouched)
        anchor = anchor._replace(lift=geometry.lift(here, top))

        running = (state.solution.status == RUNNING) & ~infeasible
        goal = Goal(tol, jnp.where(running, jnp.minimum(max_iter - spent, method.stint), 0))
        rough = jnp.minimum(state.schedule.rough, method.imbalance(self.easy, beta))
        # An imbalance that a retreat left just under the tolerance would soon force the next one.
        least = jnp.where(state.schedule.wary(), _THOROUGH * tol, tol)
        early = method.waypoint(goal._replace(tol=jnp.maximum(rough, least)))
        goal = jax.tree.map(partial(jnp.where, last), goal, early)
        return Stage(here, anchor, goal, infeasible)

    def ceiling(self, stage: Stage) -> Array:
        """The β to settle for, if the anchor's rounding is what made this stage fail, or else inf.

        It leaves ε under a rounding of the costs' spread, and usually far under.
        """
        (row, col, _), problem = stage.anchor, stage.problem
        low = jnp.maximum(jnp.abs(row.low).max(), jnp.abs(col.low).max())
        low = jnp.minimum(low, self.cold.spread)
        resolved = _WITHIN_REACH / self.eps * self.geometry.easy_beta(problem, low)
        return jnp.where(resolved < problem.beta / 4, resolved, jnp.inf)

    def after(self, state: State, stage: Stage, progress: Progress, stalled: Array) -> State:
        """The state once the method has run that stage."""
        (here, anchor, goal, infeasible), (point, steps, _) = stage, progress
        geometry, max_iter = self.geometry, self.max_iter
        spent, beta, met = state.solution.iterations, here.beta, point.error <= goal.tol
        ceiling = jnp.where(met | (spent + steps >= max_iter), jnp.inf, self.ceiling(stage))
        ceiling = jnp.minimum(ceiling, state.solution.ceiling)
        target = jnp.minimum(self.problem.beta, ceiling)
        last = beta == target
        # A stage that needed no step counts as one unless it ends the solve, so max_iter bounds
        # the loop.
        iterations = spent + jnp.maximum(steps, ~(last & met) & (spent < max_iter))
        # A fresh anchor lowers the floor, and a plateau can end. The higher it is, the more tries.
        stalls = state.stalls + (last & stalled)
        at_floor = stalled & (point.error < jnp.log2(stalls) * _PER_STALL * self.eps)
        stuck = at_floor | ~jnp.isfinite(point.error)
        status = jnp.where(last & (iterations >= max_iter), Status.MAX_ITER, RUNNING)
        status = jnp.where(last & (met | stuck), Status.CONVERGED, status)
        status = jnp.where(infeasible, Status.INFEASIBLE, status).astype(jnp.int32)

        held = stalled & (point.error > _PLATEAU * self.eps) & (beta > self.lowest)
        missed = ~met & (~point.near | (steps >= self.method.stint) | held)
        schedule, trend = state.schedule.after(
            missed, point.error, steps, self.lowest, target, self.growth
        )
        row_shift, col_shift = (finite(shift / beta) for shift in geometry.shifts(point.offsets))
        rows, cols = state.drift[0] + anchor.lift + row_shift, state.drift[1] + col_shift
        kept = jnp.where(missed, 1, trend)
        return State(
            solution=Solution(anchor, point.offsets, point.penalty, iterations, status, ceiling),
            schedule=schedule._replace(beta=jnp.minimum(schedule.beta, target)),
            shift=(row_shift + trend * rows, col_shift + trend * cols),
            drift=(kept * rows, kept * cols),
            stalls=stalls,
        )


def continuation(
    geometry: type[Geometry],
    problem: Problem,
    cold: Reduction,
    warm: Warm | None,
    method: Method,
    tol: Array,
    max_iter: Array,
) -> Solution:
    """Solve `problem`, unless `cold.status` reports a fault. The last stage is at its β."""
    stages = Continuation(geometry, problem, cold, warm, method, tol, max_iter)

    def run(state: State) -> State:
        stage = stages.next(state)
        progress, stalled = method.run(geometry(stage.problem, stage.anchor), stage.goal)
        return stages.after(state, stage, progress, stalled)

    return lax.while_loop(
        lambda state: state.solution.status == RUNNING, run, stages.start
    ).solution
