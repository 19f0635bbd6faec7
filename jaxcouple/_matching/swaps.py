"""Tabu search over pair swaps (after Taillard). One gradient gives the gain of every swap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcouple._matching.graphs import Graphs
from jaxcouple._matching.polytope import Polytope
from jaxcouple._numerics import finite

# The search takes at most this many swaps per node, on top of its patience.
_LONGEST = 50
# The running gradient is trusted to this many roundings of its largest entry.
_NOISE = 64


class _Search(NamedTuple):
    match: Int[Array, " n"]
    gradient: Float[Array, "n n"]
    resting: Int[Array, " n"]  # the step until which each node stays
    behind: Float[Array, ""]  # Φ of the best match, less Φ of this one
    best: Int[Array, " n"]
    found: Int[Array, ""]  # the step at which it was
    steps: Int[Array, ""]


def _contrast(matrix: Array) -> Array:
    """(eᵢ − eₖ)ᵀ X (eᵢ − eₖ), for all i and k."""
    return matrix.diagonal()[:, None] + matrix.diagonal() - matrix - matrix.T


def _best_pair(gains: Float[Array, "n n"]) -> tuple[Int[Array, " 2"], Float[Array, ""]]:
    """The two nodes with the largest gain; if none may swap, one node twice."""
    # On CPU, `argmax` over a matrix is far slower than `max`.
    row = gains.max(1).argmax()
    pair, gain = jnp.stack([row, gains[row].argmax()]), gains[row].max()
    return jnp.where(gain > -jnp.inf, pair, 0), finite(gain)


def improve(
    graphs: Graphs, polytope: Polytope, match: Array, key: Array, patience: int, active: Array
) -> Array:
    """The best match met before `patience` swaps bring none better. No single swap improves it."""
    a, b, n = graphs.a.dense(), graphs.b.dense(), len(match)
    nodes, free = jnp.arange(n, dtype=jnp.int32), polytope.p > 0
    pairs = free[:, None] & free & (nodes[:, None] < nodes)
    bend_a, bend_b = _contrast(a) / 2, _contrast(b)
    gradient = graphs.gradient((match[:, None] == nodes).astype(a.dtype))
    noise = _NOISE * jnp.finfo(a.dtype).eps * jnp.abs(gradient).max()
    # A node that has moved rests for up to n swaps. Two resting nodes swap only for a new best.
    rests = jax.random.uniform(key, (patience, 2), jnp.float32) * (polytope.mass() + 2)

    def swap(now: _Search) -> _Search:
        match, awake, steps = now.match, now.resting <= now.steps, now.steps + 1
        gains = bend_a * bend_b[match][:, match] - _contrast(now.gradient[:, match])
        permitted = pairs & (awake[:, None] | awake | (gains > now.behind + noise))
        pair, gain = _best_pair(jnp.where(permitted, gains, -jnp.inf))
        (i, k), (x, y) = pair, match[pair]
        inward = jnp.outer(a[:, i] - a[:, k], b[:, x] - b[:, y])
        outward = jnp.outer(a[i] - a[k], b[x] - b[y])
        match, better = match.at[pair].set(match[pair[::-1]]), gain > now.behind + noise
        rest = 1 + rests[steps % patience].astype(jnp.int32)
        return _Search(
            match=match,
            gradient=now.gradient - (inward + outward) / 2,
            resting=now.resting.at[pair].set(steps + rest),
            behind=jnp.where(better, 0, now.behind - gain),
            best=jnp.where(better, match, now.best),
            found=jnp.where(better, steps, now.found),
            steps=steps,
        )

    def unfinished(now: _Search) -> Array:
        return active & (now.steps < jnp.minimum(now.found, _LONGEST * n) + patience)

    zero = jnp.int32(0)
    start = _Search(match, polytope.restrict(gradient), 0 * nodes, 0 * noise, match, zero, zero)
    return lax.while_loop(unfinished, swap, start).best
