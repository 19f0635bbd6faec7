"""A problem, and what its regulariser gives the solvers."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcouple._costs.anchor import Anchor, Potential
from jaxcouple._costs.base import Cost, Operator
from jaxcouple._numerics import divide, held_where, log_precision, total
from jaxcouple._problem.marginals import Marginal, Slack


class Problem(NamedTuple):
    """Minimise ⟨P, cost⟩ + Ω(P)/β, subject to the marginals, scaled so that a mass of 1 moves."""

    cost: Cost
    regulariser: "Regulariser"
    rows: Marginal
    cols: Marginal
    beta: Float[Array, ""]

    @property
    def p(self) -> Float[Array, " m"]:
        return self.rows.weights

    @property
    def q(self) -> Float[Array, " n"]:
        return self.cols.weights

    @property
    def hard(self) -> Array | bool:
        """Whether both sums must equal their weights. Then f + t and g − t are solutions too."""
        return self.rows.hard & self.cols.hard

    @property
    def balanced(self) -> bool:
        """Whether that is known when tracing, so that nothing for soft marginals is compiled."""
        return self.hard is True

    @property
    def capped(self) -> bool:
        """Whether a side is an inequality."""
        return self.rows.inequality is not None or self.cols.inequality is not None

    @property
    def T(self) -> "Problem":
        return self._replace(cost=self.cost.T, rows=self.cols, cols=self.rows)

    def moving_mass(self, sums: "Sides") -> Array | float:
        """What the error is relative to: 1, or the plan's total if that is free and is larger."""
        if self.rows.hard is True or self.cols.hard is True:
            return 1.0
        free = self.rows.required + self.cols.required == 0
        return jnp.where(free, jnp.maximum(sums.row.sum(), 1), 1)

    def error(self, sums: "Sides", wanted: "Sides") -> Float[Array, ""]:
        """How far the plan's sums are from those that the marginals ask for."""
        return distance(sums, wanted) / self.moving_mass(sums)

    def rounding(self, sums: "Sides") -> ArrayLike:
        """The unit of the error's noise. A penalty that is weaker than the entropy magnifies it."""
        if self.balanced:
            return float(jnp.finfo(self.beta.dtype).eps)

        def size(marginal: Marginal, sums: Array) -> Array:
            gain, slope = marginal.linearised(sums, self.beta)
            return (sums + slope / gain).sum()

        largest = jnp.maximum(size(self.rows, sums.row), size(self.cols, sums.col))
        # What a soft side asks for has been through log and exp.
        return log_precision(self.beta) * jnp.maximum(largest / self.moving_mass(sums), 1)

    def at_most(self, ceiling: Array) -> "Problem":
        """The user's problem with the strength lowered to `ceiling`, if it is above that."""
        beta = jnp.where(ceiling < self.beta, ceiling, self.beta)
        return self._replace(rows=self.rows.softened(divide(self.beta, beta)), beta=beta)

    def held_if(self, failed: Array) -> "Problem":
        """The same, with no derivative in the marginals or in β if it has failed."""
        rows, cols, beta = held_where(failed, (self.rows, self.cols, self.beta))
        return self._replace(rows=rows, cols=cols, beta=beta)

    def dual(self, anchor: Anchor) -> "Dual":
        return self.regulariser.dual(self, anchor)

    def gauge(self, g: Array) -> Float[Array, ""]:
        """The constant to move from g to f, so that ⟨g, q⟩ = 0. It is 0 if a side is soft."""
        return (g * jnp.where(self.hard, self.q, 0)).sum()

    def potentials(self, anchor: Anchor, offsets: "Offsets | None" = None) -> "Sides":
        """f and g. With hard marginals, ⟨g, q⟩ is roughly 0, so that they keep their digits."""
        f, g = anchor.rounded(lax.stop_gradient(self.gauge(anchor.col.high)))
        return self._moved(f, g, offsets)

    def heights(self, anchor: Anchor, offsets: "Offsets | None" = None) -> "Sides":
        """The potentials as the marginals read them: for an inequality, less its cap."""
        if not self.capped:
            return self.potentials(anchor, offsets)
        row, col = above_cap(self.rows, anchor.row), above_cap(self.cols, anchor.col)
        return self._moved(*Anchor(row, col, anchor.shift).rounded(), offsets)

    def _moved(self, f: Array, g: Array, offsets: "Offsets | None") -> "Sides":
        if offsets is None:
            return Sides(f, g)
        row, col = (divide(shift, self.beta) for shift in self.regulariser.shifts(offsets))
        return Sides(f + row, g + col)

    def slack_lines(self, anchor: Anchor, offsets: "Offsets", sums: "Sides") -> "Slacks":
        """Which lines stay under their capacities, given the plan's sums."""
        if not self.capped:
            return NO_SLACK
        sides = zip((self.rows, self.cols), self.heights(anchor, offsets), sums, strict=True)
        return Slacks(
            *(
                None if side.inequality is None else side.inequality.slack(height, held, self.beta)
                for side, height, held in sides
            )
        )


def above_cap(marginal: Marginal, potential: Potential) -> Potential:
    """An anchor's potential less its cap, if it has one."""
    if marginal.inequality is None:
        return potential
    return potential._replace(high=potential.high - marginal.inequality.highest(potential.high))


class Sides(NamedTuple):
    """A vector for the rows and one for the columns."""

    row: Float[Array, " m"]
    col: Float[Array, " n"]


class Offsets(NamedTuple):
    """A stage's unknowns: how far the potentials are from the anchor, in the regulariser's form."""

    row: Float[Array, " m"]
    col: Float[Array, " n"]


class Change(NamedTuple):
    """A step in βf and βg, or a change of the marginals. `row` is None where rows stay optimal."""

    row: Float[Array, " m"] | None
    col: Float[Array, " n"]


class Slacks(NamedTuple):
    """The slack lines of the sides that are inequalities."""

    row: Slack | None = None
    col: Slack | None = None

    def exceeds(self, other: "Slacks") -> Bool[Array, ""]:
        """Whether a line is slack here that is not there."""
        pairs = zip(self, other, strict=True)
        return jnp.stack([(a.lines & ~b.lines).any() for a, b in pairs if a and b]).any()

    def closed(self, step: Change, share: ArrayLike = 1.0) -> Change:
        """The step, and a share of the one that takes the slack lines to their caps."""
        row, col = step
        if self.row is not None and row is not None:
            row += share * self.row.closing()
        return Change(row, col if self.col is None else col + share * self.col.closing())

    def projected(self, step: Change) -> Change:
        """The step, cut where it would pass a cap."""
        row, col = step
        if self.row is not None and row is not None:
            row = self.row.projected(row)
        return Change(row, col if self.col is None else self.col.projected(col))


NO_SLACK = Slacks()


class Point(NamedTuple):
    """Offsets, with what was measured there."""

    offsets: Offsets
    sums: Sides
    error: Float[Array, ""]
    near: Bool[Array, ""]  # whether the offsets are still small enough to work with
    squared_norm: Float[Array, ""] | None = None  # of the plan, if the regulariser needs it
    slacks: Slacks = NO_SLACK


class Jacobian(NamedTuple):
    """The linear system's W = diag(left) M diag(right), with its sums."""

    matrix: Operator
    left: Float[Array, " m"]
    right: Float[Array, " n"]
    sums: Sides


class Regulariser(Protocol):
    """Ω. It holds no arrays, and is static."""

    def dual(self, problem: Problem, anchor: Anchor) -> "Dual":
        """The problem's dual, about an anchor. This makes a pass over a stored cost."""

    def origin(self, problem: Problem) -> Offsets:
        """The offsets of the anchor itself."""

    def shifts(self, offsets: Offsets) -> Sides:
        """How far the offsets move βf and βg."""

    def moved(self, offsets: Offsets, step: Change) -> Offsets:
        """The offsets after a step."""

    def row_shift(self, problem: Problem, top: Float[Array, " m"]) -> Float[Array, " m"]:
        """What to add to f before a stage, given each row's largest slack."""

    def response(self, weights: Array, sums: Array) -> Float[Array, " k"]:
        """Roughly the sums' slope in β × their own potentials. It is positive for an empty line."""

    def constant(self, p: Array, q: Array) -> Array | float:
        """The term of Ω that depends only on the weights. It is left out between hard marginals."""

    def easy(self, problem: Problem) -> Array | float:
        """The β × (spread of the costs) that is solved from scratch in a few steps."""

    def unit_mass(self, beta: Array, mass: Array) -> tuple[Array, Array]:
        """The β of the same problem scaled to mass 1, and what f gains when it is scaled back."""


class Dual(ABC):
    """A problem's dual as a function of the offsets from an anchor.

    `plan`, `penalty` and `jacobian` are differentiable in the problem and the offsets.
    """

    longest_step: ArrayLike  # in one potential; beyond it, the linear model is not worth trying

    def __init__(self, problem: Problem, anchor: Anchor) -> None:
        self.problem, self.anchor = problem, anchor
        self.p, self.q, self.beta = problem.p, problem.q, problem.beta

    @abstractmethod
    def plan(self, offsets: Offsets) -> Operator:
        """The plan at the offsets."""

    @abstractmethod
    def penalty(self, offsets: Offsets, sums: Sides) -> Float[Array, ""]:
        """β × (the marginals' terms − the dual value), given the plan's sums."""

    @abstractmethod
    def jacobian(self, offsets: Offsets) -> Jacobian:
        """W: the derivative of the row sums in βg."""

    @abstractmethod
    def start(self) -> Point:
        """The point at the anchor. An infinite error means that the first sweep will measure it."""

    @abstractmethod
    def evaluate(self, offsets: Offsets) -> Point:
        """Measure the offsets, or better ones that cost nothing more."""

    @abstractmethod
    def sweep(self, point: Point) -> Point:
        """Improve the columns for the rows as they are, and then the rows."""

    @abstractmethod
    def residual(self, point: Point) -> Change:
        """What the plan's sums lack, which is the gradient."""

    @abstractmethod
    def model(self, point: Point, precise: bool) -> tuple[Jacobian, Sides]:
        """Newton's W, in float32 unless `precise`, and what to add to the diagonal."""

    def negligible(self, point: Point) -> ArrayLike:
        """The columns that a Newton step need not answer, as they cannot matter at this error."""
        return False

    def wanted(self, offsets: Offsets, sums: Sides, slacks: Slacks = NO_SLACK) -> Sides:
        """The sums that the marginals ask for. Any `slacks` of the same point know theirs."""
        if self.problem.balanced:  # which only saves tracing the rest
            return Sides(self.p, self.q)
        problem, (row, col) = self.problem, slacks
        f, g = problem.heights(self.anchor, offsets)
        return Sides(
            row.wanted if row else problem.rows.wanted(f, sums.row, self.beta),
            col.wanted if col else problem.cols.wanted(g, sums.col, self.beta),
        )

    def wanted_at(self, point: Point) -> Sides:
        return self.wanted(point.offsets, point.sums, point.slacks)


def distance(a: Sides, b: Sides) -> Float[Array, ""]:
    """The L1 distance, which is how the marginals' error is measured."""
    return total(abs(a.row - b.row)) + total(abs(a.col - b.col))
