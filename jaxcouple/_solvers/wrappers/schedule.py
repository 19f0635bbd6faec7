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
# That is the last solved stage's if it is less, or the same imbalance would pass there again.
_RETREAT, _BETTER = 4.0, 0.1
# Up to this, every solved stage adds to the patience. More only delays a retreat that must come.
_PATIENCE = 4
# Equal steps in log β repeat less than the whole last move. Far more means that a retreat has
# landed next to the last solved stage, and the move between the two is only noise.
_FARTHEST = 2.0
# Rounding must not add a stage.
_NEARLY = 1.01


def toward(beta: Array, target: Array, growth: ArrayLike) -> Array:
    """The β after this one."""
    return jnp.where(beta * growth * _NEARLY < target, beta * growth, target)


class Schedule(NamedTuple):
    """The next stage, and what led to it."""

    beta: Float[Array, ""]
    rough: Float[Array, ""]  # its tolerance, unless it is the last
    solved: Float[Array, ""]  # β of the last solved stage, or 0
    left: Float[Array, ""]  # the error that it left, or inf
    misses: Float[Array, ""]  # stages since then that ran out of reach without halving the error
    best: Float[Array, ""]  # the error to halve
    patience: Float[Array, ""]  # how many of those to allow before retreating

    @classmethod
    def at(cls, beta: Array) -> Self:
        zero = jnp.zeros_like(beta)
        return cls(beta, zero + _ROUGH, zero, zero + jnp.inf, zero, zero + jnp.inf, zero)

    def retreated(self) -> Array:
        """Whether the patience has run out since the last solved stage."""
        return self.misses > self.patience

    def cautious(self) -> Array:
        """Whether this is a retreat, or one has come after several stages were solved."""
        return self.retreated() | (self.patience > _PATIENCE)

    def after(
        self,
        missed: Array,
        error: Array,
        steps: Array,
        lowest: Array,
        target: Array,
        growth: ArrayLike,
    ) -> tuple["Schedule", Array]:
        """The schedule after this stage, and the share of the potentials' last move to repeat.

        The potentials are nearly linear in 1/β, so the last two solved stages predict the next.
        """
        gained = error < self.best / 2
        misses = jnp.where(missed, self.misses + ~gained, 0)
        retreats = jnp.where(gained, 0, jnp.maximum(misses - self.patience, 0))
        lowest = jnp.clip(lowest, jnp.finfo(target.dtype).tiny ** 0.9, self.beta)
        lower = jnp.maximum(self.beta / _RETREAT**retreats, lowest)
        beta = jnp.where(missed, lower, toward(self.beta, target, growth))
        # Without a solved stage below this one, the trend is 0.
        below = jnp.where(self.solved < self.beta, self.solved, 0)
        trend = (1 - self.beta / beta) * (below / (self.beta - below))
        better = jnp.fmin(self.rough, _BETTER * jnp.fmin(error, self.left))  # either may be NaN
        retreating = jnp.where(lower < self.beta, better, self.rough)
        advancing = jnp.where(steps <= _CHEAP, _TIGHTER * self.rough, self.rough)
        # Patience also grows with every retreat, so advancing and retreating cannot cycle.
        earned = (self.patience < _PATIENCE) | self.retreated()
        schedule = Schedule(
            beta=beta,
            rough=jnp.where(missed, retreating, advancing),
            solved=jnp.where(missed, self.solved, self.beta),
            left=jnp.where(missed, self.left, error),
            misses=misses,
            best=jnp.where(missed & (retreats == 0), jnp.minimum(error, self.best), jnp.inf),
            patience=jnp.where(~missed & earned, self.patience + 2, self.patience),
        )
        trusted = ~missed & (trend < _FARTHEST)
        return schedule, jnp.where(trusted, trend, 0)
