"""The few entries of a matrix that matter, as a list of fixed length.

One list serves the whole matrix, so a row that splits its mass widely takes the room that the
others leave.
"""

import functools
import operator
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jaxcouple._costs.dense import Matrix

_BITS = 32


class Sparse(NamedTuple):
    """A linear operator with the products of `Matrix`. Unused places hold 0."""

    entries: Float[Array, " size"]
    rows: Int[Array, " size"]
    cols: Int[Array, " size"]
    shape: tuple[int, int]

    def dot(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """M x."""
        return jnp.zeros(self.shape[0], x.dtype).at[self.rows].add(self.entries * x[self.cols])

    def tdot(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        """Mᵀ y."""
        return jnp.zeros(self.shape[1], y.dtype).at[self.cols].add(self.entries * y[self.rows])

    def col_squares(self, y: Float[Array, " m"]) -> Float[Array, " n"]:
        """The squared column norms of diag(y) M."""
        return self._replace(entries=y[self.rows] * self.entries * self.entries).tdot(y)

    def scaled(self, y: Float[Array, " m"], x: Float[Array, " n"]) -> "Sparse":
        """diag(y) M diag(x)."""
        return self._replace(entries=y[self.rows] * self.entries * x[self.cols])


class Marks(NamedTuple):
    """A boolean matrix, packed: bit b of word (i, j) stands for entry (b × height + i, j).

    Packing takes one vectorised pass, ten times faster on CPU than `top_k` or `nonzero`.
    """

    words: UInt32[Array, "height n"]

    @classmethod
    def none(cls, m: int, n: int) -> Self:
        return cls(jnp.zeros((-(-m // _BITS), n), jnp.uint32))

    @classmethod
    def above(cls, matrix: Matrix, rows: Float[Array, " m"], cols: Float[Array, " n"]) -> Self:
        """The entries that exceed their row's bound or their column's."""
        (m, n), marked = matrix.entries.shape, matrix.entries > jnp.minimum(rows[:, None], cols)
        planes = jnp.pad(marked, ((0, -m % _BITS), (0, 0))).reshape(_BITS, -1, n)
        bits = (planes[bit].astype(jnp.uint32) << bit for bit in range(_BITS))
        return cls(functools.reduce(operator.or_, bits))

    def count(self) -> Int[Array, ""]:
        return _ones(self.words).sum(dtype=jnp.int32)

    def taken(self, matrix: Matrix, size: int) -> Sparse:
        """The first `size` marked entries of the matrix."""
        (height, n), words = self.words.shape, self.words.ravel()
        places, ends = jnp.arange(size, dtype=jnp.int32), jnp.cumsum(_ones(words), dtype=jnp.int32)
        index = jnp.minimum(jnp.searchsorted(ends, places, side="right"), len(words) - 1)
        word, later = words[index], ends[index] - places
        # Bisect for the highest bit from which the word still has `later` marks.
        bit = jnp.zeros_like(word)
        for half in (16, 8, 4, 2, 1):
            bit = jnp.where(_ones(word >> (bit + half)) >= later, bit + half, bit)
        used = places < ends[-1]
        # Unused places are spread out, since sums into one slot would wait on each other.
        rows = jnp.where(used, bit.astype(jnp.int32) * height + index // n, places % height)
        cols = jnp.where(used, index, places) % n
        entries = jnp.where(used, matrix.entries[rows, cols], 0)
        return Sparse(entries, rows, cols, (len(matrix.entries), n))


def _ones(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)
