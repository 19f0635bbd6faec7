"""The one linear system, behind every Newton step and every derivative.

    [ diag(rows)   W          ] [x]   [a]
    [ Wᵀ           diag(cols) ] [y] = [b]

Eliminating x leaves the Schur complement diag(cols) − Wᵀ diag(rows)⁻¹ W, which is solved by
conjugate gradients, preconditioned by its own diagonal. That is the same as preconditioning the
whole system by its no-fill incomplete Cholesky factor, rows first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxcouple._geometry.base import Change, Weights


def _inverse(diagonal: Array) -> Array:
    """1 / diagonal, and 0 at a masked entry, which leaves its unknown at 0."""
    real = diagonal > jnp.finfo(diagonal.dtype).tiny
    return jnp.where(real, 1 / jnp.where(real, diagonal, 1), 0)


class System(NamedTuple):
    """W and the diagonal, which must exceed W's sums for the system to be definite."""

    weights: Weights
    rows: Float[Array, " m"]
    cols: Float[Array, " n"]

    def _dot(self, y: Array) -> Array:
        return self.weights.left * self.weights.matrix.dot(self.weights.right * y)

    def _tdot(self, x: Array) -> Array:
        return self.weights.right * self.weights.matrix.tdot(self.weights.left * x)

    def apply(self, vector: Change) -> Change:
        """The product with the whole system."""
        x, y = vector
        assert x is not None
        return Change(self.rows * x + self._dot(y), self._tdot(x) + self.cols * y)

    def schur_diagonal(self) -> Float[Array, " n"]:
        """The diagonal of the Schur complement: the squared pivots of the no-fill factor."""
        matrix, left, right, _, col_sums = self.weights
        squares = matrix.col_squares(left * jnp.sqrt(_inverse(self.rows)))
        # What was added to the diagonal is a lower bound that rounding must not break.
        return jnp.maximum(self.cols - right * (right * squares), self.cols - col_sums)

    def solve(self, rhs: Change, rtol: ArrayLike, max_steps: ArrayLike) -> Change:
        """The solution, to a relative residual of `rtol`.

        `jax.scipy.sparse.linalg.cg` would spend two products on its zero start, and divide by a
        curvature that rounding has made 0 or negative.
        """
        a, b = rhs
        over_rows, precondition = _inverse(self.rows), _inverse(self.schur_diagonal())
        residual = b if a is None else b - self._tdot(over_rows * a)
        energy = (precondition * residual * residual).sum()
        target = jnp.square(rtol) * energy

        def unfinished(state: _CG) -> Array:
            return (state.energy > target) & (state.steps < max_steps)

        def step(state: _CG) -> _CG:
            direction = state.direction
            image = self.cols * direction - self._tdot(over_rows * self._dot(direction))
            curvature = (direction * image).sum()
            length = jnp.where(curvature > 0, state.energy / curvature, 0)
            residual = state.residual - length * image
            energy = (precondition * residual * residual).sum()
            return _CG(
                solution=state.solution + length * direction,
                residual=residual,
                direction=precondition * residual + (energy / state.energy) * direction,
                energy=jnp.where(curvature > 0, energy, 0),
                steps=state.steps + 1,
            )

        start = _CG(jnp.zeros_like(b), residual, precondition * residual, energy, jnp.int32(0))
        end = lax.while_loop(unfinished, step, start)
        y = end.solution
        return Change(None if a is None else over_rows * (a - self._dot(y)), y)


class _CG(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array  # ⟨residual, preconditioned residual⟩
    steps: Array
