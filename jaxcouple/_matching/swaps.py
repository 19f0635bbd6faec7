"""Tabu search over pair swaps (after Taillard). One gradient gives the gain of every swap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcouple._matching.graphs import Graphs
from jaxcouple._matching.polytope import Polytope

import os

# The search ends after this many swaps without a new best.
_PATIENCE = int(os.environ.get("PAT", 200))
# It takes at most this many swaps per node on top of those.
_LONGEST = 50
# A node that has moved rests for up to this share of n swaps, so that the search cannot turn back.
_REST = float(os.environ.get("REST", 0.3))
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


def improve(graphs: Graphs, polytope: Polytope, match: Array, key: Array, active: Array) -> Array:
    """The best match that the search meets, which no single swap improves."""
    a, b, n = graphs.a.dense(), graphs.b.dense(), len(match)
    nodes, free = jnp.arange(n, dtype=jnp.int32), polytope.p > 0
    bend_a = jnp.where(free[:, None] & free & (nodes[:, None] < nodes), _contrast(a) / 2, jnp.nan)
    bend_b = _contrast(b)
    gradient = graphs.gradient((match[:, None] == nodes).astype(a.dtype))
    noise = _NOISE * jnp.finfo(a.dtype).eps * jnp.abs(gradient).max()
    rests = jax.random.uniform(key, (_PATIENCE, 2), jnp.float32) * (_REST * polytope.mass() + 2)

    def swap(now: _Search) -> _Search:
        match, moving = now.match, now.resting <= now.steps
        gains = bend_a * bend_b[match][:, match] - _contrast(now.gradient[:, match])
        permitted = (moving[:, None] | moving) | (gains > now.behind + noise)
        gains = jnp.where(permitted & (gains == gains), gains, -jnp.inf)
        row = gains.max(1).argmax()
        pair = jnp.stack([row, gains[row].argmax()])
        gain = gains[row].max()
        pair = jnp.where(gain > -jnp.inf, pair, 0)
        (i, k), (j, l) = pair, match[pair]
        turn = (a[:, i] - a[:, k])[:, None] * (b[:, j] - b[:, l]) + (a[i] - a[k])[:, None] * (
            b[j] - b[l]
        )
        match = match.at[pair].set(match[pair[::-1]])
        behind = now.behind - jnp.where(gain > -jnp.inf, gain, 0)
        better, steps = behind < -noise, now.steps + 1
        return _Search(
            match=match,
            gradient=now.gradient - turn / 2,
            resting=now.resting.at[pair].set(
                steps + 1 + rests[steps % _PATIENCE].astype(jnp.int32)
            ),
            behind=jnp.where(better, 0, behind),
            best=jnp.where(better, match, now.best),
            found=jnp.where(better, steps, now.found),
            steps=steps,
        )

    def unfinished(now: _Search) -> Array:
        return active & (now.steps < jnp.minimum(now.found, _LONGEST * n) + _PATIENCE)

    zero = jnp.int32(0)
    start = _Search(match, polytope.restrict(gradient), 0 * nodes, 0 * noise, match, zero, zero)
    return lax.while_loop(unfinished, swap, start).best
