"""Grow a match outward from a few distinctive nodes, in memory proportional to the edges."""

import numpy as np
from scipy.sparse import csgraph

from jaxcouple.networks._problem import Found, Match, Problem, degrees
from jaxcouple.networks._routes.candidates import Witnesses
from jaxcouple.networks._routes.signatures import Signatures

# Anchors are sought among this many free nodes of highest degree, whose signatures say most.
_HUBS = 1500
# The share of their mutual best pairs that is kept, by their lead over the next best.
_TRUSTED = 0.2
# The least log-odds of a pair, and its least lead, in each stage. Doubtful pairs wait for evidence.
_STAGES = ((0.0, 2.0), (-2.0, 0.5), (-np.inf, 0.0))
# A stage ends when a round adds less than this share to the match, or after this many rounds.
_STALLED, _ROUNDS = 0.002, 200


def _anchors(witnesses: Witnesses, match: Match, rng: np.random.Generator) -> Match:
    """`match`, with some more pairs that their signatures alone single out."""
    problem, nodes = witnesses.problem, np.arange(len(match))
    free = [rng.permutation(x) for x in (nodes[match < 0], np.setdiff1d(nodes, match))]
    rows, cols = (
        x[np.argsort(-count[x], kind="stable")[:_HUBS]]
        for x, count in zip(free, witnesses.hubs, strict=True)
    )
    if len(rows) < 2:
        return match
    odds = witnesses.signatures.table(rows, cols)
    odds += witnesses.worth / problem.edge_worth * problem.table(rows, cols)
    best = odds.argmax(1)
    mutual = np.flatnonzero((odds.argmax(0)[best] == np.arange(len(rows))) & (odds.max(1) > 0))
    second, first = np.partition(odds[mutual], -2)[:, -2:].T
    chosen = mutual[np.argsort(second - first)[: int(np.ceil(_TRUSTED * len(mutual)))]]
    match = match.copy()
    match[rows[chosen]] = cols[best[chosen]]
    return match


def _merged(match: Match, other: Match) -> Match:
    """`match`, with those pairs of `other` whose nodes it leaves free."""
    return np.where((match < 0) & ~np.isin(other, match), other, match)


def _completed(problem: Problem, match: Match, rng: np.random.Generator) -> Match:
    """Pair the leftover nodes in the order of their components' sizes and their degrees."""
    nodes, orders = np.arange(len(match)), []
    left = nodes[match < 0], np.setdiff1d(nodes, match)
    for graph, free in zip(problem.skeletons, map(rng.permutation, left), strict=True):
        labels = csgraph.connected_components(graph)[1]
        keys = degrees(graph), labels, np.bincount(labels)[labels]
        orders.append(free[np.lexsort([key[free] for key in keys])])
    match = match.copy()
    match[orders[0]] = orders[1]
    return match


def grow(problem: Problem, rng: np.random.Generator) -> Found:
    """Each round chooses every pair afresh, so that early mistakes can be outvoted."""
    witnesses, match = Witnesses(problem, Signatures.of(problem, rng), rng), problem.seeds
    for least, margin in _STAGES:
        match = anchors = _anchors(witnesses, match, rng)
        most = 0
        for _ in range(_ROUNDS):
            candidates = witnesses.candidates(match)
            won = candidates.winners(problem.size, margin, least)
            match = _merged(np.maximum(won, problem.seeds), anchors)
            count = int(np.sum(match >= 0))
            if count <= most * (1 + _STALLED):
                break
            most = count
    return Found(_completed(problem, match, rng))
