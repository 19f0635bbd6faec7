"""A path of entropic plans that tends to an exact one, and how far it still has to go."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.dense import Matrix
from jaxcouple._geometry.base import Point
from jaxcouple._geometry.kl import KL
from jaxcouple._numerics import finite
from jaxcouple._solvers.continuation import Solution


class Estimate(NamedTuple):
    """What a plan promises, before it is rounded."""

    dual: Anchor  # the better of two dual points
    gap: Float[Array, ""]  # ⟨plan, C − f ⊕ g⟩ there
    value: Float[Array, ""]  # ⟨plan, C⟩
    error: Float[Array, ""]  # of the marginals


def estimate(stage: KL, point: Point, multipliers: Float[Array, " n"]) -> Estimate:
    """Try the point's own g, and the multipliers of the last proximal step, less the anchor's g.

    The multipliers are the better once the plan has stopped changing, as with ties on a grid.
    """
    (cost, p, q, beta), anchor, col_sums = stage.problem, stage.anchor, point.col_sums
    above = cost.inner(stage.plan(point.offsets), anchor)

    def bound(shift: Array) -> tuple[Anchor, Array]:
        moved = anchor._replace(col=anchor.col.plus(shift))
        top = finite(cost.top_slack(moved))
        gap = above + (p * top).sum() - (col_sums * shift).sum()
        return moved._replace(lift=anchor.lift - top), gap

    plain, proximal = bound(stage.shifts(point.offsets)[1] / beta), bound(multipliers)
    dual, gap = jax.tree.map(partial(jnp.where, proximal[1] < plain[1]), proximal, plain)
    f, g = anchor.rounded(q)
    return Estimate(dual, gap, above + (f * p).sum() + (g * col_sums).sum(), point.error)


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
