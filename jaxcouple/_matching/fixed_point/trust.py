"""When to take a Newton step in place of a plain one, and how far."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcouple._matching.fixed_point.curvature import CGResult

# Newton steps start below this error. Above it, plain steps are still choosing the local maximum.
_NEWTON_BELOW = 0.03
# Plain steps are slow when they multiply the error by a factor between these.
_SLOW_ABOVE, _SLOW_BELOW = 0.6, 1.1
# The first trust radius and the largest, as root mean square changes of the exponent. Over such
# changes `exp` is still nearly linear.
_FIRST_RADIUS, _LARGEST_RADIUS = 0.2, 0.5
# A Newton step was too long if the error after it exceeds this fraction of its length. Under half
# of that, the radius may grow.
_MAX_MODEL_ERROR = 0.2
# The radius is at least this multiple of the error. With less, a Newton step would be no longer
# than a plain one.
_LEAST_RADIUS_PER_ERROR = 2.0
# Only a step longer than this fraction of the radius changes the radius, or has its direction
# remembered. A shorter one merely corrects the step before it.
_LONG_STEP = 0.25
# A step has overshot if the error hardly falls, and the cosine between the new residual and the
# reversed step exceeds this.
_OVERSHOOT_COSINE = 0.5
# After a step that did not overshoot, the damping limit may grow to this multiple of its length. An
# overshoot halves the limit, so a factor of 2 could cycle.
_LIMIT_GROWTH = 1.5
# The damping limit is at least this fraction of the plain step. That step goes to the optimum along
# its line, so adding as much again would mirror the plan about the fixed point, for ever.
_LEAST_LIMIT = 0.5


class TrustRegion(NamedTuple):
    """A trust region that judges a step by the fixed-point error that it leaves.

    The usual test compares values of the objective, but in a flat valley their differences are lost
    in rounding.
    """

    radius: Float[Array, ""]
    length: Float[Array, ""]  # of the last step if it was Newton's, or else 0
    heading: Float[Array, "m n"]  # the last long step

    @classmethod
    def at(cls, plan: Array) -> Self:
        zero = jnp.zeros((), plan.dtype)
        return cls(zero + _FIRST_RADIUS, zero, jnp.zeros_like(plan))

    def wants_newton(self, error: Array, previous: Array, size: Array) -> Bool[Array, ""]:
        """Whether to take a Newton step, given this error, the last, and a plain step's size α.

        Newton steps begin when plain steps are slow, and go on while their linear model holds.
        """
        slow = (error > _SLOW_ABOVE * previous) & ((error < _SLOW_BELOW * previous) | (size < 1))
        model_held = size * error < _MAX_MODEL_ERROR * self.length
        return (error < _NEWTON_BELOW) & jnp.where(self.length > 0, model_held, slow)

    def adjusted(self, error: Array) -> "TrustRegion":
        """Adjust the radius. `error` is what the last step left, times the next plain step's α."""
        bound = _MAX_MODEL_ERROR * self.length
        longer = jnp.where(error < bound / 2, 2 * self.length, 0)
        radius = jnp.where(error > bound, self.length / 2, jnp.maximum(self.radius, longer))
        radius = jnp.where(self.length > _LONG_STEP * self.radius, radius, self.radius)
        return self._replace(
            radius=jnp.minimum(radius, _LARGEST_RADIUS), length=jnp.zeros_like(radius)
        )

    def reach(self, error: Array) -> Float[Array, ""]:
        """The radius for the next step."""
        return jnp.maximum(self.radius, _LEAST_RADIUS_PER_ERROR * error)

    def after(self, step: CGResult) -> "TrustRegion":
        """Record a Newton step.

        A long step that reverses the last long one shows that the optimum was jumped over. The
        radius then shrinks, however well the linear model held.
        """
        long = step.length > _LONG_STEP * self.radius
        back = long & ((step.change * self.heading).sum() < 0)
        heading = jnp.where(long, step.change, self.heading)
        radius = jnp.where(back, step.length / 2, self.radius)
        return TrustRegion(radius, jnp.where(back, 0, step.length), heading)


class Damping(NamedTuple):
    """A bound on how far Newton's step moves the plan from where the plain step would put it.

    The trust region bounds only the distance from the softassign. Near a vertex the softassign
    hardly responds to the plan, so Newton's step goes to the softassign itself. It can then jump
    between two vertices for ever, with the fixed point in between.
    """

    limit: Float[Array, ""]  # in the Frobenius norm; inf until a step overshoots
    move: Float[Array, "m n"]  # what Newton added to the last plain step, or 0

    @classmethod
    def at(cls, plan: Array) -> Self:
        return cls(jnp.full((), jnp.inf, plan.dtype), jnp.zeros_like(plan))

    def adjusted(self, delta: Array, error: Array, previous: Array) -> "Damping":
        """Adjust the limit, given the residual D − M and the errors after and before a step."""
        length = jnp.linalg.norm(self.move)
        back = (delta * self.move).sum() < -_OVERSHOOT_COSINE * length * jnp.linalg.norm(delta)
        overshot = back & (error > _SLOW_ABOVE * previous)
        limit = jnp.where(overshot, length / 2, jnp.maximum(self.limit, _LIMIT_GROWTH * length))
        return Damping(limit, jnp.zeros_like(self.move))

    def fraction(self, move: Array, plain: Array) -> Float[Array, ""]:
        """The fraction of `move` to add to the plain step `plain`."""
        length = jnp.linalg.norm(move)
        limit = jnp.maximum(self.limit, _LEAST_LIMIT * jnp.linalg.norm(plain))
        return jnp.where(length > limit, limit / length, 1)
