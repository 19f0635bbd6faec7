"""Sinkhorn's iteration."""

from dataclasses import dataclass

import jax
from jaxtyping import Array, ArrayLike

from jaxcouple._geometry.base import Geometry
from jaxcouple._geometry.kl import KL
from jaxcouple._solvers.method import Goal, Method, Progress


def sweep(stage: Geometry, progress: Progress) -> Progress:
    """One sweep, counted."""
    assert isinstance(stage, KL)
    return progress._replace(point=stage.sweep(progress.point), steps=progress.steps + 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Sinkhorn(Method):
    """Alternate scaling of rows and columns, starting at the target strength.

    It runs on the kernel, which is rebuilt whenever the scalings grow large, so it is stable at
    any strength. It is slow when the plan is sharp.
    """

    max_iter = 100_000
    patience = 200

    def schedule(self, easy: Array, target: Array) -> tuple[Array, ArrayLike]:
        return target, float("inf")

    def step(self, stage: Geometry, progress: Progress, goal: Goal) -> Progress:
        return sweep(stage, progress)
