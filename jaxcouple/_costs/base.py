"""All that the solvers know of a cost, and of the linear operators that are made from it."""

from collections.abc import Callable
from typing import Any, Protocol, Self

from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxcouple._costs.anchor import Anchor

# From some rows of an operator, and their part of each vector, to results by row and by column.
Visit = Callable[..., tuple[Any, Any]]


class Operator(Protocol):
    """A matrix M that is known by its products."""

    def dot(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """M x."""

    def tdot(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        """Mᵀ y."""

    def row_sums(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """M x, with an error that does not grow with n."""

    def col_sums(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        """Mᵀ y, with an error that does not grow with m."""

    def col_squares(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        """The squared column norms of diag(y) M."""

    def by_rows(self, visit: Visit, *vectors: Any) -> tuple[Any, Any]:
        """`visit` on any split into blocks of rows: rows' results are joined, columns' added.

        An operator that is not stored then makes its entries once for several products.
        """

    def scaled(self, y: Float[Array, " m"], x: Float[Array, " n"]) -> Self:
        """diag(y) M diag(x)."""

    def astype(self, dtype: DTypeLike) -> Self:
        """The same, with any stored entries in this dtype."""

    def todense(self) -> Any:
        """The `Matrix` of all the entries."""


class Cost(Protocol):
    """A cost C that is +inf at forbidden and masked pairs."""

    @property
    def T(self) -> Self:
        """The transpose."""

    def row_min(self, g: Float[Array, " n"] | None = None) -> Float[Array, " m"]:
        """The row minima of C, or of C − 0 ⊕ g. An invalid cost has a −inf among them."""

    def col_min(self, f: Float[Array, " m"]) -> Float[Array, " n"]:
        """The column minima of C − f ⊕ 0."""

    def top_slack(self, anchor: Anchor) -> Float[Array, " m"]:
        """The row maxima of f ⊕ g − C; −inf where nothing is allowed."""

    def spread(self, f: Array, g: Array) -> Float[Array, ""]:
        """A close bound on the allowed entries of C − f ⊕ g, for the minima f and g."""

    def deviation(self, p: Array, q: Array) -> Float[Array, ""]:
        """The standard deviation of the allowed costs under pqᵀ."""

    def tempered(self, anchor: Anchor, beta: Array, link: Callable[[Array], Array]) -> Any:
        """The operator link(β(f ⊕ g − C)), with finite derivatives at forbidden pairs."""

    def inner(self, plan: Any, anchor: Anchor | None = None) -> Float[Array, ""]:
        """⟨plan, C⟩, or ⟨plan, C − f ⊕ g⟩, for an operator that was made from this cost."""

    def measure(self, plan: Any) -> tuple[Float[Array, " m"], Float[Array, " n"], Float[Array, ""]]:
        """That operator's row sums, its column sums and ⟨plan, C⟩."""
