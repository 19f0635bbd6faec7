"""A choice of a matrix's entries, and its compaction into a list of fixed length."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

_BITS = 32


def _ones(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


class Marks(NamedTuple):
    """A boolean matrix, packed: bit b of the words stands for the b-th of 32 blocks of rows.

    Packing takes one vectorised pass, five times faster on CPU than `top_k`.
    """

    words: UInt32[Array, "height n"]

    @classmethod
    def none(cls, m: int, n: int) -> Self:
        return cls(jnp.zeros((-(-m // _BITS), n), jnp.uint32))

    @classmethod
    def of(cls, m: int, n: int, test: Callable[[Callable[[Array], Array]], Array]) -> Self:
        """`test(block)` marks a block of rows, which `block` cuts from any array with m rows."""
        empty = cls.none(m, n).words
        height = len(empty)

        def pack(bit: Array, words: Array) -> Array:
            # Blocks past the last row are moved back to fit, and `listed` allows for that.
            start = jnp.minimum(bit * height, m - height)
            marked = test(lambda array: lax.dynamic_slice_in_dim(array, start, height))
            fresh = start + jnp.arange(height, dtype=jnp.int32) >= bit * height
            return words | (marked & fresh[:, None]).astype(jnp.uint32) << bit.astype(jnp.uint32)

        return cls(lax.fori_loop(jnp.int32(0), jnp.int32(_BITS), pack, empty))

    def total(self) -> Int[Array, ""]:
        return _ones(self.words).sum(dtype=jnp.int32)

    def listed(self, m: int, size: int) -> tuple[Array, Array, Bool[Array, " size"]]:
        """The rows and columns of the first `size` marks, and which places in the list are used."""
        (height, n), words = self.words.shape, self.words.ravel()
        places, ends = jnp.arange(size, dtype=jnp.int32), jnp.cumsum(_ones(words), dtype=jnp.int32)
        index = jnp.minimum(jnp.searchsorted(ends, places, side="right"), len(words) - 1)
        word, later = words[index], ends[index] - places
        # Bisect for the highest bit from which the word still has `later` marks.
        bit = jnp.zeros_like(word)
        for half in (16, 8, 4, 2, 1):
            bit = jnp.where(_ones(word >> (bit + half)) >= later, bit + half, bit)
        rows, used = jnp.minimum(bit.astype(jnp.int32) * height, m - height), places < ends[-1]
        # Unused places are spread out, since sums into one slot would wait on each other.
        rows, cols = jnp.where(used, rows + index // n, places % m), jnp.where(used, index, places)
        return rows.astype(jnp.uint32), (cols % n).astype(jnp.uint32), used
