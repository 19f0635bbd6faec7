"""Potentials in twice the working precision.

A plan depends on β(f ⊕ g − C). With plain float32 potentials the rounding of that sum, times β,
changes the problem at every rebuild, and a large offset in C wipes it out. Holding each potential
as an unevaluated sum of two floats makes the slack right to its own last bit, at any offset.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what the rounding lost (Knuth)."""
    total = a + b
    b_kept = total - a
    return total, (a - (total - b_kept)) + (b - b_kept)


class Potential(NamedTuple):
    """The vector high + low."""

    high: Float[Array, " k"]
    low: Float[Array, " k"]

    @classmethod
    def of(cls, value: Array) -> Self:
        return cls(value, jnp.zeros_like(value))

    def plus(self, shift: Array) -> "Potential":
        high, lost = two_sum(self.high, shift)
        return Potential(*two_sum(high, self.low + lost))


class Anchor(NamedTuple):
    """The potentials f = row + lift and g = col, about which a stage works in small numbers.

    `lift` is added last, so that a row's largest slack can be cancelled exactly.
    """

    row: Potential
    col: Potential
    lift: Float[Array, " m"]

    @classmethod
    def of(cls, f: Array, g: Array) -> Self:
        return cls(Potential.of(f), Potential.of(g), jnp.zeros_like(f))

    def plus(self, row_shift: Array, col_shift: Array) -> "Anchor":
        row = self.row.plus(self.lift + row_shift)
        return Anchor(row, self.col.plus(col_shift), jnp.zeros_like(self.lift))

    @property
    def T(self) -> "Anchor":
        """The same potentials, for the transposed cost."""
        return Anchor(self.col, self.row.plus(self.lift), jnp.zeros_like(self.col.high))

    def slack(
        self, costs: Array, by_row: Callable[[Array], Array], by_col: Callable[[Array], Array]
    ) -> Array:
        """f ⊕ g − C at some pairs, given how to line a row's or a column's value up with them."""
        row, col, lift = self
        total, lost = two_sum(by_row(row.high), by_col(col.high))
        return ((total - costs) + (lost + (by_row(row.low) + by_col(col.low)))) + by_row(lift)

    def rounded(self, q: Float[Array, " n"]) -> tuple[Array, Array]:
        """f and g as plain vectors. The constant that cancels between them goes first."""
        (row, col, lift), common = self, lax.stop_gradient((self.col.high * q).sum())
        return (row.high + common) + (row.low + lift), (col.high - common) + col.low
