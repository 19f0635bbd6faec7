"""JAX's control flow, made to stay cheap under `vmap` and to type-check under `shard_map`.

A *member* is one problem of a batch under `vmap`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int, PyTree

from jaxcouple._common.sharding import varying, varying_axes

T = TypeVar("T")


def _type_unifier(known: PyTree, result: Callable[[], PyTree]) -> Callable[[T], T]:
    """A function that gives all of a loop's state the same type under `shard_map`.

    It marks every array as varying along each mesh axis along which any of `known` varies.
    `compiled` has already done so for its inputs, so the `known` arrays are enough, unless they are
    all constants. Only then is `result`, the loop's body, traced to find the axes.
    """
    axes = varying_axes(known)
    if not axes and jax.sharding.get_abstract_mesh().manual_axes:
        axes = varying_axes(jax.eval_shape(result))
    return partial(varying, axes=axes)


def while_loop(unfinished: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`."""
    unify = _type_unifier(start, lambda: (unfinished(start), step(start)))
    return lax.while_loop(unfinished, lambda state: unify(step(state)), unify(start))


def scan(
    step: Callable[[T, Any], tuple[T, PyTree]], start: T, xs: PyTree, length: int | None = None
) -> tuple[T, PyTree]:
    """`lax.scan`."""
    unify = _type_unifier((start, xs), lambda: step(start, jax.tree.map(lambda x: x[0], xs)))

    def body(state: T, x: PyTree) -> tuple[T, PyTree]:
        state, y = step(state, x)
        return unify(state), y

    return lax.scan(body, unify(start), xs, length)


def repeat(count: int, step: Callable[[Array, T], T], start: T) -> T:
    """`lax.fori_loop` from 0."""
    return scan(lambda state, i: (step(i, state), None), start, jnp.arange(count, dtype="int32"))[0]


def when(needed: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """update(value) if `needed`, else value. It has no derivative.

    A batch skips it when no member needs it, where a plain `lax.cond` would always run it.
    """
    unify = _type_unifier((needed, value), lambda: update(value))

    def updated(old: T) -> T:
        return _in_members(needed, unify(update(old)), old)

    return lax.cond(in_any_member(needed), updated, lambda old: old, unify(value))


def branch(flag: Bool[Array, ""], if_set: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`lax.cond`, with its derivative. Under `vmap`, the flag should be the whole batch's."""
    unify = _type_unifier(flag, lambda: (if_set(), otherwise()))
    return lax.cond(flag, lambda: unify(if_set()), lambda: unify(otherwise()))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on every array of two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def first_that_holds(*cases: tuple[Array, Array | int], otherwise: Array | int) -> Int[Array, ""]:
    """A chain of `if` and `elif` on traced conditions, each of which comes with its value."""
    value = jnp.int32(otherwise)
    for condition, then in reversed(cases):
        value = jnp.where(condition, jnp.int32(then), value)
    return value


def vmap_axes(batched: PyTree) -> PyTree:
    """The `in_axes` for what a `custom_vmap` rule is told about its arguments."""
    return jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))


def by_platform(cpu: Callable[..., T], accelerator: Callable[..., T], *args: PyTree) -> T:
    """cpu(*args) in a program that is lowered for a CPU, and accelerator(*args) in any other.

    Both are traced, and one is compiled. Every choice between platforms goes through here, so that
    the tests can run an accelerator's side of it on a CPU.
    """
    unify = _type_unifier(args, lambda: (cpu(*args), accelerator(*args)))
    return lax.platform_dependent(
        cpu=lambda: unify(cpu(*args)), default=lambda: unify(accelerator(*args))
    )


@custom_vmap
def in_any_member(needed: Array) -> Array:
    """The flag; under `vmap`, whether any member has it set."""
    return needed


@in_any_member.def_vmap
def _any(size: int, batched: list, needed: Array) -> tuple[Array, bool]:
    return in_any_member(needed.any()), False


@custom_vmap
def _in_members(needed: Array, new: T, old: T) -> T:
    """`new`, except in the members of a batch that did not need it."""
    return new


@_in_members.def_vmap
def _select(size: int, batched: list, needed: Array, new: T, old: T) -> tuple[T, PyTree]:
    return jax.vmap(select, vmap_axes(batched))(needed, new, old), jax.tree.map(lambda _: True, new)
