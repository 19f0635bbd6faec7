"""Whether two clouds lie so close that ‖x‖² + ‖y‖² − 2⟨x, y⟩ would cancel.

That form rounds in proportion to ‖x‖². No plan pays less for a point than its nearest partner
costs, so the rounding is harmless unless a fair share of the mass has a partner very near.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcouple._costs.stored.matrix import matmul

# This many points of x are looked at, which takes no more than the smallest block does.
_SAMPLE = 16
# The clouds are close if so many of those have a near partner. One may be an accident.
_ENOUGH = 2
# By dtype, the share of ‖x‖² under which a squared distance would keep too few digits.
NEAR = {"float32": 1e-3, "float64": 1e-6}


def are_close(
    x: Float[Array, "m d"],
    p: Float[Array, " m"],
    distances: Callable[[Float[Array, "k d"]], Float[Array, "k n"]],
    near: float,
) -> Bool[Array, ""]:
    """x is centred, and `distances` gives the squared ones from some of its points to all of y."""
    levels = (jnp.arange(_SAMPLE, dtype=p.dtype) + 0.5) / _SAMPLE * p.sum()
    index = (jnp.cumsum(p) < levels[:, None]).sum(1, keepdims=True)
    # A product, since indexing a sharded cloud would gather all of it.
    sample = matmul((index == jnp.arange(len(p))).astype(x.dtype), x)
    return (distances(sample).min(1) < near * jnp.square(sample).sum(1)).sum() >= _ENOUGH
