"""The one linear system, behind every Newton step and every derivative.

    [ diag(rows)   W          ] [x]   [a]
    [ Wᵀ           diag(cols) ] [y] = [b]

Eliminating x leaves the Schur complement diag(cols) − Wᵀ diag(rows)⁻¹ W, which is solved by
conjugate gradients, preconditioned by its own diagonal. That is the same as preconditioning the
whole system by its no-fill incomplete Cholesky factor, rows first.

When W is nearly sparse, its small entries are dropped and the diagonal is kept, so the system stays
definite. Products are then cheap, and the preconditioner gains the levels of `clusters.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxcouple._costs.base import Operator
from jaxcouple._costs.dense import Matrix
from jaxcouple._costs.marks import Marks
from jaxcouple._costs.sparse import Sparse
from jaxcouple._geometry.base import Change, Weights
from jaxcouple._loops import when
from jaxcouple._numerics import inverse
from jaxcouple._solvers.clusters import Clusters

# Entries per row and column that the sparse system has room for: a vertex of the polytope needs 1.
_WIDTH = 4
# A large matrix gives it room for one in this many entries, which is still cheap beside a product.
_THINNING = 128
# With fewer rows or columns than this, dense conjugate gradients end within that many steps.
_SHORTEST = 128
# Below this many entries, the sparse system takes longer to compile than many solves would save.
_FEWEST = 2**21


def sparse_width(m: int, n: int, sharp: bool = False) -> int:
    """The default width of the sparse system, or 0. `sharp` says that the plan will be sparse."""
    if min(m, n) < _SHORTEST or (m * n < _FEWEST and not sharp):
        return 0
    return max(_WIDTH, m * n // (_THINNING * (m + n)))


class System(NamedTuple):
    """W and the diagonal, which must exceed W's sums for the system to be definite."""

    weights: Weights
    rows: Float[Array, " m"]
    cols: Float[Array, " n"]

    def _dot(self, y: Array) -> Array:
        return self.weights.left * self.weights.matrix.dot(self.weights.right * y)

    def _tdot(self, x: Array) -> Array:
        return self.weights.right * self.weights.matrix.tdot(self.weights.left * x)

    def _gram(self, over_rows: Array, y: Array) -> Array:
        """Wᵀ diag(over_rows) W y, in one pass over the matrix."""
        matrix, left, right, _, _ = self.weights

        def visit(rows: Operator, left: Array, over_rows: Array) -> tuple[None, Array]:
            return None, rows.tdot(left * (over_rows * (left * rows.dot(right * y))))

        return right * matrix.by_rows(visit, left, over_rows)[1]

    def apply(self, vector: Change) -> Change:
        """The product with the whole system."""
        x, y = vector
        assert x is not None
        return Change(self.rows * x + self._dot(y), self._tdot(x) + self.cols * y)

    def schur_diagonal(self) -> Float[Array, " n"]:
        """The diagonal of the Schur complement: the squared pivots of the no-fill factor."""
        matrix, left, right, _, col_sums = self.weights
        squares = matrix.col_squares(left * jnp.sqrt(inverse(self.rows)))
        # What was added to the diagonal is a lower bound that rounding must not break.
        return jnp.maximum(self.cols - right * (right * squares), self.cols - col_sums)

    def preconditioner(self) -> Callable[[Array], Array]:
        """An approximate inverse of the Schur complement."""
        matrix, left, right, row_sums, col_sums = self.weights
        gains = inverse(self.schur_diagonal())
        if not isinstance(matrix, Sparse):
            return lambda residual: gains * residual
        clusters = Clusters.of(
            matrix.scaled(left, right),
            jnp.maximum(self.rows - self._dot(jnp.ones_like(right)), self.rows - row_sums),
            jnp.maximum(self.cols - self._tdot(jnp.ones_like(left)), self.cols - col_sums),
        )
        return lambda residual: gains * residual + clusters.correction(residual)

    def solve(self, rhs: Change, rtol: ArrayLike, max_steps: ArrayLike) -> Change:
        """The solution, to a relative residual of `rtol`.

        `jax.scipy.sparse.linalg.cg` would spend two products on its zero start, and divide by a
        curvature that rounding has made 0 or negative.
        """
        a, b = rhs
        over_rows, precondition = inverse(self.rows), self.preconditioner()
        residual = b if a is None else b - self._tdot(over_rows * a)
        guess = precondition(residual)
        energy = (guess * residual).sum()
        target = jnp.square(rtol) * energy

        def unfinished(state: _CG) -> Array:
            return (state.energy > target) & (state.steps < max_steps)

        def step(state: _CG) -> _CG:
            direction = state.direction
            image = self.cols * direction - self._gram(over_rows, direction)
            curvature = (direction * image).sum()
            length = jnp.where(curvature > 0, state.energy / curvature, 0)
            residual = state.residual - length * image
            guess = precondition(residual)
            energy = (guess * residual).sum()
            return _CG(
                solution=state.solution + length * direction,
                residual=residual,
                direction=guess + (energy / state.energy) * direction,
                energy=jnp.where(curvature > 0, energy, 0),
                steps=state.steps + 1,
            )

        start = _CG(jnp.zeros_like(b), residual, guess, energy, jnp.int32(0))
        end = lax.while_loop(unfinished, step, start)
        y = end.solution
        return Change(None if a is None else over_rows * (a - self._dot(y)), y)

    def solve_sparse(
        self, rhs: Change, rtol: ArrayLike, max_steps: Array, width: int, shares: tuple[Array, ...]
    ) -> tuple[Change, Array]:
        """`solve` without the entries that are under a share of both their row and their column.

        It takes the first of `shares` that leaves at most `width` entries per row and column on
        average, and also says whether there was one. If not, the solution is 0.
        """
        matrix, left, right, row_sums, col_sums = self.weights
        assert isinstance(matrix, Matrix)
        size = min(width * (left.size + right.size), left.size * right.size)

        def untried(state: _Choice) -> Array:
            return ~state.fits & (state.tried < len(shares)) & (max_steps > 0)

        def choose(state: _Choice) -> _Choice:
            share = jnp.stack(shares)[state.tried]
            marks = matrix.above(left, right, share * row_sums, share * col_sums)
            return _Choice(marks, marks.total() <= size, state.tried + 1)

        start = _Choice(Marks.none(left.size, right.size), jnp.asarray(False), jnp.int32(0))
        marks, fits, _ = lax.while_loop(untried, choose, start)

        def solve(_: Change) -> Change:
            kept = Sparse.of(matrix, marks, size).scaled(left, right)
            weights = Weights(kept, jnp.ones_like(left), jnp.ones_like(right), row_sums, col_sums)
            return self._replace(weights=weights).solve(rhs, rtol, jnp.where(fits, max_steps, 0))

        return when(fits, solve, jax.tree.map(jnp.zeros_like, rhs)), fits


class _Choice(NamedTuple):
    marks: Marks
    fits: Array
    tried: Array


class _CG(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array  # ⟨residual, preconditioned residual⟩
    steps: Array
