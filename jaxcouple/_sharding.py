"""Compiling a function so that it takes arrays on any kind of mesh.

The solvers leave partitioning to the compiler. On a mesh with explicit axes, JAX would ask for the
sharding of every sum over rows. So those axes are automatic within a function, and its results are
given their shardings at the end.
"""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec, reshard, use_abstract_mesh

F = TypeVar("F", bound=Callable)

# The fields of a result, or of an operator within it, whose first axis runs over the rows.
_BY_ROWS = {"plan", "row_potential", "match", "confidence", "entries", "rows", "left"}
# Those that hold further fields, which decide for themselves.
_CONTAINERS = {"_operator", "_failed", "factors", "shared"}


def _runs_over_rows(path: tuple, whole: bool) -> bool:
    for key in reversed(path):
        name = getattr(key, "name", None)
        if name in _BY_ROWS or name in _CONTAINERS:
            return name in _BY_ROWS and "factors" not in jax.tree_util.keystr(path)
    return whole and not path


def compiled(function: F, static_argnames: tuple[str, ...] = (), by_rows: bool = True) -> F:
    """`jax.jit`. Results follow the first array's rows; so does a bare array, with `by_rows`."""

    @wraps(function)
    def on_any_mesh(*args: Any, **kwargs: Any) -> Any:
        given = signature(function).bind(*args, **kwargs).arguments
        static = {name: given.pop(name) for name in static_argnames if name in given}
        shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(list(given.values()))]
        meshes = [jax.sharding.get_abstract_mesh(), *(sharding.mesh for sharding in shardings)]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*args, **kwargs)
        automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        with use_abstract_mesh(automatic):
            result = function(**reshard(given, PartitionSpec()), **static)

        def placed(path: tuple, leaf: jax.Array) -> jax.Array:
            spec = tuple(shardings[0].spec)[:1] if _runs_over_rows(path, by_rows) else ()
            return reshard(leaf, NamedSharding(mesh, PartitionSpec(*spec)))

        return jax.tree.map_with_path(placed, result)

    return cast(F, jax.jit(on_any_mesh, static_argnames=static_argnames))


def row(matrix: jax.Array, index: jax.Array) -> jax.Array:
    """matrix[index], as a sum: a slice of a sharded axis would gather all the rows first."""
    return jnp.where(jnp.arange(len(matrix)) == index, matrix.T, 0).sum(1)
