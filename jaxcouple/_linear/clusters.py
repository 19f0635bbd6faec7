"""A multilevel preconditioner for the sparse Schur complement.

A sharp plan falls into clusters of columns, tied within by heavy entries and to each other by light
ones, at every scale. Moving a whole cluster costs little, which a diagonal cannot see. So each
cluster gets an unknown of its own: the preconditioner is Σ 1ₛ 1ₛᵀ / (the weight that holds S) over
the clusters S that Borůvka's spanning-tree algorithm forms, round by round.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxcouple._costs.stored.sparse import Sparse
from jaxcouple._loops import repeat, scan
from jaxcouple._numerics import inverse

# A round divides the number of clusters by about this.
_SHRINK = 4.1
# Pointer jumps in a round. A chain that is longer than 2 to this power merges in pieces.
_JUMPS = 3


class _Graph(NamedTuple):
    label: UInt32[Array, " n"]  # each column's cluster
    head: UInt32[Array, " size"]  # the clusters at the two ends of each link
    tail: UInt32[Array, " size"]


def _ranked(weight: Array, index: Array, n: int) -> Array:
    """Integers that order as the weights do, or nearly, with an index under n in their low bits."""
    bits = lax.bitcast_convert_type(weight.astype(jnp.float32), jnp.uint32) << 1
    return jnp.where(weight > 0, (bits & ~_low_bits(n)) | index, 0)


def _low_bits(n: int) -> Array:
    return jnp.uint32(2 ** n.bit_length() - 1)


class Clusters(NamedTuple):
    """The clusters of all rounds, numbered apart."""

    labels: UInt32[Array, "n rounds"]  # in this order, successive sums go to different slots
    gains: Float[Array, " rounds*n"]  # 1 / the weight that holds each cluster

    @classmethod
    def of(cls, w: Sparse, row_excess: Float[Array, " m"], col_excess: Float[Array, " n"]) -> Self:
        """The clusters of W, for a system whose diagonal exceeds W's sums by the given amounts."""
        (m, n), low = w.shape, _low_bits(w.shape[1])
        rounds, nodes = math.ceil(math.log(n + 1, _SHRINK)), jnp.arange(n, dtype=jnp.uint32)
        # A row goes with its heaviest column, and its entries link that column to the others.
        home = jnp.zeros(m, jnp.uint32).at[w.rows].max(_ranked(w.entries, w.cols, n)) & low
        excess = col_excess.at[home].add(row_excess)

        def merge(graph: _Graph, _: None) -> tuple[_Graph, tuple[Array, Array]]:
            label, head, tail = graph
            weight = jnp.where(head != tail, w.entries, 0)
            best = jnp.zeros(n, jnp.uint32).at[head].max(_ranked(weight, tail, n))
            best = best.at[tail].max(_ranked(weight, head, n))
            parent = jnp.where(best > 0, best & low, nodes)
            parent = jnp.where(parent[parent] == nodes, jnp.minimum(parent, nodes), parent)
            parent = repeat(_JUMPS, lambda _, parent: parent[parent], parent)
            label, head, tail = parent[label], parent[head], parent[tail]
            cut = jnp.where(head != tail, w.entries, 0)
            hold = jnp.zeros_like(excess).at[label].add(excess).at[head].add(cut).at[tail].add(cut)
            # A cluster that did not grow has its unknown already.
            return _Graph(label, head, tail), (label, jnp.where(best > 0, inverse(hold), 0))

        _, (labels, gains) = scan(merge, _Graph(nodes, home[w.rows], w.cols), None, rounds)
        return cls(labels.T + n * jnp.arange(rounds, dtype=jnp.uint32), gains.ravel())

    def correction(self, residual: Float[Array, " n"]) -> Float[Array, " n"]:
        """How far each column moves when every cluster answers its own total residual."""
        spread = jnp.broadcast_to(residual[:, None], self.labels.shape)
        moves = self.gains * jnp.zeros_like(self.gains).at[self.labels].add(spread)
        return sum((moves[labels] for labels in self.labels.T[1:]), moves[self.labels[:, 0]])
