"""Solving with only the entries of W that matter.

The diagonal is kept whole, so the system stays definite. Products are then cheap, and the
preconditioner gains the levels of `clusters.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcouple._costs.stored.bitmask import Bitmask
from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._costs.stored.sparse import Sparse
from jaxcouple._linear.cg import CG
from jaxcouple._linear.clusters import Clusters
from jaxcouple._linear.system import Accuracy, LinearSolver, System
from jaxcouple._loops import when, while_loop
from jaxcouple._problem.base import Change, Jacobian

# Entries per row and column that the sparse system has room for: a vertex of the polytope needs 1.
_WIDTH = 4
# A large matrix gives it room for one in this many entries, which is still cheap beside a product.
_THINNING = 128
# With fewer rows or columns than this, dense conjugate gradients end within that many steps.
_SHORTEST = 128
# Below this many entries, the sparse system takes longer to compile than many solves would save.
_FEWEST = 2**21


def sparse_width(m: int, n: int, sharp: bool = False) -> int:
    """The default width of the sparse system, or 0. `sharp` says that the plan will be sparse."""
    if min(m, n) < _SHORTEST or (m * n < _FEWEST and not sharp):
        return 0
    return max(_WIDTH, m * n // (_THINNING * (m + n)))


@dataclass(frozen=True)
class ClusteredCG(CG):
    """The `LinearSolver` for a W that is a `Sparse` list."""

    def preconditioner(self, system: System) -> Callable[[Array], Array]:
        (matrix, left, right, sums), diagonal = system.weights, super().preconditioner(system)
        clusters = Clusters.of(
            cast(Sparse, matrix).scaled(left, right),
            system.rows - jnp.minimum(system.dot(jnp.ones_like(right)), sums.row),
            system.cols - jnp.minimum(system.tdot(jnp.ones_like(left)), sums.col),
        )
        return lambda residual: diagonal(residual) + clusters.correction(residual)


class _Choice(NamedTuple):
    marks: Bitmask
    fits: Array
    tried: Array


@dataclass(frozen=True)
class Sparsified:
    """The `LinearSolver` for a stored W that may be nearly sparse.

    It drops the entries under the first share that leaves at most `width` for each row and column,
    on average. If there is no such share, `dense` solves.
    """

    width: int
    dense: LinearSolver

    def solve(self, build: Callable[[bool], System], rhs: Change, accuracy: Accuracy) -> Change:
        system, shares = build(True), jnp.stack(accuracy.droppable)
        (operator, left, right, sums), wanted = system.weights, jnp.greater(accuracy.max_steps, 0)
        matrix = Matrix(operator.todense())
        size = min(self.width * (left.size + right.size), left.size * right.size)

        def untried(state: _Choice) -> Array:
            return ~state.fits & (state.tried < len(shares)) & wanted

        def choose(state: _Choice) -> _Choice:
            share = shares[state.tried]
            marks = matrix.above(left, right, share * sums.row, share * sums.col)
            return _Choice(marks, marks.total() <= size, state.tried + 1)

        start = _Choice(Bitmask.none(matrix.entries), jnp.zeros_like(wanted), jnp.int32(0))
        marks, fits, _ = while_loop(untried, choose, start)

        def sparse(_: Change) -> Change:
            kept = Sparse.of(matrix.entries, marks, size).scaled(left, right)
            weights = Jacobian(kept, jnp.ones_like(left), jnp.ones_like(right), sums)
            thinned = system._replace(weights=weights)
            return ClusteredCG().solve(lambda _: thinned, rhs, accuracy.only_if(fits))

        step = when(fits, sparse, jax.tree.map(jnp.zeros_like, rhs))
        rest = wanted & ~fits
        return when(rest, lambda _: self.dense.solve(build, rhs, accuracy.only_if(rest)), step)
