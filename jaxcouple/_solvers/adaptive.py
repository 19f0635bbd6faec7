"""Adaptive softassign (Shen and Zhu): raise β by log n until the plan settles."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxcouple._costs.anchor import Anchor
from jaxcouple._geometry.kl import KL
from jaxcouple._results import Status
from jaxcouple._solvers.continuation import Solution, Warm
from jaxcouple._solvers.coupling import Task
from jaxcouple._solvers.implicit import potentials


class _State(NamedTuple):
    solution: Solution
    warm: Warm
    plan: Array
    increments: Array
    settled: Array


def sharpen(task: Task, eta: Array, gamma: Array) -> tuple[Solution, Array, Array]:
    """The last solution, the number of increments that led to it, and whether it had settled."""
    problem, cold = lax.stop_gradient(task.problem(gamma * task.log_size()))
    cold = cold._replace(status=jnp.where(eta > 0, cold.status, Status.INVALID))
    p, q, max_iter = problem.p, problem.q, task.request.max_iter

    def unfinished(state: _State) -> Array:
        solution = state.solution
        going = (solution.status == Status.CONVERGED) & (solution.iterations < max_iter)
        return (state.increments < 0) | (going & ~state.settled)

    def step(state: _State) -> _State:
        increments, spent = state.increments + 1, state.solution.iterations
        here = problem._replace(beta=(gamma + increments) * task.log_size())
        solution = task.run(
            here, cold, state.warm, jnp.where(unfinished(state), max_iter - spent, 0)
        )
        here = solution.solved(here)
        plan = KL(here, solution.anchor).plan(solution.offsets).entries
        return _State(
            solution=solution._replace(iterations=spent + jnp.maximum(solution.iterations, 1)),
            warm=Warm(*potentials(KL, here, solution.anchor, solution.offsets), here.beta),
            plan=plan,
            increments=increments,
            settled=(increments > 0) & (jnp.abs(plan - state.plan).sum(0) <= eta * q).all(),
        )

    start = _State(
        solution=Solution.blank(KL, problem, Anchor.of(p, q), jnp.int32(Status.CONVERGED)),
        warm=lax.stop_gradient(task.warm()) or Warm(p, q, jnp.zeros_like(eta)),
        plan=jnp.zeros_like(task.request.matrix),
        increments=-jnp.ones_like(eta),
        settled=jnp.asarray(False),
    )
    end = lax.while_loop(unfinished, step, start)
    return end.solution, end.increments, end.settled
