"""How a loop tells that its error has met the dtype's floor."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcouple._problem.base import Dual
from jaxcouple._solvers.driver import Solver, Stopping
from jaxcouple._solvers.stage import Iterate, StageSolver

# Under this many roundings, an error that has stopped falling is taken to be at the floor.
_NOISE = 1000


class Stall(NamedTuple):
    """The least error so far, and for how many steps rounding may have kept it from falling."""

    best: Float[Array, ""]
    idle: Int[Array, ""]

    @classmethod
    def at(cls, error: Array) -> Self:
        return cls(error, jnp.int32(0))

    def after(self, error: Array, noise: ArrayLike) -> "Stall":
        """Count a step. An error over `noise` is on a plateau, which is not a floor."""
        alive = (error < self.best) | (error > noise)
        return Stall(jnp.minimum(error, self.best), jnp.where(alive, 0, self.idle + 1))


class Watched(NamedTuple):
    iterate: Iterate
    stall: Stall


@dataclass(frozen=True)
class UntilStalled(Solver[Dual, Watched]):
    """A stage's solver, which gives up after `patience` steps at the floor."""

    inner: StageSolver
    patience: int

    def init(self, dual: Dual) -> Watched:
        iterate = self.inner.init(dual)
        return Watched(iterate, Stall.at(iterate.point.error))

    def step(self, dual: Dual, state: Watched, stop: Stopping) -> Watched:
        iterate = self.inner.step(dual, state.iterate, stop)
        noise = _NOISE * dual.problem.rounding(iterate.point.sums)
        return Watched(iterate, state.stall.after(iterate.point.error, noise))

    def stalled(self, state: Watched) -> Bool[Array, ""]:
        return state.stall.idle >= self.patience

    def done(self, state: Watched, stop: Stopping) -> Bool[Array, ""]:
        return self.inner.done(state.iterate, stop) | self.stalled(state)
