"""Graduated assignment from the critical temperature down, with the potentials carried along."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcouple._costs.dense import Dense
from jaxcouple._geometry.base import Problem
from jaxcouple._geometry.kl import KL
from jaxcouple._matching.graphs import Graphs, centred_norm
from jaxcouple._matching.loop import Matcher
from jaxcouple._solvers.continuation import Warm, continuation
from jaxcouple._solvers.implicit import potentials
from jaxcouple._solvers.psn import PSN
from jaxcouple._solvers.reduction import reduce

# The uniform plan turns unstable at the critical β = n / (‖JAJ‖‖JBJ‖). A start below that lets the
# large structure of the graphs settle before the detail.
_BELOW_CRITICAL = 0.5
# At this β, one conserved edge changes the odds of a pair by a factor of e.
_ONE_EDGE = 1.0
# In units of the larger of those two: past the first, little moves and β can rise twice as fast.
_FROZEN, _END = 3.0, 30.0
# Graphs whose norms multiply to less than this have no structure to wait for.
_FLAT = 1e-6
# A direction needs only rough marginals, and the potentials go on improving from step to step.
_STEPS, _ROUGH = 300, 3e-3
# A symmetric plan is a fixed point, so the exponent gets this much noise while ‖D‖²/n is under
# `_DIFFUSE`. Later noise would pick among equally good partners at random, not the likeliest.
_NOISE, _DIFFUSE = 1e-3, 0.55


class _State(NamedTuple):
    beta: Float[Array, ""]
    critical: Float[Array, ""]
    warm: Warm
    noise: Float[Array, "2 n"]  # the factors of a rank-one matrix
    diffuse: Bool[Array, ""]

    def scale(self) -> Array:
        return jnp.maximum(self.critical, _ONE_EDGE)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Annealed(Matcher):
    """Move toward the softassign of the gradient, while β rises geometrically.

    It stops at the end of its schedule, or sooner once the plan is sharp and a step moves at most
    `tol` of its mass.

    Attributes:
        growth: The factor on β at each step; more than 1. Smaller is slower and more accurate.
        step_size: The share of the way to move, in (0, 1]. None takes the best step.
    """

    growth: ArrayLike = 1.15
    step_size: ArrayLike | None = 0.85

    tol = 1e-3
    max_iter = 10_000

    def valid(self) -> ArrayLike:
        return super().valid() & jnp.greater(self.growth, 1) & jnp.isfinite(self.growth)

    def prepare(self, graphs: Graphs, key: Array, warm: Bool[Array, ""]) -> tuple[Graphs, _State]:
        graphs = graphs.normalised()
        noise = jax.random.normal(key, (2, len(graphs.a)), jnp.float32).astype(graphs.a.dtype)
        norms = centred_norm(graphs.a, noise[0]) * centred_norm(graphs.b, noise[1])
        critical = len(graphs.a) / jnp.maximum(norms, _FLAT)
        beta = jnp.minimum(_BELOW_CRITICAL * critical, _ONE_EDGE)
        # An earlier plan would melt at the usual start.
        beta = jnp.where(warm, jnp.maximum(critical, _ONE_EDGE), beta)
        cold = Warm(noise[0], noise[1], jnp.zeros_like(beta))
        return graphs, _State(beta, critical, cold, noise, ~warm)

    def direction(self, gradient: Float[Array, "n n"], state: _State) -> tuple[Array, _State]:
        n, beta = len(gradient), state.beta
        late = beta > _FROZEN * state.scale()
        amplitude = jnp.where(state.diffuse, _NOISE / beta, 0)
        cost = Dense(amplitude * state.noise[0][:, None] * state.noise[1] - gradient)
        uniform = jnp.full(n, 1 / n, gradient.dtype)
        problem = Problem(cost, uniform, uniform, beta)
        tol, budget = jnp.asarray(_ROUGH, beta.dtype), jnp.int32(_STEPS)
        end = continuation(KL, problem, reduce(problem), state.warm, PSN(), tol, budget)
        direction = n * KL(problem, end.anchor).plan(end.offsets).entries
        return direction, state._replace(
            beta=beta * jnp.where(late, jnp.square(self.growth), self.growth),
            warm=Warm(*potentials(KL, problem, end.anchor, end.offsets), beta),
            diffuse=jnp.square(direction).sum() < _DIFFUSE * n,
        )

    def finished(self, state: _State, settled: Bool[Array, ""]) -> Bool[Array, ""]:
        frozen = state.beta > _FROZEN * state.scale()
        return (state.beta > _END * state.scale()) | (frozen & settled)
