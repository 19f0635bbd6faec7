"""Proximal Sinkhorn-Newton (Shen and Zhu)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxcouple._geometry.base import Geometry
from jaxcouple._loops import when
from jaxcouple._solvers.method import Goal, Method, Progress
from jaxcouple._solvers.newton import newton_step
from jaxcouple._solvers.sinkhorn import sweep

# While a sweep multiplies the error by less than this, sweeps gain more per product than Newton.
_FAST = 0.6
# The sweeps that open a stage, or follow a Newton step that failed, however slowly they gain.
_SWEEPS = 3


class _Sweeps(NamedTuple):
    progress: Progress
    fast: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class PSN(Method):
    """Proximal warm start, then Sinkhorn while it contracts fast and Newton when it does not.

    Newton's system is solved by conjugate gradients with an incomplete Cholesky preconditioner.
    A Newton step that fails to ascend is replaced by sweeps.

    Attributes:
        growth: The largest factor between one stage's strength and the next; more than 1.
    """

    growth: ArrayLike = 4.0

    max_iter = 5_000
    patience = 6

    def valid(self) -> ArrayLike:
        return jnp.greater(self.growth, 1)

    def schedule(self, easy: Array, target: Array) -> tuple[Array, ArrayLike]:
        return easy, self.growth

    def step(self, stage: Geometry, progress: Progress, goal: Goal) -> Progress:
        owed = jnp.maximum(progress.steps + jnp.where(progress.rate >= 1, _SWEEPS, 1), _SWEEPS)

        def wanted(state: _Sweeps) -> Array:
            return goal.open(state.progress) & (state.fast | (state.progress.steps < owed))

        def one(state: _Sweeps) -> _Sweeps:
            new = sweep(stage, state.progress)
            return _Sweeps(new, new.point.error < _FAST * state.progress.point.error)

        progress = lax.while_loop(wanted, one, _Sweeps(progress, jnp.asarray(False))).progress
        return when(goal.open(progress), lambda now: newton_step(stage, now, goal), progress)
