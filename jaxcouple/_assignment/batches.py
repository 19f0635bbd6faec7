"""Control flow for batches whose members need unequal work."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int, PyTree

from jaxcouple._loops import when, while_loop
from jaxcouple._sharding import standard_promotion

T = TypeVar("T")

# A batch is worked through in at most this many groups, so each stays a vectorised computation.
_GROUPS = 16


class _Progress(NamedTuple):
    number: Int[Array, ""]  # of the next group
    results: PyTree


def only_where(work: Int[Array, ""], function: Callable[..., T], args: tuple, otherwise: T) -> T:
    """function(*args), unless `work`, which is a guess at how long that takes, is 0.

    A batch pays only for the members that have work. Each goes in a group with others that
    take about as long.
    """

    def choose(work: Array, args: tuple, otherwise: T) -> T:
        return when(work > 0, lambda _: function(*args), otherwise)

    @standard_promotion()
    def in_groups(size: int, batched: list, *given: PyTree) -> tuple[T, PyTree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        everything = jax.tree.map(lambda _: True, otherwise)
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(given))
        # Gathering members would move them between devices, and needs a known number of them.
        if not isinstance(size, int) or size < 2 or not all(mesh.empty for mesh in meshes):
            return jax.vmap(choose, axes)(*given), everything

        work, results = jax.vmap(lambda work, _, results: (work, results), axes)(*given)
        width, (work, order) = -(-size // _GROUPS), lax.top_k(work.astype(jnp.float32), size)
        order = jnp.pad(jnp.where(work > 0, order, size), (0, width), constant_values=size)

        def step(progress: _Progress) -> _Progress:
            group = lax.dynamic_slice_in_dim(order, progress.number * width, width)
            take = partial(jnp.take, indices=group, axis=0, mode="clip")
            members = jax.tree.map(lambda x, own: take(x) if own else x, given[1], batched[1])
            found = jax.vmap(function, axes[1], axis_size=len(group))(*members)
            put = jax.tree.map(
                lambda x, y: x.at[group].set(y, mode="drop"), progress.results, found
            )
            return _Progress(progress.number + 1, put)

        start, count = _Progress(jnp.int32(0), results), (work > 0).sum(dtype=jnp.int32)
        return while_loop(lambda now: now.number * width < count, step, start).results, everything

    mapped = custom_vmap(choose)
    mapped.def_vmap(in_groups)
    return mapped(work, args, otherwise)
