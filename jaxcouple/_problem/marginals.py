"""What the engine asks of a marginal, and the plain kind, whose sums must equal its weights."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcouple._numerics import log

# Totals that differ by fewer roundings than this fit into each other.
TOTALS_ROUNDINGS = 16


class Marginal(Protocol):
    """One side's constraint or penalty on the plan's sums. A pytree; a 0 weight masks."""

    @property
    def weights(self) -> Float[Array, " k"]: ...

    @property
    def hard(self) -> Array | bool:
        """Whether the sums must equal the weights. A plain True says so when tracing."""

    @property
    def inequality(self) -> "Inequality | None":
        """What else there is to know if the weights are only bounds."""

    @property
    def required(self) -> Array | float:
        """The total that the sums cannot stay under."""

    def softened(self, factor: Array) -> Self:
        """The same marginal once ε is multiplied by `factor`, as its `Scaling.level` then is."""

    def wanted(self, potential: Array, sums: Array, beta: Array) -> Float[Array, " k"]:
        """The sums that optimality asks for. At a solution, they are the plan's."""

    def linearised(self, sums: Array, beta: Array) -> tuple[Array | float, Array | float]:
        """(a, b) such that a d(wanted − sums) = −d sums − b d(β potential), at optimal sums."""

    def proxdiv(self, scaling: Array, potential: Array, beta: Array) -> Array:
        """Sinkhorn's scaling about a potential, from the one that would meet the weights."""

    def markdown(self, potential: Array, beta: Array) -> ArrayLike:
        """The same in the log domain: how far under the potential that would meet the weights."""

    def value(self, potential: Array, sums: Array, beta: Array) -> Float[Array, ""]:
        """Its term in the dual value, with the potential counted from its `Scaling.level`."""

    def demand(self, potential: Array, beta: Array) -> tuple[Array | float, Array | float]:
        """The log of the total that is asked for, and how fast it falls as all potentials rise."""

    def saturation(self, beta: Array) -> Array:
        """The potential above which a line asks for no mass that matters."""


class Slack(NamedTuple):
    """The lines of an inequality that stay under their weights: the rest are its active set."""

    lines: Bool[Array, " k"]
    wanted: Float[Array, " k"]  # as `Marginal.wanted`
    gap: Float[Array, " k"]  # from every line's β × potential up to the cap
    share: Float[Array, " k"] | None  # if the cap moves, it is the slack potentials' mean by these

    def cap(self, values: Array) -> Array | float:
        """The cap's value, given the lines' potentials or their steps; 0 if it is fixed."""
        return 0.0 if self.share is None else (self.share * values).sum()

    def closing(self) -> Float[Array, " k"]:
        """The step that takes the slack lines to the cap."""
        return jnp.where(self.lines, self.gap, 0)

    def projected(self, step: Array) -> Float[Array, " k"]:
        """A step in β × potential, cut where it would pass the cap."""
        return jnp.minimum(step, self.cap(step) + jnp.maximum(self.gap, 0))


class Inequality(Protocol):
    """Sums of at most the weights, and so potentials of at most a cap."""

    def highest(self, potential: Array) -> Float[Array, ""]:
        """The cap of potentials that keep to one. The marginal reads them less that."""

    def risen(self, heights: Array) -> Array | float:
        """How far the cap is above that, for potentials that are read so."""

    def threshold(self, potential: Array) -> Float[Array, ""]:
        """The cap to cut any potentials to, if all lines under it were full and the rest empty."""

    def cap(self, potential: Array, beta: Array) -> Float[Array, ""]:
        """The cap after a sweep, from the potentials that would meet the weights."""

    def slack(self, potential: Array, sums: Array, beta: Array) -> Slack:
        """The lines that would not be full even at the cap."""


class Exact(NamedTuple):
    """The `Marginal` of a transport polytope."""

    weights: Float[Array, " k"]

    @property
    def hard(self) -> bool:
        return True

    @property
    def inequality(self) -> None:
        return None

    @property
    def required(self) -> Array:
        return self.weights.sum()

    def softened(self, factor: Array) -> Self:
        return self

    def wanted(self, potential: Array, sums: Array, beta: Array) -> Array:
        return self.weights

    def linearised(self, sums: Array, beta: Array) -> tuple[float, float]:
        return 1.0, 0.0

    def proxdiv(self, scaling: Array, potential: Array, beta: Array) -> Array:
        return scaling

    def markdown(self, potential: Array, beta: Array) -> float:
        return 0.0

    def value(self, potential: Array, sums: Array, beta: Array) -> Array:
        return (self.weights * potential).sum()

    def demand(self, potential: Array, beta: Array) -> tuple[Array, float]:
        return log(self.weights.sum()), 0.0

    def saturation(self, beta: Array) -> Array:
        return jnp.full_like(beta, jnp.inf)
