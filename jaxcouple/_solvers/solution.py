"""What a whole solve leaves."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.base import Operator
from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._problem.base import Offsets, Problem
from jaxcouple._problem.start import Warm
from jaxcouple._results import NO_FAULT, has_failed

# The status of a solve that has not ended.
RUNNING = -1


class Solution(NamedTuple):
    """The last stage. `CONVERGED` only means that it ended: the plan's own error decides."""

    anchor: Anchor
    offsets: Offsets
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    ceiling: Float[Array, ""]  # the β at which the anchor ran out of digits, or inf

    @classmethod
    def at(cls, problem: Problem, f: Array, g: Array, fault: Array) -> Self:
        """Before any step. It is running, unless there is a fault."""
        status = jnp.where(fault == NO_FAULT, RUNNING, fault).astype(jnp.int32)
        origin, ceiling = problem.regulariser.origin(problem), jnp.full_like(problem.beta, jnp.inf)
        return cls(Anchor.of(f, g), origin, jnp.int32(0), status, ceiling)

    def solved(self, problem: Problem) -> Problem:
        """The problem at the β that this solves."""
        return problem.at_most(self.ceiling)

    def safe_anchor(self) -> Anchor:
        """The anchor, which after a failure forbids every pair, so that no NaN comes from it."""
        shift = jnp.where(has_failed(self.status), -jnp.inf, self.anchor.shift)
        return self.anchor._replace(shift=shift)

    def kernel(self, problem: Problem) -> Matrix:
        """A stored cost's kernel at the anchor, without a derivative."""
        problem, anchor = lax.stop_gradient((self.solved(problem), self.safe_anchor()))
        return Matrix(problem.cost.kernel(anchor, problem.beta).todense())

    def plan(self, problem: Problem) -> Operator:
        return self.solved(problem).dual(self.anchor).plan(self.offsets)

    def warm(self, problem: Problem) -> Warm:
        """A start for the next solve."""
        problem = self.solved(problem)
        return Warm(*problem.potentials(self.anchor, self.offsets), problem.beta)


class Solved(NamedTuple):
    """A solution, and the kernel at its anchor if that is at hand."""

    solution: Solution
    kernel: Matrix | None = None
