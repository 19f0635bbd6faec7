"""A path of entropic plans that tends to an exact one, and the path that PSN takes."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcouple._geometry.base import Geometry, Point, Problem
from jaxcouple._geometry.kl import KL
from jaxcouple._numerics import finite
from jaxcouple._solvers.continuation import Continuation, Solution, State, Warm
from jaxcouple._solvers.linear import sparse_width
from jaxcouple._solvers.psn import PSN
from jaxcouple._solvers.reduction import Reduction


class Leg(NamedTuple):
    """Where a path has got to."""

    stage: Geometry
    point: Point
    multipliers: Float[Array, " n"]  # g of the last proximal step, less the anchor's


class Position(Protocol):
    """A path's loop state. Its status is `RUNNING` while the path can go on."""

    @property
    def solution(self) -> Solution: ...


class Path(Protocol):
    """Plans at ever larger β, up to the problem's."""

    @property
    def start(self) -> Position: ...

    def advance(self, position: Any, accuracy: Array) -> tuple[Position, Leg]:
        """Raise β. A path that can will bring the marginal error under `accuracy`."""


class NewtonPath:
    """The stages of an entropic solve. The step from one to the next is a proximal step."""

    def __init__(
        self, problem: Problem, cold: Reduction, warm: Warm, method: PSN, max_iter: Array
    ) -> None:
        if method.width is None:
            method = replace(method, width=sparse_width(problem.p.size, problem.q.size, sharp=True))
        tol = jnp.zeros_like(problem.beta)
        self.continuation = Continuation(KL, problem, cold, warm, method, tol, max_iter)
        self.start = State.at(KL, problem, cold, warm)

    def advance(self, position: State, accuracy: Array) -> tuple[State, Leg]:
        schedule = position.schedule._replace(rough=jnp.minimum(position.schedule.rough, accuracy))
        new, stage, point = self.continuation.advance(position._replace(schedule=schedule))
        # The drift extrapolates g in 1/β to the next stage. The multipliers carry that on to 0.
        beyond = finite(new.drift[1] / (1 - stage.beta / new.schedule.beta))
        return new, Leg(stage, point, stage.shifts(point.offsets)[1] / stage.beta + beyond)
