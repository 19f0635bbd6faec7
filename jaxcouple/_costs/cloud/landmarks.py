"""A few points that stand for a whole cloud."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcouple._costs.cloud.metrics import squares
from jaxcouple._loops import scan
from jaxcouple._sharding import row


class _Cover(NamedTuple):
    distance: Array  # squared, from each point to its nearest landmark
    nearest: Array


class Landmarks(NamedTuple):
    """Rows, each with the weight of the points that are nearer to it than to the others."""

    rows: Int[Array, " count"]
    weights: Float[Array, " count"]

    @classmethod
    def of(cls, points: Float[Array, "m d"], p: Float[Array, " m"], count: int) -> Self:
        """Take the farthest point each time (Gonzalez), so that outliers stand for themselves."""
        by_axis, order = points.T, jnp.arange(len(points))

        def add(cover: _Cover, label: Array) -> tuple[_Cover, Array]:
            # `argmax` takes several times as long on CPU.
            index = jnp.where(cover.distance == cover.distance.max(), order, 0).max()
            distance = squares(row(points, index)[None], by_axis)[0]
            nearer = distance < cover.distance
            nearest = jnp.where(nearer, label, cover.nearest)
            return _Cover(jnp.where(nearer, distance, cover.distance), nearest), index

        start = _Cover(jnp.where(p > 0, jnp.inf, -jnp.ones_like(p)), jnp.zeros_like(p, jnp.int32))
        cover, index = scan(add, start, jnp.arange(count, dtype=jnp.int32))
        return cls(index, jnp.zeros(count, p.dtype).at[cover.nearest].add(p))
