"""The one place that picks a problem's solvers, from the method, the cost's kind and the shape."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike

from jaxcouple._batching import Layout, in_chunks
from jaxcouple._costs.base import Cost
from jaxcouple._costs.cloud.cost import Cloud
from jaxcouple._costs.cloud.meshed import Meshed
from jaxcouple._costs.convolution import worth_convolving
from jaxcouple._costs.grid import Lattice
from jaxcouple._costs.stored.dense import Dense
from jaxcouple._fusion.kernels import can_fuse
from jaxcouple._fusion.marks import fused
from jaxcouple._linear.cg import CG, MixedPrecision
from jaxcouple._linear.direct import Direct, suits_direct
from jaxcouple._linear.sparsified import Sparsified, sparse_width
from jaxcouple._linear.system import LinearSolver
from jaxcouple._numerics import TINY
from jaxcouple._problem.base import Problem
from jaxcouple._problem.feasibility import largest_array
from jaxcouple._problem.kl import KL
from jaxcouple._problem.start import Checked, Start
from jaxcouple._results import has_failed
from jaxcouple._solvers.driver import Stopping, run
from jaxcouple._solvers.methods.base import Method, Staged
from jaxcouple._solvers.methods.ipeot import IPEOT
from jaxcouple._solvers.methods.newton import Newton, NewtonSteps
from jaxcouple._solvers.methods.psn import PSN, SweepsThenNewton
from jaxcouple._solvers.methods.sinkhorn import Sinkhorn, Sweeps
from jaxcouple._solvers.methods.symmetric import AveragedSweeps, Symmetric
from jaxcouple._solvers.methods.unrolled import LogSweeps, Unrolled
from jaxcouple._solvers.solution import Solution, Solved
from jaxcouple._solvers.stage import StageSolver
from jaxcouple._solvers.wrappers.continuation import Continuation
from jaxcouple._solvers.wrappers.landmarks import WithLandmarks
from jaxcouple._solvers.wrappers.shortcut import Shortcut
from jaxcouple._solvers.wrappers.unrolled_shortcut import unrolled

# The members of a tiny batch that are solved together. More would leave the nearest cache.
_CHUNK = 256


def solve_once(
    method: Method, problem: Problem, checked: Checked, stop: Stopping, weighted: bool
) -> Solved:
    """`solve`, after a shortcut if there is one. Unless `weighted`, no line can be masked."""
    layout = _layout(problem)
    solver: Callable[..., Solved] = partial(_by_shortcut, weighted=weighted, layout=layout)
    if method.unrolled:
        return solver(method, problem, checked, stop)
    if layout is Layout.BATCH_LAST:
        solver = in_chunks(solver, _CHUNK)
    elif layout is Layout.TOGETHER:
        solver = fused(solver, in_parts=True)
    return solver(*lax.stop_gradient((method, problem, checked, stop)))


def _by_shortcut(
    method: Method,
    problem: Problem,
    checked: Checked,
    stop: Stopping,
    weighted: bool,
    layout: Layout,
) -> Solved:
    if isinstance(cost := problem.cost, Dense) and problem.balanced:
        cost = cost if weighted else replace(cost, masks=None)
        shortcut = Shortcut(problem, cost, checked, Partial(_in_full, method), layout)
        if method.shortcut:
            return shortcut.solve(stop)
        if isinstance(method, Unrolled) and method.steps > 0:
            return unrolled(shortcut, method.steps, stop)
    solver = _in_full if method.unrolled else layout.of(_in_full)
    return Solved(solver(method, problem, checked, stop))


def _in_full(method: Method, problem: Problem, checked: Checked, stop: Stopping) -> Solution:
    return solve(method, problem, checked.start(problem), stop)


def solve(method: Method, problem: Problem, start: Start, stop: Stopping) -> Solution:
    """Run the method. Only one that is `unrolled` lets derivatives through."""
    method, start, stop = lax.stop_gradient((method, start, stop))
    if isinstance(method, Unrolled):
        problem = problem.held_if(has_failed(start.cold.status))
        return run(LogSweeps(start, method.steps), problem, stop)
    assert isinstance(method, Staged)
    problem = lax.stop_gradient(problem)
    if isinstance(problem.cost, Meshed):
        stop = stop._replace(tol=problem.cost.left_of(stop.tol))
    solver = Continuation(stage_solver(method, problem, start), method, problem, start)
    return run(solver, problem, stop).result()


def stage_solver(method: Staged, problem: Problem, start: Start) -> StageSolver:
    match method, problem.cost:
        case PSN(), Cloud(landmarks=landmarks) if landmarks and problem.balanced:
            return WithLandmarks(SweepsThenNewton(NewtonSteps(CG())), landmarks, start.cold.g)
        case PSN(width=width), _:
            return SweepsThenNewton(NewtonSteps(linear_solver(problem, width, rough=True)))
        case Newton(width=width), _:
            return NewtonSteps(linear_solver(problem, width, rough=True))
        case Symmetric(lead=lead), _:
            return AveragedSweeps(lead)
        case Sinkhorn() | IPEOT(), _:
            return Sweeps()
    raise NotImplementedError(f"no solver is chosen for {type(method).__name__}.")


def _layout(problem: Problem) -> Layout:
    if not isinstance(problem.cost, Dense):
        return Layout.TOGETHER
    m, n = problem.cost.values.shape
    if max(m, n) <= TINY:
        return Layout.BATCH_LAST
    fusable = can_fuse(m * n, largest_array(m, n)) and not problem.capped  # a cap sorts
    return Layout.ONE_BY_ONE if fusable else Layout.TOGETHER


def linear_solver(problem: Problem, width: int | None = None, rough: bool = False) -> LinearSolver:
    """For the derivative's system, or for Newton's, which is `rough`."""
    if not isinstance(problem.cost, Dense):  # no other has a sparse or a float32 copy
        return CG()
    direct = suits_direct(problem.p.size, problem.q.size) and not (width or problem.capped)
    if direct and not (rough and _layout(problem) is Layout.ONE_BY_ONE):  # fused code has no LAPACK
        return Direct()
    dense = rough_solver(problem, CG()) if rough else CG()
    width = sparse_width(problem.p.size, problem.q.size) if width is None else int(width)
    return Sparsified(width, dense) if width else dense


def rough_solver(problem: Problem, solver: LinearSolver) -> LinearSolver:
    """The same solver for Newton's system, on a float32 copy where the cost has one."""
    copied = isinstance(problem.cost, Dense) and problem.p.dtype == jnp.float64
    return MixedPrecision(solver) if copied else solver


def convolved_axes(problem: Problem) -> tuple[Array, ...] | None:
    """The axes of a grid on which a barycentre starts with convolutions."""
    cost = problem.cost
    return cost.axes if isinstance(cost, Lattice) and worth_convolving(cost.axes) else None


def entropic_cost(cost: Cost, p: Array, q: Array, beta: Array, tol: ArrayLike) -> Cost:
    """The same cost, whose kernel is a quadrature if it is a cloud that affords a mesh."""
    return Meshed.of(cost, p, q, beta, tol) if isinstance(cost, Cloud) and cost.tiles else cost


def with_mesh(problem: Problem, tol: ArrayLike) -> Problem:
    """The same problem, on its `entropic_cost` if that is its regulariser."""
    cost, p, q = problem.cost, problem.p, problem.q
    if not (isinstance(cost, Cloud) and isinstance(problem.regulariser, KL)):
        return problem
    return problem._replace(cost=entropic_cost(cost, p, q, problem.beta, tol))


def with_quadrature(error: Array, cost: Cost, beta: Array, total: ArrayLike) -> Array:
    """A measured error, and what a quadrature can hide in sums that add up to `total`."""
    if not isinstance(cost, Meshed):
        return error
    return error + lax.stop_gradient(total * cost.mesh(beta).error)
