"""The path that PSN takes: the stages of an entropic solve, each a proximal step from the last."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcouple._costs.stored.dense import Dense
from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._exact.path import Estimate, estimate
from jaxcouple._numerics import finite
from jaxcouple._problem.base import Problem
from jaxcouple._problem.start import Cold, Start, Warm
from jaxcouple._solvers.choose import linear_solver
from jaxcouple._solvers.driver import Stopping, run
from jaxcouple._solvers.methods.newton import NewtonSteps
from jaxcouple._solvers.methods.psn import PSN, SweepsThenNewton
from jaxcouple._solvers.solution import Solution
from jaxcouple._solvers.wrappers.continuation import Continuation, State


class Solved(NamedTuple):
    """After a stage."""

    state: State
    beta: Float[Array, ""]
    accuracy: Float[Array, ""]  # the best that has been asked for, which later stages keep

    @property
    def solution(self) -> Solution:
        return self.state.solution


class NewtonPath:
    """A continuation toward the problem's β, which the certificate stops early."""

    # An imbalance takes longer to move at every later β.
    balance = 0.01
    # Five stages reach such costs, and float32 potentials of the old scale still show their gap.
    resolution = 1e-3

    def __init__(
        self, problem: Problem, cold: Cold, warm: Warm, method: PSN, max_iter: Array
    ) -> None:
        self.problem, self.cost = problem, cast(Dense, problem.cost)
        self.stop = Stopping(jnp.zeros_like(problem.beta), max_iter)
        inner = SweepsThenNewton(NewtonSteps(linear_solver(problem, 0, rough=True)))
        self.stages = Continuation(inner, method, problem, Start(cold, warm))
        self.start = Solved(self.stages.at(problem, warm), warm.beta, jnp.ones_like(warm.beta))

    def advance(self, position: Solved, accuracy: Array) -> tuple[Solved, Estimate]:
        state, accuracy = position.state, jnp.minimum(accuracy, position.accuracy)
        stage = self.stages.stage(self.problem, state, self.stop)
        stage = stage._replace(stop=stage.stop._replace(tol=jnp.minimum(stage.stop.tol, accuracy)))
        beta, dual = stage.problem.beta, stage.problem.dual(stage.anchor)
        end = run(self.stages.inner, dual, stage.stop)

        # The multipliers (β₂g₂ − β₁g₁) / (β₂ − β₁) extrapolate g in 1/β to 0.
        point = end.iterate.point
        shift = jnp.log(point.offsets.col) / beta
        beyond = finite((state.drift.col + shift) / (beta / state.schedule.solved - 1))
        state = self.stages.after(self.problem, state, self.stop, stage, end)
        return Solved(state, beta, accuracy), estimate(self.cost, dual, point, shift + beyond)

    def plan(self, position: Solved) -> Matrix:
        (anchor, (u, v), *_), p, q = position.solution, self.problem.p, self.problem.q
        return self.cost.kernel(anchor, position.beta).scaled(p * u, q * v)
