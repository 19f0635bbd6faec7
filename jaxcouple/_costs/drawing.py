"""Drawing an index with given odds."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


def inverse_cdf(weights: Float[Array, " n"], uniforms: Array) -> Array:
    """An index of positive weight for each uniform number, or −1 if there is none."""
    real = weights > 0
    # Sums in a tree need not rise, and could step up where there is no weight.
    cdf = lax.cummax(jnp.where(real, jnp.where(real, weights, 0).cumsum(), 0))
    level = jnp.maximum(cdf[-1] * (1 - uniforms), jnp.finfo(cdf.dtype).tiny)
    return jnp.where(cdf[-1] > 0, jnp.searchsorted(cdf, level), -1).astype(jnp.int32)


def drawn(key: Array, weights: Float[Array, " n"]) -> Int[Array, ""]:
    """One index. Drawing a group first replaces a long running sum by fast plain ones."""
    size = math.isqrt(len(weights) - 1) + 1
    groups = jnp.pad(jnp.where(weights > 0, weights, 0), (0, -len(weights) % size)).reshape(
        -1, size
    )
    first, second = jax.random.uniform(key, (2,), weights.dtype)
    group = inverse_cdf(groups.sum(1), first)
    return jnp.where(group < 0, -1, group * size + inverse_cdf(groups[group], second))
