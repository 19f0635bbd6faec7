"""The suites for `networks.align`, against `match_graphs`, on pairs drawn afresh from seeds."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import jaxcouple as jc
from bench import graphs
from bench.graphs import Planted
from bench.measure import Job, PeakMemory
from bench.report import Table
from bench.solvers import Run
from jaxcouple.networks import align

# The defaults were chosen on seeds below this one.
FIRST_SEED = 100
KINDS = ("3-regular", "10-regular", "ring", "lattice", "torus", "tree")
SOLVERS = {"align": align, "match_graphs": jc.match_graphs}

Draw = Callable[[int], Planted]


def _copies(kind: str, size: int, keep: tuple[float, float], seed: int) -> Planted:
    return graphs.samples(graphs.uniform(kind, size, seed), keep, seed)


def _public(data: Path | None, name: str, seed: int) -> Planted:
    return graphs.planted(data, name, seed).shuffled(seed)


def _prepare(solver: str, draw: Draw, count: int) -> Run:
    pairs = [draw(seed) for seed in range(FIRST_SEED, FIRST_SEED + count)]

    def run(tol: float) -> tuple[list[Planted], list[np.ndarray], float]:
        with PeakMemory() as memory:
            matches = [np.asarray(SOLVERS[solver](pair.a, pair.b).match) for pair in pairs]
        return pairs, matches, memory.total

    return run


def _judge(by_nodes: bool, weighed: bool, output: tuple) -> tuple[float, str]:
    pairs, matches, memory = output
    nodes, edges = np.transpose([p.score(m) for p, m in zip(pairs, matches, strict=True)])
    main = nodes if by_nodes else edges
    remarks = [f"worst {main.min():.3f}"]
    remarks += [f"edges {edges.mean():.4f}"] * by_nodes + [f"{memory / 1e9:.2f} GB"] * weighed
    return main.mean(), ", ".join(remarks)


def _table(
    title: str,
    draws: dict[str, Draw],
    count: int,
    *,
    by_nodes: bool = True,
    weighed: bool = False,
    solvers: tuple[str, ...] = tuple(SOLVERS),
) -> Table:
    common = dict(judge=partial(_judge, by_nodes, weighed), x64=False, alone=weighed, solves=count)
    jobs = [
        Job(name, solver, partial(_prepare, solver, draw, count), **common)
        for name, draw in draws.items()
        for solver in solvers
    ]
    figures = f"time and {'node accuracy' if by_nodes else 'edges'}, means of {count} draws"
    memory = ", and the process's peak memory" * weighed
    return Table(f"{title}: {figures}{memory}", jobs, peers=False, digits=".3f", limit=300)


def hard(data: Path | None) -> Iterator[Table]:
    """How well does `align` do on graphs whose nodes all look alike, or that are very noisy?

    "Edges" is the number of edges that the match conserves, divided by the number that the true
    match conserves. The node accuracy is the fraction of nodes that get their true partner. "Worst"
    is the lowest figure among the draws.
    """
    small, large = ({k: partial(_copies, k, n, (1, 1)) for k in KINDS} for n in (400, 10_000))
    yield _table("Exact copies, 400 nodes", small, 3, by_nodes=False)
    yield _table("Exact copies, 10,000 nodes", large, 3, by_nodes=False, solvers=("align",))
    noisy = {
        f"{kind}, 5% removed from {label}": partial(_copies, kind, 400, keep)
        for kind in ("3-regular", "lattice", "torus", "ring")
        for label, keep in {"one copy": (1, 0.95), "each copy": (0.95, 0.95)}.items()
    }
    yield _table("Copies that lack some edges, 400 nodes", noisy, 5, by_nodes=False)
    sparse = {
        f"each keeps {keep:.0%} of its edges": partial(graphs.correlated, 500, 4, keep)
        for keep in (0.8, 0.75, 0.7)
    }
    yield _table("Two samples of a random graph, 500 nodes of mean degree 4", sparse, 10)


def alignment(data: Path | None) -> Iterator[Table]:
    """How well and how fast do `align` and `match_graphs` do on public and very large networks?

    The node accuracy is the fraction of nodes that get their true partner, and "worst" is its
    lowest value among the draws. "Edges" is the objective divided by that of the true match.
    """
    names = graphs.SMALL if data else [graphs.GENERATED]
    yield _table("Small networks", {name: partial(_public, data, name) for name in names}, 10)
    huge = {"random, 100,000 nodes": partial(graphs.correlated, 100_000, 10, 0.95)}
    if data:
        large = {name: partial(_public, data, name) for name in graphs.LARGE}
        yield _table("4000 to 5300 nodes", large, 3, weighed=True)
        huge["AstroPh 95%"] = partial(_public, data, "AstroPh 95%")
    yield _table("Too large for `match_graphs`", huge, 3, weighed=True, solvers=("align",))


SUITES = (hard, alignment)
