"""Where a solve starts: from the costs' minima, or from an earlier solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcouple._costs.anchor import Anchor, Potential
from jaxcouple._loops import while_loop
from jaxcouple._numerics import finite
from jaxcouple._problem.base import Problem, Sides
from jaxcouple._problem.marginals import TOTALS_ROUNDINGS, Marginal
from jaxcouple._results import NO_FAULT, Status

# Totals whose logarithms differ by fewer roundings than this count as equal.
_ROUNDINGS = 4
# Where the shift has no closed form, it is found to this share of the spread that is easy at β.
_RESOLUTION = 1e-4
# Until the shift is bracketed, each guess is this many times the last.
_WIDER = 16.0


class Cold(NamedTuple):
    """Potentials under the costs that touch them in every row, and any fault that this showed."""

    f: Float[Array, " m"]
    g: Float[Array, " n"]
    spread: Float[Array, ""]  # the largest allowed cost that is left
    status: Int[Array, ""]
    minima: Sides | None = None  # what `spread` goes with, if a soft side has cut the potentials


class Warm(NamedTuple):
    """Potentials from a solve at `beta`. A NaN among them, or β = 0, means a cold start."""

    f: Float[Array, " m"]
    g: Float[Array, " n"]
    beta: Float[Array, ""]


class Start(NamedTuple):
    cold: Cold
    warm: Warm | None = None


class Checked(NamedTuple):
    """What the arguments show before any pass over the cost, which a shortcut may spare."""

    fault: Int[Array, ""]
    warm: Warm | None

    def start(self, problem: Problem) -> Start:
        """The start, whose status holds every fault so far."""
        cold = cold_start(lax.stop_gradient(problem))
        return Start(cold._replace(status=jnp.maximum(cold.status, self.fault)), self.warm)


def cold_start(problem: Problem) -> Cold:
    """Subtract row minima, then column minima. This finds invalid costs and closed lines too."""
    f, g, spread = problem.cost.bounds()

    def fault(least: Array, marginal: Marginal) -> Array:
        closed = (least == jnp.inf) & (marginal.weights > 0) & marginal.hard
        status = jnp.where(closed, Status.INFEASIBLE, NO_FAULT)
        return jnp.where(least == -jnp.inf, Status.INVALID, status).astype(f.dtype).max()

    status = jnp.maximum(fault(f, problem.rows), fault(g, problem.cols)).astype(jnp.int32)
    # The spread must be a true bound, although subtracting f and g rounds.
    bound = spread + jnp.finfo(g.dtype).eps * jnp.abs(finite(g)).max()
    if problem.balanced:
        return Cold(finite(f), finite(g), bound, status)

    t = translation(problem, f, g)
    minima = Sides(f + t, g - t)
    f = jnp.minimum(minima.row, problem.rows.saturation(problem.beta))
    g = jnp.minimum(minima.col, problem.cols.saturation(problem.beta))
    if problem.capped:
        status = jnp.maximum(status, _overfull(problem, minima))
        f, g = _capped(problem, Anchor.of(f, g)).rounded()
    f, g = finite(f), finite(g)
    minima = jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(a), a, b), minima, Sides(f, g))
    return Cold(f, g, bound, status, minima)


def _overfull(problem: Problem, minima: Sides) -> Int[Array, ""]:
    """INFEASIBLE if the lines that are not closed cannot hold the mass that is required."""
    required = jnp.maximum(problem.rows.required, problem.cols.required)
    room = jnp.minimum(
        problem.p.sum(where=minima.row < jnp.inf), problem.q.sum(where=minima.col < jnp.inf)
    )
    over = required > (1 + TOTALS_ROUNDINGS * jnp.finfo(room.dtype).eps) * room
    return jnp.where(over, Status.INFEASIBLE, NO_FAULT).astype(jnp.int32)


def _capped(problem: Problem, anchor: Anchor) -> Anchor:
    """The same, with no potential above its cap. The anchor has no shift."""

    def cut(marginal: Marginal, potential: Potential) -> Potential:
        if marginal.inequality is None:
            return potential
        (high, low), cap = potential, marginal.inequality.threshold(potential.high)
        # A cap that moves keeps its second float. Rounding it could empty the plan at a small ε.
        at_cap = (high == cap) & (marginal.weights > 0) & (marginal.required > 0)
        cap_low = finite(low.max(where=at_cap, initial=-jnp.inf))
        under = (high - cap) + (low - cap_low) < 0
        return Potential(jnp.where(under, high, cap), jnp.where(under, low, cap_low))

    return anchor._replace(row=cut(problem.rows, anchor.row), col=cut(problem.cols, anchor.col))


def centred(problem: Problem, anchor: Anchor) -> Anchor:
    """The anchor after the best translation, and under its caps."""
    t = translation(problem, *anchor.rounded())
    return _capped(problem, anchor.plus(t, -t))


def translation(problem: Problem, f: Array, g: Array) -> Float[Array, ""]:
    """The t at which f + t and g − t ask for equal totals (Séjourné, Vialard and Peyré).

    The plan does not change, so this is the slowest move for sweeps and for a damped Newton step.
    """
    if problem.capped:
        return _bisected(problem, f, g)
    rows, row_rate = problem.rows.demand(f, problem.beta)
    cols, col_rate = problem.cols.demand(g, problem.beta)
    excess = jnp.subtract(rows, cols)
    matters = jnp.logical_not(problem.hard) & (abs(excess) > _ROUNDINGS * jnp.finfo(f.dtype).eps)
    return finite(jnp.where(matters, excess, 0) / jnp.where(matters, row_rate + col_rate, 1))


class _Bracket(NamedTuple):
    low: Float[Array, ""]
    high: Float[Array, ""]
    guess: Float[Array, ""]


def _bisected(problem: Problem, f: Array, g: Array) -> Float[Array, ""]:
    """The t nearest to 0 at which the totals cross. Under a cap they are steps in t."""
    beta, noise = problem.beta, 2 * TOTALS_ROUNDINGS * jnp.finfo(f.dtype).eps
    resolution = _RESOLUTION * problem.regulariser.easy(problem) / beta

    def excess(t: Array) -> Array:
        rows, cols = problem.rows.demand(f + t, beta)[0], problem.cols.demand(g - t, beta)[0]
        return jnp.maximum(rows, jnp.finfo(f.dtype).min) - jnp.maximum(cols, jnp.finfo(f.dtype).min)

    zero = jnp.zeros_like(beta)
    sign = jnp.sign(excess(zero))

    def wide(bracket: _Bracket) -> Array:
        low, high, guess = bracket
        return (high - low > resolution) & (low < guess) & (guess < high)

    def narrow(bracket: _Bracket) -> _Bracket:
        short = sign * excess(sign * bracket.guess) > noise
        low = jnp.where(short, bracket.guess, bracket.low)
        high = jnp.where(short, bracket.high, bracket.guess)
        return _Bracket(low, high, jnp.where(high < jnp.inf, low / 2 + high / 2, _WIDER * low))

    low, high, _ = while_loop(wide, narrow, _Bracket(zero, zero + jnp.inf, resolution))
    return sign * jnp.where(low > 0, finite(high), 0)
