"""Shortest augmenting paths (Jonker and Volgenant), from any column potential."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int


class Partial(NamedTuple):
    """A matching of some rows, with potentials that prove it the cheapest of those rows."""

    col_of: Int[Array, " m"]  # −1 while the row is free
    row_of: Int[Array, " n"]
    f: Float[Array, " m"]
    g: Float[Array, " n"]
    feasible: Bool[Array, ""]

    def free(self, rows: Bool[Array, " m"]) -> Bool[Array, " m"]:
        """Which of `rows` are still to be matched."""
        return rows & (self.col_of < 0) & self.feasible


def greedy(cost: Float[Array, "m n"], g: Float[Array, " n"]) -> Partial:
    """Give every row its cheapest column under g, unless another row has taken it."""
    m, n = cost.shape
    reduced, rows = cost - g, jnp.arange(m, dtype=jnp.int32)
    f = reduced.min(1)
    wish = (
        jnp.where(reduced == f[:, None], jnp.arange(n, dtype=cost.dtype), n)
        .min(1)
        .astype(jnp.int32)
    )
    wish = jnp.where(jnp.isfinite(f), wish, n)
    row_of = jnp.full(n, -1, jnp.int32).at[wish].max(rows, mode="drop")
    col_of = jnp.where(row_of.at[wish].get(mode="fill", fill_value=-1) == rows, wish, -1)
    return Partial(col_of, row_of, jnp.where(jnp.isfinite(f), f, 0), g, jnp.asarray(True))


class _Search(NamedTuple):
    distance: Float[Array, " n"]  # to each column, along alternating paths
    parent: Int[Array, " n"]  # the row from which it was reached
    open: Bool[Array, " n"]  # whether the distance may still fall
    reach: Float[Array, ""]  # the distance of the column closed last
    col: Int[Array, ""]  # that column
    row: Int[Array, ""]  # its owner, to be scanned next; −1 ends the search


def _search(cost: Array, state: Partial, root: Array) -> _Search:
    """Dijkstra from the row `root` to the nearest free column."""
    n = cost.shape[1]
    cols = jnp.arange(n, dtype=jnp.int32)
    # Among equally near columns a free one comes first, or ties would take n steps a row.
    rank = jnp.where(state.row_of < 0, cols, cols + n)

    def scan(search: _Search) -> _Search:
        row = search.row
        through = (search.reach - state.f[row]) + (cost[row] - state.g)
        closer = search.open & (through < search.distance)
        distance = jnp.where(closer, through, search.distance)
        waiting = jnp.where(search.open, distance, jnp.inf)
        reach = waiting.min()
        col = jnp.where(waiting == reach, rank, 2 * n).min() % n
        owner = jnp.where(reach < jnp.inf, state.row_of[col], -1)
        parent = jnp.where(closer, row, search.parent)
        return _Search(distance, parent, search.open & (cols != col), reach, col, owner)

    start = _Search(
        distance=jnp.full(n, jnp.inf, cost.dtype),
        parent=jnp.zeros(n, jnp.int32),
        open=jnp.ones(n, bool),
        reach=jnp.zeros((), cost.dtype),
        col=jnp.int32(-1),
        row=root,
    )
    return lax.while_loop(lambda search: search.row >= 0, scan, start)


class _Flip(NamedTuple):
    col_of: Array
    row_of: Array
    col: Array  # the next column on the way back to the root; −1 at the end


def complete(cost: Float[Array, "m n"], rows: Bool[Array, " m"], start: Partial) -> Partial:
    """Match all of `rows` at the least cost. +inf forbids a pair.

    If columns will be left over, `start.g` must be 0.
    """
    m = len(rows)

    def augment(state: Partial) -> Partial:
        free = state.free(rows)
        root = jnp.where(free.any(), free.argmax().astype(jnp.int32), -1)
        search = _search(cost, state, root)
        found = search.reach < jnp.inf
        slack = jnp.where(found & ~search.open, search.reach - search.distance, 0)
        rise = jnp.where(state.col_of >= 0, slack[state.col_of], 0)
        rise = jnp.where(found & (jnp.arange(m) == root), search.reach, rise)

        def flip(path: _Flip) -> _Flip:
            row = search.parent[path.col]
            col_of, row_of = path.col_of.at[row].set(path.col), path.row_of.at[path.col].set(row)
            return _Flip(col_of, row_of, state.col_of[row])

        path = _Flip(state.col_of, state.row_of, jnp.where(found, search.col, -1))
        path = lax.while_loop(lambda path: path.col >= 0, flip, path)
        return Partial(path.col_of, path.row_of, state.f + rise, state.g - slack, found)

    return lax.while_loop(lambda state: state.free(rows).any(), augment, start)
