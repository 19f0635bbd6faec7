"""A path of entropic plans that tends to an exact one, and how far it still has to go."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcouple._costs.dense import Matrix
from jaxcouple._geometry.base import Point
from jaxcouple._geometry.kl import KL
from jaxcouple._numerics import finite
from jaxcouple._solvers.continuation import Solution


class Estimate(NamedTuple):
    """What a plan promises, before it is rounded."""

    g: Float[Array, " n"]  # the better of two column potentials
    gap: Float[Array, ""]  # ⟨plan, C − f ⊕ g⟩, with the largest feasible f
    value: Float[Array, ""]  # ⟨plan, C⟩
    error: Float[Array, ""]  # of the marginals


def estimate(stage: KL, point: Point, multipliers: Float[Array, " n"]) -> Estimate:
    """Try the point's own g, and the multipliers of the last proximal step, less the anchor's g.

    The multipliers are the better once the plan has stopped changing, as with ties on a grid.
    """
    (cost, p, q, beta), value = stage.problem, stage.problem.cost.inner(stage.plan(point.offsets))
    _, g = stage.anchor.rounded(q)
    plain, proximal = g + stage.shifts(point.offsets)[1] / beta, g + multipliers
    plain_gap, proximal_gap = (
        value - (finite(cost.row_min(g)) * p).sum() - (g * point.col_sums).sum()
        for g in (plain, proximal)
    )
    better = proximal_gap < plain_gap
    gap = jnp.where(better, proximal_gap, plain_gap)
    return Estimate(jnp.where(better, proximal, plain), gap, value, point.error)


class Position(Protocol):
    """A path's loop state. Its status is `RUNNING` while the path can go on."""

    @property
    def solution(self) -> Solution: ...


class Path(Protocol):
    """Plans at ever larger β."""

    @property
    def start(self) -> Position: ...

    def advance(self, position: Any, accuracy: Array) -> tuple[Position, Estimate]:
        """Raise β. A path that can will bring the marginal error under `accuracy`."""

    def plan(self, position: Any) -> Matrix:
        """The plan at a position that `advance` gave."""
