"""Control flow for batches whose members need unequal work."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from jaxcouple._loops import while_loop

T = TypeVar("T")

# A batch is worked through in at most this many groups, so each stays a vectorised computation.
_GROUPS = 16


class _Progress(NamedTuple):
    pending: Bool[Array, " batch"]
    results: PyTree


def only_where(needed: Bool[Array, ""], function: Callable[..., T], args: tuple, otherwise: T) -> T:
    """function(*args) if `needed`. A batch pays only for the members that need it."""

    def choose(needed: Array, args: tuple, otherwise: T) -> T:
        return lax.cond(needed, lambda: function(*args), lambda: otherwise)

    def in_groups(size: int, batched: list, *given: PyTree) -> tuple[T, PyTree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        everything = jax.tree.map(lambda _: True, otherwise)
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(given))
        # Gathering members would move them between devices, and needs a known number of them.
        if not isinstance(size, int) or size < 2 or not all(mesh.empty for mesh in meshes):
            return jax.vmap(choose, axes)(*given), everything

        def step(progress: _Progress) -> _Progress:
            (group,) = jnp.nonzero(progress.pending, size=-(-size // _GROUPS), fill_value=size)
            take = partial(jnp.take, indices=group, axis=0, mode="clip")
            members = jax.tree.map(lambda x, own: take(x) if own else x, given[1], batched[1])
            found = jax.vmap(function, axes[1], axis_size=len(group))(*members)
            put = jax.tree.map(
                lambda x, y: x.at[group].set(y, mode="drop"), progress.results, found
            )
            return _Progress(progress.pending.at[group].set(False, mode="drop"), put)

        start = jax.vmap(lambda needed, _, results: _Progress(needed, results), axes)(*given)
        return while_loop(lambda state: state.pending.any(), step, start).results, everything

    mapped = custom_vmap(choose)
    mapped.def_vmap(in_groups)
    return mapped(needed, args, otherwise)
