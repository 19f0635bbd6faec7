"""Adaptive softassign (Shen and Zhu): raise β by log n until the plan settles."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxcouple._coupling import Posed
from jaxcouple._loops import while_loop
from jaxcouple._problem.start import Start, Warm
from jaxcouple._results import Status
from jaxcouple._solvers.choose import solve
from jaxcouple._solvers.solution import Solution


class _State(NamedTuple):
    solution: Solution
    warm: Warm
    plan: Array
    increments: Array
    settled: Array


def sharpen(posed: Posed, eta: Array, gamma: Array) -> tuple[Solution, Array, Array]:
    """The last solution, the number of increments that led to it, and whether it had settled."""
    problem, (cold, warm) = lax.stop_gradient(posed.problem(gamma * posed.log_size()))
    cold = cold._replace(status=jnp.where(eta > 0, cold.status, Status.INVALID.value))
    p, q, method, stop = problem.p, problem.q, posed.arguments.method, posed.arguments.stop

    def unfinished(state: _State) -> Array:
        solution = state.solution
        going = (solution.status == Status.CONVERGED) & (solution.iterations < stop.max_iter)
        return (state.increments < 0) | (going & ~state.settled)

    def step(state: _State) -> _State:
        increments, spent = state.increments + 1, state.solution.iterations
        here = problem._replace(beta=(gamma + increments) * posed.log_size())
        left = stop._replace(max_iter=jnp.where(unfinished(state), stop.max_iter - spent, 0))
        solution = solve(method, here, Start(cold, state.warm), left)
        plan = solution.plan(here).todense()
        return _State(
            solution=solution._replace(iterations=spent + jnp.maximum(solution.iterations, 1)),
            warm=solution.warm(here),
            plan=plan,
            increments=increments,
            settled=(increments > 0) & (jnp.abs(plan - state.plan).sum(0) <= eta * q).all(),
        )

    start = _State(
        solution=Solution.at(problem, p, q, cold.status),
        warm=warm or Warm(p, q, jnp.zeros_like(eta)),
        plan=jnp.zeros_like(p, shape=(p.size, q.size)),
        increments=-jnp.ones_like(eta),
        settled=jnp.asarray(False),
    )
    end = while_loop(unfinished, step, start)
    return end.solution, end.increments, end.settled
