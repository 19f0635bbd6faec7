"""Which β the continuation tries next, and how well it solves on the way."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

# A stage before the last only has to bring the next one within Newton's reach.
_ROUGH = 0.01
# An imbalance that is left over takes longer to move at every later β. So after a stage of at most
# this many steps, when accuracy is cheap, the tolerance is cut by the second number.
_CHEAP, _TIGHTER = 4, 0.3
# A retreat lowers β by one more of this factor each time, and asks for this share of the error.
_RETREAT, _BETTER = 4.0, 0.1


def toward(beta: Array, target: Array, growth: ArrayLike) -> Array:
    """The next of the fewest equal steps from `beta` to `target` that `growth` allows."""
    distance = jnp.log(target) - jnp.log(beta)
    stages = jnp.ceil(distance / jnp.log(growth) - 0.01)  # rounding must not add a stage
    return jnp.where(stages > 1, beta * jnp.exp(distance / stages), target)


class Schedule(NamedTuple):
    """The next stage, and what led to it."""

    beta: Float[Array, ""]
    rough: Float[Array, ""]  # its tolerance, unless it is the last
    solved: Float[Array, ""]  # β of the last solved stage, or 0
    misses: Float[Array, ""]  # stages since then that ran out of reach without halving the error
    best: Float[Array, ""]  # the error to halve
    patience: Float[Array, ""]  # how many of those to allow before retreating

    @classmethod
    def at(cls, beta: Array) -> Self:
        zero = jnp.zeros_like(beta)
        return cls(beta, zero + _ROUGH, zero, zero, zero + jnp.inf, zero)

    def after(
        self, missed: Array, error: Array, steps: Array, target: Array, growth: ArrayLike
    ) -> tuple["Schedule", Array]:
        """The schedule after this stage, and the share of the potentials' last move to repeat.

        The potentials are nearly linear in 1/β, so the last two solved stages predict the next.
        """
        gained = error < self.best / 2
        misses = jnp.where(missed, self.misses + ~gained, 0)
        retreats = jnp.where(gained, 0, jnp.maximum(misses - self.patience, 0))
        lower = jnp.maximum(self.beta / _RETREAT**retreats, jnp.finfo(target.dtype).tiny ** 0.9)
        beta = jnp.where(missed, lower, toward(self.beta, target, growth))
        trend = (self.beta / beta - 1) / (1 - self.beta / self.solved)
        retreating = jnp.where(retreats > 0, jnp.minimum(self.rough, _BETTER * error), self.rough)
        advancing = jnp.where(steps <= _CHEAP, _TIGHTER * self.rough, self.rough)
        schedule = Schedule(
            beta=beta,
            rough=jnp.where(missed, retreating, advancing),
            solved=jnp.where(missed, self.solved, self.beta),
            misses=misses,
            best=jnp.where(missed & (retreats == 0), jnp.minimum(error, self.best), jnp.inf),
            # Patience grows with every solved stage, so advancing and retreating cannot cycle.
            patience=jnp.where(missed, self.patience, self.patience + 2),
        )
        return schedule, jnp.where(~missed & (self.solved < self.beta), trend, 0)
