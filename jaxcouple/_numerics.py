"""Arithmetic whose values and derivatives stay finite."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike


def finite(vector: Array) -> Array:
    """The vector, with 0 in place of whatever is not finite."""
    return jnp.where(jnp.isfinite(vector), vector, 0)


def positive(number: ArrayLike) -> Array:
    """Whether a method's number is positive and finite."""
    return jnp.greater(number, 0) & jnp.isfinite(number)


def inverse(diagonal: Array) -> Array:
    """1 / diagonal, and 0 at a masked entry, which leaves its unknown at 0."""
    real = diagonal > jnp.finfo(diagonal.dtype).tiny
    return jnp.where(real, 1 / jnp.where(real, diagonal, 1), 0)


def divide(a: ArrayLike, b: Array) -> Array:
    """a / b, without the b² that makes the plain quotient's derivative overflow."""
    size = lax.stop_gradient(b)
    return jnp.divide(a, size) / (1 + (b - size) / size)


def reciprocal(value: Array) -> Array:
    """1 / value, with no NaN in the derivative where the value is not a valid strength."""
    valid = (value > 0) & (value < jnp.inf)
    return jnp.where(valid, divide(1, jnp.where(valid, value, 1)), lax.stop_gradient(1 / value))


@jax.custom_jvp
def differentiated_as(value: Array, twin: Array) -> Array:
    """`value`, with the derivatives of `twin`, which is only computed when they are."""
    return value


@differentiated_as.defjvp
def _differentiated_as_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return differentiated_as(*primals), tangents[1]
