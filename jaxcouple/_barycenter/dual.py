"""A barycentre's dual. Every array has a first axis over the histograms, which share one cost.

Plan k is diag(p_k u_k) K_k diag(v_k), as in `_problem/kl.py` with q = 1, and its rows are kept
exact. All plans must have the same column sums, and h = Σ w_k g_k is what the shared sums b pay
for that. A plain barycentre has h = 0. A debiased one has the h that carries b to itself: the
symmetric plan exp(β(h ⊕ h − C)) must have the sums b too (Janati, Cuturi and Gramfort).
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcouple._costs.anchor import Anchor, Potential
from jaxcouple._costs.base import Cost, Operator
from jaxcouple._linear.coupled import Tie, mean
from jaxcouple._loops import scan
from jaxcouple._numerics import exp, log
from jaxcouple._problem.base import Change, Dual, Jacobian, Offsets, Point, Problem, Sides
from jaxcouple._problem.kl import KL

# With |log v| under this, the entries of K that underflowed in float32 stay negligible.
_REACH = 28.0
# It is clipped a little further out, so that a long step is seen to have left.
_LIMIT = _REACH + 4
# A row sum of K diag(v) is raised to this, so that u is finite.
_SMALLEST_SUM = 1e-30
# Newton's damping, per unit of error. That of a debiased h has to hold back a deconvolution.
_DAMPING, _OWN_DAMPING = 0.01, 2.0
# Columns that together weigh under this share of the error cannot be what holds it up.
_NEGLIGIBLE = 1e-3
# A debiased step leaves a column this share of its scaling, as an interior-point method would.
_LEAST_SHARE = 0.1


def _halves(values: Array) -> tuple[Array, Array]:
    """Two terms, of which the first has so few bits that a product of two such is exact."""
    info = jnp.finfo(values.dtype)
    high = lax.reduce_precision(lax.stop_gradient(values), info.nexp, (info.nmant - 1) // 2)
    return high, values - high


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pooled(KL):
    """The entropy of several plans with the same column sums. Its weights add up to 1."""

    weights: Float[Array, " k"]
    own: Cost | None  # among the columns, if the barycentre is debiased

    def dual(self, problem: Problem, anchor: Anchor) -> "JointDual":  # type: ignore[override]
        return JointDual(problem, anchor, self)

    def moved(self, offsets: Offsets, step: Change) -> Offsets:
        """Along h, a step is taken in the scaling exp(βh) itself, in which the blur is linear."""
        if self.own is not None:
            along = mean(self.weights, step.col)
            bent = jnp.log1p(jnp.maximum(along, _LEAST_SHARE - 1))
            step = Change(None, step.col + (bent - along))
        return KL().moved(offsets, step)

    def common(self, g: Potential) -> Potential:
        """h = Σ w_k g_k. Its terms cancel, and β would magnify their rounding."""

        def add(total: Potential, term: tuple[Array, Potential]) -> tuple[Potential, None]:
            weight, (high, low) = term
            (w, w_rest), (g, g_rest) = _halves(weight), _halves(high)
            return total.plus(w * g).plus(w * g_rest + w_rest * high + weight * low), None

        return scan(add, Potential.of(jnp.zeros_like(g.high[0])), (self.weights, g))[0]


class JointDual(Dual):
    longest_step = 16.0

    def __init__(
        self, problem: Problem, anchor: Anchor, pooled: Pooled, counts: Array | None = None
    ) -> None:
        super().__init__(problem, anchor)
        self.weights, h = pooled.weights, pooled.common(anchor.col)
        self.counts = self.weights if counts is None else counts  # of each plan in the error
        self.kernels = jax.vmap(problem.cost.kernel, (0, None))(anchor, self.beta)
        self.kernels32 = self.kernels.astype(jnp.float32)
        self.excess = self.beta * (h.high + h.low)  # which a plain barycentre's offsets cancel
        self.own: Operator | None = None
        if pooled.own is not None:
            self.own = pooled.own.kernel(Anchor(h, h, jnp.zeros_like(h.high)), self.beta)

    def tied(self, logs: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """The nearest log v that the barycentre allows."""
        if self.own is not None:
            return logs
        return logs - (mean(self.weights, logs) + self.excess)

    def balanced(self, logs: Float[Array, "k n"]) -> tuple[Offsets, Sides]:
        """The offsets with this log v and exact rows, and the plans' sums there."""

        def one(kernel: Operator, p: Array, v: Array) -> tuple[Offsets, Sides]:
            def visit(rows: Operator, p: Array) -> tuple[tuple[Array, Array], Array]:
                sums = rows.row_sums(v)
                u = 1 / jnp.where(p > 0, jnp.maximum(sums, _SMALLEST_SUM), 1)
                return (u, p * (u * sums)), rows.col_sums(p * u)

            by_row, cols = kernel.by_rows(visit, p)
            return Offsets(by_row[0], v), Sides(by_row[1], v * cols)

        return jax.vmap(one)(self.kernels, self.p, exp(logs))

    def _own_plan(self, offsets: Offsets) -> tuple[Operator, Array] | None:
        """The barycentre's kernel with itself, and the scaling of both its sides."""
        if self.own is None:
            return None
        return self.own, exp(mean(self.weights, log(offsets.col)))

    def shared(self, offsets: Offsets, sums: Sides) -> Float[Array, " n"]:
        """The column sums that every plan is asked for."""
        if (own := self._own_plan(offsets)) is None:
            return mean(self.weights, sums.col)
        kernel, d = own
        rows, cols = kernel.by_rows(lambda part, y: (part.row_sums(d), part.col_sums(y)), d)
        return d * (rows + cols) / 2  # they differ only in a derivative

    def plan(self, offsets: Offsets) -> Operator:
        return jax.vmap(lambda k, y, x: k.scaled(y, x))(
            self.kernels, self.p * offsets.row, offsets.col
        )

    def penalty(self, offsets: Offsets, sums: Sides) -> Array:
        if self.own is None:
            return jnp.zeros_like(self.beta)
        return (1 - self.shared(offsets, sums).sum()) / 2

    def jacobian(self, offsets: Offsets) -> Jacobian:
        sums = Sides(*jax.vmap(lambda plan: plan.sums())(self.plan(offsets)))
        return Jacobian(self.kernels, self.p * offsets.row, offsets.col, sums)

    def start(self) -> Point:
        unknown = jnp.full_like(self.beta, jnp.inf)
        return Point(KL().origin(self.problem), Sides(self.p, self.q), unknown, unknown > 0)

    def evaluate(self, offsets: Offsets) -> Point:
        logs = jnp.clip(log(offsets.col), -_LIMIT, _LIMIT)
        logs = jnp.where(self.weights[:, None] > 0, self.tied(logs), 0)
        # Tying may push a column out again. Shrinking all of it keeps the tie.
        offsets, sums = self.balanced(logs * (_LIMIT / jnp.maximum(abs(logs).max(0), _LIMIT)))
        middle = mean(self.weights, sums.col)
        each = abs(sums.row - self.p).sum(1) + abs(sums.col - middle).sum(1)
        error = (self.counts * each).sum() + abs(self.shared(offsets, sums) - middle).sum()
        point = Point(offsets, sums, error, error >= 0)
        size = jnp.where(self.negligible(point), 0, abs(logs)).max()
        return point._replace(near=size < _REACH)

    def sweep(self, point: Point) -> Point:
        """Take every plan's sums to their geometric mean (Benamou et al.), and h half-way there."""
        tiny = jnp.finfo(point.error.dtype).tiny
        logs = log(point.sums.col + tiny)
        goal = mean(self.weights, logs)
        if self.own is not None:
            goal += (goal - log(self.shared(point.offsets, point.sums) + tiny)) / 2
        step = jnp.clip(jnp.where(point.error < jnp.inf, goal - logs, 0), -_LIMIT, _LIMIT)
        return self.evaluate(KL().moved(point.offsets, Change(None, step)))

    def negligible(self, point: Point) -> Array:
        most = jnp.maximum(point.sums.col, self.shared(point.offsets, point.sums))
        return self.counts[:, None] * most < _NEGLIGIBLE / most.size * point.error

    def residual(self, point: Point) -> Change:
        """The gradient, reversed along h, in which a debiased barycentre's dual is convex."""
        middle, shared = mean(self.weights, point.sums.col), self.shared(point.offsets, point.sums)
        return Change(None, self.weights[:, None] * ((middle - point.sums.col) + (middle - shared)))

    def model(self, point: Point, precise: bool) -> tuple[Jacobian, Sides]:
        (u, v), kernels = point.offsets, self.kernels if precise else self.kernels32
        extra = (
            _DAMPING
            * point.error
            * jnp.maximum(
                mean(self.weights, point.sums.col), self.shared(point.offsets, point.sums)
            )
        )
        weights = Jacobian(kernels, self.p * u, v, Sides(self.p, point.sums.col))
        return weights, Sides(jnp.zeros_like(u), extra + jnp.zeros_like(v))

    def tie(self, point: Point) -> Tie:
        """What joins the plans' linear systems."""
        if (own := self._own_plan(point.offsets)) is None:
            return Tie(self.weights)
        middle, shared = mean(self.weights, point.sums.col), self.shared(point.offsets, point.sums)
        # The exact diagonal is `shared`. This one also leads a column that is too light upward.
        diagonal = (1 + _OWN_DAMPING * point.error) * middle + abs(shared - middle)
        return Tie(self.weights, (*own, diagonal))
