"""The one matching loop: M ← (1 − α) M + α D, where a method supplies the direction D."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcouple._matching.graphs import Graphs


class Matcher(ABC):
    """A graph matching method. Subclasses are frozen pytrees of numbers."""

    step_size: ArrayLike | None
    tol: ClassVar[float]  # the defaults
    max_iter: ClassVar[int]

    def valid(self) -> ArrayLike:
        """Whether the method's numbers are in range."""
        size = self.step_size
        return True if size is None else jnp.greater(size, 0) & jnp.less_equal(size, 1)

    @abstractmethod
    def prepare(self, graphs: Graphs, key: Array, warm: Bool[Array, ""]) -> tuple[Graphs, Any]:
        """The problem to iterate on, and the method's first state. `warm` tells of an `init`."""

    @abstractmethod
    def direction(self, gradient: Float[Array, "n n"], state: Any) -> tuple[Array, Any]:
        """A doubly stochastic matrix to move toward, and the next state."""

    @abstractmethod
    def finished(self, state: Any, settled: Bool[Array, ""]) -> Bool[Array, ""]:
        """The stopping rule, given whether the last step moved at most `tol` of the mass."""


class Iterate(NamedTuple):
    plan: Float[Array, "n n"]
    gradient: Float[Array, "n n"]
    state: Any
    steps: Int[Array, ""]
    finished: Bool[Array, ""]


def _best_step(move: Array, gradient: Array, far_gradient: Array) -> Array:
    """The α in [0, 1] that maximises Φ, which is quadratic along the move."""
    slope, bend = (move * gradient).sum(), (move * (far_gradient - gradient)).sum()
    return jnp.where(bend < 0, jnp.clip(-slope / bend, 0, 1), slope + bend / 2 >= 0)


def ascend(
    graphs: Graphs, method: Matcher, plan: Array, state: Any, tol: Array, max_iter: Array
) -> Iterate:
    """Iterate from `plan`. The gradient is affine in M, so a step computes only one."""

    def step(now: Iterate) -> Iterate:
        direction, state = method.direction(now.gradient, now.state)
        move, far_gradient = direction - now.plan, graphs.gradient(direction)
        size = method.step_size
        if size is None:
            size = _best_step(move, now.gradient, far_gradient)
        settled = jnp.abs(move).sum() * size <= tol * len(plan)
        return Iterate(
            plan=now.plan + size * move,
            gradient=now.gradient + size * (far_gradient - now.gradient),
            state=state,
            steps=now.steps + 1,
            finished=method.finished(state, settled),
        )

    start = Iterate(plan, graphs.gradient(plan), state, jnp.int32(0), jnp.asarray(False))
    return lax.while_loop(lambda now: ~now.finished & (now.steps < max_iter), step, start)
