"""What a method gives the continuation, and the loop that runs its steps within a stage."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcouple._geometry.base import Geometry, Point
from jaxcouple._solvers.stall import Stall

# Under this many roundings, an error that has stopped falling is taken to be at the floor.
_NOISE = 1000
# A block with too much mass keeps its error until its potentials reach another block. So after a
# step of this share of the longest, only the second number of roundings can be the floor.
_STRIDE, _NOISE_IN_STRIDE = 1 / 16, 8


class Progress(NamedTuple):
    """A stage's iterate."""

    point: Point
    steps: Int[Array, ""]
    rate: Float[Array, ""]  # the factor by which the last Newton step cut the error, or 0


class Goal(NamedTuple):
    """When a stage ends."""

    tol: Float[Array, ""]
    steps: Int[Array, ""]

    def open(self, progress: Progress) -> Bool[Array, ""]:
        """Whether another step is wanted. Every inner loop asks, or a batch would wait on it."""
        point = progress.point
        return (point.error > self.tol) & (progress.steps < self.steps) & point.near


class Method(ABC):
    """A schedule for β and a step. Subclasses are frozen pytrees of numbers."""

    max_iter: ClassVar[int]  # the default
    patience: ClassVar[int]  # steps without a better error that show a stall
    stint: ClassVar[int] = 2**31 - 1  # steps after which a stage counts as out of reach

    def valid(self) -> ArrayLike:
        """Whether the method's numbers are in range."""
        return True

    @abstractmethod
    def schedule(self, easy: Array, target: Array) -> tuple[Array, ArrayLike]:
        """The first β, and the largest factor between one stage's β and the next."""

    def imbalance(self, easy: Array, beta: Array) -> ArrayLike:
        """The most error that a stage before the last may leave."""
        return jnp.inf

    def waypoint(self, goal: Goal) -> Goal:
        """The goal of a stage before the last, given the continuation's proposal."""
        return goal

    @abstractmethod
    def step(self, stage: Geometry, progress: Progress, goal: Goal) -> Progress:
        """Take at least one step, and none beyond the goal."""

    def run(self, stage: Geometry, goal: Goal) -> tuple[Progress, Bool[Array, ""]]:
        """Step from the anchor until the goal closes. Also say whether the error stalled."""
        point = stage.start()
        eps = jnp.finfo(point.error.dtype).eps

        def step(state: _Run) -> _Run:
            progress = self.step(stage, state.progress, goal)
            old, new = (stage.shifts(x.point.offsets)[1] for x in (state.progress, progress))
            striding = jnp.abs(new - old).max() > _STRIDE * stage.longest_step()
            noise = eps * jnp.where(striding, _NOISE_IN_STRIDE, _NOISE).astype(eps.dtype)
            return _Run(progress, state.stall.after(progress.point.error, noise))

        start = Progress(
            point, -jnp.isinf(point.error).astype(jnp.int32), jnp.zeros_like(point.error)
        )
        end = lax.while_loop(
            lambda state: goal.open(state.progress) & (state.stall.idle < self.patience),
            step,
            _Run(start, Stall.at(point.error)),
        )
        return end.progress, end.stall.idle >= self.patience


class _Run(NamedTuple):
    progress: Progress
    stall: Stall
