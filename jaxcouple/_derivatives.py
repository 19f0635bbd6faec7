"""The one derivative rule, for both regularisers, every mode and every order.

At a solution the marginals' residual is 0. When the problem changes, the potentials must move so
that it stays 0, and that move solves the linear system of `_linear`. The rule supplies only this
move; the plan and the values are plain JAX functions of it.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxcouple._costs.anchor import Anchor
from jaxcouple._linear.system import LinearSolver, System
from jaxcouple._linear.thorough import RIDGE, thorough
from jaxcouple._numerics import divide, positive
from jaxcouple._problem.base import NO_SLACK, Change, Offsets, Problem, Sides
from jaxcouple._sharding import standard_promotion
from jaxcouple._solvers.choose import linear_solver

In = TypeVar("In")
Out = TypeVar("Out")
Solver = TypeVar("Solver", bound=Callable)

# A scaled tangent is kept this far from overflow.
_HEADROOM = 1e3


def _solve(solver: LinearSolver, system: System, rhs: Change) -> Change:
    accuracy = thorough(rhs.col.size, rhs.col.dtype)
    scale = sum(jnp.abs(part).max() for part in jax.tree.leaves(rhs))
    scale = jnp.where(scale > 0, scale, 1)
    unit = solver.solve(lambda _: system, jax.tree.map(lambda part: part / scale, rhs), accuracy)
    return jax.tree.map(lambda part: part * scale, unit)


def _tied(change: Change) -> Change:
    """The same values, but to JAX each half depends on the other. XLA removes the link again."""
    row, col = change
    assert row is not None
    return Change(jnp.where(False, col.sum(), row), jnp.where(False, row.sum(), col))


def _linear_solve(system: System, rhs: Change, solve: Callable[[Change], Change]) -> Change:
    """`solve(rhs)`, with the derivatives of the exact solution of `system`.

    JAX can only transpose a linear solve whose right-hand side depends on the tangents in every
    leaf, but an argument such as one side's `rho` moves only that side. So the halves are tied.
    Higher derivatives take their right-hand sides from the products and from the solution's
    cotangents, so those are tied too. Joining the halves into one vector would also work, but
    would gather sharded rows onto every device.
    """

    def product(step: Change) -> Change:
        return _tied(system.apply(step))

    return _tied(
        lax.custom_linear_solve(product, _tied(rhs), lambda _, rhs: solve(rhs), symmetric=True)
    )


def _partial_jvp(function: Callable[[In], Out], inputs: In, tangent: In) -> tuple[Out, Out]:
    """`jax.jvp`, spending nothing on the inputs that are not perturbed."""
    leaves, tree = jax.tree.flatten(inputs)
    dots = enumerate(jax.tree.leaves(tangent))
    moving = {i: dot for i, dot in dots if not isinstance(dot, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> Out:
        return function(
            jax.tree.unflatten(tree, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


@jax.custom_jvp
def tracked(problem: Problem, anchor: Anchor, offsets: Offsets) -> Offsets:
    """The same offsets, with the derivatives of the exact solution of `problem`."""
    return offsets


@partial(tracked.defjvp, symbolic_zeros=True)
@standard_promotion()
def _tracked_jvp(primals: tuple, tangents: tuple) -> tuple[Offsets, Offsets]:
    problem, anchor, _ = primals
    # The rule calls the function it differentiates, and that gives every higher order.
    offsets = tracked(*primals)

    def residual(problem: Problem) -> Sides:
        dual = problem.dual(anchor)
        sums = Sides(*dual.plan(offsets).sums())
        return jax.tree.map(jnp.subtract, dual.wanted(offsets, sums), sums)

    weights, slacks = problem.dual(anchor).jacobian(offsets), NO_SLACK
    if problem.capped:
        sums = Sides(*problem.dual(anchor).plan(offsets).sums())
        slacks = problem.slack_lines(anchor, offsets, sums)
    # Exact marginals have the factor 1 and the slope 0, so the system is H itself.
    row_factor, row_slope = problem.rows.linearised(weights.sums.row, problem.beta)
    col_factor, col_slope = problem.cols.linearised(weights.sums.col, problem.beta)
    system = System.of(weights, Sides(row_slope, col_slope), RIDGE[problem.p.dtype.name], slacks)
    _, (rows, cols) = _partial_jvp(residual, problem, tangents[0])
    solve = partial(_solve, linear_solver(problem), lax.stop_gradient(system))
    rhs = Change(row_factor * rows, col_factor * cols)
    if problem.capped:  # the slack lines follow their caps, and the others answer that too
        still = jax.tree.map(jnp.zeros_like, rhs)
        _, follow = _partial_jvp(
            lambda moved: moved.slack_lines(anchor, offsets, sums).closed(still),
            problem,
            tangents[0],
        )
        rhs = jax.tree.map(jnp.subtract, rhs, system.apply(follow))
    step = _linear_solve(system, rhs, solve)
    if problem.capped:
        step = jax.tree.map(jnp.add, step, follow)
    no_step = jax.tree.map(jnp.zeros_like, step)
    return offsets, jax.jvp(partial(problem.regulariser.moved, offsets), (no_step,), (step,))[1]


def dual_value(
    problem: Problem, anchor: Anchor, offsets: Offsets, sums: Sides | None = None
) -> Array:
    """The dual value. The plan's sums are computed, unless they are already known."""
    dual, beta, (f, g) = problem.dual(anchor), problem.beta, problem.heights(anchor, offsets)
    sums = sums or Sides(*dual.plan(offsets).sums())
    terms = problem.rows.value(f, sums.row, beta) + problem.cols.value(g, sums.col, beta)
    if problem.cols.inequality is not None:  # which has read its potentials less their cap
        terms += problem.cols.required * problem.cols.inequality.highest(anchor.col.high)
    return terms - divide(dual.penalty(offsets, sums), beta)


@jax.custom_jvp
def optimum(problem: Problem, anchor: Anchor, offsets: Offsets, sums: Sides) -> Array:
    """The dual value at a solution. It is flat in the offsets, so its gradient needs no solve."""
    return dual_value(problem, anchor, offsets, sums)


@partial(optimum.defjvp, symbolic_zeros=True)
@standard_promotion()
def _optimum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, anchor, offsets, _ = primals
    _, slope = _partial_jvp(lambda moved: dual_value(moved, anchor, offsets), problem, tangents[0])
    return optimum(*primals), slope


def at_any_epsilon(epsilon_of: Callable[..., Array | None]) -> Callable[[Solver], Solver]:
    """Keep a solver's slope in ε right at extreme ε, which `epsilon_of` picks from its arguments.

    The solvers work with β = 1/ε, so that slope passes through a factor of ε². In float32 it would
    overflow above ε = 1e19, and be 0 below 1e-19. Out there, the tangents are multiplied by a unit
    on the way in, and divided by it on the way out.
    """

    def decorate(function: Solver) -> Solver:
        traced_once = jax.jit(function)
        solver = jax.custom_jvp(traced_once)

        @partial(solver.defjvp, symbolic_zeros=True)
        @standard_promotion()
        def _(primals: tuple, tangents: tuple) -> tuple:
            jvp = partial(_partial_jvp, lambda arguments: traced_once(*arguments), primals)
            epsilon = lax.stop_gradient(epsilon_of(*primals))
            if epsilon is None or isinstance(epsilon_of(*tangents), SymbolicZero):
                return jvp(tangents)
            unit = _tangent_unit(jnp.where(positive(epsilon), epsilon, 1))
            result, slopes = jvp(_times(unit, tangents))
            return result, _times(1 / unit, slopes)

        return cast(Solver, solver)

    return decorate


def _tangent_unit(epsilon: Array) -> Array:
    """1 for any ordinary ε. A tiny unit must also leave the plan's slope, 1 / (ε unit), finite."""
    limits = jnp.finfo(epsilon.dtype)
    far = float(limits.max) ** (1 / 3)
    tiny = jnp.clip(_HEADROOM * limits.tiny / epsilon, jnp.sqrt(epsilon), 1)
    return jnp.where(epsilon > far, epsilon, jnp.where(epsilon < 1 / far, tiny, 1))


def _times(factor: Array, tangents: Out) -> Out:
    def one(tangent: Array) -> Array:
        zero = isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0
        return tangent if zero else factor.astype(tangent.dtype) * tangent

    return jax.tree.map(one, tangents)
