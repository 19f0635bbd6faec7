"""Large-neighbourhood search: `match_graphs` on the nodes that agree least, with the rest fixed."""

import numpy as np
from scipy.sparse import csgraph

from jaxcouple.networks._problem import Match, Problem, degrees
from jaxcouple.networks._routes.crossover import combine
from jaxcouple.networks._routes.dense import BLOCK, match_tables, new_key

# The share of its trouble that a node takes from its neighbours: a mistake drags them along.
_SPREAD = 0.5
# Trouble is multiplied by a log-normal factor of this width, so that the blocks vary.
_JITTER = 0.5


def _trouble(problem: Problem, match: Match, rng: np.random.Generator) -> np.ndarray:
    """How surprising each node's lost edges are, given how many each graph loses."""
    a, b = problem.skeletons[0], problem.skeletons[1][match][:, match]
    kept, either = degrees(a.multiply(b)), a + b
    lost = [degrees(graph) - kept for graph in (a, b)]
    surprise = sum(x * np.log1p(kept.sum() / (x.sum() + 1)) for x in lost)
    trouble = surprise / (kept + 1)
    for _ in range(2):
        trouble = trouble + _SPREAD * either @ trouble / np.maximum(either.sum(1), 1)
    trouble = (trouble + 1e-9) * rng.lognormal(0, _JITTER, len(match))
    return np.where(problem.rewards(np.arange(len(match)), match) == -np.inf, np.inf, trouble)


def _solved(problem: Problem, match: Match, rows: np.ndarray, rng: np.random.Generator) -> Match:
    """`match`, with the partners of `rows` dealt out anew."""
    cols, fixed = rng.permutation(match[rows]), np.setdiff1d(np.arange(len(match)), rows)
    a, b, partners = problem.a, problem.b, match[fixed]
    outward = a[rows][:, fixed] @ b[cols][:, partners].T
    inward = a[:, rows][fixed].T @ b[:, cols][partners]
    similarity = problem.table(rows, cols) + (outward + inward).toarray() / 2
    tables = a[rows][:, rows].toarray(), b[cols][:, cols].toarray(), similarity
    result = match_tables(*tables, np.full(len(rows), -1), BLOCK, new_key(rng))
    match, chosen = match.copy(), np.asarray(result.match)[: len(rows)]
    if (chosen >= 0).all():
        match[rows] = cols[chosen]
    return match


def repair(problem: Problem, match: Match, blocks: int, rng: np.random.Generator) -> Match:
    """Solve the most troubled nodes again, in `blocks` groups of nodes that lie near each other."""
    free = np.flatnonzero(problem.seeds < 0)
    count = min(BLOCK * blocks, len(free), problem.size // 2)  # the other half holds them in place
    if count < 2:
        return match
    worst = free[np.argsort(-_trouble(problem, match, rng)[free])[:count]]
    a, b, partners = *problem.skeletons, match[worst]
    either = a[worst][:, worst] + b[partners][:, partners]
    worst = worst[csgraph.reverse_cuthill_mckee(either, symmetric_mode=True)]
    for start in range(0, len(worst), BLOCK):
        solved = _solved(problem, match, worst[start : start + BLOCK], rng)
        match = combine(problem, match, solved)
    return match
