"""The matching loop at one β, run to a fixed point M = softassign(∇Φ(M), β)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcouple._arguments import Arguments
from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.given import Entries
from jaxcouple._coupling import Posed
from jaxcouple._matching.loop import Move, Stepper
from jaxcouple._matching.problem.polytope import Polytope
from jaxcouple._problem.base import Offsets, Sides, distance
from jaxcouple._problem.kl import KL
from jaxcouple._problem.start import Warm
from jaxcouple._problem.weights import Plain
from jaxcouple._results import Status, has_failed
from jaxcouple._solvers.choose import solve
from jaxcouple._solvers.driver import Stopping
from jaxcouple._solvers.methods.base import Method
from jaxcouple._solvers.solution import Solution
from jaxcouple._solvers.wrappers.stall import Stall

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


def softassign_of(score: Array, polytope: Polytope, method: Method, stop: Stopping) -> Posed:
    """The problem that gives a direction."""
    sides = Plain(polytope.p), Plain(polytope.q)
    return Posed(KL(), Arguments(Entries(score, maximize=True), *sides, method, stop))


@dataclass(frozen=True)
class Relaxation(Stepper):
    """Its last step only measures, so `State.error` is that of the iterate it leaves."""

    beta: Array
    method: Method
    max_iter: Array

    def prepare(self, polytope: Polytope, warm: bool, tol: Array) -> State:
        p, q, zero = polytope.p, polytope.q, jnp.zeros_like(self.beta)
        blank = Solution(Anchor.of(p, q), Offsets(p, q), jnp.int32(0), jnp.int32(0), zero)
        error = zero if warm else zero + _COLD
        stall = Stall.at(zero + jnp.inf)
        return State(blank, Warm(p, q, zero), error, _accuracy(error, tol), stall, blank.status)

    def direction(self, score: Array, polytope: Polytope, state: State) -> tuple[Array, State]:
        stop = Stopping(state.accuracy, jnp.int32(_STEPS))
        posed = softassign_of(score, polytope, self.method, stop)
        problem, start = posed.problem(self.beta)
        end = solve(self.method, problem, start._replace(warm=state.warm), stop)
        plan = posed.mass * end.plan(problem).todense()
        return plan, state._replace(solution=end, warm=end.warm(problem))

    def decide(self, move: Move, state: State, tol: Array) -> tuple[Array, Bool[Array, ""], State]:
        polytope, (plan, gradient, _, steps, _) = move.polytope, move.start
        marginals = distance(Sides(plan.sum(1), plan.sum(0)), Sides(polytope.p, polytope.q))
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
