"""The unit in which costs and gaps are measured, which neither an offset nor an outlier moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcouple._costs.stored.dense import Dense
from jaxcouple._loops import while_loop

# The median is found to within this factor.
_PRECISION = 1.01
# The first guess is this far under the largest cost.
_FIRST_DROP = 16.0


class _Bracket(NamedTuple):
    low: Array  # 0 until a value under the median is found
    high: Array
    drop: Array


def typical_cost(reduced: Dense, spread: Array) -> Float[Array, ""]:
    """The median of the positive finite costs, less at most 1%; 1 if there are none.

    Bisection takes about ten passes over the matrix, and a sort as long as several hundred.
    """
    tiny = jnp.finfo(spread.dtype).tiny
    half = reduced.count_positive(jnp.inf) / 2

    def wide(bracket: _Bracket) -> Array:
        return bracket.high / _PRECISION > jnp.maximum(bracket.low, tiny)

    def halve(bracket: _Bracket) -> _Bracket:
        low, high, drop = bracket
        guess = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), jnp.maximum(high / drop, tiny))
        under = reduced.count_positive(guess) < half
        return _Bracket(jnp.where(under, guess, low), jnp.where(under, high, guess), drop * drop)

    zero, high = jnp.zeros_like(spread), jnp.minimum(spread, jnp.finfo(spread.dtype).max)
    low = while_loop(wide, halve, _Bracket(zero, high, zero + _FIRST_DROP)).low
    return jnp.where(low > 0, low, 1)
