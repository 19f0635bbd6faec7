"""Sparse, noisy graphs: belief propagation on pairs of edges.

Around a true pair, two samples of a sparse graph look like correlated trees, whose likelihood ratio
obeys a recursion (Piccioli, Semerjian, Sicuro and Zdeborová 2022). Its sum over the matchings of
two neighbourhoods is taken as a Bethe permanent, and `softassign` makes the pairs compete.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import sparse
from scipy.optimize import linear_sum_assignment

import jaxcouple as jc
from jaxcouple.networks._problem import Found, Problem, entries

# The share of one graph's edges that the other is taken to have. Erring high finds a start sooner.
_KEEP = 0.85
# The share of the old message that a round keeps.
_DAMPING = 0.4
# Near the limit of what can be aligned, the signal takes this many rounds to grow.
_ROUNDS = 60
# The beliefs have settled once they hold this much of the plan, and a round adds less than this.
_SHARP, _SETTLED = 0.5, 1e-3
# The potentials go on improving from round to round, so a few sweeps to a loose tolerance do.
_SWEEPS, _ROUGH = 20, 1e-3
# No pair is surer than this, or float32 would lose its rivals.
_SUREST = 1 - 1e-3
# The share of true edges that is taken to differ in direction.
_TURNED = 0.2
# The peak of memory, in float32 arrays with an entry for each pair of edges.
_PEAK_ARRAYS = 10


class _Darts(NamedTuple):
    """Each edge in both directions, in the order of their sources. Padding leaves a spare node."""

    sources: Int[ArrayLike, " darts"]
    reverses: Int[ArrayLike, " darts"]
    kinds: Int[ArrayLike, " darts"]  # 1 along an edge, 2 against one, 3 both; 0 for padding

    @classmethod
    def of(cls, graph: sparse.csr_array, skeleton: sparse.csr_array, length: int) -> Self:
        edges = skeleton.sorted_indices().tocoo()
        i, j, margin = edges.row, edges.col, (0, length - edges.nnz)
        kinds = (entries(graph, i, j) != 0) + 2 * (entries(graph, j, i) != 0)
        sources = np.pad(i, margin, constant_values=graph.shape[0])
        reverses = np.r_[np.lexsort((i, j)), edges.nnz : length]
        return cls(*(x.astype(np.int32) for x in (sources, reverses, np.pad(kinds, margin))))


class _Beliefs(NamedTuple):
    odds: Float[Array, "darts darts"]  # that two darts are one, given that their sources are
    free: Float[Array, "darts darts"]  # that a dart of b is left to a dart of a by its siblings
    potential: Float[Array, " size"]
    plan: Float[Array, "size size"]
    sharpness: Float[Array, ""]
    gain: Float[Array, ""]
    rounds: Int[Array, ""]


@jax.jit
def _propagate(a: _Darts, b: _Darts, affinity: Array, prior: Array, rounds: Array) -> Array:
    """The plan. `affinity` holds the odds of a shared edge, for each two kinds of dart."""
    size, affinity = len(prior), affinity[a.kinds][:, b.kinds]

    def over_a(x: Array) -> Array:
        return jax.ops.segment_sum(x, a.sources, size + 1, indices_are_sorted=True)

    def over_b(x: Array) -> Array:
        return jax.ops.segment_sum(x.T, b.sources, size + 1, indices_are_sorted=True).T

    def step(now: _Beliefs) -> _Beliefs:
        # One sweep of the Bethe permanents. Each dart is matched at most once.
        odds, rows = now.odds, 1 + over_b(now.odds * now.free)
        vacant = 1 / jnp.maximum(rows[:, b.sources] - odds * now.free, 1)
        cols = 1 + over_a(odds * vacant)
        free = 1 / jnp.maximum(cols[a.sources] - odds * vacant, 1)
        rows = 1 + over_b(odds * free)
        vacant = 1 / jnp.maximum(rows[:, b.sources] - odds * free, 1)
        cols, overlap = 1 + over_a(odds * vacant), 1 + odds * vacant * free
        score = over_a(jnp.log(rows)) + over_b(jnp.log(cols) - over_a(jnp.log(overlap)))

        score = score[:size, :size] + prior + now.potential[None]
        result = jc.softassign(score, method=jc.Sinkhorn(), tol=_ROUGH, max_iter=_SWEEPS)
        # What the sources of two darts tell their targets leaves out the darts themselves.
        belief = jnp.pad(jnp.minimum(result.plan, _SUREST), (0, 1))[a.sources][:, b.sources]
        without = belief * vacant * free / overlap
        news = size * (without / (without + 1 - belief))[a.reverses][:, b.reverses]
        sharpness = jnp.square(result.plan).sum() / size
        return _Beliefs(
            odds=_DAMPING * odds + (1 - _DAMPING) * affinity * news,
            free=free,
            potential=now.potential + result.col_potential,
            plan=result.plan,
            sharpness=sharpness,
            gain=sharpness - now.sharpness,
            rounds=now.rounds + 1,
        )

    def unfinished(now: _Beliefs) -> Array:
        return (now.rounds < rounds) & ((now.sharpness < _SHARP) | (now.gain > _SETTLED))

    plan, zero = jnp.zeros_like(prior), jnp.float32(0)
    start = _Beliefs(affinity, 1 / (1 + affinity), plan[0], plan, zero, zero, jnp.int32(0))
    return lax.while_loop(unfinished, step, start).plan


def _length(problem: Problem) -> int:
    """The darts, rounded up to four binary digits so that similar graphs share a compilation."""
    most = max(1, *(graph.nnz for graph in problem.skeletons))
    return most + -most % 2 ** max(most.bit_length() - 4, 8)


def bytes_needed(problem: Problem) -> int:
    return 4 * _PEAK_ARRAYS * max(_length(problem), problem.size) ** 2


def propagate(
    problem: Problem, effort: float, hint: Float[np.ndarray, "size size"] | None
) -> Found | None:
    """It sees the edges' directions, but not their weights."""
    nodes, graphs = (
        np.arange(problem.size),
        zip((problem.a, problem.b), problem.skeletons, strict=True),
    )
    a, b = (_Darts.of(*pair, _length(problem)) for pair in graphs)
    counts = np.bincount(np.r_[a.kinds, b.kinds], minlength=4)[1:]
    alike = _TURNED + (1 - _TURNED) * np.diag(counts.sum() / np.maximum(counts, 1))
    odds = _KEEP / (problem.degree * (1 - _KEEP) ** 2)

    prior = problem.table(nodes, nodes) * (np.log(problem.size * odds + np.e) / problem.edge_worth)
    prior += 0 if hint is None else hint
    seeded = np.flatnonzero(problem.seeds >= 0)
    prior[seeded] = prior[:, problem.seeds[seeded]] = -np.inf
    prior[seeded, problem.seeds[seeded]] = 0
    tables = (x.astype(np.float32) for x in (np.pad(odds * alike, (1, 0)), prior))
    plan = np.asarray(_propagate(a, b, *tables, np.int32(_ROUNDS * max(effort, 1))), float)
    if not np.isfinite(plan).all():
        return None
    match = linear_sum_assignment(np.where(prior > -np.inf, plan, -np.inf), maximize=True)[1]
    return Found(match, plan)
