"""Among matches of equal objective, the one whose spare edges are the most plausible.

In a real network, the edges that only one version has mostly close triangles of the other. The odds
of that are learnt from the match, and a walk over pair swaps is annealed on them.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse, special

from jaxcouple.networks._problem import Match, Problem, degrees
from jaxcouple.networks._routes.crossover import combine

# The walk's stages, by the inverse of their temperatures.
_STAGES = (1.0, 1.0, 1.5, 1.5, 2.0, 2.0, 3.0, 5.0, 20.0)
# A stage has a round for this many pairs of nodes, so that all take less time than `match_graphs`.
_PAIRS_A_ROUND = 10_000
# An edge is worth this many log-odds more than the likeliest gap, so that few are lost on the way.
_EDGE = 4.0
# Swaps that lose more edges than this are not even proposed.
_SLACK = 2
# At most this many for each node: the leaves of a hub would give the square of their number.
_PROPOSALS = 8
# The odds are not used unless they explain this many nats of each spare edge.
_TELLING = 1.0
# Gaps without an edge, drawn for each with one. The fit has converged after so many Newton steps.
_CONTROLS, _STEPS = 20, 10


def _odds(
    sparser: sparse.csr_array, denser: sparse.csr_array, rng: np.random.Generator
) -> Float[np.ndarray, "size size"] | None:
    """The log-odds that each pair is an edge of `denser`, given how it lies in `sparser`."""
    size, spare = sparser.shape[0], sparse.triu(denser > sparser).tocoo()
    if spare.nnz < _CONTROLS:
        return None
    joined, common = sparser.toarray(), np.log1p((sparser @ sparser).toarray())
    logs = np.log1p(degrees(sparser), dtype=np.float32)
    tables = common, np.sign(common), np.add.outer(logs, logs)
    i, j = np.c_[spare.coords, rng.integers(size, size=(2, _CONTROLS * spare.nnz))]
    gaps = (joined[i, j] == 0) & (i != j)
    x = np.transpose([np.ones(len(i)), *(table[i, j] for table in tables)])[gaps]
    y, weights = (np.arange(len(i)) < spare.nnz)[gaps], np.zeros(1 + len(tables))
    for _ in range(_STEPS):  # logistic regression, with a unit ridge
        p = special.expit(x @ weights)
        hessian = (x.T * p * (1 - p)) @ x + np.eye(len(weights))
        weights += np.linalg.solve(hessian, (y - p) @ x - weights)
    if special.log_expit(x[y] @ weights).mean() < np.log(y.mean()) + _TELLING:
        return None
    odds = sum(np.float32(w) * table for w, table in zip(weights[1:], tables, strict=True))
    return np.where(joined != 0, np.float32((x[y, 1:] @ weights[1:]).max() + _EDGE), odds)


def _proposals(graph: sparse.csr_array, other: sparse.csr_array) -> np.ndarray:
    """The pairs of nodes that could swap partners and lose few edges."""
    shared = graph @ other
    both, own = (
        sparse.triu(shared + shared.T + 2 * graph.multiply(other), 1).tocoo(),
        shared.diagonal(),
    )
    return np.array(both.coords)[:, both.data - own[both.row] - own[both.col] >= -_SLACK]


def _walk(
    graph: sparse.csr_array,
    odds: np.ndarray,
    match: Match,
    pairs: np.ndarray,
    rounds: int,
    rng: np.random.Generator,
) -> Match:
    """Heat-bath swaps on Σ graph[i,j] odds[m(i),m(j)] / 2. Independent ones go at once."""
    match, unshared = match.copy(), graph[pairs[0]] - graph[pairs[1]]
    for _ in range(rounds):
        ranks, first = rng.random(size=pairs.shape[1:]), np.zeros(len(match))
        for nodes in pairs:
            np.maximum.at(first, nodes, ranks)
        chosen = np.flatnonzero((first[pairs] == ranks).all(0))
        (i, k), part = pairs[:, chosen], unshared[chosen]
        swap, j = np.repeat(np.arange(len(chosen)), degrees(part)), part.indices
        signs = part.data * ((j != i[swap]) & (j != k[swap]))
        changes = odds[match[k][swap], match[j]] - odds[match[i][swap], match[j]]
        taken = np.bincount(swap, signs * changes, len(chosen)) > rng.logistic(size=len(chosen))
        priority = np.zeros(len(match))
        priority[i] = priority[k] = ranks[chosen] * taken
        taken[swap[priority[j] > ranks[chosen][swap]]] = False
        match[i[taken]], match[k[taken]] = match[k[taken]], match[i[taken]]
    return match


def settle(problem: Problem, start: Match, effort: float, rng: np.random.Generator) -> Match | None:
    """A match that is no worse than `start`, or None if the spare edges show no pattern."""
    # Weights, directions and similarities seldom leave ties, and the walk would not see them.
    plain = all(len(np.unique(graph.data)) == 1 for graph in (problem.a, problem.b))
    if not plain or problem.directed or problem.crowded or problem.similarity is not None:
        return None
    (a, b), match, fixed = problem.skeletons, start, problem.seeds >= 0
    flipped = a.nnz < b.nnz
    if flipped:  # the walk moves the denser graph's nodes
        a, b, match, fixed = b, a, np.argsort(match), fixed[np.argsort(match)]
    owners = np.argsort(match)
    if (odds := _odds(b, a[owners][:, owners], rng)) is None:
        return None
    rounds = int(effort * problem.size**2 / _PAIRS_A_ROUND)
    for beta in _STAGES:
        pairs = _proposals(a, b[match][:, match])
        pairs = rng.permutation(pairs[:, ~fixed[pairs].any(0)], axis=1)
        match = _walk(a, beta * odds, match, pairs[:, : _PROPOSALS * len(match)], rounds, rng)
    return combine(problem, np.argsort(match) if flipped else match, start)
