"""Control flow that stays cheap under `vmap`, where `lax.cond` would run both branches."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")


def when(needed: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """update(value) if `needed`, else value. A batch skips it when no member needs it."""
    return lax.while_loop(
        lambda state: state[0],
        lambda state: (jnp.asarray(False), update(state[1])),
        (needed, value),
    )[1]
