"""Sparse lists of scored pairs: which pairs a partial match supports, and which of them win."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxcouple.networks._problem import BATCH, Match, Problem, batches, degrees, entries, pattern
from jaxcouple.networks._routes.signatures import Signatures

# The log-odds that a pair loses for each matched neighbour that only one of its nodes has.
_MISSED = 1.0
# A node keeps this many candidates, of those within this many witnesses of its best.
_KEPT, _REACH = 6, 1.1
# Two linked nodes confirm each other's choice between two linked partners, whatever the evidence.
# Half a witness for each neighbour of a node's partner cancels that.
_BLUR = 0.5
# Log-odds too small to overrule evidence. They settle ties: for the present partner, or at random.
_TIE = 0.01
# Each pass takes the clear winners out of the contest, which can make further ones clear.
_PASSES = 4
# A similarity counts as at most this many witnesses in float32, which must still resolve one.
_MOST_WITNESSES = 1e3


class Candidates(NamedTuple):
    rows: np.ndarray
    cols: np.ndarray
    odds: np.ndarray  # the logarithm, that the pair is true

    def where(self, chosen: np.ndarray) -> "Candidates":
        return Candidates(*(part[chosen] for part in self))

    def winners(self, size: int, margin: float, least: float) -> Match:
        """The pairs above `least` that beat every rival for either node by `margin`."""
        match, taken, left = np.full(size, -1), np.zeros(size, bool), self
        for _ in range(_PASSES):
            leads = [_lead(nodes, left.odds, size) for nodes in (left.rows, left.cols)]
            won = left.where((np.minimum(*leads) > margin) & (left.odds > least))
            match[won.rows], taken[won.cols] = won.cols, True
            left = left.where((match[left.rows] < 0) & ~taken[left.cols])
        return match


def _peaks(nodes: np.ndarray, odds: np.ndarray, size: int) -> np.ndarray:
    peaks = np.full(size, -np.inf)
    np.maximum.at(peaks, nodes, odds)
    return peaks


def _lead(nodes: np.ndarray, odds: np.ndarray, size: int) -> np.ndarray:
    """How far each pair is ahead of its node's best other pair; at most 0 if it is not."""
    top = odds == _peaks(nodes, odds, size)[nodes]
    top &= np.bincount(nodes[top], minlength=size)[nodes] == 1
    return odds - _peaks(nodes[~top], odds[~top], size)[nodes]


def _favourites(problem: Problem) -> sparse.csr_array:
    """Each node's most similar partner is a candidate even without a witness."""
    nodes = best = np.arange(problem.size)
    if problem.similarity is not None:
        best = problem.similarity.argmax(axis=1).ravel()
    worth = (problem.rewards(nodes, best) / problem.edge_worth).clip(0, _MOST_WITNESSES)
    listed = worth > 0
    ends = nodes[listed].astype(np.int32), best[listed].astype(np.int32)
    return sparse.csr_array((worth[listed].astype(np.float32), ends), problem.a.shape)


class Witnesses:
    """A matched pair is a witness for the pairs of its neighbours (Korula and Lattanzi 2014)."""

    def __init__(self, problem: Problem, signatures: Signatures, rng: np.random.Generator) -> None:
        self.problem, self.signatures, self.rng = problem, signatures, rng
        blur = _BLUR * sparse.eye_array(problem.size, dtype=np.float32)
        sides = [pattern(problem.a), pattern(problem.b)]
        # The edges that leave a node, and beside them those that enter it.
        ways = [[side, side.T] if problem.directed else [side] for side in sides]
        self.a, self.b = (sparse.hstack([x + blur for x in way], format="csr") for way in ways)
        self.b_by_witness, self.ways = self.b.T.tocsr(), len(ways[0])
        self.hubs = [degrees(graph) for graph in problem.skeletons]
        self.favourites = _favourites(problem)
        # The log-odds of one witness: how much likelier a true pair is to share it than any pair.
        self.worth = np.log(max(problem.size / problem.degree, np.e)) + 2 * _MISSED

    def candidates(self, match: Match) -> Candidates:
        """Each node's likeliest partners, given a partial match. Seeded nodes have none."""
        problem, size = self.problem, self.problem.size
        # Two hubs would vouch for too many pairs to list.
        rows = np.flatnonzero((match >= 0) & (self.hubs[0] * self.hubs[1][match] <= BATCH))
        shifts = size * np.arange(self.ways)[:, None]
        sources, targets = (rows + shifts).ravel(), (match[rows] + shifts).ravel()
        left, right = self.a[:, sources], self.b_by_witness[targets]
        seen_a, seen_b = (x - _BLUR * (x % 1 > 0) for x in (left.sum(1), right.sum(0)))
        taken = np.isin(np.arange(size), match)
        seeded = np.isin(np.arange(size), problem.seeds)
        cost = np.where(seeded, np.inf, _MISSED * seen_b).astype(np.float32)

        lists = []
        for batch in batches(left @ degrees(right)):
            counts = left[batch] @ right + self.favourites[batch]
            lengths, cols = degrees(counts), counts.indices
            rows = np.repeat(np.arange(batch.start, batch.stop, dtype=np.int32), lengths)
            odds = np.float32(self.worth) * counts.data - cost[cols]
            best = np.maximum.reduceat(odds, counts.indptr[:-1][lengths > 0])
            near = odds > np.repeat(best - np.float32(_REACH * self.worth), lengths[lengths > 0])
            rows, cols, odds = Candidates(rows, cols, odds).where(np.flatnonzero(near))
            own = match[rows] == cols
            odds = odds - _MISSED * seen_a[rows] - self.ways * _BLUR**2 * self.worth * own
            odds += self.prior(rows, cols) - np.log(size)
            odds += _TIE * (self.rng.random(len(odds)) + 2 * own - taken[cols])
            found = Candidates(rows, cols, odds)
            lists.append(_best(found.where((problem.seeds[rows] < 0) & (odds > -np.inf))))
        return Candidates(*map(np.concatenate, zip(*lists, strict=True)))

    def prior(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The log-odds from the signatures and the similarity."""
        rewards = self.problem.rewards(rows, cols) / self.problem.edge_worth
        if self.favourites.nnz:
            rewards -= entries(self.favourites, rows, cols)  # they were counted as witnesses
        return self.signatures.odds(rows, cols) + self.worth * rewards


def _best(found: Candidates) -> Candidates:
    """The best few of each row. The rows come in order."""
    order = np.lexsort((-found.odds, found.rows))
    rank = np.arange(len(order)) - np.searchsorted(found.rows, found.rows)
    return found.where(order[rank < _KEPT])
