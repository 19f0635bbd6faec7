"""The one derivative rule, for both geometries, every mode and every order.

At a solution the marginals' residual is 0. When the problem changes, the potentials must move so
that it stays 0, and that move solves the linear system of `linear.py`. The rule supplies only this
move; the plan and the values are plain JAX functions of it.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.dense import Matrix
from jaxcouple._geometry.base import Change, Geometry, Offsets, Problem
from jaxcouple._loops import when
from jaxcouple._numerics import divide
from jaxcouple._solvers.linear import System, sparse_width

Out = TypeVar("Out")

# By dtype: the share by which the diagonal is raised, since a sharp plan falls into nearly separate
# blocks and makes the system singular, and CG's relative residual.
_RIDGE = {"float32": 1e-6, "float64": 1e-13}
_RTOL = {"float32": 1e-4, "float64": 1e-11}
# The sparse system drops the entries under this share of the ridge.
_DROPPED = 0.1
# Exact CG needs n steps at most; rounding can make that several times more.
_STEPS_PER_COLUMN, _EXTRA_STEPS = 10, 100


def _solve(system: System, rhs: Change) -> Change:
    name, steps = rhs.col.dtype.name, _STEPS_PER_COLUMN * rhs.col.size + _EXTRA_STEPS
    scale = sum(jnp.abs(part).max() for part in jax.tree.leaves(rhs))
    scale = jnp.where(scale > 0, scale, 1)
    rhs = jax.tree.map(lambda part: part / scale, rhs)
    width = sparse_width(system.rows.size, rhs.col.size)
    if width and isinstance(system.weights.matrix, Matrix):
        # What is dropped raises the diagonal by less than the ridge does.
        shares = (jnp.asarray(_DROPPED * _RIDGE[name], rhs.col.dtype),)
        unit, done = system.solve_sparse(rhs, _RTOL[name], jnp.int32(steps), width, shares)
        unit = when(~done, lambda _: system.solve(rhs, _RTOL[name], ~done * steps), unit)
    else:
        unit = system.solve(rhs, _RTOL[name], steps)
    return jax.tree.map(lambda part: part * scale, unit)


def _partial_jvp(function: Callable[[Problem], Out], problem: Problem, tangent: Problem) -> Out:
    """The JVP in the problem, spending nothing on the inputs that are not perturbed."""
    leaves, tree = jax.tree.flatten(problem)
    dots = enumerate(jax.tree.leaves(tangent))
    moving = {i: dot for i, dot in dots if not isinstance(dot, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> Out:
        return function(
            jax.tree.unflatten(tree, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def tracked(
    geometry: type[Geometry], problem: Problem, anchor: Anchor, offsets: Offsets
) -> Offsets:
    """The same offsets, with the derivatives of the exact solution of `problem`."""
    return offsets


@partial(tracked.defjvp, symbolic_zeros=True)
def _tracked_jvp(
    geometry: type[Geometry], primals: tuple, tangents: tuple
) -> tuple[Offsets, Offsets]:
    problem, anchor, _ = primals
    # The rule calls the function it differentiates, and that gives every higher order.
    offsets = tracked(geometry, *primals)

    def residual(problem: Problem) -> Change:
        rows, cols = geometry(problem, anchor).plan(offsets).sums()
        return Change(problem.p - rows, problem.q - cols)

    weights = geometry(problem, anchor).jacobian(offsets)
    ridge = 1 + _RIDGE[problem.p.dtype.name]
    system = System(weights, ridge * weights.row_sums, ridge * weights.col_sums)
    rhs, frozen = _partial_jvp(residual, problem, tangents[0]), lax.stop_gradient(system)
    step = lax.custom_linear_solve(
        system.apply, rhs, lambda _, rhs: _solve(frozen, rhs), symmetric=True
    )
    no_step = jax.tree.map(jnp.zeros_like, step)
    return offsets, jax.jvp(partial(geometry.moved, offsets), (no_step,), (step,))[1]


def potentials(
    geometry: type[Geometry], problem: Problem, anchor: Anchor, offsets: Offsets
) -> tuple[Array, Array]:
    """f and g, with ⟨g, q⟩ only roughly 0."""
    (f, g), (row_shift, col_shift) = anchor.rounded(problem.q), geometry.shifts(offsets)
    return f + divide(row_shift, problem.beta), g + divide(col_shift, problem.beta)


def dual(
    geometry: type[Geometry],
    problem: Problem,
    anchor: Anchor,
    offsets: Offsets,
    penalty: Array | None = None,
) -> Array:
    """The dual value. The penalty is computed from the plan, unless it is already known."""
    if penalty is None:
        stage = geometry(problem, anchor)
        penalty = stage.penalty(stage.plan(offsets))
    f, g = potentials(geometry, problem, anchor, offsets)
    return (f * problem.p).sum() + (g * problem.q).sum() - divide(penalty, problem.beta)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def optimum(
    geometry: type[Geometry], problem: Problem, anchor: Anchor, offsets: Offsets, penalty: Array
) -> Array:
    """The dual value at a solution. It is flat in the offsets, so its gradient needs no solve."""
    return dual(geometry, problem, anchor, offsets, penalty)


@partial(optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(geometry: type[Geometry], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, anchor, offsets, _ = primals
    slope = _partial_jvp(lambda moved: dual(geometry, moved, anchor, offsets), problem, tangents[0])
    return optimum(geometry, *primals), slope
