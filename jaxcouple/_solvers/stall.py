"""How a loop tells that its error has met the dtype's floor."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int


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
