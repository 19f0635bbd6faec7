"""A barycentre's implicit derivative: the offsets move so that the plans' sums stay equal."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcouple._barycenter.dual import JointDual
from jaxcouple._linear.coupled import Coupled
from jaxcouple._linear.system import System
from jaxcouple._linear.thorough import RIDGE, thorough
from jaxcouple._numerics import log
from jaxcouple._problem.base import Change, Offsets, Point, Sides
from jaxcouple._sharding import standard_promotion

# A wide blur leaves a debiased system all but singular, and further steps only add finer detail.
_MOST_STEPS = 5_000
# A solve that leaves more than this share of its residual has failed.
_WORST = 0.1


def tracked(
    dual: JointDual, fixed: JointDual, offsets: Offsets, failed: Array
) -> Float[Array, "k n"]:
    """log v, with the exact solution's derivatives once it is `tied`. `fixed` has none."""
    weights = fixed.jacobian(offsets)
    ridge, zero = RIDGE[offsets.col.dtype.name], jnp.zeros_like(fixed.beta)
    # An empty column's sums need not agree, so each is raised by a share of the largest.
    most = jnp.maximum(weights.sums.col.max(0), fixed.shared(offsets, weights.sums))
    system = System.of(weights, Sides(zero, ridge * most), ridge)
    solver = Coupled(fixed.tie(Point(offsets, weights.sums, zero + ridge, ~failed)), _WORST)
    accuracy = thorough(offsets.col.shape[1], offsets.col.dtype)
    if fixed.own is not None:
        accuracy = accuracy._replace(max_steps=_MOST_STEPS)

    @standard_promotion()
    def excess(logs: Array) -> Array:
        offsets, sums = dual.balanced(dual.tied(logs))
        return dual.weights[:, None] * (sums.col - dual.shared(offsets, sums))

    @standard_promotion()
    def solve(_: Callable, rhs: Array) -> Array:
        scale = jnp.where(abs(rhs).max() > 0, abs(rhs).max(), 1)
        unit = Change(None, rhs / scale)
        return scale * solver.solve(lambda _: system, unit, accuracy.only_if(~failed)).col

    def invert(operator: Callable, rhs: Array) -> Array:
        return lax.custom_linear_solve(operator, rhs, solve, symmetric=True)

    return lax.custom_root(excess, log(offsets.col), lambda _, logs: logs, invert)
