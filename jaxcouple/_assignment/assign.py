"""`assign`: pose masks, shapes and signs as one problem for the augmenting paths."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxcouple._assignment.paths import Partial, complete, greedy
from jaxcouple._assignment.warm import entropic_potential
from jaxcouple._costs.stored.dense import Dense
from jaxcouple._inputs import Values, as_matrix, as_optional
from jaxcouple._loops import when
from jaxcouple._numerics import finite
from jaxcouple._results import Assignment, Status
from jaxcouple._sharding import compiled

# The entropic start pays from this size on, and when the greedy one leaves this share of rows free.
_WARM_SIZE, _WARM_SHARE = 128, 0.05


def assign(
    cost: Values,
    *,
    maximize: bool = False,
    row_mask: Values | None = None,
    col_mask: Values | None = None,
) -> Assignment:
    """Match every row or every column, whichever are fewer, one to one at the least total cost.

    The result is exact, up to the rounding of sums of costs. The gradient of `objective` is the
    matching, as a 0/1 matrix; the potentials have none.

    Args:
        cost: An m×n matrix. +inf forbids a pair (−inf when maximising).
        maximize: Whether to maximise instead. It is static.
        row_mask: True where a row is real. The entries of the other rows are never used.
        col_mask: True where a column is real.

    Example:
        >>> import jaxcouple as jc
        >>> result = jc.assign([[4, 1, 3], [2, 0, 5], [3, 2, 2]])
        >>> result.match.tolist(), float(result.objective)
        ([1, 0, 2], 5.0)
    """
    if isinstance(maximize, jax.core.Tracer):
        raise ValueError("maximize is traced; it needs a Python bool, so mark it static in jit.")
    cost = as_matrix("cost", cost)
    rows = as_optional("row_mask", row_mask, cost.shape[:1], bool)
    cols = as_optional("col_mask", col_mask, cost.shape[1:], bool)
    return solve(cost, rows, cols, maximize=bool(maximize), warm=True)


def _solve_wide(cost: Array, rows: Array, cols: Array, warm: bool) -> tuple[Partial, Array]:
    """Solve with m ≤ n. Returns a matching that leaves surplus rows free, and the status."""
    m, n = cost.shape
    # Masks can leave more rows than columns. Masked columns then take the surplus, at no cost.
    surplus = rows.sum() - cols.sum()
    spare, square = ~cols & (jnp.cumsum(~cols) <= surplus), surplus >= 0
    dense = Dense(jnp.where(spare, 0, cost), (rows, cols | spare))
    row_min = dense.row_min()
    valid, f = (row_min > -jnp.inf).all(), finite(row_min)
    g = jnp.where(square, finite(dense.col_min(f)), 0)
    reduced, active = (dense.entries - f[:, None]) - g, rows & valid

    start = greedy(reduced, jnp.zeros_like(g))
    if warm and m == n >= _WARM_SIZE:
        pays = square & (start.free(active).sum() > _WARM_SHARE * n)
        start = when(
            pays, lambda _: greedy(reduced, entropic_potential(reduced, rows, cols | spare)), start
        )
    end = complete(reduced, active, start)

    f, g = f + end.f, g + end.g
    # Spare columns share one potential, which must be 0. With none to spare, g gets mean 0.
    level = jnp.where(surplus > 0, spare, cols & square)
    gauge = jnp.where(level, g, 0).sum() / jnp.maximum(level.sum(dtype=g.dtype), 1)
    col_of = jnp.where((end.col_of >= 0) & cols[end.col_of], end.col_of, -1)
    row_of = jnp.where(cols, end.row_of, -1)
    f, g = jnp.where(col_of >= 0, f + gauge, 0), jnp.where(row_of >= 0, g - gauge, 0)
    status = jnp.where(end.feasible, Status.CONVERGED, Status.INFEASIBLE)
    return Partial(col_of, row_of, f, g, end.feasible), jnp.where(valid, status, Status.INVALID)


@partial(compiled, static_argnames=("maximize", "warm"))
def solve(
    cost: Array, rows: Array | None, cols: Array | None, maximize: bool, warm: bool
) -> Assignment:
    """`assign` on checked input. Without `warm`, the entropic start is not even compiled."""
    (m, n), sign = cost.shape, -1 if maximize else 1
    rows = jnp.ones(m, bool) if rows is None else rows
    cols = jnp.ones(n, bool) if cols is None else cols
    signed = lax.stop_gradient(sign * cost)
    if m <= n:
        (match, _, f, g, _), status = _solve_wide(signed, rows, cols, warm)
    else:
        (_, match, g, f, _), status = _solve_wide(signed.T, cols, rows, warm)
    solved = status == Status.CONVERGED
    match = jnp.where(solved, match, -1)
    objective = jnp.where(match >= 0, cost[jnp.arange(m), match], 0).sum()
    objective, f, g = (jnp.where(solved, x, jnp.nan) for x in (objective, sign * f, sign * g))
    return Assignment(match, objective, f, g, status.astype(jnp.int32))
