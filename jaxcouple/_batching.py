"""Rules for `vmap` that suit batches of small problems. None of them has a derivative."""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int, PyTree

from jaxcouple._fusion.marks import fused
from jaxcouple._loops import by_platform, repeat, when, while_loop
from jaxcouple._sharding import standard_promotion

T = TypeVar("T")

# `only_where` takes a batch in at most this many groups, so each stays a vectorised computation.
_GROUPS = 16


class Layout(Enum):
    """How a CPU takes a batch of solves."""

    BATCH_LAST = auto()  # tiny matrices: `in_chunks`, and within each `batch_last`
    ONE_BY_ONE = auto()  # small ones, whose whole solver is one XLA kernel
    TOGETHER = auto()  # as `vmap` does

    def of(self, solver: Callable[..., T]) -> Callable[..., T]:
        """A solver of one problem, with a loop of its own, in this layout."""
        return one_by_one(solver) if self is Layout.ONE_BY_ONE else solver


def axes_of(batched: PyTree) -> PyTree:
    """The `in_axes` for what a `custom_vmap` rule is told about its arguments."""
    return jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))


def can_regroup(size: object, arrays: PyTree) -> bool:
    """Whether a CPU may take a batch in parts: its size is known, and it is on one device."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays))
    whole = any(mesh.auto_axes or mesh.explicit_axes for mesh in meshes)
    return isinstance(size, int) and not whole


def in_chunks(function: Callable[..., T], most: int) -> Callable[..., T]:
    """The function, which on CPU takes a batch at most this many members at a time.

    A chunk stays in cache, waits only for its own slowest member, and reuses the last one's memory.
    """
    function = jax.jit(function)  # so that it is traced once
    mapped = custom_vmap(function)

    @mapped.def_vmap
    @standard_promotion()
    def rule(size: int, batched: list, *args: PyTree) -> tuple[T, PyTree]:
        whole = jax.vmap(function, axes_of(batched))
        if not can_regroup(size, args) or size == 0:
            result = whole(*args)
        elif size <= most:  # an outer `vmap` may still make it long
            result = in_chunks(whole, most // size)(*args)
        else:
            chunked = partial(_by_chunks, whole, size, most, tuple(batched))
            result = by_platform(chunked, whole, *args)
        return result, jax.tree.map(lambda _: True, result)

    return mapped


def _by_chunks(whole: Callable[..., T], size: int, most: int, batched: tuple, *args: PyTree) -> T:
    count = -(-size // most)
    length = -(-size // count)  # the last chunk overlaps the one before, so that all have one shape

    def chunk(first: Array) -> T:
        take = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=length)
        return whole(*jax.tree.map(lambda x, own: take(x) if own else x, args, batched))

    def step(index: Array, results: T) -> T:
        first = jnp.minimum(index * length, size - length)
        put = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(put, results, chunk(first))

    shapes = jax.eval_shape(chunk, jnp.int32(0))
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return repeat(count, step, blank)


def one_by_one(function: Callable[..., T]) -> Callable[..., T]:
    """The function as one XLA kernel, which a CPU runs on each member of a batch in turn.

    A member then stays in the nearest cache, and takes only its own steps.
    """
    function = jax.jit(function)  # so that it is traced once
    mapped = custom_vmap(fused(function))

    @mapped.def_vmap
    @standard_promotion()
    def rule(size: int, batched: list, *args: PyTree) -> tuple[T, PyTree]:
        together = jax.vmap(function, axes_of(batched))
        if can_regroup(size, args) and not jax.sharding.get_abstract_mesh().manual_axes:
            result = by_platform(partial(_in_turn, mapped, batched), together, *args)
        else:
            result = together(*args)
        return result, jax.tree.map(lambda _: True, result)

    return mapped


def _in_turn(function: Callable[..., T], batched: list, *args: PyTree) -> T:
    leaves, tree = jax.tree.flatten(args)
    own = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(batched)) if flag}

    def member(own: dict[int, Array]) -> T:
        return function(*jax.tree.unflatten(tree, [own.get(*pair) for pair in enumerate(leaves)]))

    return lax.map(member, own)


class _Progress(NamedTuple):
    number: Int[Array, ""]  # of the next group
    results: PyTree


def only_where(work: Int[Array, ""], function: Callable[..., T], args: tuple, otherwise: T) -> T:
    """function(*args), unless `work`, which is a guess at how long that takes, is 0.

    On CPU, a batch pays only for the members that have work. Each goes in a group with others that
    take about as long.
    """

    function = jax.jit(function)  # so that it is traced once

    def choose(work: Array, args: tuple, otherwise: T) -> T:
        return when(work > 0, lambda _: function(*args), otherwise)

    mapped = custom_vmap(choose)

    @mapped.def_vmap
    @standard_promotion()
    def rule(size: int, batched: list, *given: PyTree) -> tuple[T, PyTree]:
        together = jax.vmap(choose, axes_of(batched))
        if can_regroup(size, given) and size >= 2:
            result = by_platform(partial(_in_groups, function, size, batched), together, *given)
        else:
            result = together(*given)
        return result, jax.tree.map(lambda _: True, result)

    return mapped(work, args, otherwise)


def _in_groups(function: Callable[..., T], size: int, batched: list, *given: PyTree) -> T:
    axes = axes_of(batched)
    work, results = jax.vmap(lambda work, _, results: (work, results), axes)(*given)
    width, (work, order) = -(-size // _GROUPS), lax.top_k(work.astype(jnp.float32), size)
    order = jnp.pad(jnp.where(work > 0, order, size), (0, width), constant_values=size)

    def step(progress: _Progress) -> _Progress:
        group = lax.dynamic_slice_in_dim(order, progress.number * width, width)
        take = partial(jnp.take, indices=group, axis=0, mode="clip")
        members = jax.tree.map(lambda x, own: take(x) if own else x, given[1], batched[1])
        found = jax.vmap(function, axes[1], axis_size=len(group))(*members)
        put = jax.tree.map(lambda x, y: x.at[group].set(y, mode="drop"), progress.results, found)
        return _Progress(progress.number + 1, put)

    start, count = _Progress(jnp.int32(0), results), (work > 0).sum(dtype=jnp.int32)
    return while_loop(lambda now: now.number * width < count, step, start).results


def batch_last(function: Callable[..., T]) -> Callable[..., T]:
    """A function of one problem, from one whose arrays all have a batch as their last axis.

    Vector instructions then run along the batch, where a tiny matrix has no axis long enough.
    """

    @custom_vmap
    def stacked(*args: PyTree) -> T:
        return function(*args)

    @stacked.def_vmap
    @standard_promotion()
    def rule(size: int, batched: list, *args: PyTree) -> tuple[T, PyTree]:
        inner = jax.tree.leaves(args)[0].shape[-1]

        def merged(x: Array, own: bool) -> Array:
            x = jnp.moveaxis(x if own else jnp.broadcast_to(x, (size, *x.shape)), 0, -2)
            return x.reshape(*x.shape[:-2], size * inner)

        result = stacked(*jax.tree.map(merged, args, tuple(batched)))
        split = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], size, inner), result)
        split = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), split)
        return split, jax.tree.map(lambda _: True, split)

    def single(*args: PyTree) -> T:
        result = stacked(*jax.tree.map(lambda x: jnp.asarray(x)[..., None], args))
        return jax.tree.map(lambda x: x[..., 0], result)

    return single
