"""The Hessian of Φ plus the entropy, and conjugate gradients with it.

A change y of the plan changes the exponent β∇Φ by Hy, and a change e of the exponent changes the
softassign by Je. Both maps are symmetric, and −β times the Hessian is J⁻¹ − H. It is definite at a
local maximum. With J as the preconditioner, its eigenvalues are 1 less the rates of the plain
iteration. Newton's step, the test for a saddle and the derivative are all solves with it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._linear.cg import CG, conjugate_gradients
from jaxcouple._linear.system import Accuracy, System
from jaxcouple._linear.thorough import RIDGE, thorough
from jaxcouple._loops import while_loop
from jaxcouple._matching.problem.graphs import Graphs
from jaxcouple._numerics import inverse
from jaxcouple._problem.base import NO_SLACK, Change, Jacobian, Sides, Slacks

# Where centring leaves under this share of an exponent, its own error may be most of what is left.
_CANCELLED = 0.01


class _Centring(NamedTuple):
    exponent: Array
    size: Array
    again: Array


class Curvature:
    """J and H at a softassign. Sizes of exponents are mean squares under its plan."""

    def __init__(
        self,
        graphs: Graphs,
        plan: Float[Array, "m n"],
        beta: Array,
        extra: Sides | None = None,
        slacks: Slacks = NO_SLACK,
    ) -> None:
        self.graphs, self.plan, self.beta = graphs, plan, beta
        self.measure = self.share = plan * inverse(plan.sum())
        matrix, (m, n) = Matrix(self.share), plan.shape
        ones = Sides(jnp.ones(m, plan.dtype), jnp.ones(n, plan.dtype))
        weights = Jacobian(matrix, *ones, Sides(*matrix.sums()))
        extra = extra or Sides(0 * ones.row, 0 * ones.col)
        self.system = System.of(weights, extra, RIDGE[plan.dtype.name], slacks)
        self.precondition = self.system.restricted(CG().preconditioner)

    def exponent(self, change: Array) -> Array:
        """H change."""
        return self.beta * self.graphs.edges(change)

    def lifted(self, exponent: Float[Array, "m n"]) -> Array:
        """The exponent in the form that the methods below take."""
        return exponent

    def change(self, exponent: Array) -> Float[Array, "m n"]:
        """J exponent, for one that is centred."""
        return self.plan * exponent

    def _potentials(self, sums: Change, accuracy: Accuracy) -> Sides:
        schur = self.system.schur()
        f, g = self.system.eliminated(
            sums, lambda rhs: conjugate_gradients(schur, self.precondition, rhs, accuracy)
        )
        assert f is not None
        return Sides(f, g)

    def _less_potentials(self, exponent: Array, accuracy: Accuracy) -> Array:
        f, g = self._potentials(Change(*Matrix(self.share * exponent).sums()), accuracy)
        return exponent - f[:, None] - g

    def centred(self, exponent: Array, wanted: ArrayLike) -> Array:
        """The exponent less the potentials that fit it best."""
        accuracy = thorough(exponent.shape[1], exponent.dtype)

        def once(now: _Centring) -> _Centring:
            left = self._less_potentials(now.exponent, accuracy.only_if(now.again))
            size = self.inner(left, left)
            return _Centring(left, size, size < _CANCELLED**2 * now.size)

        start = _Centring(exponent, self.inner(exponent, exponent), jnp.asarray(wanted))
        return while_loop(lambda now: now.again, once, start).exponent

    def inner(self, a: Array, b: Array) -> Float[Array, ""]:
        return (self.measure * a * b).sum()


class Limits(NamedTuple):
    """When conjugate gradients stop."""

    rtol: ArrayLike  # the residual, against the first
    atol: ArrayLike  # the residual itself
    max_steps: ArrayLike
    radius: Array | None = None  # the longest step; with none, any curvature is accepted
    margin: ArrayLike = 0.0  # added to every eigenvalue
    probing: ArrayLike = False  # whether the only step wanted is one of negative curvature


class Step(NamedTuple):
    """What conjugate gradients found."""

    change: Float[Array, "m n"]
    length: Float[Array, ""]  # the root mean square of its exponent
    solved: Bool[Array, ""]
    cut: Bool[Array, ""]  # whether it ended at the radius


class _State(NamedTuple):
    solution: Array  # these three are exponents
    residual: Array
    direction: Array
    energy: Array  # the residual's size
    target: Array
    stiffness: Array  # the largest eigenvalue so far, or 1
    steps: Int[Array, ""]
    cut: Bool[Array, ""]


def _to_radius(curvature: Curvature, start: Array, direction: Array, radius: Array) -> Array:
    """The multiple of `direction` that leads from `start` to that length."""
    size, along = curvature.inner(direction, direction), curvature.inner(start, direction)
    room = jnp.maximum(radius**2 - curvature.inner(start, start), 0)
    return (jnp.sqrt(along**2 + size * room) - along) * inverse(size)


def solve(curvature: Curvature, rhs: Float[Array, "m n"], limits: Limits) -> Step:
    """The y with (J⁻¹ − H) y = rhs, or Steihaug's truncation of it."""
    inner = curvature.inner

    def solved(state: _State) -> Array:
        # A plain step follows, which multiplies the residual by up to the stiffness.
        return state.energy * state.stiffness**2 <= state.target

    def unfinished(state: _State) -> Array:
        running = ~state.cut & jnp.isfinite(state.energy) & (state.steps < limits.max_steps)
        return running & ~solved(state)

    def step(state: _State) -> _State:
        solution, residual, direction, energy, *_ = state
        answer = curvature.lifted(curvature.exponent(curvature.change(direction)))
        image = (1 + limits.margin) * direction - answer
        bend = inner(direction, image)
        length = taken = energy * jnp.sign(bend) * inverse(abs(bend))
        cut = state.cut
        if limits.radius is not None:
            most = _to_radius(curvature, solution, direction, limits.radius)
            taken = jnp.where(limits.probing, 0, length)
            cut = (bend <= 0) | (taken >= most)
            taken = jnp.where(cut, most, taken)
        residual = curvature.centred(residual - length * image, unfinished(state) & ~cut)
        energy = inner(residual, residual)
        return _State(
            solution=solution + taken * direction,
            residual=residual,
            direction=residual + energy * inverse(state.energy) * direction,
            energy=energy,
            target=state.target,
            stiffness=jnp.maximum(state.stiffness, bend * inverse(inner(direction, direction))),
            steps=state.steps + 1,
            cut=cut,
        )

    rhs = curvature.centred(curvature.lifted(rhs), jnp.greater(limits.max_steps, 0))
    energy = inner(rhs, rhs)
    target = jnp.maximum(jnp.square(limits.rtol) * energy, jnp.square(limits.atol))
    counters = jnp.ones_like(energy), jnp.int32(0), jnp.asarray(False)
    end = while_loop(unfinished, step, _State(0 * rhs, rhs, rhs, energy, target, *counters))
    length = jnp.sqrt(inner(end.solution, end.solution))
    return Step(curvature.change(end.solution), length, solved(end) & ~end.cut, end.cut)
