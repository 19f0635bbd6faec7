"""The cold start, and what it tells about whether a problem can be solved."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcouple._costs.anchor import Anchor
from jaxcouple._geometry.base import Problem
from jaxcouple._numerics import finite
from jaxcouple._results import Status

# Blocks whose weights differ by fewer roundings than this are not called infeasible.
_ROUNDINGS = 16


class Reduction(NamedTuple):
    """Potentials that bring the least cost of every row and column to 0."""

    f: Float[Array, " m"]
    g: Float[Array, " n"]
    spread: Float[Array, ""]  # the largest allowed cost that is left
    status: Int[Array, ""]  # CONVERGED stands for "nothing wrong"


def reduce(problem: Problem) -> Reduction:
    """Subtract row minima, then column minima. This finds invalid costs and closed lines too."""
    row_min = problem.cost.row_min()
    f = finite(row_min)
    col_min = problem.cost.col_min(f)
    g = finite(col_min)

    def fault(least: Array, weights: Array) -> Array:
        closed = jnp.where((least == jnp.inf) & (weights > 0), Status.INFEASIBLE, Status.CONVERGED)
        return jnp.where(least == -jnp.inf, Status.INVALID, closed).astype(jnp.int32).max()

    status = jnp.maximum(fault(row_min, problem.p), fault(col_min, problem.q))
    # The spread must be a true bound, although subtracting f and g rounds.
    rounding = jnp.finfo(g.dtype).eps * jnp.abs(g).max()
    return Reduction(f, g, problem.cost.spread(f, g) + rounding, status)


def proves_infeasible(
    problem: Problem, cold: Reduction, anchor: Anchor, top: Float[Array, " m"]
) -> Bool[Array, ""]:
    """Farkas's certificate: f ⊕ g ≤ C, yet ⟨f, p⟩ + ⟨g, q⟩ is more than any plan could cost.

    f is the anchor's less `top`, each row's largest slack.
    """

    def worth(weights: Array, rise: Array) -> Array:
        return (weights * (rise - _ROUNDINGS * jnp.finfo(rise.dtype).eps * jnp.abs(rise))).sum()

    rows = (anchor.row.high - cold.f) + (anchor.row.low - top)
    cols = (anchor.col.high - cold.g) + anchor.col.low
    return worth(problem.p, rows) + worth(problem.q, cols) > 2 * cold.spread
