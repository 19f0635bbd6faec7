"""A choice of a matrix's entries, and its compaction into a list of fixed length."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from jaxcouple._loops import repeat
from jaxcouple._sharding import shards

_BITS = 32


def _ones(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


class Bitmask(NamedTuple):
    """A boolean matrix, packed: bit b of the words stands for the b-th of 32 blocks of rows.

    Packing takes one vectorised pass, five times faster on CPU than `top_k`. Each device's lane of
    rows is packed on its own, so that a sharded matrix stays where it is.
    """

    words: UInt32[Array, "lanes height n"]

    @classmethod
    def none(cls, matrix: Array) -> Self:
        """Nothing marked, in a matrix of this shape and sharding."""
        m, n = matrix.shape
        lanes = math.gcd(m, shards(matrix))
        return cls(jnp.zeros_like(matrix, jnp.uint32, (lanes, -(-m // lanes // _BITS), n)))

    @classmethod
    def of(cls, matrix: Array, test: Callable[[Callable[[Array], Array]], Array]) -> Self:
        """`test(block)` marks a block of rows, which `block` cuts from any array with m rows."""
        empty, m = cls.none(matrix).words, len(matrix)
        lanes, height, _ = empty.shape

        def pack(bit: Array, words: Array) -> Array:
            # Blocks past the last row are moved back to fit, and `listed` allows for that.
            start = jnp.minimum(bit * height, m // lanes - height)

            def block(array: Array) -> Array:
                rest = array.shape[1:]
                part = lax.dynamic_slice_in_dim(array.reshape(lanes, -1, *rest), start, height, 1)
                return part.reshape(-1, *rest)

            fresh = start + jnp.arange(height, dtype=jnp.int32) >= bit * height
            marked = test(block).reshape(words.shape) & fresh[:, None]
            return words | marked.astype(jnp.uint32) << bit.astype(jnp.uint32)

        return cls(repeat(_BITS, pack, empty))

    def total(self) -> Int[Array, ""]:
        return _ones(self.words).sum(dtype=jnp.int32)

    def listed(self, m: int, size: int) -> tuple[Array, Array, Bool[Array, " size"]]:
        """The rows and columns of the first `size` marks, and which places in the list are used."""
        (lanes, height, n), words = self.words.shape, self.words.ravel()
        counts = _ones(words).reshape(lanes, -1)
        totals, places = counts.sum(1, dtype=jnp.int32), jnp.arange(size, dtype=jnp.int32)
        ends = (
            counts.cumsum(1, jnp.int32) + (totals.cumsum(0, jnp.int32) - totals)[:, None]
        ).ravel()
        index = jnp.minimum(jnp.searchsorted(ends, places, side="right"), len(words) - 1)
        word, later = words[index], ends[index] - places
        # Bisect for the highest bit from which the word still has `later` marks.
        bit = jnp.zeros_like(word)
        for half in (16, 8, 4, 2, 1):
            bit = jnp.where(_ones(word >> (bit + half)) >= later, bit + half, bit)
        (lane, row), used = jnp.divmod(index // n, height), places < totals.sum()
        start = jnp.minimum(bit.astype(jnp.int32) * height, m // lanes - height)
        rows = lane * (m // lanes) + start + row
        # Unused places are spread out, since sums into one slot would wait on each other.
        rows, cols = jnp.where(used, rows, places % m), jnp.where(used, index, places)
        return rows.astype(jnp.uint32), (cols % n).astype(jnp.uint32), used
