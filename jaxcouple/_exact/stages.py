"""The path that PSN takes: the stages of an entropic solve, each a proximal step from the last.

Any feasible plan can be certified. So once the plan is nearly sparse, a stage runs on a shortlist
of pairs, and the whole matrix is only read to draw up the next list.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcouple._costs.stored.bitmask import Bitmask
from jaxcouple._costs.stored.dense import Dense
from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._costs.stored.sparse import Shortlist, Sparse
from jaxcouple._exact.path import Estimate, estimate
from jaxcouple._linear.sparsified import ClusteredCG, sparse_width
from jaxcouple._loops import when, while_loop
from jaxcouple._numerics import finite
from jaxcouple._problem.base import Problem
from jaxcouple._problem.kl import KLDual
from jaxcouple._problem.start import Cold, Start, Warm
from jaxcouple._solvers.choose import linear_solver
from jaxcouple._solvers.driver import Stopping, run
from jaxcouple._solvers.methods.newton import NewtonSteps
from jaxcouple._solvers.methods.psn import PSN, SweepsThenNewton
from jaxcouple._solvers.solution import Solution
from jaxcouple._solvers.wrappers.continuation import Continuation, Stage, State
from jaxcouple._solvers.wrappers.stall import UntilStalled, Watched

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
    end: Watched
    estimate: Estimate


class _Choice(NamedTuple):
    marks: Bitmask
    fits: Array
    depth: Array


def _shortlist(cost: Dense, stage: Stage, size: int) -> _Choice:
    """The pairs near enough to their potentials to matter in this stage."""
    problem, anchor = stage.problem, stage.anchor
    p, q, beta = problem.p, problem.q, problem.beta
    # Rounding must not take a pair off the list.
    f, g = (
        x + _ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(x) for x in problem.potentials(anchor)
    )
    # The shift took about this much from each row, which the row's scaling will give back.
    taken = jnp.clip(-beta * anchor.shift, -jnp.log(q.max()), finite(-jnp.log(q)).max())

    def choose(choice: _Choice) -> _Choice:
        depth = taken + choice.depth
        rows = jnp.maximum(jnp.log(p), 1 - depth)  # a row always keeps its best pair
        marks = cost.near(f + depth / beta, g, rows / beta, jnp.log(q) / beta)
        fill = marks.total().astype(beta.dtype) / size
        return _Choice(marks, fill <= 1, choice.depth * _REFILL / fill)

    start = _Choice(Bitmask.none(cost.values), jnp.asarray(False), jnp.full_like(beta, _DEEPEST))
    return while_loop(lambda now: ~now.fits & (now.depth >= _SHALLOWEST), choose, start)


class NewtonPath:
    """A continuation toward the problem's β, which the certificate stops early."""

    def __init__(
        self, problem: Problem, cold: Cold, warm: Warm, method: PSN, max_iter: Array
    ) -> None:
        m, n, zero = problem.p.size, problem.q.size, jnp.zeros_like(problem.beta)
        width = sparse_width(m, n, sharp=True) if method.width is None else int(method.width)
        self.problem, self.cost = problem, cast(Dense, problem.cost)
        self.size, self.stop = min(width * (m + n), m * n), Stopping(zero, max_iter)
        inner = SweepsThenNewton(NewtonSteps(linear_solver(problem, 0, rough=True)))
        self.stages = Continuation(inner, method, problem, Start(cold, warm))
        self.on_lists = replace(
            self.stages.inner, inner=SweepsThenNewton(NewtonSteps(ClusteredCG()))
        )
        places = jnp.zeros(self.size, jnp.uint32)
        kernel = Sparse(places.astype(zero.dtype), places, places, (m, n))
        self.start = _Position(self.stages.at(problem, warm), warm.beta, zero > 0, kernel)

    def advance(self, position: _Position, accuracy: Array) -> tuple[_Position, Estimate]:
        state, kernel, listed = position.state.tightened(accuracy), position.kernel, position.listed
        stage = self.stages.stage(self.problem, state, self.stop)
        beta = stage.problem.beta

        def solve(cost: Dense | Shortlist, solver: UntilStalled, wanted: Array) -> tuple:
            dual = KLDual(stage.problem, stage.anchor, cost.kernel(stage.anchor, beta))
            stop = stage.stop._replace(max_iter=jnp.where(wanted, stage.stop.max_iter, 0))
            end = run(solver, dual, stop)
            # The multipliers (β₂g₂ − β₁g₁) / (β₂ − β₁) extrapolate g in 1/β to 0.
            point = end.iterate.point
            shift = jnp.log(point.offsets.col) / beta
            beyond = finite((state.drift.col + shift) / (beta / state.schedule.solved - 1))
            return _Outcome(end, estimate(cost, dual, point, shift + beyond)), dual.kernel

        def on_all(wanted: Array) -> _Outcome:
            return solve(self.cost, self.stages.inner, wanted)[0]

        if self.size:
            marks, listed, _ = _shortlist(self.cost, stage, self.size)

            def on_list(_: tuple[_Outcome, Sparse]) -> tuple[_Outcome, Sparse]:
                costs = Sparse.of(self.cost.entries, marks, self.size, unused=jnp.inf)
                return solve(Shortlist(costs), self.on_lists, listed)

            end, zero = self.on_lists.init(stage.problem.dual(stage.anchor)), jnp.zeros_like(beta)
            blank = _Outcome(end, Estimate(self.problem.q, zero, zero, zero))
            outcome, kernel = when(listed, on_list, (blank, kernel))
            outcome = when(~listed, lambda _: on_all(~listed), outcome)
        else:
            outcome = on_all(~listed)
        state = self.stages.after(self.problem, state, self.stop, stage, outcome.end)
        return _Position(state, beta, listed, kernel), outcome.estimate

    def plan(self, position: _Position) -> Matrix:
        (anchor, (u, v), *_), problem = position.solution, self.problem

        def whole() -> Array:
            return self.cost.kernel(anchor, position.beta).entries

        kernel = lax.cond(position.listed, position.kernel.todense, whole) if self.size else whole()
        return Matrix(kernel).scaled(problem.p * u, problem.q * v)
