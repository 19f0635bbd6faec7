"""Tiny matrices, with their batch as the last axis."""

import operator
from functools import reduce
from typing import NamedTuple

from jaxtyping import Array, Float


class Stack(NamedTuple):
    """The products of `Matrix`, for each matrix of a batch, as additions of slices."""

    entries: Float[Array, "m n batch"]

    def row_sums(self, x: Float[Array, "n batch"]) -> Float[Array, "m batch"]:
        return reduce(operator.add, (self.entries[:, j] * x[j] for j in range(len(x))))

    def col_sums(self, y: Float[Array, "m batch"]) -> Float[Array, "n batch"]:
        return reduce(operator.add, (self.entries[i] * y[i] for i in range(len(y))))

    def gram(self, y: Float[Array, "m batch"]) -> Float[Array, "n n batch"]:
        """Mᵀ diag(y) M."""
        rows = (self.entries[i] for i in range(len(y)))
        return reduce(operator.add, (row[:, None] * (y[i] * row) for i, row in enumerate(rows)))
