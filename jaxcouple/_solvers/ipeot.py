"""The inexact proximal point method for entropic transport (Shen and Zhu)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxcouple._geometry.base import Geometry
from jaxcouple._solvers.method import Goal, Method, Progress
from jaxcouple._solvers.sinkhorn import Sinkhorn, sweep


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class IPEOT(Method):
    """Proximal steps P ← P ⊙ exp(Δβ S) with geometric increments, and a few sweeps after each.

    Every iterate is a row and column scaling of exp(βS) at the β reached so far. So the last
    stage, which sweeps until `tol` is met, gives the exact answer.

    Attributes:
        stages: The number of increments that add up to β; at least 1.
        sweeps: The sweeps after each increment but the last; at least 1.
    """

    stages: ArrayLike = 10
    sweeps: ArrayLike = 20

    max_iter = Sinkhorn.max_iter
    patience = Sinkhorn.patience

    def valid(self) -> ArrayLike:
        return jnp.greater_equal(self.stages, 1) & jnp.greater_equal(self.sweeps, 1)

    def schedule(self, easy: Array, target: Array) -> tuple[Array, ArrayLike]:
        later = jnp.floor(self.stages) - 1
        first = jnp.where(later > 0, easy, target)
        return first, jnp.where(first < target, (target / first) ** (1 / later), jnp.inf)

    def waypoint(self, goal: Goal) -> Goal:
        steps = jnp.minimum(goal.steps, jnp.asarray(self.sweeps).astype(jnp.int32))
        return Goal(jnp.zeros_like(goal.tol), steps)

    def step(self, stage: Geometry, progress: Progress, goal: Goal) -> Progress:
        return sweep(stage, progress)
