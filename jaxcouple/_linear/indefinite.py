"""Conjugate gradients for a symmetric system and a preconditioner that are both indefinite.

The recurrence is the usual one, but its residuals jump about. So the answer is a running mix of the
iterates whose residual never grows: minimal residual smoothing (Schönauer; Weiss).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxcouple._linear.system import Accuracy
from jaxcouple._loops import while_loop
from jaxcouple._numerics import inverse


class _Guess(NamedTuple):
    solution: Array
    residual: Array


class _State(NamedTuple):
    last: _Guess
    smooth: _Guess
    direction: Array
    energy: Array  # ⟨residual, preconditioned residual⟩, of either sign; 0 after a breakdown
    steps: Array


def _over(a: Array, b: Array) -> Array:
    return a * jnp.sign(b) * inverse(abs(b))


def smoothed_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    inner: Callable[[Array, Array], Array],
    rhs: Array,
    accuracy: Accuracy,
) -> tuple[Array, Array]:
    """The solution and its relative residual, as the definite product `inner` measures that."""
    size = inner(rhs, rhs)
    target = jnp.square(accuracy.rtol) * size

    def unfinished(state: _State) -> Array:
        running = (abs(state.energy) > 0) & (state.steps < accuracy.max_steps)
        return running & (inner(state.smooth.residual, state.smooth.residual) > target)

    def step(state: _State) -> _State:
        (solution, residual), smooth, direction, *_ = state
        image = product(direction)
        length = _over(state.energy, (direction * image).sum())
        last = _Guess(solution + length * direction, residual - length * image)
        gap = last.residual - smooth.residual
        share = -inner(smooth.residual, gap) * inverse(inner(gap, gap))
        guess = precondition(last.residual)
        energy = jnp.where(length == 0, 0, (guess * last.residual).sum())
        return _State(
            last=last,
            smooth=_Guess(*(a + share * (b - a) for a, b in zip(smooth, last, strict=True))),
            direction=guess + _over(energy, state.energy) * direction,
            energy=energy,
            steps=state.steps + 1,
        )

    first, guess = _Guess(jnp.zeros_like(rhs), rhs), precondition(rhs)
    start = _State(first, first, guess, (guess * rhs).sum(), jnp.int32(0))
    solution, residual = while_loop(unfinished, step, start).smooth
    return solution, jnp.sqrt(abs(inner(residual, residual)) * inverse(size))
