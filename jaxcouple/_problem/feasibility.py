"""Telling that the forbidden pairs leave no plan."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcouple._costs.anchor import Anchor, Potential
from jaxcouple._problem.base import Problem
from jaxcouple._problem.marginals import TOTALS_ROUNDINGS
from jaxcouple._problem.start import Cold

# Blocks whose weights differ by fewer roundings than this are not called infeasible.
_ROUNDINGS = 16
# The potentials of an infeasible problem part into a few groups, and this many levels find a gap.
_LEVELS = 16


def largest_array(m: int, n: int) -> int:
    """The most entries that `proves_infeasible` holds in one array, beside the cost."""
    return 2 * _LEVELS * max(m, n)


def proves_infeasible(
    problem: Problem, cold: Cold, anchor: Anchor, top: Float[Array, " m"], strict: ArrayLike = False
) -> Bool[Array, ""]:
    """Hall's certificate: some columns want more mass than all the rows that may serve them have.

    The potentials of such columns rise without bound, so the sets to try are those above a level.
    With f the anchor's less `top`, each row's largest slack, f ⊕ g ≤ C. A row that may serve a
    column above the level has therefore fallen by that much, less the spread.

    An excess of a few roundings of the whole mass only counts if `strict`.
    """
    p, q = problem.p, problem.q
    eps = jnp.finfo(q.dtype).eps
    fall = (cold.f - anchor.row.high) + (top - anchor.row.low)
    rise = (anchor.col.high - cold.g) + anchor.col.low
    high, depth, largest = (
        x.max(where=q > 0, initial=-jnp.inf) for x in (rise, -rise, jnp.abs(anchor.col.high))
    )
    level = -depth + (high + depth) / _LEVELS * (jnp.arange(_LEVELS, dtype=q.dtype)[:, None] + 0.5)
    # The terms that cancel in `fall` round too, and so does the anchor itself.
    held = jnp.abs(anchor.row.high) + largest
    sizes = jnp.maximum(high, depth) + jnp.abs(top) + eps * held
    margin = 2 * cold.spread + _ROUNDINGS * eps * sizes

    def split(above: Array, weights: Array) -> Array:
        return jnp.where(above == (jnp.arange(2) == 0)[:, None, None], weights, 0).sum(-1)

    (wanted, unwanted), (offered, withheld) = (
        split(rise > level, q),
        split(fall > level - margin, p),
    )
    # This is wanted − offered, in a form that the rounding of the totals cannot make positive.
    drift = math.sqrt(p.size + q.size) * eps
    excess = ((1 - drift) * wanted * withheld - offered * unwanted).max()
    return problem.hard & (excess > jnp.where(strict, 0, _ROUNDINGS * eps))


def covers_too_little(problem: Problem, cold: Cold, g: Float[Array, " n"]) -> Bool[Array, ""]:
    """Kőnig's certificate, for inequalities: lines that cover all allowed pairs hold too little.

    The covers to try are the columns under a level of g, with the rows that may serve any other.
    Potentials that are the columns' ranks, in units that dwarf the costs, show in one pass the
    highest column that each row may serve.
    """
    assert cold.minima is not None
    p, q, (f, least) = problem.p, problem.q, cold.minima
    eps, tiny = jnp.finfo(q.dtype).eps, jnp.finfo(q.dtype).tiny
    order = jnp.argsort(g)
    ranks = jnp.zeros_like(q).at[order].set(jnp.arange(q.size, dtype=q.dtype))
    rounding = _ROUNDINGS * eps * (jnp.abs(f).max() + jnp.abs(least).max())
    unit = 4 * (cold.spread + rounding) + tiny**0.5
    col = Potential.of(least).plus(unit * ranks)
    top = problem.cost.top_slack(Anchor(Potential.of(f), col, jnp.zeros_like(f)))
    highest = jnp.clip(jnp.round(top / unit * (1 + 4 * eps)), 0, q.size - 1).astype(jnp.int32)
    # Sums in a tree, which a scatter's are not, so that their rounding is bounded.
    highest, rows = lax.sort((highest, jnp.where(top > -jnp.inf, p, 0)), num_keys=1)
    serving = jnp.append(lax.cumsum(rows, reverse=True), 0)
    cover = serving[jnp.searchsorted(highest, jnp.arange(q.size, dtype=jnp.int32))]
    cover += jnp.append(0, jnp.cumsum(q[order])[:-1])
    required = jnp.maximum(problem.rows.required, problem.cols.required)
    drift = (TOTALS_ROUNDINGS + math.sqrt(p.size + q.size)) * eps
    return jnp.isfinite(2 * unit * q.size) & ((1 + drift) * cover.min() < required)
