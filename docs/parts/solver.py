"""A solver: Sinkhorn's sweep, taken further by a fixed factor in log v. It is not for `AtMost`."""

from dataclasses import dataclass

import jax
from jaxtyping import Array, ArrayLike

from jaxcouple._problem.base import Dual, Offsets
from jaxcouple._problem.kl import ratio
from jaxcouple._solvers.driver import Stopping
from jaxcouple._solvers.methods.base import Staged
from jaxcouple._solvers.stage import Iterate, StageSolver


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class OverRelaxed(Staged):
    """The settings that a user passes as `method`."""

    factor: ArrayLike = 1.3

    max_iter = 100_000
    patience = 200

    def schedule(self, easy: Array, target: Array) -> tuple[Array, ArrayLike]:
        return target, float("inf")  # one stage, at the target β


@dataclass(frozen=True)
class OverRelaxedSweeps(StageSolver):
    """What `stage_solver` returns, in a `case OverRelaxed(factor=factor), _`."""

    factor: ArrayLike

    def step(self, dual: Dual, state: Iterate, stop: Stopping) -> Iterate:
        (u, v), sums = state.point.offsets, state.point.sums  # at first, the weights stand in
        _, g = dual.anchor.rounded()
        plain = dual.problem.cols.proxdiv(v * ratio(dual.q, sums.col), g, dual.beta)
        return state.to(dual.evaluate(Offsets(u, v * (plain / v) ** self.factor)))
