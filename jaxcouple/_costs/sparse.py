"""The few entries of a matrix that matter, as a list of fixed length.

One list serves the whole matrix, so a row that splits its mass widely takes the room that the
others leave.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, UInt32

from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.base import Visit
from jaxcouple._costs.dense import Dense, Matrix
from jaxcouple._costs.marks import Marks


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """An `Operator`. Unused places hold 0."""

    entries: Float[Array, " size"]
    rows: UInt32[Array, " size"]  # unsigned, so that indexing does not check for a sign
    cols: UInt32[Array, " size"]
    shape: tuple[int, int] = field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: Matrix | Dense, marks: Marks, size: int, unused: float = 0) -> Self:
        """The first `size` marked entries."""
        m, n = matrix.entries.shape
        rows, cols, used = marks.listed(m, size)
        return cls(jnp.where(used, matrix.entries[rows, cols], unused), rows, cols, (m, n))

    def holding(self, entries: Float[Array, " size"]) -> "Sparse":
        """Other entries in the same places."""
        return replace(self, entries=entries)

    def dot(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """M x."""
        return jnp.zeros(self.shape[0], x.dtype).at[self.rows].add(self.entries * x[self.cols])

    def tdot(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        """Mᵀ y."""
        return jnp.zeros(self.shape[1], y.dtype).at[self.cols].add(self.entries * y[self.rows])

    row_sums, col_sums = dot, tdot

    def by_rows(self, visit: Visit, *vectors: Any) -> tuple[Any, Any]:
        return visit(self, *vectors)

    def col_squares(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        """The squared column norms of diag(y) M."""
        return self.holding(y[self.rows] * self.entries * self.entries).tdot(y)

    def scaled(self, y: Float[Array, " m"], x: Float[Array, " n"]) -> "Sparse":
        """diag(y) M diag(x)."""
        return self.holding(y[self.rows] * self.entries * x[self.cols])

    def astype(self, dtype: DTypeLike) -> "Sparse":
        return self.holding(self.entries.astype(dtype))

    def todense(self) -> Matrix:
        # Constant zeros would be made at the program's start, and take memory all along.
        zeros = jnp.full(self.shape, 0 * self.entries[0])
        return Matrix(zeros.at[self.rows, self.cols].add(self.entries))


class Shortlist(NamedTuple):
    """A cost on which all but the listed pairs are forbidden. Unused places hold +inf."""

    costs: Sparse

    def row_min(self, g: Float[Array, " n"]) -> Float[Array, " m"]:
        """The row minima of C − 0 ⊕ g."""
        costs = self.costs
        least = jnp.full(costs.shape[0], jnp.inf, g.dtype)
        return least.at[costs.rows].min(costs.entries - g[costs.cols])

    def tempered(self, anchor: Anchor, beta: Array, link: Callable[[Array], Array]) -> Sparse:
        """link(β(f ⊕ g − C)), for a link that takes −inf to 0."""
        costs = self.costs
        slack = anchor.slack(costs.entries, lambda f: f[costs.rows], lambda g: g[costs.cols])
        return costs.holding(link(beta * slack))

    def inner(self, plan: Sparse) -> Float[Array, ""]:
        """⟨plan, C⟩."""
        return (plan.entries * jnp.where(plan.entries > 0, self.costs.entries, 0)).sum()
