"""The averaged iteration for a cloud's transport to itself (Knight, Ruiz and Uçar)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxcouple._problem.base import Change, Dual
from jaxcouple._solvers.driver import Stopping
from jaxcouple._solvers.methods.sinkhorn import Sinkhorn
from jaxcouple._solvers.stage import Iterate, StageSolver


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Symmetric(Sinkhorn):
    """The method for p = q and a symmetric cost."""

    max_iter = 1_000
    patience = 10


class AveragedSweeps(StageSolver):
    """g ← (g + f) / 2, where f is optimal for g.

    With a positive definite kernel, a step at least halves the error near the solution, at any β.
    """

    def step(self, dual: Dual, state: Iterate, stop: Stopping) -> Iterate:
        (row, col, shift), offsets = dual.anchor, state.point.offsets
        regulariser = dual.problem.regulariser
        row_shift, col_shift = regulariser.shifts(offsets)
        gap = dual.beta * ((row.high - col.high) + (row.low - col.low) + shift)
        gap = jnp.where(dual.q > 0, gap + (row_shift - col_shift), 0)
        return state.to(dual.evaluate(regulariser.moved(offsets, Change(None, gap / 2))))
