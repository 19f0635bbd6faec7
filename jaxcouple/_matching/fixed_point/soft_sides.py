"""What soft marginals change about a fixed point: the iterate's own sums can move.

The potentials then have a meaning of their own, so they cannot be absorbed into the score.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.given import Entries
from jaxcouple._costs.stored.dense import Dense
from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._coupling import Posed
from jaxcouple._linear.system import Accuracy
from jaxcouple._matching.fixed_point.curvature import Curvature
from jaxcouple._matching.loop import Move
from jaxcouple._matching.problem.graphs import Graphs
from jaxcouple._numerics import inverse
from jaxcouple._problem.base import Change, Sides, Slacks
from jaxcouple._solvers.solution import Solution


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class _SplitDense(Dense):
    low: Float[Array, "m n"]

    @property
    def T(self) -> Self:
        return replace(super().T, low=self.low.T)

    def _slack(self, anchor: Anchor) -> Array:
        return super()._slack(anchor) + self.low


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class SplitScore(Entries):
    """The score values + low, whose low part is added once the potentials have cancelled."""

    low: Float[Array, "m n"]

    def posed(self, p: Array, q: Array) -> Dense:
        return _SplitDense(self.values, (p > 0, q > 0), True, low=self.low)


class Response(NamedTuple):
    """How the marginals stand at a softassign."""

    wanted: Sides
    give: Sides  # what each side adds to H's diagonal, per unit of its sums
    slacks: Slacks

    @classmethod
    def at(cls, posed: Posed, beta: Array, solution: Solution, plan: Array) -> Self:
        problem, (anchor, offsets, *_) = solution.solved(posed.problem(beta)[0]), solution
        sums = Sides(plan.sum(1) / posed.mass, plan.sum(0) / posed.mass)
        rows, cols = problem.dual(anchor).wanted(offsets, sums)
        sides, one = (problem.rows, problem.cols), jnp.ones_like(beta)
        return cls(
            wanted=Sides(posed.mass * rows, posed.mass * cols),
            give=Sides(*(one * side.linearised(one, problem.beta)[1] for side in sides)),
            slacks=problem.slack_lines(anchor, offsets, sums),
        )

    def slopes(self, move: Move) -> tuple[Array, Array]:
        """β × what the marginals add to a move's slope: a part that fades, and one that lasts."""
        fading = lasting = jnp.zeros_like(self.give.row)
        middle = move.start.plan + move.delta / 2
        for axis, give, slack in zip((1, 0), self.give, self.slacks, strict=True):
            change = move.delta.sum(axis)
            fading += (change * (change * inverse(give * middle.sum(axis)))).sum()
            if slack is not None:
                lasting += (jnp.where(slack.lines, 0, slack.gap) * change).sum()
        return fading, jnp.maximum(lasting, 0)


class SoftCurvature(Curvature):
    """Exponents gain a last row and column, which take the mass that relaxed lines give up.

    Their potentials are 0. With them J is again a projection, as conjugate gradients assume.
    """

    def __init__(self, graphs: Graphs, plan: Array, beta: Array, response: Response) -> None:
        share = plan * inverse(plan.sum())
        rows, cols = (
            give * share.sum(axis) for give, axis in zip(response.give, (1, 0), strict=True)
        )
        super().__init__(graphs, plan, beta, Sides(rows, cols), response.slacks)
        self.measure = jnp.block([[share, rows[:, None]], [cols, jnp.zeros_like(cols[:1])]])

    def lifted(self, exponent: Array) -> Array:
        return jnp.pad(exponent, (0, 1))

    def change(self, exponent: Array) -> Array:
        return self.plan * exponent[:-1, :-1]

    def _less_potentials(self, exponent: Array, accuracy: Accuracy) -> Array:
        rows, cols = Matrix(self.measure * exponent).sums()
        f, g = self._potentials(Change(rows[:-1], cols[:-1]), accuracy)
        return exponent - jnp.pad(f, (0, 1))[:, None] - jnp.pad(g, (0, 1))
