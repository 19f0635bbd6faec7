"""Which cells of the table are traced, and which are compiled and run.

The table allows over a million cells, but most of their choices do not interact. So a sample is a
covering array: for each of some groups of choices, it holds every combination of values that the
table allows. A seed settles the other choices.

A group names attributes of a `Cell` or of its `Problem`. With "name=value" in it, the group only
counts the cells that have this value.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pytest

from tests.conformance.problems import SIZES, Problem, arguments, differentiable, supported

SEED = 0

# The choices that together pick the code of a call. They give the problems that are traced.
PROBLEMS = (
    "solver layout marginal_kind method",
    "solver size marginal_kind",
    "solver size method",
    "solver marginals",
    "core layout marginal_kind",
    "core layout options",
    "core size",
    "function form",
    "function marginal_kind",
    "function method",
    "function options",
    "function warm",
    "function precision",
)
# The transformations that those problems are traced under.
TRACED = (
    "mode=grad solver layout marginal_kind argument",
    "mode=grad function argument",
    "mode=vmap function argument",
    "mode=jvp core argument",
    "mode=grad_of_grad core argument",
    "mode=grad_of_vmap core argument",
    "mode=vmap layout argument",
    "core layout mode",
    "function mode",
    "size mode",
    "method mode",
    "marginal_kind mode",
    "problem",
)
TRACED_IN_CI = (
    "mode=grad method=PSN solver=KL layout marginal_kind",
    "mode=grad solver argument",
    "mode=grad function",
    "mode=vmap function",
    "mode=vmap argument",
    "mode=hessian core",
    *("mode", "size", "form", "method", "marginals", "precision"),
)

# Every pair of these is compiled and run, and every size, form and set of options.
CHOICES = "function", "layout", "marginal_kind", "method", "warm", "precision", "mode"
COMPILED = *map(" ".join, combinations(CHOICES, 2)), "function options", "size mode", "form mode"
COMPILED_IN_CI = "solver mode", "layout", "marginal_kind", "warm", "precision"
# Larger problems are only traced. `width` and `block_size` reach their code at a small size.
MOST_PAIRS = 90 * 70


class Cell(NamedTuple):
    """A problem under one transformation."""

    problem: Problem
    mode: str
    argument: str = ""

    def __getattr__(self, name):
        return getattr(self.problem, name)

    def __str__(self):
        return "-".join(filter(None, map(str, self)))


def cells(problem):
    """Every transformation that the table promises for the problem."""
    yield Cell(problem, "forward")
    row, names = problem.row, arguments(problem)
    yield from (Cell(problem, "vmap", name) for name in names)
    moving = differentiable(problem)
    modes = ("jvp", "grad", "grad_of_grad") if row.second_order else ("jvp", "grad")
    yield from (Cell(problem, mode, name) for mode in modes for name in moving)
    if moving:
        yield Cell(problem, "hessian", moving[0])
        yield from (Cell(problem, "grad_of_vmap", name) for name in names)
        # A warm start in a training loop depends on the parameters, for example.
        yield from (Cell(problem, "grad", name) for name in names if name in ("init", "tol"))


def _numbered(items, groups):
    """For each group and item, a number that stands for the item's combination, or else 0."""

    @cache
    def column(name):
        seen = {}
        return seen, np.array([seen.setdefault(getattr(item, name), len(seen)) for item in items])

    numbers, count = [], 1
    for group in groups:
        joined, counted = 0, True
        for name, _, value in (word.partition("=") for word in group.split()):
            seen, codes = column(name)
            joined = joined * len(seen) + codes
            counted &= codes == seen[value] if value else True
        combination = np.unique(joined, return_inverse=True)[1]
        numbers.append(np.where(counted, count + combination, 0))
        count += combination.max() + 1
    return np.stack(numbers)


def cover(items, groups, start=()):
    """`start`, and few enough of the other items, which together hold every combination."""
    items = [*start, *(items[i] for i in np.random.RandomState(SEED).permutation(len(items)))]
    numbers, chosen = _numbered(items, groups), list(start)
    missing = np.arange(numbers.max() + 1) > 0
    missing[numbers[:, : len(start)]] = False
    for group in numbers:
        for number in np.unique(group):
            if missing[number]:  # of the items that hold it, take the one that adds the most
                (holders,) = np.nonzero(group == number)
                best = holders[missing[numbers[:, holders]].sum(0).argmax()]
                missing[numbers[:, best]] = False
                chosen.append(items[best])
    return chosen


def _sample(candidates, groups, groups_in_ci):
    """Whether each cell of the sample is in CI. Neighbours share what they can of their traces."""
    in_ci = cover(candidates, groups_in_ci)
    chosen = sorted(cover(candidates, groups, in_ci), key=lambda c: (c.core, c.size, str(c)))
    return dict.fromkeys(chosen, False) | dict.fromkeys(in_ci, True)


@cache
def traced():
    candidates = [cell for problem in cover(supported(), PROBLEMS) for cell in cells(problem)]
    return _sample(candidates, TRACED, TRACED_IN_CI)


@cache
def compiled():
    small = {name for name, size in SIZES.items() if size.m * size.n <= MOST_PAIRS}
    problems = [p for p in supported() if p.size in small and p.precision != "f32_x64"]
    # Finite differences would move the default ε, which derivatives hold fixed.
    problems = [p for p in problems if p.options or p.function != "entropic_transport"]
    candidates = [Cell(problem, mode) for problem in problems for mode in ("single", "vmap")]
    return _sample(candidates, COMPILED, COMPILED_IN_CI)


def parameters(sample):
    slow = pytest.mark.slow
    return [pytest.param(c, id=str(c), marks=() if in_ci else slow) for c, in_ci in sample.items()]
