"""Forming the Schur complement on the shorter side, and solving with it directly."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from jaxcouple._batching import batch_last
from jaxcouple._costs.stored.matrix import Matrix, matmul
from jaxcouple._costs.stored.stack import Stack
from jaxcouple._linear.system import Accuracy, System
from jaxcouple._loops import repeat
from jaxcouple._numerics import TINY, inverse
from jaxcouple._problem.base import Change, Jacobian, Sides

# Elimination takes n³ steps. That is a few products if n² is at most this many times m.
_SKINNY = 4
# Past this many unknowns, forming the complement takes longer than conjugate gradients do.
_MOST = 32


def suits_direct(m: int, n: int) -> bool:
    """Whether a dense system of this shape is solved faster directly."""
    short, long = sorted((m, n))
    return long <= TINY or (short <= _MOST and short**2 <= _SKINNY * long)


def eliminate(
    links: Float[Array, "n n batch"],
    diagonal: Float[Array, "n batch"],
    rhs: Float[Array, "n batch"],
) -> Float[Array, "n batch"]:
    """Solve (diag(diagonal) − links) y = rhs by Gauss and Jordan. Where both are 0, so is y.

    The diagonal dominates, so no rows are exchanged. LAPACK takes ten times as long at this size.
    """
    n, eps = len(rhs), jnp.finfo(rhs.dtype).eps
    table = jnp.concatenate([-links, rhs[:, None]], 1) * inverse(diagonal)[:, None]
    table += jnp.eye(n, n + 1, dtype=rhs.dtype)[..., None]

    def step(_: Array, table: Array) -> Array:
        """Eliminate the first unknown, and move its row to the end."""
        row = table[:1, 1:] / jnp.maximum(table[0, 0], eps)
        rows = jnp.concatenate([table[1:, 1:] - table[1:, :1] * row, row])
        return jnp.pad(rows, ((0, 0), (0, 1), (0, 0)))

    return repeat(n, step, table)[:, 0]


@batch_last
def _tiny(weights: Array, over_rows: Array, cols: Array, rhs: Change) -> Change:
    stack, (a, b) = Stack(weights), rhs
    if a is not None:
        b -= stack.col_sums(over_rows * a)
    y = eliminate(stack.gram(over_rows), cols, b)
    return Change(None if a is None else over_rows * (a - stack.row_sums(y)), y)


def _cholesky(links: Float[Array, "n n"], cols: Array, least: Array, rhs: Array) -> Array:
    excess, own = jnp.maximum(cols - links.sum(0), least), jnp.eye(len(cols), dtype=bool)
    diagonal = jnp.where(own, 0, links).sum(0) + excess
    scale = jnp.sqrt(inverse(diagonal))
    factor = cho_factor(jnp.where(own, 1, -(scale[:, None] * links) * scale), lower=True)
    return scale * cho_solve(factor, scale * rhs)


@dataclass(frozen=True)
class Direct:
    """The `LinearSolver` for a stored W with a short side. It is as accurate as the dtype."""

    def solve(self, build: Callable[[bool], System], rhs: Change, accuracy: Accuracy) -> Change:
        system = build(True)
        if len(system.rows) >= len(system.cols):
            return self._on_columns(system, rhs)
        rows = jnp.zeros_like(system.rows) if rhs.row is None else rhs.row
        matrix, left, right, sums = system.weights
        weights = Jacobian(Matrix(matrix.todense().T), right, left, Sides(sums.col, sums.row))
        y, x = self._on_columns(System(weights, system.cols, system.rows), Change(rhs.col, rows))
        assert y is not None
        return Change(None if rhs.row is None else x, y)

    def _on_columns(self, system: System, rhs: Change) -> Change:
        (matrix, left, right, sums), over_rows = system.weights, inverse(system.rows)
        weights = matrix.scaled(left, right).todense()
        least = system.cols - sums.col  # what was added to the diagonal, which rounding must keep
        if len(weights) <= TINY:
            return _tiny(weights, over_rows, system.cols, rhs)
        halves = jnp.sqrt(over_rows)[:, None] * weights
        return system.eliminated(
            rhs, partial(_cholesky, matmul(halves.T, halves), system.cols, least)
        )
