"""Several systems whose columns are tied together, as a barycentre's are.

With S_k their Schur complements, w their weights and y = Σ w_k x_k, solve

    w_k (S_k x_k − z) = r_k

where either y = 0 and z is its multiplier, or z = (diag(t) + Q) y for a symmetric plan Q. The first
is definite. The second is definite in the x_k − y, and negative in y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcouple._costs.base import Operator
from jaxcouple._linear.cg import conjugate_gradients
from jaxcouple._linear.indefinite import smoothed_gradients
from jaxcouple._linear.system import Accuracy, System
from jaxcouple._numerics import inverse, nan_where
from jaxcouple._problem.base import Change


def mean(weights: Float[Array, " k"], vectors: Float[Array, "k n"]) -> Float[Array, " n"]:
    return (weights[:, None] * vectors).sum(0)


class Tie(NamedTuple):
    """The weights, which add up to 1. With (M, d, t), Q = diag(d) M diag(d)."""

    weights: Float[Array, " k"]
    own: tuple[Operator, Float[Array, " n"], Float[Array, " n"]] | None = None


@dataclass(frozen=True)
class Coupled:
    """The `LinearSolver` for a stack of systems, whose rows have no residual."""

    tie: Tie
    worst: float | None = None  # the relative residual beyond which an indefinite solve gives NaN

    def solve(self, build: Callable[[bool], System], rhs: Change, accuracy: Accuracy) -> Change:
        systems, w = build(True), self.tie.weights[:, None]
        diagonals = jax.vmap(System.schur_diagonal)(systems)
        # Under this, a sum of the inverses could overflow.
        real = diagonals > jnp.finfo(diagonals.dtype).tiny ** 0.9
        gains = jnp.where(real, inverse(diagonals), 0)
        over_w, over_total = inverse(w), inverse((w * gains).sum(0))

        def schur(x: Array) -> Array:
            return w * jax.vmap(lambda system, x: system.schur()(x))(systems, x)

        def multiplier(residual: Array) -> Array:
            """The z that would keep y = 0 if the systems were diagonal."""
            return (gains * over_total * residual).sum(0)

        def projected(residual: Array) -> Array:
            return residual - w * multiplier(residual)

        def precondition(residual: Array) -> Array:
            return gains * (over_w * projected(residual))

        if self.tie.own is None:
            # Residuals are projected as they are made, or their multiplier would cost digits.
            step = conjugate_gradients(
                lambda x: projected(schur(x)), precondition, projected(rhs.col), accuracy
            )
            return Change(None, step)

        kernel, d, diagonal = self.tie.own
        over_own = inverse(2 * diagonal)

        def product(x: Array) -> Array:
            y = (w * x).sum(0)
            return schur(x) - w * (diagonal * y + d * kernel.dot(d * y))

        def with_sign(residual: Array) -> Array:
            return precondition(residual) - gains * over_total * (over_own * multiplier(residual))

        def inner(a: Array, b: Array) -> Array:
            common = multiplier(a) * over_own * multiplier(b)
            return (projected(a) * precondition(b)).sum() + common.sum()

        step, left = smoothed_gradients(product, with_sign, inner, rhs.col, accuracy)
        if self.worst is not None:
            step = nan_where(~(left <= self.worst) & jnp.greater(accuracy.max_steps, 0), step)
        return Change(None, step)
