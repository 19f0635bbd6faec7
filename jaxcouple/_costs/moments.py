"""The standard deviation of a cost, row by row and then pooled."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcouple._numerics import finite, inverse


def moments(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The weight, mean and standard deviation of the finite values along the last axis."""
    allowed = jnp.isfinite(values) & (weights > 0)
    least = finite(jnp.where(allowed, values, jnp.inf).min(-1, keepdims=True))
    # Moving the values into [0, 1] makes a constant give exactly 0, and no square overflow.
    excess, weights = jnp.where(allowed, values - least, 0), jnp.where(allowed, weights, 0)
    unit, total = excess.max(-1, keepdims=True), weights.sum(-1, keepdims=True)
    excess, share = excess * inverse(unit), weights * inverse(total)
    mean = (share * excess).sum(-1, keepdims=True)
    deviation = jnp.sqrt((share * jnp.square(excess - mean)).sum(-1))
    return total[..., 0], (least + unit * mean)[..., 0], unit[..., 0] * deviation


def pooled_deviation(p: Array, totals: Array, means: Array, deviations: Array) -> Float[Array, ""]:
    """The standard deviation of all entries, from each row's weight and `moments`."""
    _, (_, within), (between, uneven) = moments(jnp.stack([means, deviations]), p * totals)
    return jnp.hypot(between, jnp.hypot(within, uneven))
