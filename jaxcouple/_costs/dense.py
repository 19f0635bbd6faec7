"""A cost, and the operators made from it, stored entry by entry."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.base import Visit
from jaxcouple._costs.marks import Marks
from jaxcouple._numerics import finite, inverse

# A float32 product adds its terms one by one, and past this many its drift nears the default
# tolerance. Longer sums use a reduction, which adds in a tree and takes about twice as long.
_LONGEST_PLAIN_SUM = 128
# On CPU, a float64 `exp` on its own runs in a library kernel, three times faster than when it is
# fused with the slack. From this many entries on, that is worth a second pass.
_LEAST_APART = 2**17


def matmul(a: Array, b: Array) -> Array:
    """a @ b in full precision, which is not the default on accelerators."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class Matrix(NamedTuple):
    """An `Operator`. Solvers use its methods, never its entries."""

    entries: Float[Array, "m n"]

    def dot(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """M x, computed in the dtype of M."""
        return matmul(self.entries, x.astype(self.entries.dtype)).astype(x.dtype)

    def tdot(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        """Mᵀ y, computed in the dtype of M."""
        return matmul(y.astype(self.entries.dtype), self.entries).astype(y.dtype)

    def row_sums(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """M x, with an error that does not grow with n."""
        terms = x.size // 8  # along a row, the product keeps eight running sums
        return (self.entries * x).sum(1) if self._drifts(terms) else self.dot(x)

    def col_sums(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        """Mᵀ y, with an error that does not grow with m."""
        return (self.entries * y[:, None]).sum(0) if self._drifts(y.size) else self.tdot(y)

    def by_rows(self, visit: Visit, *vectors: Any) -> tuple[Any, Any]:
        return visit(self, *vectors)

    def _drifts(self, terms: int) -> bool:
        return self.entries.dtype == jnp.float32 and terms > _LONGEST_PLAIN_SUM

    def sums(self) -> tuple[Float[Array, " m"], Float[Array, " n"]]:
        """M 1 and Mᵀ 1."""
        return self.entries.sum(1), self.entries.sum(0)

    def squared_norm(self) -> Float[Array, ""]:
        return jnp.square(self.entries).sum(0).sum()

    def col_squares(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        """The squared column norms of diag(y) M."""
        factor = y.astype(self.entries.dtype)[:, None]
        return Matrix(factor * self.entries * self.entries).tdot(y)

    def above(self, y: Array, x: Array, rows: Array, cols: Array) -> Marks:
        """Where diag(y) M diag(x) exceeds its row's bound or its column's."""

        def test(block: Callable[[Array], Array]) -> Array:
            scaled = Matrix(block(self.entries)).scaled(block(y), x)
            return scaled.entries > jnp.minimum(block(rows)[:, None], cols)

        return Marks.of(len(y), len(x), test)

    def peaks(self, axis: int) -> Array:
        """The maxima along an axis."""
        return self.entries.max(axis)

    def scaled(self, y: Float[Array, " m"], x: Float[Array, " n"]) -> "Matrix":
        """diag(y) M diag(x)."""
        return Matrix(y[:, None] * self.entries * x)

    def shifted(self, y: Float[Array, " m"] | None, x: Float[Array, " n"] | None) -> "Matrix":
        """M + y ⊕ x, where None stands for 0."""
        return Matrix(self.entries + ((0 if y is None else y[:, None]) + (0 if x is None else x)))

    def plus(self, other: "Matrix") -> "Matrix":
        return Matrix(self.entries + other.entries)

    def map(self, function: Callable[[Array], Array]) -> "Matrix":
        """`function` of every entry."""
        return Matrix(function(self.entries))

    def astype(self, dtype: DTypeLike) -> "Matrix":
        return Matrix(self.entries.astype(dtype))

    def todense(self) -> Self:
        return self


def _moments(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The weight, mean and standard deviation of the finite values along the last axis."""
    allowed = jnp.isfinite(values) & (weights > 0)
    least = finite(jnp.where(allowed, values, jnp.inf).min(-1, keepdims=True))
    # Moving the values into [0, 1] makes a constant give exactly 0, and no square overflow.
    excess, weights = jnp.where(allowed, values - least, 0), jnp.where(allowed, weights, 0)
    unit, total = excess.max(-1, keepdims=True), weights.sum(-1, keepdims=True)
    excess, share = excess * inverse(unit), weights * inverse(total)
    mean = (share * excess).sum(-1, keepdims=True)
    deviation = jnp.sqrt((share * jnp.square(excess - mean)).sum(-1))
    return total[..., 0], (least + unit * mean)[..., 0], unit[..., 0] * deviation


def pooled_deviation(p: Array, totals: Array, means: Array, deviations: Array) -> Float[Array, ""]:
    """The standard deviation of all entries, from `Dense.row_moments` and the rows' weights."""
    _, (_, within), (between, uneven) = _moments(jnp.stack([means, deviations]), p * totals)
    return jnp.hypot(between, jnp.hypot(within, uneven))


class Dense(NamedTuple):
    """A `Cost` matrix that holds +inf at forbidden and masked pairs, and −inf at invalid ones."""

    entries: Float[Array, "m n"]

    @classmethod
    def masked(cls, cost: Array, rows: Bool[Array, " m"], cols: Bool[Array, " n"]) -> Self:
        cost = jnp.where(jnp.isnan(cost), -jnp.inf, cost)
        return cls(jnp.where(rows[:, None] & cols, cost, jnp.inf))

    @property
    def T(self) -> "Dense":
        return Dense(self.entries.T)

    def _slack(self, anchor: Anchor) -> Array:
        """f ⊕ g − C."""
        return anchor.slack(self.entries, lambda f: f[:, None], lambda g: g)

    def reduced(self, f: Float[Array, " m"], g: Float[Array, " n"]) -> "Dense":
        """C less its row minima f and its column minima, of which g is the rounded value."""
        entries = -self._slack(Anchor.of(f, g))
        return Dense(entries - finite(entries.min(0)))

    def row_min(self, g: Float[Array, " n"] | None = None) -> Float[Array, " m"]:
        """The row minima of C, or of C − 0 ⊕ g."""
        return (self.entries if g is None else self.entries - g).min(1)

    def col_min(self, f: Float[Array, " m"]) -> Float[Array, " n"]:
        """The column minima of C − f ⊕ 0."""
        return (self.entries - f[:, None]).min(0)

    def top_slack(self, anchor: Anchor) -> Float[Array, " m"]:
        """The row maxima of f ⊕ g − C; −inf where nothing is allowed."""
        slack = lax.stop_gradient(self._slack(anchor))
        if jax.device_count() > 1:  # only a plain maximum can cross devices
            return slack.max(1)
        # On CPU this fuses with the slack, and takes half as long.
        least = jnp.asarray(-jnp.inf, slack.dtype)
        return lax.reduce(slack, least, lambda a, b: jnp.where(a > b, a, b), (1,))

    def near(self, f: Array, g: Array, rows: Array, cols: Array) -> Marks:
        """Where C − f ⊕ g is under its row's bound or its column's."""

        def test(block: Callable[[Array], Array]) -> Array:
            bound = jnp.maximum(block(rows)[:, None], cols)
            return block(self.entries) - g < block(f)[:, None] + bound

        return Marks.of(len(f), len(g), test)

    def spread(self, f: Array, g: Array) -> Float[Array, ""]:
        """The largest allowed entry of C − f ⊕ g, or 0."""
        return jnp.where(self.entries < jnp.inf, (self.entries - f[:, None]) - g, 0).max()

    def count_positive(self, bound: ArrayLike) -> Float[Array, ""]:
        """How many entries lie strictly between 0 and `bound`."""
        between = (self.entries > 0) & (self.entries < bound)
        return between.sum(0, dtype=jnp.int32).sum(dtype=self.entries.dtype)

    def affordable(self, dear: Array, y: Float[Array, " m"], x: Float[Array, " n"]) -> Matrix:
        """y xᵀ where the cost is under `dear`, and 0 elsewhere."""
        return Matrix(jnp.where(self.entries < dear, y[:, None] * x, 0))

    def tempered(self, anchor: Anchor, beta: Array, link: Callable[[Array], Array]) -> Matrix:
        """link(β(f ⊕ g − C)), with finite derivatives at forbidden pairs."""
        slack = self._slack(anchor)
        allowed = jnp.isfinite(slack)
        slack = jnp.where(allowed, beta * jnp.where(allowed, slack, 0), -jnp.inf)
        if link is jnp.exp and slack.dtype == jnp.float64 and slack.size >= _LEAST_APART:
            return Matrix(lax.cond(beta > 0, link, link, slack))  # nothing fuses across a `cond`
        return Matrix(link(slack))

    def inner(self, plan: Matrix, anchor: Anchor | None = None) -> Float[Array, ""]:
        """⟨plan, C⟩, or ⟨plan, C − f ⊕ g⟩."""
        entries = self.entries if anchor is None else -self._slack(anchor)
        used = plan.entries > 0
        # With the outer `where`, one matrix is stored for the sum, and not two.
        return jnp.where(used, plan.entries * jnp.where(used, entries, 0), 0).sum()

    def measure(self, plan: Matrix) -> tuple[Array, Array, Array]:
        return *plan.sums(), self.inner(plan)

    def row_moments(self, q: Float[Array, " n"]) -> tuple[Array, Array, Array]:
        """Each row's allowed weight, and the mean and standard deviation of its allowed costs."""
        return _moments(self.entries, q)

    def deviation(self, p: Array, q: Array) -> Float[Array, ""]:
        return pooled_deviation(p, *self.row_moments(q))
