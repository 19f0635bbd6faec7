"""Defaults, masks and checks for the two weight vectors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcouple._numerics import divide
from jaxcouple._results import Status

# Totals that differ by less than this fraction are taken to differ by rounding.
_TOTALS_AGREE = 1e-3


class Marginals(NamedTuple):
    """Weights split into a total and two probability vectors, which are 0 where masked."""

    p: Float[Array, " m"]
    q: Float[Array, " n"]
    mass: Float[Array, ""]
    status: Int[Array, ""]  # CONVERGED stands for "nothing wrong"


def _normalise(weights: Array) -> tuple[Array, Array, Array]:
    """The probabilities, the total, and whether the weights were valid."""
    weights = jnp.where(weights > 0, weights, jnp.where(weights == 0, 0, jnp.nan))
    total = weights.sum()
    valid = jnp.isfinite(total)
    total = jnp.where(valid, total, 0)
    return divide(jnp.where(valid, weights, 0), jnp.where(total > 0, total, 1)), total, valid


def marginals(matrix: Any, p: Array | None, q: Array | None, default_mass: float) -> Marginals:
    """Complete and check the weights. A missing one is uniform, with the other's total."""
    m, n = matrix.shape
    uniform = (jnp.asarray(default_mass, matrix.dtype), jnp.asarray(True))
    rows, p_total, p_valid = (
        (jnp.full(m, 1 / m, matrix.dtype), *uniform) if p is None else _normalise(p)
    )
    cols, q_total, q_valid = (
        (jnp.full(n, 1 / n, matrix.dtype), *uniform) if q is None else _normalise(q)
    )
    mass = q_total if p is None else p_total
    other = mass if q is None else q_total
    balanced = jnp.abs(mass - other) <= _TOTALS_AGREE * jnp.maximum(mass, other)
    status = jnp.where(balanced, Status.CONVERGED, Status.INFEASIBLE)
    status = jnp.where(p_valid & q_valid, status, Status.INVALID).astype(jnp.int32)
    if p is None and q is not None:
        rows = jnp.where(mass > 0, rows, 0)
    if q is None and p is not None:
        cols = jnp.where(mass > 0, cols, 0)
    return Marginals(rows, cols, mass, status)


def log_size(p: Array, q: Array) -> Float[Array, ""]:
    """The log n of β = γ log n."""
    return jnp.log(jnp.maximum(jnp.maximum((p > 0).sum(), (q > 0).sum()), 2).astype(p.dtype))


def marginal_error(row_sums: Array, col_sums: Array, p: Array, q: Array) -> Float[Array, ""]:
    """‖row_sums − p‖₁ + ‖col_sums − q‖₁."""
    return jnp.abs(row_sums - p).sum() + jnp.abs(col_sums - q).sum()
