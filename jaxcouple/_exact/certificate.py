"""Follow a path until its plan, once rounded, is provably near the optimum.

Any g, with the largest f that keeps f ⊕ g ≤ C, gives a lower bound ⟨f, p⟩ + ⟨g, q⟩.
A feasible plan's cost is an upper bound.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcouple._costs.stored.dense import Dense
from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._exact.path import Path, Position
from jaxcouple._exact.rounding import Rounding, rounding
from jaxcouple._loops import while_loop
from jaxcouple._numerics import finite
from jaxcouple._problem.base import Problem, Sides, distance
from jaxcouple._results import Status, has_failed
from jaxcouple._solvers.solution import RUNNING

# An optimum under this share of the typical cost counts as that much, so that 0 can be certified.
LEAST_VALUE = 1e-3
# By dtype, the marginal error that counts as rounding. A plan with more proves nothing.
FEASIBLE = {"float32": 4e-6, "float64": 1e-12}
# No path gets its marginal error reliably under this many roundings.
_FLOOR = 8
# A gap within this factor of the tolerance should meet it at the next stage.
_NEAR = 8.0
# The share of the tolerance that rounding may use, and its cut when a rounded plan falls short.
_ROUNDING_SHARE, _TIGHTER = 0.25, 0.03
# Rounding avoids the pairs that cost more than this many typical ones.
_DEAR = 8.0


class Certificate(NamedTuple):
    """A rounded plan, and the row potential that bounds its distance from the optimum."""

    plan: Matrix
    f: Float[Array, " m"]
    error: Float[Array, ""]  # the larger of the relative gap and the marginal error
    iterations: Int[Array, ""]
    status: Int[Array, ""]


class _Search(NamedTuple):
    position: Position
    g: Float[Array, " n"]
    unit: Float[Array, ""]  # what the gap is divided by
    accuracy: Float[Array, ""]  # the marginal error to ask for next
    ready: Bool[Array, ""]  # whether to round the plan


class _Attempt(NamedTuple):
    search: _Search
    share: Float[Array, ""]  # of the tolerance, for rounding
    rounding: Rounding
    f: Float[Array, " m"]
    error: Float[Array, ""]
    status: Int[Array, ""]


def certify(
    problem: Problem, path: Path, typical: Array, tol: Array, max_iter: Array
) -> Certificate:
    """The first plan on the path that meets `tol`, or the last. The cost must be reduced."""
    cost, p, q = cast(Dense, problem.cost), problem.p, problem.q
    eps = float(jnp.finfo(p.dtype).eps)

    def ended(position: Position) -> Array:
        return (position.solution.status != RUNNING) | (position.solution.iterations >= max_iter)

    def attempt(state: _Attempt) -> _Attempt:
        def step(search: _Search) -> _Search:
            position, (g, gap, value, error) = path.advance(search.position, search.accuracy)
            unit = jnp.maximum(value, LEAST_VALUE * typical)
            gap /= unit
            # Rounding moves the marginal error's worth of mass, at about the typical cost.
            needed = jnp.maximum(state.share * tol * jnp.minimum(unit / typical, 1), _FLOOR * eps)
            accuracy = jnp.where(gap > _NEAR * tol, jnp.maximum(path.balance * gap, needed), needed)
            ready = (gap <= (1 - state.share) * tol) & (error <= needed)
            return _Search(position, g, unit, accuracy, ready | ended(position))

        search = state.search._replace(ready=state.status != RUNNING)
        search = while_loop(lambda search: ~search.ready, step, search)

        plan, status = path.plan(search.position), search.position.solution.status
        change = rounding(cost, p, q, plan, _DEAR * jnp.maximum(typical, search.unit))
        plan = change.applied(cost, plan)
        # The estimate may have seen only some of the pairs.
        f, g, value = finite(cost.row_min(search.g)), search.g, cost.inner(plan)
        noise = eps * ((jnp.abs(f) * p).sum() + (jnp.abs(g) * q).sum())
        gap = jnp.abs(value - (f * p).sum() - (g * q).sum()) + noise
        # Far from the optimum, potentials of 0 may prove more.
        f, gap = jnp.where(gap < value, f, 0), jnp.where(gap < value, gap, value)
        imbalance = distance(Sides(*plan.sums()), Sides(p, q))
        error = jnp.maximum(gap / jnp.maximum(value, LEAST_VALUE * typical), imbalance)

        met = (error <= tol) & (imbalance <= FEASIBLE[p.dtype.name]) & ~has_failed(status)
        status = jnp.where(status == Status.CONVERGED, Status.STALLED, status)
        status = jnp.where((status == RUNNING) & ended(search.position), Status.MAX_ITER, status)
        status = jnp.where(met, Status.CONVERGED, status).astype(jnp.int32)
        return _Attempt(search, _TIGHTER * state.share, change, f, error, status)

    one = jnp.ones_like(typical)
    search = _Search(path.start, q, typical, one, jnp.asarray(False))
    change, status = Rounding(p, q, p, q, one), path.start.solution.status
    start = _Attempt(search, _ROUNDING_SHARE * one, change, p, one, status)
    # The loop carries only vectors, which saves the memory of a matrix.
    search, _, change, f, error, status = while_loop(
        lambda state: state.status == RUNNING, attempt, start
    )
    plan = change.applied(cost, path.plan(search.position))
    return Certificate(plan, f, error, search.position.solution.iterations, status)
