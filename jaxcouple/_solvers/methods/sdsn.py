"""Alternating projections onto the marginals and onto the non-negative matrices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcouple._loops import while_loop
from jaxcouple._problem.base import Sides, distance
from jaxcouple._results import Status
from jaxcouple._solvers.wrappers.stall import Stall

# Under this many roundings, an error that has not fallen for so many steps is at its floor.
_NOISE, _PATIENCE = 1e5, 200


class Alternation(NamedTuple):
    """The iterate, with its sums and the shifts that have been added to it."""

    plan: Float[Array, "m n"]
    row_sums: Float[Array, " m"]
    col_sums: Float[Array, " n"]
    row_shift: Float[Array, " m"]
    col_shift: Float[Array, " n"]
    error: Float[Array, ""]
    stall: Stall
    steps: Int[Array, ""]

    def status(self) -> Array:
        """Why the loop ended, if not by meeting its tolerance."""
        return jnp.where(self.stall.idle >= _PATIENCE, Status.STALLED, Status.MAX_ITER)


def alternate(matrix: Array, p: Array, q: Array, tol: Array, max_iter: Array) -> Alternation:
    """Project until the marginals' absolute error is under `tol`. −inf marks an entry kept at 0."""
    allowed = jnp.isfinite(matrix)
    m, n = (jnp.maximum((w > 0).sum(dtype=w.dtype), 1) for w in (p, q))
    noise = _NOISE * jnp.finfo(matrix.dtype).eps * p.sum()

    def step(state: Alternation) -> Alternation:
        rows, cols = p - state.row_sums, q - state.col_sums
        row_shift = jnp.where(p > 0, rows / n - rows.sum() / (m * n), 0)
        col_shift = cols / m
        plan = jnp.where(allowed, jax.nn.relu(state.plan + (row_shift[:, None] + col_shift)), 0)
        row_sums, col_sums = plan.sum(1), plan.sum(0)
        error = distance(Sides(row_sums, col_sums), Sides(p, q))
        return Alternation(
            plan=plan,
            row_sums=row_sums,
            col_sums=col_sums,
            row_shift=state.row_shift + row_shift,
            col_shift=state.col_shift + col_shift,
            error=error,
            stall=state.stall.after(error, noise),
            steps=state.steps + 1,
        )

    def unfinished(state: Alternation) -> Array:
        return (state.error > tol) & (state.steps < max_iter) & (state.stall.idle < _PATIENCE)

    plan = jnp.where(allowed, matrix, 0)
    unknown, zero = jnp.asarray(jnp.inf, matrix.dtype), jnp.int32(0)
    shifts = jnp.zeros_like(p), jnp.zeros_like(q)
    start = Alternation(plan, plan.sum(1), plan.sum(0), *shifts, unknown, Stall.at(unknown), zero)
    return while_loop(unfinished, step, start)
