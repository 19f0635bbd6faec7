"""Every row's cheapest column, in one pass over a skinny matrix however that is laid out."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# Columns are searched in groups of at most 32, which XLA reduces in one step.
# A width that divides their number saves a copy.
_WIDTHS = range(32, 15, -1)


def _first_least(values: Float[Array, "m k"]) -> Int[Array, " m"]:
    """As `argmin`, which is far slower on a CPU."""
    k = values.shape[1]
    index = jnp.arange(k, dtype=jnp.int32)[None]
    return jnp.where(values == values.min(1, keepdims=True), index, k - 1).min(1)


def first_choices(
    cost: Array, cols: Bool[Array, " n"], axis: int
) -> tuple[Int[Array, " m"], Float[Array, " m"]]:
    """The column and its cost, or NaN if the row has one. The columns run along `axis`."""
    m, n = cost.shape[1 - axis], len(cols)
    width = min(_WIDTHS, key=lambda width: -n % width)
    cost = jnp.where(jnp.expand_dims(cols, 1 - axis), cost, jnp.inf)
    padding = [(0, -n % width * (k == axis)) for k in range(2)]
    cost = jnp.pad(cost, padding, constant_values=jnp.inf)
    least = cost.reshape(m, -1, width).min(2) if axis else cost.reshape(-1, width, m).min(1).T

    start = width * _first_least(least)
    rows, group = jnp.arange(m)[:, None], start[:, None] + jnp.arange(width, dtype=jnp.int32)[None]
    return start + _first_least(cost[rows, group] if axis else cost[group, rows]), least.min(1)
