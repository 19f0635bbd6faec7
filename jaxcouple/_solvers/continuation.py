"""The one outer loop: solve at an easy β, raise β, and start again from the same potentials.

Keeping the potentials while β grows is the temperature transition. The loop also goes the other
way: when the potentials keep running out of a stage's reach, it lowers β, where they travel
faster. That repairs a poor warm start, and drives an infeasible problem to its certificate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcouple._costs.anchor import Anchor
from jaxcouple._geometry.base import Geometry, Offsets, Problem
from jaxcouple._results import Status
from jaxcouple._solvers.method import Goal, Method

# A stage before the last only has to bring the next one within Newton's reach.
_ROUGH = 0.01
# After each retreat the stages are solved this much better than the one that failed.
_TIGHTEN = 0.1
# Each further stage in a row that runs out of reach lowers β by one more of this factor.
_RETREAT = 4.0
# The error's floor, and the room left for measuring it again on the plan, in roundings.
_FLOOR, _MARGIN = 3, 16
# A status of the loop's own.
_RUNNING = -1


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


class Reduction(NamedTuple):
    """Potentials that bring the least cost of every row and column to 0."""

    f: Float[Array, " m"]
    g: Float[Array, " n"]
    spread: Float[Array, ""]  # the largest allowed cost that is left
    status: Int[Array, ""]


def finite(vector: Array) -> Array:
    """The vector, with 0 in place of whatever is not finite."""
    return jnp.where(jnp.isfinite(vector), vector, 0)


def reduce(problem: Problem) -> Reduction:
    """Subtract row minima, then column minima. This finds invalid costs and closed lines too."""
    row_min = problem.cost.row_min()
    f = finite(row_min)
    col_min = problem.cost.col_min(f)
    g = finite(col_min)

    def fault(least: Array, weights: Array) -> Array:
        closed = jnp.where((least == jnp.inf) & (weights > 0), Status.INFEASIBLE, Status.CONVERGED)
        return jnp.where(least == -jnp.inf, Status.INVALID, closed).astype(jnp.int32).max()

    status = jnp.maximum(fault(row_min, problem.p), fault(col_min, problem.q))
    return Reduction(f, g, problem.cost.spread(f, g), status)


def _infeasible(problem: Problem, cold: Reduction, anchor: Anchor, top: Array) -> Array:
    """Farkas: potentials with f ⊕ g ≤ C that are worth more than any plan could cost."""

    def worth(weights: Array, rise: Array) -> Array:
        return (weights * (rise - _MARGIN * jnp.finfo(rise.dtype).eps * jnp.abs(rise))).sum()

    rows = (anchor.row.high - cold.f) + (anchor.row.low - top)
    cols = (anchor.col.high - cold.g) + anchor.col.low
    return worth(problem.p, rows) + worth(problem.q, cols) > 2 * cold.spread


def _toward(beta: Array, target: Array, growth: ArrayLike) -> Array:
    """The next of the fewest equal steps from `beta` to `target` that `growth` allows."""
    distance = jnp.log(target) - jnp.log(beta)
    stages = jnp.ceil(distance / jnp.log(growth) - 0.01)
    return jnp.where(stages > 1, beta * jnp.exp(distance / stages), target)


class _State(NamedTuple):
    solution: Solution
    beta: Array  # of the next stage
    row_shift: Array  # from the solution's anchor to the next stage's
    col_shift: Array
    row_drift: Array  # from the last solved stage's potentials to the next stage's anchor
    col_drift: Array
    solved: Array  # β of the last solved stage, or 0
    rough: Array
    misses: Array  # stages in a row that ran out of reach
    patience: Array  # how many of those to allow before retreating
    stall: Array  # the error at the last stall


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
    target, zero = problem.beta, jnp.zeros_like(problem.beta)
    eps = float(jnp.finfo(target.dtype).eps)
    tol = jnp.maximum(jnp.maximum(tol - _MARGIN * eps, tol / 2), _FLOOR * eps)

    # One huge cost must not add a long run of stages: if it matters, the retreat will find out.
    easy = jnp.clip(geometry.easy_beta(problem, cold.spread), target * eps**0.5 / 4, target)
    first, growth = method.schedule(easy, target)
    anchor = Anchor.of(cold.f, cold.g)
    if warm is not None:
        usable = jnp.isfinite(warm.f.sum() + warm.g.sum()) & (warm.beta > first / growth)
        anchor = jax.tree.map(
            lambda new, old: jnp.where(usable, new, old), Anchor.of(warm.f, warm.g), anchor
        )
        first = jnp.where(usable, _toward(warm.beta, target, growth), first)

    def stage(state: _State) -> _State:
        spent = state.solution.iterations
        beta = jnp.where(spent < max_iter, state.beta, target)
        last = beta >= target
        here = problem._replace(beta=beta)
        anchor = state.solution.anchor.plus(state.row_shift, state.col_shift)
        top = finite(problem.cost.top_slack(anchor))
        infeasible = _infeasible(problem, cold, anchor, top)
        anchor = anchor._replace(lift=jnp.where(problem.p > 0, geometry.lift(here, top), 0))

        running = (state.solution.status == _RUNNING) & ~infeasible
        goal = Goal(tol, jnp.where(running, max_iter - spent, 0))
        early = method.waypoint(goal._replace(tol=jnp.maximum(state.rough, tol)))
        goal = jax.tree.map(lambda end, mid: jnp.where(last, end, mid), goal, early)
        progress, stalled = method.run(geometry(here, anchor), goal)
        point = progress.point
        # A stage that needs no step still counts as one, so that max_iter bounds the loop.
        iterations = spent + jnp.where(
            last | (spent >= max_iter), progress.steps, jnp.maximum(progress.steps, 1)
        )

        met = point.error <= goal.tol
        missed = ~met & ~point.near
        # A fresh anchor lowers the floor, so a stall is final only if the last one was no worse.
        stuck = (stalled & (point.error > state.stall / 2)) | ~jnp.isfinite(point.error)
        status = jnp.where(last & (iterations >= max_iter), Status.MAX_ITER, _RUNNING)
        status = jnp.where(last & (met | stuck), Status.CONVERGED, status)
        status = jnp.where(infeasible, Status.INFEASIBLE, status).astype(jnp.int32)

        # Patience grows with every solved stage, so advancing and retreating cannot cycle.
        retreats = jnp.where(missed, jnp.maximum(state.misses - state.patience, 0), 0)
        lower = jnp.maximum(beta / _RETREAT**retreats, jnp.finfo(beta.dtype).tiny ** 0.9)
        next_beta = jnp.where(missed, lower, _toward(beta, target, growth))

        # The potentials are nearly linear in 1/β, so the last two solved stages predict the next.
        trend = (1 / next_beta - 1 / beta) / (1 / beta - 1 / state.solved)
        trend = jnp.where(~missed & (state.solved < beta), trend, 0)
        row_shift, col_shift = (finite(shift / beta) for shift in geometry.shifts(point.offsets))
        row_drift, col_drift = (
            state.row_drift + anchor.lift + row_shift,
            state.col_drift + col_shift,
        )
        return _State(
            solution=Solution(anchor, point.offsets, point.penalty, iterations, status),
            beta=next_beta,
            row_shift=row_shift + trend * row_drift,
            col_shift=col_shift + trend * col_drift,
            row_drift=jnp.where(missed, 1, trend) * row_drift,
            col_drift=jnp.where(missed, 1, trend) * col_drift,
            solved=jnp.where(missed, state.solved, beta),
            rough=jnp.where(
                retreats > 0, jnp.minimum(state.rough, _TIGHTEN * point.error), state.rough
            ),
            misses=jnp.where(missed, state.misses + 1, 0),
            patience=jnp.where(missed, state.patience, state.patience + 2),
            stall=jnp.where(last & stalled, point.error, state.stall),
        )

    status = jnp.where(cold.status == Status.CONVERGED, _RUNNING, cold.status)
    rows, cols = jnp.zeros_like(problem.p), jnp.zeros_like(problem.q)
    start = _State(
        solution=Solution(anchor, geometry.origin(problem), zero, jnp.int32(0), status),
        beta=first,
        row_shift=rows,
        col_shift=cols,
        row_drift=rows,
        col_drift=cols,
        solved=zero,
        rough=zero + _ROUGH,
        misses=zero,
        patience=zero,
        stall=zero + jnp.inf,
    )
    return lax.while_loop(lambda state: state.solution.status == _RUNNING, stage, start).solution
