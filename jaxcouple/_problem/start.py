"""Where a solve starts: from the costs' minima, or from an earlier solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcouple._numerics import finite
from jaxcouple._problem.base import Problem
from jaxcouple._problem.marginals import Marginal
from jaxcouple._results import NO_FAULT, Status

# Under this share of the spread that is easy at β, no column can be out of a stage's reach.
_NARROW = 0.25
# Totals whose logarithms differ by fewer roundings than this count as equal.
_ROUNDINGS = 4


class Cold(NamedTuple):
    """Potentials under the costs that touch them in every row, and any fault that this showed."""

    f: Float[Array, " m"]
    g: Float[Array, " n"]
    spread: Float[Array, ""]  # the largest allowed cost that is left
    status: Int[Array, ""]


class Warm(NamedTuple):
    """Potentials from a solve at `beta`. A NaN among them, or β = 0, means a cold start."""

    f: Float[Array, " m"]
    g: Float[Array, " n"]
    beta: Float[Array, ""]


class Start(NamedTuple):
    cold: Cold
    warm: Warm | None = None


def cold_start(problem: Problem) -> Cold:
    """Subtract row minima, then column minima. This finds invalid costs and closed lines too."""
    narrow = _NARROW * problem.regulariser.easy(problem) / problem.beta
    f, g, spread = problem.cost.bounds(narrow)

    def fault(least: Array, marginal: Marginal) -> Array:
        closed = (least == jnp.inf) & (marginal.weights > 0) & marginal.hard
        status = jnp.where(closed, Status.INFEASIBLE, NO_FAULT)
        return jnp.where(least == -jnp.inf, Status.INVALID, status).astype(f.dtype).max()

    status = jnp.maximum(fault(f, problem.rows), fault(g, problem.cols)).astype(jnp.int32)
    if not problem.balanced:
        t = translation(problem, f, g)
        f = jnp.minimum(f + t, problem.rows.saturation(problem.beta))
        g = jnp.minimum(g - t, problem.cols.saturation(problem.beta))
    f, g = finite(f), finite(g)
    # The spread must be a true bound, although subtracting f and g rounds.
    return Cold(f, g, spread + jnp.finfo(g.dtype).eps * jnp.abs(g).max(), status)


def translation(problem: Problem, f: Array, g: Array) -> Float[Array, ""]:
    """The t at which f + t and g − t ask for equal totals (Séjourné, Vialard and Peyré).

    The plan does not change, so this is the slowest move for sweeps and for a damped Newton step.
    """
    rows, row_rate = problem.rows.demand(f, problem.beta)
    cols, col_rate = problem.cols.demand(g, problem.beta)
    excess = jnp.subtract(rows, cols)
    matters = jnp.logical_not(problem.hard) & (abs(excess) > _ROUNDINGS * jnp.finfo(f.dtype).eps)
    return finite(jnp.where(matters, excess, 0) / jnp.where(matters, row_rate + col_rate, 1))
