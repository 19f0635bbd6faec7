"""A cost that is stored entry by entry."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.base import Bounds, Operator
from jaxcouple._costs.moments import moments, pooled_deviation
from jaxcouple._costs.stored.bitmask import Bitmask
from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._loops import by_platform, in_any_member
from jaxcouple._numerics import exp, finite
from jaxcouple._sharding import shards

# On CPU, a float64 `exp` on its own runs in a library kernel, three times faster than when it is
# fused with the slack. From this many entries on, that is worth a second pass.
_LEAST_APART = 2**17


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense:
    """A `Cost`. It holds the user's matrix as given, so that no pass is spent on a copy."""

    values: Float[Array, "m n"]
    masks: tuple[Bool[Array, " m"], Bool[Array, " n"]] | None = None
    negated: bool = field(default=False, metadata={"static": True})  # whether it is a score

    @property
    def entries(self) -> Float[Array, "m n"]:
        """The costs, with +inf at masked pairs. With masks, NaN becomes −inf."""
        costs = -self.values if self.negated else self.values
        if self.masks is None:
            return costs
        rows, cols = self.masks
        return jnp.where(rows[:, None] & cols, jnp.where(costs == costs, costs, -jnp.inf), jnp.inf)

    @property
    def T(self) -> Self:
        return replace(self, values=self.values.T, masks=self.masks and self.masks[::-1])

    def bounds(self) -> Bounds:
        f = self.row_min()
        g = self.col_min(finite(f))
        return Bounds(f, g, self.spread(finite(f), finite(g)))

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
        if shards(slack) > 1:  # only a plain maximum can cross devices
            return slack.max(1)
        # On CPU this takes half as long.
        least = jnp.asarray(-jnp.inf, slack.dtype)
        return lax.reduce(slack, least, lambda a, b: jnp.where(a > b, a, b), (1,))

    def near(self, f: Array, g: Array) -> Bitmask:
        """Where C is at most f ⊕ g."""
        entries = self.entries
        return Bitmask.of(self.values, lambda block: block(entries) - g <= block(f)[:, None])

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

    def slack(self, anchor: Anchor, beta: Array) -> Matrix:
        slack = self._slack(anchor)
        allowed = jnp.isfinite(slack)
        return Matrix(jnp.where(allowed, beta * jnp.where(allowed, slack, 0), -jnp.inf))

    def kernel(self, anchor: Anchor, beta: Array) -> Matrix:
        slack = self.slack(anchor, beta).entries
        if slack.dtype != jnp.float64 or slack.size < _LEAST_APART:
            return Matrix(exp(slack))

        def apart(slack: Array) -> Array:
            # Nothing fuses across a `cond`. With a batched flag it would have no transpose.
            return lax.cond(in_any_member(beta > 0), exp, exp, slack)

        return Matrix(by_platform(apart, exp, slack))

    def inner(self, plan: Operator, anchor: Anchor | None = None) -> Float[Array, ""]:
        entries, mass = self.entries if anchor is None else -self._slack(anchor), plan.todense()
        # With the outer `where`, one matrix is stored for the sum, and not two.
        return jnp.where(mass > 0, mass * jnp.where(mass > 0, entries, 0), 0).sum()

    def measure(self, plan: Operator) -> tuple[Array, Array, Array]:
        return *plan.sums(), self.inner(plan)

    def deviation(self, p: Array, q: Array) -> Float[Array, ""]:
        return pooled_deviation(p, *moments(self.entries, q))
