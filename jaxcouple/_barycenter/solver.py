"""The transport solvers, on a barycentre's dual: sweeps and Newton steps under the continuation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcouple._barycenter.dual import JointDual, Pooled
from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.base import Cost
from jaxcouple._costs.convolution import Convolved
from jaxcouple._linear.coupled import Coupled, mean
from jaxcouple._linear.system import Accuracy, LinearSolver, System
from jaxcouple._numerics import finite, log
from jaxcouple._problem.base import Change, Dual, Problem
from jaxcouple._problem.start import Start
from jaxcouple._results import has_failed
from jaxcouple._solvers.choose import convolved_axes, rough_solver
from jaxcouple._solvers.driver import Solver, Stopping, run
from jaxcouple._solvers.methods.newton import NewtonSteps
from jaxcouple._solvers.methods.psn import PSN, SweepsThenNewton
from jaxcouple._solvers.solution import RUNNING, Solution
from jaxcouple._solvers.stage import Iterate
from jaxcouple._solvers.wrappers.continuation import Continuation, State

# A debiased step undoes a blur, and may take this many times the products of a transport's.
_SHARPENING = 3
# At a new β, no column's scaling starts further under the largest than this, in the logarithm. A
# column that was emptied too early would hardly show in the error.
_DEPTH = 5.0
# A lower bound on the cost proves infeasibility once it passes the upper one by this share.
_MARGIN = 0.01


class _Patient(PSN):
    """A debiased stage may take long at any β, so that is no reason to retreat."""

    stage_steps = 2**31 - 1


@dataclass(frozen=True)
class _Sharpening:
    """The `LinearSolver` of a debiased step, whose residual comes reversed along h."""

    inner: LinearSolver
    weights: Float[Array, " k"]

    def solve(self, build: Callable[[bool], System], rhs: Change, accuracy: Accuracy) -> Change:
        rhs = Change(None, rhs.col - 2 * self.weights[:, None] * rhs.col.sum(0))
        longer = accuracy._replace(max_steps=_SHARPENING * accuracy.max_steps)
        return self.inner.solve(build, rhs, longer)


@dataclass(frozen=True)
class _JointNewton(NewtonSteps):
    """The linear solver depends on the point, so each step makes its own."""

    linear: None = None  # type: ignore[assignment]

    def step(self, dual: Dual, state: Iterate, stop: Stopping) -> Iterate:
        tie = cast(JointDual, dual).tie(state.point)
        linear = rough_solver(dual.problem, Coupled(tie))
        if tie.own is not None:
            linear = _Sharpening(linear, tie.weights)
        return NewtonSteps(linear).step(dual, state, stop)


class _Stages(Continuation):
    """The continuation, with an anchor for each histogram."""

    def next_beta(self, problem: Problem, state: State, stop: Stopping) -> Array:
        return self._plan(problem, state, stop)[0]

    def _anchor(self, here: Problem, state: State) -> tuple[Anchor, Array]:
        weights = cast(Pooled, here.regulariser).weights
        anchor = state.solution.anchor.plus(*state.move)
        top = jax.vmap(here.cost.top_slack)(anchor)
        # Any potentials bound the cost from below, and that of a feasible problem cannot be higher
        # than the dearest pairs make it.
        cold, real = self.cold, here.p > 0
        rise = jnp.where(real, (anchor.row.high - cold.f) - top, 0)
        least = (weights * (here.p * rise).sum(1)).sum() + mean(weights, anchor.col.high).min()
        rounding = jnp.finfo(least.dtype).eps * (abs(anchor.col.high).max() + abs(cold.f).max())
        infeasible = least > (1 + _MARGIN) * cold.spread + rounding / _MARGIN
        out_of_range = (real & (top == jnp.inf)).any()  # as only a convolution can be
        return anchor._replace(shift=-finite(top)), infeasible | out_of_range


class Progress(NamedTuple):
    stages: State
    beta: Float[Array, ""]  # of the last stage
    histogram: Float[Array, " n"]  # of the best one
    halted: Bool[Array, ""]


@dataclass(frozen=True)
class _Barycentre(Solver[Problem, Progress]):
    """Stages from `first` on. On `axes` they are convolutions, and halt once those do not hold."""

    stages: _Stages
    first: Progress
    axes: tuple[Array, ...] | None = None

    def init(self, problem: Problem) -> Progress:
        return self.first

    def done(self, state: Progress, stop: Stopping) -> Bool[Array, ""]:
        return self.stages.done(state.stages, stop) | state.halted

    def step(self, problem: Problem, state: Progress, stop: Stopping) -> Progress:
        pooled = cast(Pooled, problem.regulariser)
        beta = self.stages.next_beta(problem, state.stages, stop)
        if self.axes is not None:
            cost = cast(Cost, Convolved(self.axes, beta))
            pooled = Pooled(pooled.weights, None if pooled.own is None else cost)
            problem = problem._replace(cost=cost, regulariser=pooled)
        old = state.stages if pooled.own is None else self._refilled(pooled.weights, state, beta)
        stage = self.stages.stage(problem, old, stop)
        own = stage.stop._replace(max_iter=jnp.where(state.halted, 0, stage.stop.max_iter))
        # A light histogram that was left behind would have far to go once its error counts.
        w = pooled.weights
        counts = jnp.where(beta < problem.beta, (w * w.max()) ** 0.5, w)
        end = run(self.stages.inner, JointDual(stage.problem, stage.anchor, pooled, counts), own)
        new, point = self.stages.after(problem, old, stop, stage, end), end.iterate.point
        histogram = jnp.where(new.least == old.least, state.histogram, mean(w, point.sums.col))
        moved = Progress(new, beta, histogram, state.halted)
        if self.axes is None:
            return moved
        lost = stage.infeasible | ~jnp.isfinite(point.error)
        halted = state._replace(halted=jnp.asarray(True))
        return jax.tree.map(lambda a, b: jnp.where(lost, a, b), halted, moved)

    def _refilled(self, weights: Array, state: Progress, beta: Array) -> State:
        """Carry over the scaling exp(βh), which is what stays alike from one β to the next."""
        (anchor, offsets, *_), move = state.stages.solution, state.stages.move
        height = mean(weights, anchor.col.high - self.stages.cold.g)
        logs = state.beta * height + mean(weights, log(offsets.col))
        change = jnp.maximum(logs, logs.max() - _DEPTH) / beta - (height + mean(weights, move.col))
        col = move.col + jnp.where(beta == state.beta, 0, change)
        return state.stages._replace(move=move._replace(col=col))


def solve(problem: Problem, start: Start, stop: Stopping) -> tuple[Solution, Array, Array]:
    """The solution, the barycentre at mass 1 and its error."""
    method = PSN() if cast(Pooled, problem.regulariser).own is None else _Patient()
    stages = _Stages(SweepsThenNewton(_JointNewton()), method, problem, start)
    state = stages.init(problem)
    now = Progress(state, state.schedule.beta, jnp.zeros_like(problem.q[0]), jnp.asarray(False))
    if (axes := convolved_axes(problem)) is not None:
        now = run(_Barycentre(stages, now, axes), problem, stop)
        # Whatever that reached is only a start: the grid's own factors have to measure it.
        solution = now.stages.solution
        status = jnp.where(has_failed(solution.status), solution.status, RUNNING)
        state = now.stages._replace(solution=solution._replace(status=status), least=state.least)
        now = now._replace(stages=state, halted=jnp.asarray(False))
    end = run(_Barycentre(stages, now), problem, stop)
    return end.stages.result(), end.histogram, end.stages.least
