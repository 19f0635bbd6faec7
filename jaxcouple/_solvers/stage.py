"""A stage is a problem's dual at one β. This is what the solvers of a stage have in common."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcouple._problem.base import Dual, Point
from jaxcouple._solvers.driver import Solver, Stopping

# The `rate` after a Newton step that ran into a cap. A sweep could take that line off it again,
# and the next step would run into it too. So Newton goes on at once.
BLOCKED = -1


class Iterate(NamedTuple):
    point: Point
    steps: Int[Array, ""]
    # The factor by which the last Newton step cut the error, or 0. It is 1 if that step failed or
    # needed float64. Either way, sweeps and a precise step come next.
    rate: Float[Array, ""]

    def to(self, point: Point) -> "Iterate":
        """One step on."""
        return Iterate(point, self.steps + 1, self.rate)


class StageSolver(Solver[Dual, Iterate]):
    """It starts at the anchor, and stops early if the offsets grow out of reach."""

    def init(self, dual: Dual) -> Iterate:
        point = dual.start()
        # A sweep that only measures the start is not counted.
        return Iterate(
            point, -jnp.isinf(point.error).astype(jnp.int32), jnp.zeros_like(point.error)
        )

    def done(self, state: Iterate, stop: Stopping) -> Bool[Array, ""]:
        point = state.point
        return ~((point.error > stop.tol) & (state.steps < stop.max_iter) & point.near)
