"""Arithmetic whose values and derivatives stay finite."""

import operator
from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jaxcouple._common.loops import by_platform
from jaxcouple._common.sharding import standard_promotion

# Along an axis of up to this length, vector instructions have too little to work on.
TINY = 8
# `log_precision` tries `_PROBES` values. An accurate exp(log(x)) is within `_ACCURATE_ERROR`
# machine epsilons of x.
_PROBES, _ACCURATE_ERROR = 16, 4


# By default, a TPU's exp and log can be off by thousands of units in the last place, which is more
# than the default tolerance. So the solvers use these in place of jax.numpy's.
_ACCURACY = lax.AccuracyMode.HIGHEST


def exp(x: ArrayLike) -> Array:
    return lax.exp(x, accuracy=_ACCURACY)


def expm1(x: ArrayLike) -> Array:
    return lax.expm1(x, accuracy=_ACCURACY)


def log(x: ArrayLike) -> Array:
    return lax.log(x, accuracy=_ACCURACY)


def log_precision(like: Array) -> Array:
    """The relative error that log and exp leave on this device, in the dtype of a finite scalar.

    Where they are accurate, this is machine epsilon. It is measured on values that depend on the
    scalar, so that the compiler cannot work it out on the host.
    """
    x = jnp.linspace(0.5, 3, _PROBES, dtype=like.dtype) + 0 * like
    error = jnp.abs(exp(log(x)) / x - 1).max()
    return jnp.fmax(error / _ACCURATE_ERROR, jnp.finfo(like.dtype).eps)


def total(terms: Array, axis: int = 0) -> Array:
    """The sum along an axis. A tiny one is added slice by slice, which fuses with its inputs."""
    if terms.shape[axis] > TINY:
        return terms.sum(axis)
    parts = (lax.index_in_dim(terms, i, axis, False) for i in range(terms.shape[axis]))
    return reduce(operator.add, parts)


def at(array: Array, index: Array | tuple[Array, ...]) -> Array:
    """array[index], without the checks of a negative or too large index."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def finite(vector: Array) -> Array:
    """The vector, with 0 in place of whatever is not finite."""
    return jnp.where(jnp.isfinite(vector), vector, 0)


def positive(number: ArrayLike) -> Array:
    """Whether it is positive and finite."""
    return jnp.greater(number, 0) & jnp.isfinite(number)


def inverse(diagonal: Array) -> Array:
    """1 / diagonal, and 0 at a masked entry, which leaves its unknown at 0."""
    real = diagonal > jnp.finfo(diagonal.dtype).tiny
    return jnp.where(real, 1 / jnp.where(real, diagonal, 1), 0)


def quotient(a: Array, b: Array) -> Array:
    """a / b, and 0 where b is 0."""
    real = abs(b) > jnp.finfo(b.dtype).tiny
    return jnp.where(real, a / jnp.where(real, b, 1), 0)


def halves(values: Array) -> tuple[Array, Array]:
    """Split into high + low, where high has so few bits that a product of two highs is exact."""
    info = jnp.finfo(values.dtype)
    high = lax.reduce_precision(lax.stop_gradient(values), info.nexp, (info.nmant - 1) // 2)
    return high, values - high


def matmul(a: Array, b: Array, dtype: DTypeLike | None = None) -> Array:
    """a @ b in full precision, which accelerators do not use by default, summed in `dtype`."""

    def product(precision: lax.Precision) -> Callable[[Array, Array], Array]:
        return partial(jnp.matmul, precision=precision, preferred_element_type=dtype)

    # A CPU has only full precision. Asking for it all the same makes the product of a matrix and a
    # vector several times slower in JAX 0.12.2.
    return by_platform(product(lax.Precision.DEFAULT), product(lax.Precision.HIGHEST), a, b)


def nan_where(failed: Array, values: Array) -> Array:
    """NaN where `failed`, with derivative 0. No NaN is made otherwise, for `jax.debug_nans`."""
    return jnp.where(failed, 0 / jnp.logical_not(failed).astype(values.dtype), values)


@jax.custom_jvp
def divide(a: ArrayLike, b: Array) -> Array:
    """a / b, without the b² that makes the plain quotient's derivative overflow."""
    return jnp.divide(a, b)


@divide.defjvp
@standard_promotion()
def _divide_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (_, b), (a_dot, b_dot), value = primals, tangents, divide(*primals)
    return value, a_dot / b - value * (b_dot / b)


def reciprocal(value: Array) -> Array:
    """1 / value, with no NaN in the derivative where the value is not a valid strength."""
    valid = (value > 0) & (value < jnp.inf)
    return jnp.where(valid, divide(1.0, jnp.where(valid, value, 1)), lax.stop_gradient(1 / value))
