"""The path that PSN takes: the stages of an entropic solve, each a proximal step from the last.

Any feasible plan can be certified. So once the plan is nearly sparse, a stage runs on a shortlist
of pairs, and the whole matrix is only read to draw up the next list.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcouple._costs.dense import Dense, Matrix
from jaxcouple._costs.marks import Marks
from jaxcouple._costs.sparse import Shortlist, Sparse
from jaxcouple._exact.path import Estimate, estimate
from jaxcouple._geometry.base import Problem
from jaxcouple._geometry.kl import KL
from jaxcouple._loops import when
from jaxcouple._numerics import finite
from jaxcouple._solvers.continuation import Continuation, Solution, Stage, State, Warm
from jaxcouple._solvers.linear import sparse_width
from jaxcouple._solvers.method import Progress
from jaxcouple._solvers.psn import PSN
from jaxcouple._solvers.reduction import Reduction

# A pair is listed if it holds e⁻ᵈ of its row or its column. The depth d is as near the first of
# these as fits, which no stage can climb. Under the second, too much mass would be left out.
_DEEPEST, _SHALLOWEST = 80.0, 8.0
# A list that overflows is tried again at a depth that should fill this share of the room.
_REFILL = 0.85
# The rounding error of a potential, with room for that of a sum.
_ROUNDINGS = 4


class _Position(NamedTuple):
    state: State
    beta: Float[Array, ""]  # of the last stage
    listed: Bool[Array, ""]  # whether that ran on a shortlist
    kernel: Sparse  # its kernel, if so

    @property
    def solution(self) -> Solution:
        return self.state.solution


class _Outcome(NamedTuple):
    progress: Progress
    stalled: Array
    estimate: Estimate


class _Choice(NamedTuple):
    marks: Marks
    fits: Array
    depth: Array


def _choose(stage: Stage, size: int) -> _Choice:
    """The pairs near enough to their potentials to matter in this stage."""
    (cost, p, q, beta), anchor = stage.problem, stage.anchor
    # Rounding must not take a pair off the list.
    f, g = (x + _ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(x) for x in anchor.rounded(q))
    # The lift took about this much from each row, which the row's scaling will give back.
    taken = jnp.clip(-beta * anchor.lift, -jnp.log(q.max()), finite(-jnp.log(q)).max())

    def choose(choice: _Choice) -> _Choice:
        depth = taken + choice.depth
        rows = jnp.maximum(jnp.log(p), 1 - depth)  # a row always keeps its best pair
        marks = cost.near(f + depth / beta, g, rows / beta, jnp.log(q) / beta)
        fill = marks.total().astype(beta.dtype) / size
        return _Choice(marks, fill <= 1, choice.depth * _REFILL / fill)

    start = _Choice(Marks.none(p.size, q.size), jnp.asarray(False), jnp.full_like(beta, _DEEPEST))
    return lax.while_loop(lambda now: ~now.fits & (now.depth >= _SHALLOWEST), choose, start)


class NewtonPath:
    """A continuation toward the problem's β, which the certificate stops early."""

    def __init__(
        self, problem: Problem, cold: Reduction, warm: Warm, method: PSN, max_iter: Array
    ) -> None:
        m, n, zero = problem.p.size, problem.q.size, jnp.zeros_like(problem.beta)
        width = sparse_width(m, n, sharp=True) if method.width is None else int(method.width)
        self.problem, self.size = problem, min(width * (m + n), m * n)
        self.method = replace(method, width=0)
        self.stages = Continuation(KL, problem, cold, warm, self.method, zero, max_iter)
        places = jnp.zeros(self.size, jnp.uint32)
        kernel = Sparse(places.astype(zero.dtype), places, places, (m, n))
        self.start = _Position(State.at(KL, problem, cold, warm), warm.beta, zero > 0, kernel)

    def advance(self, position: _Position, accuracy: Array) -> tuple[_Position, Estimate]:
        schedule, kernel = position.state.schedule, position.kernel
        schedule = schedule._replace(rough=jnp.minimum(schedule.rough, accuracy))
        state = position.state._replace(schedule=schedule)
        stage = self.stages.next(state)
        beta = stage.problem.beta

        def run(cost: Dense | Shortlist, wanted: Array) -> tuple[_Outcome, KL]:
            geometry = KL(stage.problem._replace(cost=cost), stage.anchor)
            goal = stage.goal._replace(steps=jnp.where(wanted, stage.goal.steps, 0))
            progress, stalled = self.method.run(geometry, goal)
            # The multipliers (β₂g₂ − β₁g₁) / (β₂ − β₁) extrapolate g in 1/β to 0.
            shift = geometry.shifts(progress.point.offsets)[1] / beta
            beyond = finite((state.drift[1] + shift) / (beta / schedule.solved - 1))
            promise = estimate(geometry, progress.point, shift + beyond)
            return _Outcome(progress, stalled, promise), geometry

        if self.size:
            marks, listed, _ = _choose(stage, self.size)

            def on_shortlist(_: tuple[_Outcome, Sparse]) -> tuple[_Outcome, Sparse]:
                costs = Sparse.of(self.problem.cost, marks, self.size, unused=jnp.inf)
                outcome, geometry = run(Shortlist(costs), listed)
                return outcome, cast(Sparse, geometry.kernel)

            outcome, kernel = when(listed, on_shortlist, (_blank(stage), kernel))
            outcome = when(~listed, lambda _: run(self.problem.cost, ~listed)[0], outcome)
        else:
            outcome, listed = run(self.problem.cost, jnp.asarray(True))[0], position.listed
        state = self.stages.after(state, stage, outcome.progress, outcome.stalled)
        return _Position(state, beta, listed, kernel), outcome.estimate

    def plan(self, position: _Position) -> Matrix:
        problem, (anchor, (u, v), *_) = self.problem._replace(beta=position.beta), position.solution

        def whole() -> Matrix:
            return KL(problem, anchor).kernel

        kernel = lax.cond(position.listed, position.kernel.todense, whole) if self.size else whole()
        return kernel.scaled(problem.p * u, problem.q * v)


def _blank(stage: Stage) -> _Outcome:
    """An outcome of the right shape."""
    point, zero = KL(stage.problem, stage.anchor).start(), jnp.zeros_like(stage.problem.beta)
    progress = Progress(point, jnp.int32(0), zero)
    return _Outcome(progress, zero > 0, Estimate(stage.problem.q, zero, zero, zero))
