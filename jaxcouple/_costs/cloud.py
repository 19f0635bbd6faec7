"""The cost between two clouds of points, made in blocks of rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcouple._costs.anchor import Anchor, Potential
from jaxcouple._costs.blocks import Blocks, Step, block_sums
from jaxcouple._costs.dense import Dense, Matrix, pooled_deviation
from jaxcouple._costs.landmarks import Landmarks
from jaxcouple._costs.metrics import Features, Metric


def _cost(_: None, rows: tuple, y: Features, cols: Array, metric: Metric, swapped: bool) -> Dense:
    x, real = rows
    return Dense.masked(metric.between(x, y, swapped), real, cols)


def _tempered(cost: Dense, rows: tuple, col: Potential, beta: Array, link: Callable) -> Matrix:
    return cost.tempered(Anchor(rows[0], col, rows[1]), beta, link)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cloud:
    """A `Cost` whose every method is that of `Dense`, on each block of `height` rows."""

    x: Features
    y: Features
    rows: Bool[Array, " m"]  # the masks
    cols: Bool[Array, " n"]
    metric: Metric
    valid: Bool[Array, ""]
    height: int = field(metadata={"static": True})
    landmarks: Landmarks | None = None
    swapped: bool = field(default=False, metadata={"static": True})

    @property
    def T(self) -> Self:
        flipped = replace(self, x=self.y, y=self.x, rows=self.cols, cols=self.rows, landmarks=None)
        height = -(-min(self.height, len(self.rows)) * len(self.cols) // len(self.rows))
        return replace(flipped, swapped=not self.swapped, height=height)

    @property
    def _blocks(self) -> Blocks:
        # On CPU, a loop that reads a mask gets wider vectors, and takes two thirds of the time. So
        # even a mask that is known to be all true must not be folded away.
        cols = lax.optimization_barrier(self.cols)
        shared = jax.tree.map(jnp.transpose, self.y), cols, self.metric
        step = Step(_cost, (self.x, self.rows), shared, (self.swapped,))
        return Blocks((step,), (len(self.rows), len(self.cols)), self.height)

    def stored(self) -> Dense:
        cost = self.metric.between(self.x, jax.tree.map(jnp.transpose, self.y), self.swapped)
        return Dense.masked(jnp.where(self.valid, cost, jnp.nan), self.rows, self.cols)

    def row_min(self, g: Float[Array, " n"] | None = None) -> Float[Array, " m"]:
        return jnp.where(self.valid, self._blocks.each_row(lambda c: c.row_min(g)), -jnp.inf)

    def col_min(self, f: Float[Array, " m"]) -> Float[Array, " n"]:
        # On several CPU cores, rows reduce far faster. A sharded cloud must not be transposed.
        if jax.device_count() == 1:
            return self.T.row_min(f)

        def visit(cost: Dense, f: Array) -> tuple[None, Array]:
            # On CPU, the `where` keeps the difference out of the minimum: four times faster.
            reduced = jnp.where(cost.entries < jnp.inf, cost.entries - f[:, None], jnp.inf)
            return None, reduced.min(0)

        return self._blocks.by_rows(visit, f, least=True)[1]

    def top_slack(self, anchor: Anchor) -> Float[Array, " m"]:
        cloud, (row, col, lift) = lax.stop_gradient((self, anchor))
        return cloud._blocks.each_row(
            lambda c, f, lift: c.top_slack(Anchor(f, col, lift)), row, lift
        )

    def spread(self, f: Array, g: Array) -> Float[Array, ""]:
        return -self._blocks.by_rows(lambda c, f: (None, -c.spread(f, g)), f, least=True)[1]

    def deviation(self, p: Array, q: Array) -> Float[Array, ""]:
        return pooled_deviation(p, *self._blocks.each_row(lambda c: c.row_moments(q)))

    def tempered(self, anchor: Anchor, beta: Array, link: Callable[[Array], Array]) -> Blocks:
        row, col, lift = anchor
        return self._blocks.then(Step(_tempered, (row, lift), (col, beta), (link,)))

    def inner(self, plan: Blocks, anchor: Anchor | None = None) -> Float[Array, ""]:
        if anchor is None:
            return plan.scan(lambda made: (None, made[0].inner(made[-1])))[1]

        def visit(made: list, row: Potential, lift: Array) -> tuple[None, Array]:
            return None, made[0].inner(made[-1], Anchor(row, anchor.col, lift))

        return plan.scan(visit, anchor.row, anchor.lift)[1]

    def measure(self, plan: Blocks) -> tuple[Array, Array, Array]:
        def visit(made: list) -> tuple[Array, list[Array]]:
            rows, cols = block_sums(made[-1])
            return rows, [cols, made[0].inner(made[-1])]

        rows, (cols, inner) = plan.scan(visit)
        return rows, cols, inner
