"""What the engine asks of a marginal, and the plain kind, whose sums must equal its weights."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


class Marginal(Protocol):
    """One side's constraint or smooth penalty on the plan's sums. A pytree; a 0 weight masks."""

    @property
    def weights(self) -> Float[Array, " k"]: ...

    @property
    def hard(self) -> Array | bool:
        """Whether the sums must equal the weights. A plain True says so when tracing."""

    def wanted(self, potential: Array, sums: Array, beta: Array) -> Float[Array, " k"]:
        """The sums that optimality asks for. At a solution, they are the plan's."""

    def linearised(self, sums: Array, beta: Array) -> tuple[Array | float, Array | float]:
        """(a, b) such that a d(wanted − sums) = −d sums − b d(β potential), at optimal sums."""

    def proxdiv(self, scaling: Array, potential: Array, beta: Array) -> Array:
        """Sinkhorn's scaling about a potential, from the one that would meet the weights."""

    def shortfall(self, potential: Array, beta: Array) -> ArrayLike:
        """The same in the log domain: how far under the potential that would meet the weights."""

    def value(self, potential: Array, sums: Array, beta: Array) -> Float[Array, ""]:
        """Its term in the dual value."""

    def demand(self, potential: Array, beta: Array) -> tuple[Array | float, Array | float]:
        """The log of the total that is asked for, and how fast it falls as all potentials rise."""

    def saturation(self, beta: Array) -> Array:
        """The potential above which a line asks for no mass that matters."""


class Exact(NamedTuple):
    """The `Marginal` of a transport polytope."""

    weights: Float[Array, " k"]

    @property
    def hard(self) -> bool:
        return True

    def wanted(self, potential: Array, sums: Array, beta: Array) -> Array:
        return self.weights

    def linearised(self, sums: Array, beta: Array) -> tuple[float, float]:
        return 1.0, 0.0

    def proxdiv(self, scaling: Array, potential: Array, beta: Array) -> Array:
        return scaling

    def shortfall(self, potential: Array, beta: Array) -> float:
        return 0.0

    def value(self, potential: Array, sums: Array, beta: Array) -> Array:
        return (self.weights * potential).sum()

    def demand(self, potential: Array, beta: Array) -> tuple[Array, float]:
        return jnp.log(self.weights.sum()), 0.0

    def saturation(self, beta: Array) -> Array:
        return jnp.full_like(beta, jnp.inf)
