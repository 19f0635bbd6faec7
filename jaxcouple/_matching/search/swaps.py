"""Tabu search over pair swaps (after Taillard). One gradient gives the gain of every swap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcouple._matching.problem.adjacency import Table
from jaxcouple._matching.problem.graphs import Graphs
from jaxcouple._matching.problem.polytope import Polytope

# The search takes at most this many swaps per node, on top of its patience.
_LONGEST = 50
# A value is trusted to this many roundings of its terms, and of the edges' largest gradient.
_ROUNDINGS, _DRIFT = 2, 64


class _Search(NamedTuple):
    match: Int[Array, " n"]
    gradient: Float[Array, "n n"]
    resting: Int[Array, " n"]  # the step until which each node stays
    record: Float[Array, ""]  # what a match must exceed to be better than the best
    best: Int[Array, " n"]
    found: Int[Array, ""]  # the step at which it was
    steps: Int[Array, ""]


def _contrast(matrix: Array) -> Array:
    """(eᵢ − eₖ)ᵀ X (eᵢ − eₖ), for all i and k."""
    return matrix.diagonal()[:, None] + matrix.diagonal() - matrix - matrix.T


def _plain(matrix: Array, nodes: Array) -> Array:
    """The matrix without its diagonal and its mean, whose size would round the gains away."""
    pairs = nodes[:, None] & nodes & ~jnp.eye(len(nodes), dtype=bool)
    mean = matrix.sum(where=pairs) / jnp.maximum(pairs.sum(dtype=matrix.dtype), 1)
    return jnp.where(pairs, matrix - mean, 0)


def _best_pair(gains: Float[Array, "n n"]) -> Int[Array, " 2"]:
    """The two nodes with the largest gain; if none may swap, one node twice."""
    # On CPU, `argmax` over a matrix is far slower than `max`.
    row = gains.max(1).argmax()
    return jnp.where(gains[row].max() > -jnp.inf, jnp.stack([row, gains[row].argmax()]), 0)


def improve(
    graphs: Graphs, polytope: Polytope, match: Array, key: Array, patience: int, active: Array
) -> Array:
    """The best match met before `patience` swaps bring none better. No single swap improves it."""
    a, b, n = graphs.a.dense(), graphs.b.dense(), len(match)
    nodes, free = jnp.arange(n, dtype=jnp.int32), polytope.p > 0
    pairs, chosen = free[:, None] & free & (nodes[:, None] < nodes), match[:, None] == nodes
    linear = jnp.outer(a.diagonal(), b.diagonal()) / 2
    linear += 0 if graphs.similarity is None else graphs.similarity
    a, b = _plain(a, chosen.any(1)), _plain(b, chosen.any(0))
    bend_a, bend_b = _contrast(a) / 2, _contrast(b)
    edges = Graphs(Table(a), Table(b), None, graphs.directed).edges(chosen.astype(a.dtype))
    drift = _DRIFT * jnp.abs(edges).max()

    def worth(match: Array, gradient: Array) -> tuple[Array, Array]:
        """Φ less a constant, and its rounding error."""
        terms = jnp.where(match >= 0, gradient[nodes, match] + linear[nodes, match], 0) / 2
        return terms.sum(), jnp.finfo(a.dtype).eps * (_ROUNDINGS * jnp.abs(terms).sum() + drift)

    # A node that has moved rests for up to n swaps. Two resting nodes swap only for a new best.
    rests = jax.random.uniform(key, (patience, 2), jnp.float32) * (polytope.mass() + 2)

    def swap(now: _Search) -> _Search:
        match, awake, steps = now.match, now.resting <= now.steps, now.steps + 1
        value, noise = worth(match, now.gradient)
        better = value > now.record
        record = jnp.where(better, value + noise, now.record)
        gains = bend_a * bend_b[match][:, match] - _contrast(now.gradient[:, match])
        permitted = pairs & (awake[:, None] | awake | (gains > record - value))
        pair = _best_pair(jnp.where(permitted, gains, -jnp.inf))
        (i, k), (x, y) = pair, match[pair]
        inward = jnp.outer(a[:, i] - a[:, k], b[:, x] - b[:, y])
        outward = jnp.outer(a[i] - a[k], b[x] - b[y])
        rest = 1 + rests[steps % patience].astype(jnp.int32)
        return _Search(
            match=match.at[pair].set(match[pair[::-1]]),
            gradient=now.gradient - (inward + outward) / 2,
            resting=now.resting.at[pair].set(steps + rest),
            record=record,
            best=jnp.where(better, match, now.best),
            found=jnp.where(better, steps, now.found),
            steps=steps,
        )

    def unfinished(now: _Search) -> Array:
        return active & (now.steps < jnp.minimum(now.found, _LONGEST * n) + patience)

    zero, lowest = jnp.int32(0), jnp.asarray(-jnp.inf, a.dtype)
    start = _Search(match, polytope.restrict(edges + linear), 0 * nodes, lowest, match, zero, zero)
    return lax.while_loop(unfinished, swap, start).best
