"""What a regulariser gives the solvers."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.base import Operator
from jaxcouple._costs.dense import Matrix


class Problem(NamedTuple):
    """Minimise ⟨P, cost⟩ + Ω(P)/β over plans with the probability vectors p and q as marginals."""

    cost: Any  # a `Cost`, or whatever part of one the solver at hand uses
    p: Float[Array, " m"]
    q: Float[Array, " n"]
    beta: Float[Array, ""]


class Offsets(NamedTuple):
    """A stage's unknowns: the potentials' distance from the anchor, in the geometry's own form."""

    row: Float[Array, " m"]
    col: Float[Array, " n"]


class Change(NamedTuple):
    """A step in βf and βg, or a change of the marginals. `row` is None where rows stay exact."""

    row: Float[Array, " m"] | None
    col: Float[Array, " n"]


class Point(NamedTuple):
    """Offsets, with what was measured there."""

    offsets: Offsets
    row_sums: Float[Array, " m"] | None  # None where rows stay exact
    col_sums: Float[Array, " n"]
    penalty: Float[Array, ""]
    error: Float[Array, ""]
    near: Bool[Array, ""]  # whether the offsets are still small enough to work with


class Weights(NamedTuple):
    """The linear system's W = diag(left) M diag(right), with its sums."""

    matrix: Operator
    left: Float[Array, " m"]
    right: Float[Array, " n"]
    row_sums: Float[Array, " m"]
    col_sums: Float[Array, " n"]


class Geometry(ABC):
    """One stage: a problem under one regulariser, written about an anchor.

    `plan`, `penalty` and `jacobian` are differentiable in the problem and the offsets.
    """

    def __init__(self, problem: Problem, anchor: Anchor) -> None:
        self.problem, self.anchor = problem, anchor
        self.p, self.q, self.beta = problem.p, problem.q, problem.beta

    @staticmethod
    @abstractmethod
    def origin(problem: Problem) -> Offsets:
        """The offsets of the anchor itself."""

    @staticmethod
    @abstractmethod
    def shifts(offsets: Offsets) -> tuple[Array, Array]:
        """How far the offsets move βf and βg."""

    @staticmethod
    @abstractmethod
    def moved(offsets: Offsets, step: Change) -> Offsets:
        """The offsets after a step."""

    @staticmethod
    @abstractmethod
    def lift(problem: Problem, top: Float[Array, " m"]) -> Float[Array, " m"]:
        """What to add to f before a stage, given each row's largest slack."""

    @staticmethod
    @abstractmethod
    def easy_beta(problem: Problem, spread: Array) -> Array:
        """A β at which costs of this spread are solved from scratch in a few steps."""

    @staticmethod
    @abstractmethod
    def unit_mass(beta: Array, mass: Array) -> tuple[Array, Array]:
        """The β of the same problem scaled to mass 1, and what f gains when it is scaled back."""

    @abstractmethod
    def plan(self, offsets: Offsets) -> Matrix:
        """The plan at the offsets."""

    @abstractmethod
    def penalty(self, plan: Matrix) -> Array:
        """β(⟨f, p⟩ + ⟨g, q⟩ − dual value)."""

    @abstractmethod
    def evaluate(self, offsets: Offsets) -> Point:
        """Measure the offsets, or better ones that cost nothing more."""

    @abstractmethod
    def jacobian(self, offsets: Offsets) -> Weights:
        """The exact W."""

    @abstractmethod
    def model(self, point: Point, precise: bool) -> tuple[Weights, Array, Array]:
        """Newton's W, in float32 unless `precise`, and its damping for rows and for columns."""

    @abstractmethod
    def longest_step(self) -> ArrayLike:
        """The step in one potential beyond which the linear model is not worth trying."""

    def start(self) -> Point:
        """The point at the anchor. An infinite error means that the first step will measure it."""
        return self.evaluate(self.origin(self.problem))

    def light(self, col_sums: Array, error: Array) -> ArrayLike:
        """The columns that a Newton step need not answer, as they cannot matter at this error."""
        return False

    def residual(self, point: Point) -> Change:
        """What the marginals lack, which is the gradient of the dual."""
        rows = None if point.row_sums is None else self.p - point.row_sums
        return Change(rows, self.q - point.col_sums)
