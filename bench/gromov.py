"""The suite for Gromov-Wasserstein: nearly symmetric spaces, and the cells of SNARE-seq."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import jaxcouple as jc
from bench.measure import Job
from bench.report import Table
from bench.solvers import Run

EPSILONS = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
DRAWS, POINTS = 100, 40
# The settings of SCOT (Demetci et al.) for SNARE-seq.
NEIGHBOURS, SNARE_EPSILON = 110, 1e-3

Space = Callable[[np.random.Generator], np.ndarray]


def ring(rng: np.random.Generator) -> np.ndarray:
    angles = 2 * np.pi * np.arange(POINTS) / POINTS
    return np.c_[np.cos(angles), np.sin(angles)] + 0.01 * rng.normal(size=(POINTS, 2))


def cube(rng: np.random.Generator) -> np.ndarray:
    return rng.random((POINTS, 3))


def _draws(space: Space, epsilon: float) -> Run:
    clouds = map(space, [np.random.default_rng(0)] * (2 * DRAWS))
    costs = np.float32([cdist(x, x) for x in clouds]).reshape(DRAWS, 2, POINTS, POINTS)
    return lambda tol: [jc.gromov_wasserstein(a, b, epsilon=epsilon) for a, b in costs]


def _convergence(results: list[jc.Coupling]) -> tuple[float, str]:
    steps = [int(result.iterations) for result in results]
    converged = sum(bool(result.converged) for result in results)
    return converged, f"median {np.median(steps):g} steps, at most {max(steps)}"


@cache
def _cells(data: Path) -> list[np.ndarray]:
    tables = (np.load(data / "cells" / f"snare_{name}.npy") for name in ("atac", "rna"))
    return [x / np.linalg.norm(x, axis=1, keepdims=True) for x in tables]


def _hops(cells: np.ndarray) -> np.ndarray:
    """Distances in the graph of nearest neighbours by correlation, over their maximum."""
    ranks = cdist(cells, cells, "correlation").argsort(1).argsort(1)
    hops = shortest_path(csr_array(ranks < NEIGHBOURS), directed=False, unweighted=True)
    most = hops[np.isfinite(hops)].max()
    return np.minimum(hops, most) / most


def _snare(data: Path, dtype: str) -> Run:
    a, b = (_hops(cells).astype(dtype) for cells in _cells(data))
    solve = partial(jc.gromov_wasserstein, a, b, epsilon=SNARE_EPSILON)
    jax.block_until_ready(solve(max_iter=0))
    return lambda tol: solve()


def _foscttm(data: Path, result: jc.Coupling) -> tuple[float, str]:
    """The share of cells that lie nearer to a mapped cell than its true partner does."""
    plan, target = np.asarray(result.plan, float), _cells(data)[1]
    distances = cdist(plan @ target / plan.sum(1, keepdims=True), target)
    nearer = sum((d < d.diagonal()[:, None]).sum() for d in (distances, distances.T))
    remark = f"{result.iterations} steps, {jc.Status(int(result.status)).name}"
    return nearer / (2 * len(plan) * (len(plan) - 1)), remark


def gromov(data: Path | None) -> Iterator[Table]:
    """Does entropic Gromov-Wasserstein on matrices converge, and in how many steps?"""
    job = partial(Job, judge=_convergence, x64=False, solves=DRAWS)
    jobs = [
        job(f"ε = {epsilon:g}", name, partial(_draws, space, epsilon))
        for epsilon in EPSILONS
        for name, space in (("noisy rings", ring), ("uniform in a cube", cube))
    ]
    title = f"{POINTS} points, float32: time for a solve, and how many of {DRAWS} pairs converge"
    key = (
        "Each pair is two clouds of one kind, compared by their distance matrices. A noisy ring is "
        "points spaced evenly on the unit circle, with noise of 0.01. Two of them have many "
        "alignments that are nearly as good as the best, which is hard for a solver."
    )
    yield Table(title, jobs, peers=False, digits=".0f", key=key)
    if data is not None:
        job = partial(Job, "SNARE-seq", judge=partial(_foscttm, data), compiled=False)
        jobs = [
            job(dtype, partial(_snare, data, dtype), x64=dtype == "float64")
            for dtype in ("float32", "float64")
        ]
        key = (
            "SNARE-seq has two measurements of the same 1047 cells, which are aligned without "
            "their pairing. FOSCTTM is the fraction of cells that lie nearer to a mapped cell than "
            "its true partner does, so lower is better."
        )
        title = f"ε = {SNARE_EPSILON:g}: time and FOSCTTM"
        yield Table(title, jobs, peers=False, digits=".4f", key=key)


SUITES = (gromov,)
