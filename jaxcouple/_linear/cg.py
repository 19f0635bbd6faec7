"""Conjugate gradients on the Schur complement, preconditioned by its own diagonal.

That is the same as preconditioning the whole system by its no-fill incomplete Cholesky factor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcouple._linear.system import Accuracy, LinearSolver, System
from jaxcouple._loops import when, while_loop
from jaxcouple._numerics import inverse
from jaxcouple._problem.base import Change

# A full line that is nearly cut off from the rest can hold all the energy, and one step removes
# that. So where there are such lines, the L1 residual must come within this many times `rtol`.
_PLAIN = 3.0


class _State(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array  # ⟨residual, preconditioned residual⟩
    steps: Array


def conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    rhs: Array,
    accuracy: Accuracy,
    watched: Array | None = None,
) -> Array:
    """JAX's own spends two products on its zero start, and divides by curvatures of 0 or less.

    The plain residual of the `watched` unknowns has to fall too.
    """
    guess = precondition(rhs)
    energy = (guess * rhs).sum()
    target = jnp.square(accuracy.rtol) * energy

    def unfinished(state: _State) -> Array:
        large = state.energy > target
        if watched is not None:
            now, first = (
                jnp.abs(x).sum(where=watched & (guess != 0)) for x in (state.residual, rhs)
            )
            large |= (state.energy > 0) & (now > _PLAIN * accuracy.rtol * first)
        return large & (state.steps < accuracy.max_steps)

    def step(state: _State) -> _State:
        image = product(state.direction)
        curvature = (state.direction * image).sum()
        length = jnp.where(curvature > 0, state.energy / curvature, 0)
        residual = state.residual - length * image
        guess = precondition(residual)
        energy = (guess * residual).sum()
        return _State(
            solution=state.solution + length * state.direction,
            residual=residual,
            direction=guess + (energy / state.energy) * state.direction,
            energy=jnp.where(curvature > 0, energy, 0),
            steps=state.steps + 1,
        )

    start = _State(jnp.zeros_like(rhs), rhs, guess, energy, jnp.int32(0))
    return while_loop(unfinished, step, start).solution


@dataclass(frozen=True)
class CG:
    """The `LinearSolver` for any operator."""

    def preconditioner(self, system: System) -> Callable[[Array], Array]:
        gains = inverse(system.schur_diagonal())
        return lambda residual: gains * residual

    def solve(self, build: Callable[[bool], System], rhs: Change, accuracy: Accuracy) -> Change:
        system = build(True)
        product, precondition = system.schur(), system.restricted(self.preconditioner)
        watched = None if system.slacks.col is None else ~system.slacks.col.lines
        return system.eliminated(
            rhs, lambda rhs: conjugate_gradients(product, precondition, rhs, accuracy, watched)
        )


@dataclass(frozen=True)
class MixedPrecision:
    """Solves on a float32 copy of a stored float64 W, which is twice as fast, while that does."""

    inner: LinearSolver = CG()

    def solve(self, build: Callable[[bool], System], rhs: Change, accuracy: Accuracy) -> Change:
        def attempt(precise: bool, step: Change) -> Change:
            wanted = jnp.equal(accuracy.precise, precise) & jnp.greater(accuracy.max_steps, 0)
            own = accuracy.only_if(wanted)
            return when(
                wanted, lambda _: self.inner.solve(lambda _: build(precise), rhs, own), step
            )

        return attempt(True, attempt(False, jax.tree.map(jnp.zeros_like, rhs)))
