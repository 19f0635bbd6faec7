"""The suites for graph matching and quadratic assignment, with their solvers and judges."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxcouple as jc
from bench import graphs
from bench.graphs import Instance, Planted
from bench.measure import Job
from bench.report import Table
from bench.solvers import Run

METHODS = (jc.Annealed(), jc.CSGO(), jc.ASM(), jc.FRAM(), jc.DSPFP())
SHUFFLES = 3


def _ours(pairs: list[Planted], dense: type | None = None, **options: Any) -> Run:
    """`match_graphs` on sparse input, or on dense input of that dtype. It compiles here."""
    inputs = [[g.toarray().astype(dense) if dense else g for g in pair[:2]] for pair in pairs]
    jax.block_until_ready(jc.match_graphs(*inputs[0], **options, max_iter=0))
    return lambda tol: [np.asarray(jc.match_graphs(a, b, **options).match) for a, b in inputs]


def _faq(a: np.ndarray, b: np.ndarray, **options: Any) -> scipy.optimize.OptimizeResult:
    return scipy.optimize.quadratic_assignment(a, b, options=options)


def _faq_match(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _faq(a, b, maximize=True).col_ind


def _gw_match(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    import ot

    return scipy.optimize.linear_sum_assignment(ot.gromov.gromov_wasserstein(a, b), True)[1]


def _peer(solve: Callable[..., np.ndarray], pairs: list[Planted]) -> Run:
    inputs = [[graph.toarray().astype(float) for graph in pair[:2]] for pair in pairs]
    return lambda tol: [solve(a, b) for a, b in inputs]


def _accuracy(pairs: list[Planted], matches: list[np.ndarray]) -> tuple[float, str]:
    nodes, edges = np.mean([p.score(match) for p, match in zip(pairs, matches, strict=True)], 0)
    return nodes, f"edges {edges:.4f}"


def _jobs(data: Path | None, name: str, label: str = "") -> tuple[Callable, list[Planted]]:
    """A maker of jobs on a pair, and its shuffles."""
    pair = graphs.planted(data, name)
    pairs = [pair.shuffled(seed) for seed in range(SHUFFLES)]
    common = dict(judge=partial(_accuracy, pairs), x64=False, compiled=False, solves=SHUFFLES)
    return partial(Job, label + name, **common), pairs


def matching(data: Path | None) -> Iterator[Table]:
    """Which graph matching method is best, and how do they compare with SciPy and POT?

    The first five columns are the [methods](../matching.md#choosing-a-method) of our
    `match_graphs`, and `Annealed` is its default. FAQ is SciPy's `quadratic_assignment`, and GW is
    POT's Gromov-Wasserstein solver. The node accuracy is the fraction of nodes that get their true
    partner. "Edges" is the objective divided by that of the true match.
    """
    jobs = []
    for name in graphs.SMALL if data else [graphs.GENERATED]:
        job, pairs = _jobs(data, name)
        jobs += [job(type(m).__name__, partial(_ours, pairs, method=m)) for m in METHODS]
        jobs += [job("SciPy FAQ", partial(_peer, _faq_match, pairs))]
        jobs += [job("POT GW", partial(_peer, _gw_match, pairs))]
    title = "Time, node accuracy and edges; means of three shuffles"
    yield Table(title, jobs, "node accuracy", peers=False, digits=".3f")


def precision(data: Path | None) -> Iterator[Table]:
    """What does a narrower `compute_dtype` gain and lose in matching dense float64 graphs?

    Each row names a [method](../matching.md#choosing-a-method) of `match_graphs` and a network. The
    cells are as in the suite [matching](matching.md).
    """
    cases = [(method, "yeast 5%" if data else graphs.GENERATED) for method in METHODS]
    jobs = []
    for method, name in cases + [(METHODS[0], "yeast 25%")] * bool(data):
        job, pairs = _jobs(data, name, f"{type(method).__name__}, ")
        for dtype in ("bfloat16", "float32", "float64"):
            solver = partial(_ours, pairs, float, method=method, compute_dtype=dtype)
            jobs.append(job(dtype, solver, x64=True))
    title = "Time, node accuracy and edges by compute_dtype; means of three shuffles"
    yield Table(title, jobs, peers=False, digits=".3f")


def _our_qap(instances: list[Instance], effort: float) -> Run:
    solve = partial(jc.quadratic_assignment, effort=effort)
    return lambda tol: [np.asarray(solve(*instance[:2]).match) for instance in instances]


def _faq_qap(instances: list[Instance], starts: int) -> Run:
    def best(instance: Instance) -> np.ndarray:
        start = "barycenter" if starts == 1 else "randomized"
        rngs = map(np.random.default_rng, range(starts))
        return min(
            (_faq(*instance[:2], P0=start, rng=r) for r in rngs), key=lambda x: x.fun
        ).col_ind

    return lambda tol: [best(instance) for instance in instances]


def _excess(instances: list[Instance], matches: list[np.ndarray]) -> tuple[float, str]:
    excess = np.array([i.excess(match) for i, match in zip(instances, matches, strict=True)])
    spread = f"median {np.median(excess):.2f}, worst {excess.max():.2f}"
    return excess.mean(), f"{spread}, {(excess <= 0).sum()} at the best"


def qap(data: Path | None) -> Iterator[Table]:
    """How near does `quadratic_assignment` come to QAPLIB's best values, against SciPy's FAQ?

    A cell holds the mean time for an instance. Then come the mean, the median and the worst excess
    over the best known value, in percent, and the number of instances that reach that value.
    """
    if data is None:
        return
    instances = list(graphs.qaplib(data).values())
    judge, name = partial(_excess, instances), f"{len(instances)} instances, n ≤ 150"
    job = partial(Job, name, judge=judge, x64=False, solves=len(instances))
    jobs = [
        job("jaxcouple", partial(_our_qap, instances, 1)),
        job("effort=10", partial(_our_qap, instances, 10)),
        job("FAQ", partial(_faq_qap, instances, 1), compiled=False),
        job("FAQ, best of 16", partial(_faq_qap, instances, 16), compiled=False),
    ]
    yield Table("QAPLIB", jobs, peers=False, digits=".2f")


SUITES = (matching, precision, qap)
