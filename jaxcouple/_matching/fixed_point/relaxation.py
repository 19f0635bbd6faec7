"""The matching loop at one β, run to a fixed point M = softassign(∇Φ(M), β)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcouple._costs.anchor import Anchor
from jaxcouple._geometry.base import Problem
from jaxcouple._geometry.kl import KL
from jaxcouple._marginals import marginal_error
from jaxcouple._matching.loop import Move, Stepper
from jaxcouple._matching.problem.polytope import Polytope
from jaxcouple._results import Status, has_failed
from jaxcouple._solvers.continuation import Solution, Warm
from jaxcouple._solvers.coupling import Task
from jaxcouple._solvers.implicit import potentials
from jaxcouple._solvers.method import Method
from jaxcouple._solvers.request import Request
from jaxcouple._solvers.stall import Stall
from jaxcouple._solvers.unrolled import Unrolled

# A direction is solved to this share of the last error, but to no less than this share of `tol`.
_INEXACT, _TIGHTEST = 1e-2, 0.25
# The error assumed of a cold start, and the most steps for one direction. The next one goes on.
_COLD, _STEPS = 1e-2, 1_000
# Under this many roundings of the exponent, an error that stands for so many steps is at its floor.
_NOISE, _PATIENCE = 100, 20


class State(NamedTuple):
    """The last direction, and how far the iterate was from it."""

    solution: Solution
    warm: Warm
    error: Float[Array, ""]
    accuracy: Float[Array, ""]  # the tolerance of the next direction
    stall: Stall
    status: Int[Array, ""]


def _accuracy(error: Array, tol: Array) -> Array:
    return jnp.maximum(_INEXACT * error, _TIGHTEST * tol)


@dataclass(frozen=True)
class Relaxation(Stepper):
    """Its last step only measures, so `State.error` is that of the iterate it leaves."""

    beta: Array
    method: Method | Unrolled
    max_iter: Array

    def prepare(self, polytope: Polytope, warm: bool, tol: Array) -> State:
        p, q, zero = polytope.p, polytope.q, jnp.zeros_like(self.beta)
        problem = Problem(None, p, q, self.beta)
        blank = Solution.blank(KL, problem, Anchor.of(p, q), jnp.int32(Status.INVALID))
        error = zero if warm else zero + _COLD
        stall = Stall.at(zero + jnp.inf)
        return State(blank, Warm(p, q, zero), error, _accuracy(error, tol), stall, blank.status)

    def direction(self, score: Array, polytope: Polytope, state: State) -> tuple[Array, State]:
        tol, steps = state.accuracy, jnp.int32(_STEPS)
        asked = Request(score, polytope.p, polytope.q, self.method, tol, steps, None)
        task = Task(KL, asked, maximize=True)
        problem, cold = task.problem(self.beta)
        end = task.run(problem, cold, state.warm, steps)
        problem = end.solved(problem)
        plan = task.mass * KL(problem, end.anchor).plan(end.offsets).entries
        warm = Warm(*potentials(KL, problem, end.anchor, end.offsets), problem.beta)
        return plan, state._replace(solution=end, warm=warm)

    def decide(self, move: Move, state: State, tol: Array) -> tuple[Array, Bool[Array, ""], State]:
        polytope, (plan, gradient, _, steps, _) = move.polytope, move.start
        marginals = marginal_error(plan.sum(1), plan.sum(0), polytope.p, polytope.q)
        error = jnp.maximum(move.share(), marginals / polytope.mass())
        noise = _NOISE * jnp.finfo(error.dtype).eps * (1 + self.beta * jnp.abs(gradient).max())
        stall = state.stall.after(error, noise)

        stalled = (stall.idle >= _PATIENCE) | jnp.isnan(error)
        status = jnp.where(stalled, Status.STALLED, Status.MAX_ITER)
        status = jnp.where(error <= tol, Status.CONVERGED, status)
        inner = state.solution.status
        status = jnp.where(has_failed(inner), inner, status).astype(jnp.int32)
        finished = (status != Status.MAX_ITER) | (steps >= self.max_iter)
        state = state._replace(
            error=error, accuracy=_accuracy(error, tol), stall=stall, status=status
        )
        return jnp.where(finished, 0, move.free_size(self.beta)), finished, state
