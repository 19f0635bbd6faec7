"""The one linear system, behind every Newton step and every derivative.

    [ diag(rows)   W          ] [x]   [a]
    [ Wᵀ           diag(cols) ] [y] = [b]

Eliminating x leaves the Schur complement diag(cols) − Wᵀ diag(rows)⁻¹ W.

The slack lines of an inequality are held at 0, and their equations go. If their cap moves, they
share one unknown instead, and the sum of their equations.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcouple._costs.base import Operator
from jaxcouple._numerics import inverse
from jaxcouple._problem.base import NO_SLACK, Change, Jacobian, Sides, Slacks
from jaxcouple._problem.marginals import Slack

Linear: TypeAlias = Callable[[Array], Array]


class System(NamedTuple):
    """W and the diagonal, which must exceed W's sums for the system to be definite."""

    weights: Jacobian
    rows: Float[Array, " m"]
    cols: Float[Array, " n"]
    slacks: Slacks = NO_SLACK

    @classmethod
    def of(cls, weights: Jacobian, extra: Sides, ridge: float, slacks: Slacks = NO_SLACK) -> Self:
        """The diagonal is W's sums, raised by the share `ridge` and by `extra`."""
        rows, cols = weights.sums
        if slacks.col is not None and slacks.col.share is not None:  # they may all be empty
            extra = extra._replace(col=extra.col + ridge * cols.sum() * slacks.col.share)
        return cls(weights, (1 + ridge) * rows + extra.row, (1 + ridge) * cols + extra.col, slacks)

    def _over_rows(self) -> Float[Array, " m"]:
        if self.slacks.row is None:
            return inverse(self.rows)
        return jnp.where(self.slacks.row.lines, 0, inverse(self.rows))

    def restricted(self, preconditioner: Callable[["System"], Linear]) -> Linear:
        """A preconditioner whose results, and so CG's, are steps that the slack lines allow."""
        row, col = self.slacks

        def held(diagonal: Array, slack: Slack | None) -> Array:
            return diagonal if slack is None else jnp.where(slack.lines, 2 * diagonal, diagonal)

        plain = preconditioner(self._replace(rows=held(self.rows, row), cols=held(self.cols, col)))
        if col is None:
            return plain
        gain = 0 if col.share is None else inverse(self.cols.sum(where=col.lines))
        return lambda residual: jnp.where(
            col.lines,
            gain * residual.sum(where=col.lines),
            plain(jnp.where(col.lines, 0, residual)),
        )

    def dot(self, y: Array) -> Array:
        """W y."""
        return self.weights.left * self.weights.matrix.dot(self.weights.right * y)

    def tdot(self, x: Array) -> Array:
        """Wᵀ x."""
        return self.weights.right * self.weights.matrix.tdot(self.weights.left * x)

    def apply(self, vector: Change) -> Change:
        """The product with the whole system."""
        x, y = vector
        assert x is not None
        return Change(self.rows * x + self.dot(y), self.tdot(x) + self.cols * y)

    def schur(self) -> Callable[[Array], Array]:
        """The product with the Schur complement, in one pass over the matrix."""
        (matrix, left, right, _), over_rows = self.weights, self._over_rows()

        def product(y: Array) -> Array:
            def visit(rows: Operator, left: Array, over_rows: Array) -> tuple[None, Array]:
                return None, rows.tdot(left * (over_rows * (left * rows.dot(right * y))))

            return self.cols * y - right * matrix.by_rows(visit, left, over_rows)[1]

        return product

    def schur_diagonal(self) -> Float[Array, " n"]:
        matrix, left, right, sums = self.weights
        squares = matrix.col_squares(left * jnp.sqrt(self._over_rows()))
        # What was added to the diagonal is a lower bound that rounding must not break.
        return jnp.maximum(self.cols - right * (right * squares), self.cols - sums.col)

    def eliminated(self, rhs: Change, solve: Callable[[Array], Array]) -> Change:
        """The solution, given how to solve with the Schur complement."""
        (a, b), over_rows = rhs, self._over_rows()
        if a is None:
            return Change(None, solve(b))
        y = solve(b - self.tdot(over_rows * a))
        return Change(over_rows * (a - self.dot(y)), y)


class Accuracy(NamedTuple):
    """How well to solve."""

    rtol: ArrayLike  # the relative residual
    max_steps: ArrayLike  # 0 where no solution is wanted, so that a batch does not wait for one
    precise: ArrayLike  # whether W needs more than float32
    droppable: tuple[Array, ...]  # shares of their lines under which entries may go, best first

    def only_if(self, wanted: ArrayLike) -> "Accuracy":
        return self._replace(max_steps=jnp.where(wanted, self.max_steps, 0))


class LinearSolver(Protocol):
    """It holds no arrays, and is static."""

    def solve(self, build: Callable[[bool], System], rhs: Change, accuracy: Accuracy) -> Change:
        """`build(precise)` makes the system, with W in float32 unless `precise`."""
