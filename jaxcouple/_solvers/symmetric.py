"""The averaged iteration for a cloud's transport to itself (Knight, Ruiz and Uçar)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxcouple._geometry.base import Change, Geometry
from jaxcouple._solvers.method import Goal, Progress
from jaxcouple._solvers.sinkhorn import Sinkhorn


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Symmetric(Sinkhorn):
    """g ← (g + f) / 2, where f makes the rows exact. It needs p = q and a symmetric cost.

    With a positive definite kernel, a step at least halves the error near the solution, at any β.
    """

    max_iter = 1_000
    patience = 10

    def step(self, stage: Geometry, progress: Progress, goal: Goal) -> Progress:
        (row, col, lift), offsets = stage.anchor, progress.point.offsets
        row_shift, col_shift = stage.shifts(offsets)
        gap = stage.beta * ((row.high - col.high) + (row.low - col.low) + lift)
        gap = jnp.where(stage.q > 0, gap + (row_shift - col_shift), 0)
        point = stage.evaluate(stage.moved(offsets, Change(None, gap / 2)))
        return progress._replace(point=point, steps=progress.steps + 1)
