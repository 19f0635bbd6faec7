"""A fixed number of Sinkhorn sweeps, differentiated step by step."""

from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxcouple._costs.anchor import Anchor
from jaxcouple._geometry.base import Problem
from jaxcouple._geometry.kl import KL
from jaxcouple._inputs import as_size
from jaxcouple._numerics import finite
from jaxcouple._results import Status
from jaxcouple._solvers.continuation import Solution, Warm
from jaxcouple._solvers.reduction import Reduction


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Unrolled:
    """`steps` log-domain Sinkhorn sweeps, whose derivatives are those of the sweeps themselves.

    It serves experiments that compare unrolled with implicit gradients. It never stops early, and
    `tol` only decides the status. The backward pass stores only vectors for each sweep. Forbidden
    pairs that leave no feasible plan end as `MAX_ITER`, unless they close a whole row or column.

    Attributes:
        steps: The number of sweeps. It is static: a new value compiles again.
    """

    steps: int = field(default=100, metadata={"static": True})

    max_iter: ClassVar[int] = 2**31 - 1

    def __post_init__(self) -> None:
        as_size("steps", self.steps, least=0)

    def valid(self) -> ArrayLike:
        return True

    def solve(
        self, problem: Problem, cold: Reduction, warm: Warm | None, max_iter: Array
    ) -> Solution:
        """Sweep from g = 0, or from the warm start. A smaller `max_iter` skips the last sweeps."""
        sound = cold.status == Status.CONVERGED
        cost, p, q, beta = problem
        p, q, beta = (jnp.where(sound, x, lax.stop_gradient(x)) for x in (p, q, beta))
        problem = Problem(cost, p, q, beta)
        transposed = Problem(cost.T, q, p, beta)

        def balanced(problem: Problem, anchor: Anchor) -> Anchor:
            """The anchor that makes the rows exact."""
            top = finite(lax.stop_gradient(problem.cost.top_slack(anchor)))
            anchor = anchor._replace(lift=jnp.where(sound, -top, -jnp.inf))
            sums = KL(problem, anchor).kernel.row_sums(problem.q)
            return anchor._replace(lift=-top - jnp.log(jnp.where(sums > 0, sums, 1)) / beta)

        @jax.checkpoint
        def sweep(anchor: Anchor, index: Array) -> tuple[Anchor, None]:
            new = balanced(transposed, balanced(problem, anchor).T).T
            return jax.tree.map(lambda a, b: jnp.where(index < max_iter, a, b), new, anchor), None

        g = jnp.zeros_like(q) if warm is None else finite(warm.g)
        anchor, _ = lax.scan(sweep, Anchor.of(cold.f, g), jnp.arange(self.steps))
        status = jnp.where(sound, Status.MAX_ITER, cold.status)
        steps = jnp.where(sound, jnp.minimum(self.steps, max_iter), 0)
        return Solution.blank(KL, problem, balanced(problem, anchor), status)._replace(
            iterations=steps
        )
