"""The averaged iteration for a cloud's transport to itself (Knight, Ruiz and Uçar)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcouple._problem.base import Change, Dual
from jaxcouple._solvers.driver import Stopping
from jaxcouple._solvers.methods.sinkhorn import Sinkhorn
from jaxcouple._solvers.stage import Iterate, StageSolver


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Symmetric(Sinkhorn):
    """The method for p = q and a symmetric cost."""

    lead: Array | None = None  # f − g at the solution, where the marginals fix that

    max_iter = 1_000
    patience = 10


@dataclass(frozen=True)
class AveragedSweeps(StageSolver):
    """g ← (g + f) / 2, where f is optimal for g.

    With a positive definite kernel, a step at least halves the error near the solution, at any β.
    """

    lead: Array | None = None

    def step(self, dual: Dual, state: Iterate, stop: Stopping) -> Iterate:
        (row, col, shift), offsets = dual.anchor, state.point.offsets
        regulariser = dual.problem.regulariser
        row_shift, col_shift = regulariser.shifts(offsets)
        gap = dual.beta * ((row.high - col.high) + (row.low - col.low) + shift)
        if self.lead is not None:
            gap -= dual.beta * self.lead
        gap = jnp.where(dual.q > 0, gap + (row_shift - col_shift), 0)
        return state.to(dual.evaluate(regulariser.moved(offsets, Change(None, gap / 2))))
