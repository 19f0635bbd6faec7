"""The one place that chooses: which routes to try, in what order, and when to stop."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from jaxtyping import Array

from jaxcouple.networks import _memory
from jaxcouple.networks._problem import Found, Match, Problem
from jaxcouple.networks._routes import beliefs, cycles, dense, landmarks, repair, ties
from jaxcouple.networks._routes.crossover import combine
from jaxcouple.networks._routes.growth import grow
from jaxcouple.networks._routes.refinement import refine

_log = logging.getLogger(__package__)

# Up to this many nodes `match_graphs` goes first. Beyond, growth is faster on sparse graphs.
_SMALL = 2000
# A graph of this few nodes is nowhere like a tree, which belief propagation assumes.
_FEW = 32
# At effort 1, no route takes more memory than this. That keeps each to a few minutes, too.
_DENSE_BYTES, _BELIEF_BYTES = 8e9, 1.5e9
# Within this share of the bound, only repair has anything left to gain.
_NEAR = 0.01
# Growth spares `match_graphs` only if it is also within this many edges a node of the bound.
_LOST = 0.004
# A match convinces with this much evidence; or with less, if it keeps this share of the edges.
_CERTAIN, _LIKELY, _KEPT = 1.5, 1.2, 0.75
# Repair takes up to this many rounds, and ends after this many in a row that gain next to nothing:
_REPAIRS, _IDLE = 60, 4
# less than this share of the way to the bound.
_STALLED = 0.005
# A round solves a block for this many nodes, but at least and at most so many blocks.
_NODES_A_BLOCK, _FEWEST_BLOCKS, _MOST_BLOCKS = 1500, 1, 8


class _Search:
    """The best match so far, and how it was reached."""

    def __init__(self, problem: Problem, effort: float, rng: np.random.Generator) -> None:
        self.problem, self.effort, self.rng = problem, effort, rng
        self.best: Found | None = None
        self.value, self.winner = -math.inf, ""
        self.tried: dict[str, None] = {}

    def within(self, share: float) -> bool:
        """Whether the objective is this near to its bound."""
        bound = self.problem.bound
        return self.value >= bound - max(share, 1e-12) * abs(bound) - self.problem.rounding

    def convinced(self) -> bool:
        """Whether no other route is likely to find a quite different, better match."""
        if self.best is None or self.within(_NEAR):
            return self.best is not None
        kept, evidence = self.problem.overlap(self.best.match)
        return evidence > (_LIKELY if kept > _KEPT else _CERTAIN)

    def doubtful(self) -> bool:
        """Whether two unrelated graphs could agree as well."""
        if self.best is None or self.within(_NEAR):
            return self.best is None
        return self.problem.overlap(self.best.match)[1] < 1

    def affords(self, needed: float, limit: float) -> bool:
        return needed <= min(limit * self.effort, _memory.available())

    def run(self, name: str, route: Callable[[], Found | None]) -> Found | None:
        """Try a route, and keep whatever part of its match is better."""
        _log.info(name)
        if (found := route()) is None:
            return None
        self.tried[name] = None
        best = self.best or found
        if (
            self.best is None
            or self.problem.value(found.match) > self.value + self.problem.rounding
        ):
            self.winner, self.best = name, found
        leader, other = (found, best) if self.best is found else (best, found)
        self.adopt(combine(self.problem, leader.match, other.match))
        return found

    def adopt(self, match: Match) -> None:
        """Take a match that is no worse. The plan stays that of the winning route."""
        self.best = Found(match, self.best.plan if self.best else None)
        self.value = self.problem.value(match)

    def mend(self) -> None:
        """Repair the best match, while that pays."""
        problem, idle = self.problem, 0
        blocks = min(max(problem.size // _NODES_A_BLOCK, _FEWEST_BLOCKS), _MOST_BLOCKS)
        for _ in range(round(_REPAIRS * max(self.effort, 1))):
            if self.best is None or self.within(0) or idle >= _IDLE * max(self.effort, 1):
                return
            _log.info("repair")
            self.tried["repair"] = None
            before = self.value
            self.adopt(repair.repair(problem, self.best.match, blocks, self.rng))
            idle = 0 if self.value - before > _STALLED * (problem.bound - self.value) else idle + 1

    def settle(self) -> None:
        """Choose among the matches that are as good as the best."""
        _log.info("ties")
        match = self.best and ties.settle(self.problem, self.best.match, self.effort, self.rng)
        if isinstance(match, np.ndarray):
            self.tried["ties"] = None
            self.adopt(match)

    def further_routes(self) -> Iterator[tuple[str, Callable[[], Found | None]]]:
        """Those that suit the graphs and the budget. Each is chosen after the last has run."""
        problem, effort, rng = self.problem, self.effort, self.rng
        anneal = partial(dense.anneal, problem, dense.new_key(rng))
        fits = self.affords(_memory.dense_bytes(problem.size), _DENSE_BYTES)
        # A lattice that is matched in patches keeps enough edges to convince.
        if fits and landmarks.is_spatial(problem):
            for hint in itertools.islice(landmarks.landmark_hints(problem), math.ceil(effort)):
                yield "match_graphs from landmarks", partial(anneal, hint)

        uniform = cycles.is_uniform(problem) and not problem.crowded
        trees = problem.size > _FEW and not problem.crowded
        trees &= self.affords(beliefs.bytes_needed(problem), _BELIEF_BYTES)
        if not self.convinced() and trees:
            counts = cycles.cycle_hint(problem) if uniform else None
            yield "belief propagation", partial(beliefs.propagate, problem, effort, counts)
        if self.doubtful() and fits and uniform:
            yield "match_graphs from cycle counts", partial(anneal, cycles.cycle_hint(problem))
        if self.doubtful() and dense.TINY < problem.size <= _SMALL and not problem.crowded:
            yield "growth", partial(grow, problem, rng)
        for _ in range(math.ceil(effort) - 1):
            if fits and (problem.size <= _SMALL or problem.crowded):
                yield "match_graphs", partial(dense.anneal, problem, dense.new_key(rng))
            else:
                yield "growth", partial(grow, problem, rng)

    def route(self) -> str:
        others = ", ".join(name for name in self.tried if name != self.winner)
        line = self.winner + (f" (also run: {others})" if others else "")
        if self.within(0):
            return f"{line}; optimal"
        return f"{line}; could be chance" if self.doubtful() else line


def search(
    problem: Problem, effort: float, key: Array | None, rng: np.random.Generator
) -> tuple[Found, str]:
    """The best match that the routes reach, and a line on what was run."""
    state, size = _Search(problem, effort, rng), problem.size
    memory = _memory.dense_bytes(size)
    anneal = partial(dense.anneal, problem, key)
    state.run("exact refinement", partial(refine, problem, effort, rng))
    if not state.within(0):
        if (size <= _SMALL or problem.crowded) and memory <= _memory.available():
            if state.run("match_graphs", anneal) is None:
                raise ValueError(
                    "every match that keeps the seeds has a pair that similarity forbids."
                )
        else:
            state.run("growth", partial(grow, problem, rng))
            state.mend()
            lost = problem.bound - state.value > _LOST * size * problem.edge_worth
            if (lost or not state.within(_NEAR)) and state.affords(memory, _DENSE_BYTES):
                state.run("match_graphs", anneal)

    if effort > 0 and not state.within(_NEAR if effort <= 1 else 0):
        for name, route in state.further_routes():
            state.run(name, route)
            if state.within(0):
                break
        # The tabu search of a tiny graph, and a clear win for `match_graphs`, leave little to mend.
        if size > dense.TINY and (state.tried.keys() != {"match_graphs"} or effort > 1):
            state.mend()
    if effort > 0 and dense.BLOCK < size <= _SMALL and memory <= _memory.available():
        state.settle()
    if state.best is None or state.value == -math.inf:
        raise ValueError("no match was found that avoids the pairs that similarity forbids.")
    return state.best, state.route()
