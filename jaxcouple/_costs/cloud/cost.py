"""The cost between two clouds of points, made in blocks of rows."""

from dataclasses import dataclass, field, replace
from typing import Self, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcouple._costs.anchor import Anchor, Potential
from jaxcouple._costs.base import Bounds, Operator
from jaxcouple._costs.cloud.blocks import Blocks, block_sums
from jaxcouple._costs.cloud.landmarks import Landmarks
from jaxcouple._costs.cloud.metrics import Features, Metric
from jaxcouple._costs.cloud.recipe import Costs, Slack
from jaxcouple._costs.moments import moments, pooled_deviation, squared_distance_deviation
from jaxcouple._costs.stored.dense import Dense
from jaxcouple._costs.stored.matrix import Matrix
from jaxcouple._numerics import finite, nan_where
from jaxcouple._sharding import shards

# The height of a block whose rows have only a few hundred entries.
_SHORT_ROWS = 512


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
    tiles: int = field(default=0, metadata={"static": True})  # the most that a `Meshed` may use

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
        y = jax.tree.map(jnp.transpose, self.y)
        costs = Costs((self.x, self.rows), y, cols, self.metric, self.swapped)
        return Blocks(costs, (), self.height)

    def stored(self) -> Dense:
        cost = self.metric.whole(self.x, self.y, self.swapped)
        return Dense(nan_where(~self.valid, cost), (self.rows, self.cols))

    def row_min(self, g: Float[Array, " n"] | None = None) -> Float[Array, " m"]:
        least, _ = self._blocks.scan(lambda cost, _: (cost.row_min(g), None))
        return jnp.where(self.valid, least, -jnp.inf)

    def col_min(self, f: Float[Array, " m"]) -> Float[Array, " n"]:
        # On several CPU cores, rows reduce far faster. A sharded cloud must not be transposed.
        if shards(self.x) == 1:
            return self.T.row_min(f)

        def visit(cost: Dense, _: Matrix, f: Array) -> tuple[None, Array]:
            # On CPU, the `where` keeps the difference out of the minimum: four times faster.
            entries = cost.entries
            return None, jnp.where(entries < jnp.inf, entries - f[:, None], jnp.inf).min(0)

        return self._blocks.scan(visit, f, least=True)[1]

    def bounds(self) -> Bounds:
        f = self.row_min()
        g = self.col_min(finite(f))

        def visit(cost: Dense, _: Matrix, f: Array) -> tuple[None, Array]:
            return None, -cost.spread(f, finite(g))

        return Bounds(f, g, -self._blocks.scan(visit, finite(f), least=True)[1])

    def top_slack(self, anchor: Anchor) -> Float[Array, " m"]:
        cloud, (row, col, shift) = lax.stop_gradient((self, anchor))

        def visit(cost: Dense, _: Matrix, row: Potential, shift: Array) -> tuple[Array, None]:
            return cost.top_slack(Anchor(row, col, shift)), None

        return jnp.where(self.valid, cloud._blocks.scan(visit, row, shift)[0], jnp.inf)

    def deviation(self, p: Array, q: Array) -> Float[Array, ""]:
        if self.tiles:
            return squared_distance_deviation(self.x.coordinates, self.y.coordinates, p, q)
        return pooled_deviation(p, *self._blocks.each_row(lambda cost: moments(cost.entries, q)))

    def kernel(self, anchor: Anchor, beta: Array) -> Operator:
        return self._blocks.then(Slack(anchor, beta, exponential=True))

    def to_rows(self, index: Array, anchor: Anchor, beta: Array) -> Blocks:
        """The transpose of some rows of the kernel."""
        x, rows, row, shift = jax.tree.map(
            lambda a: a[index], (self.x, self.rows, anchor.row, anchor.shift)
        )
        y = jax.tree.map(jnp.transpose, x)
        costs = Costs((self.y, self.cols), y, rows, self.metric, not self.swapped)
        step = Slack(Anchor(row, anchor.col, shift).T, beta, exponential=True)
        return Blocks(costs, (step,), _SHORT_ROWS)

    def slack(self, anchor: Anchor, beta: Array) -> Blocks:
        return self._blocks.then(Slack(anchor, beta, exponential=False))

    def inner(self, plan: Operator, anchor: Anchor | None = None) -> Float[Array, ""]:
        def visit(cost: Dense, block: Matrix, rows: tuple) -> tuple[None, Array]:
            about = None if anchor is None else Anchor(rows[0], anchor.col, rows[1])
            return None, cost.inner(block, about)

        return cast(Blocks, plan).scan(visit, anchor and (anchor.row, anchor.shift))[1]

    def measure(self, plan: Operator) -> tuple[Array, Array, Array]:
        def visit(cost: Dense, block: Matrix) -> tuple[Array, list[Array]]:
            rows, cols = block_sums(block)
            return rows, [cols, cost.inner(block)]

        rows, totals = cast(Blocks, plan).scan(visit)
        return rows, totals[0], totals[1]
