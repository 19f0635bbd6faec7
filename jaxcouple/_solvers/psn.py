"""Proximal Sinkhorn-Newton (Shen and Zhu)."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxcouple._geometry.base import Geometry
from jaxcouple._loops import when
from jaxcouple._solvers.method import Goal, Progress
from jaxcouple._solvers.newton import NewtonMethod
from jaxcouple._solvers.sinkhorn import sweep

# While a sweep multiplies the error by less than this, sweeps gain more per product than Newton.
_FAST = 0.6
# The sweeps that open a stage, or follow a Newton step that failed, however slowly they gain.
_SWEEPS = 3
# The potentials move by an imbalance's worth of the costs to undo it, and a stage's reach is a few
# ε. So the error that a stage leaves falls with ε, from this at the easy β.
_IMBALANCE = 0.1


class _Sweeps(NamedTuple):
    progress: Progress
    fast: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class PSN(NewtonMethod):
    """Proximal warm start, then Sinkhorn while it contracts fast and Newton when it does not.

    Newton's system is solved by conjugate gradients with an incomplete Cholesky preconditioner.
    A Newton step that fails to ascend is replaced by sweeps.

    Attributes:
        growth: The largest factor between one stage's strength and the next; more than 1.
        width: The room in the sparse Newton system, in entries per row and column on average. A
            step whose weighty entries do not fit uses the dense system, as every step does with 0.
            By default it grows with the matrix, and is 0 for a small one. It is static.
    """

    max_iter = 5_000
    # Few stages take this long, unless a column is held at the edge of the reach.
    stint = 100

    def imbalance(self, easy: Array, beta: Array) -> ArrayLike:
        return _IMBALANCE * easy / beta

    def step(self, stage: Geometry, progress: Progress, goal: Goal) -> Progress:
        owed = jnp.maximum(progress.steps + jnp.where(progress.rate >= 1, _SWEEPS, 1), _SWEEPS)

        def wanted(state: _Sweeps) -> Array:
            return goal.open(state.progress) & (state.fast | (state.progress.steps < owed))

        def one(state: _Sweeps) -> _Sweeps:
            new = sweep(stage, state.progress)
            return _Sweeps(new, new.point.error < _FAST * state.progress.point.error)

        progress = lax.while_loop(wanted, one, _Sweeps(progress, jnp.asarray(False))).progress
        return when(goal.open(progress), partial(super().step, stage, goal=goal), progress)
