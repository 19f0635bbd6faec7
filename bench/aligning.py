"""The suite for Gromov-Wasserstein without a regulariser, and on clouds."""

import itertools
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import jaxcouple as jc
from bench import spaces
from bench.measure import Job, PeakMemory
from bench.report import Table
from bench.solvers import Run
from bench.spaces import Copy
from jaxcouple.batch import Item

PAIRS, EPSILON, TOL = 100, 0.02, 1e-3
# The peers store matrices and take cubic time, so they get this many of the horse's points.
FEW_POINTS = 1500
CORTEX_EPSILON = 0.02

Family = Callable[[np.random.Generator], Item]


def squared(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return cdist(x, y, "sqeuclidean")


def loss(a: np.ndarray, b: np.ndarray, plan: Any) -> float:
    """Σ (a[i,k] − b[j,l])² plan[i,j] plan[k,l], in float64."""
    plan = np.asarray(plan, float)
    rows, cols = plan.sum(1), plan.sum(0)
    return rows @ a**2 @ rows + cols @ b**2 @ cols - 2 * np.vdot(plan, a @ plan @ b.T)


def _features(a: Item, b: Item) -> np.ndarray:
    return (
        np.zeros((len(a.data), len(b.data)))
        if a.features is None
        else squared(a.features, b.features)
    )


@cache
def _pairs(family: Family, seed: int) -> list[tuple[np.ndarray, ...]]:
    rng = np.random.default_rng(seed)
    drawn = [(family(rng), family(rng)) for _ in range(PAIRS)]
    return [(a.data, b.data, _features(a, b)) for a, b in drawn]


def _our_plans(family: Family, seed: int, alpha: float) -> Run:
    a, b, features = map(list, zip(*_pairs(family, seed), strict=True))
    solve = partial(jc.exact_gromov_wasserstein, feature_cost=features, alpha=alpha)
    return lambda _: [result.check().plan for result in jc.batch.map(solve, a, b)]


def _pot_plans(family: Family, seed: int, alpha: float) -> Run:
    from ot.gromov import fused_gromov_wasserstein

    pairs = _pairs(family, seed)
    return lambda _: [fused_gromov_wasserstein(f, a, b, alpha=alpha) for a, b, f in pairs]


def _against_pot(family: Family, seed: int, alpha: float, plans: list) -> tuple[float, str]:
    def losses(plans: list) -> np.ndarray:
        terms = zip(_pairs(family, seed), plans, strict=True)
        return np.array(
            [alpha * loss(a, b, t) + (1 - alpha) * np.vdot(f, t) for (a, b, f), t in terms]
        )

    own, pots = losses(plans), losses(_pot_plans(family, seed, alpha)(0))
    return own.mean() / pots.mean(), f"no worse on {np.mean(own <= pots * (1 + 1e-5)):.0%}"


def _tree_distances(ours: bool) -> Run:
    from ot.gromov import fused_gromov_wasserstein2

    rng = np.random.default_rng(0)
    trees = [spaces.tree(rng) for _ in range(100)]
    if ours:
        return lambda _: jc.batch.gromov_wasserstein(trees).check().matrix[np.triu_indices(100, 1)]
    return lambda _: [
        fused_gromov_wasserstein2(_features(a, b), a.data, b.data)
        for a, b in itertools.combinations(trees, 2)
    ]


def _on_clouds(x: np.ndarray, y: np.ndarray, **options: Any) -> jc.Coupling:
    options = {"epsilon": EPSILON, "tol": TOL} | options
    return jc.gromov_wasserstein(jc.PointCloud(x), jc.PointCloud(y), **options).check()


def _copy(data: Path | None, seed: int, size: int) -> Copy:
    rng = np.random.default_rng(seed)
    points = rng.permutation(spaces.horse(data, 1 + 2 * (seed % 5)))[:size]
    return Copy.of(points if len(points) == size else spaces.surface(data, rng, size), rng)


def _horse(data: Path | None, seed: int, size: int) -> Run:
    copy = _copy(data, seed, size)

    def run(_: float) -> tuple:
        with PeakMemory() as memory:
            start, result = time.perf_counter(), _on_clouds(copy.x, copy.y)
        return result, time.perf_counter() - start, memory.total

    return run


def _in_transports(data: Path | None, seed: int, size: int, output: tuple) -> tuple[float, str]:
    """A transport is a cold one between the lifted points of the final plan."""
    (result, seconds, memory), copy = output, _copy(data, seed, size)
    images = np.asarray(result.plan @ copy.y, float)
    left, values, right = np.linalg.svd(copy.x.T @ images)
    x, y = (
        np.c_[2**0.5 * np.square(points).sum(1), points @ axes * np.sqrt(8 * values)]
        for points, axes in ((copy.x, left), (copy.y, right.T))
    )
    for _ in range(2):  # the first compiles
        start = time.perf_counter()
        jc.entropic_transport(jc.PointCloud(x, y), epsilon=EPSILON, tol=TOL).check()
    transports = seconds / (time.perf_counter() - start)
    return copy.error(size * images), f"{transports:.1f} transports, {memory / 1e9:.2f} GB"


def _few(data: Path | None, solver: str) -> Run:
    x, y, _ = _copy(data, 0, FEW_POINTS)
    if solver == "jaxcouple":
        return lambda _: _on_clouds(x, y).plan.todense()
    if solver == "POT":
        from ot.gromov import entropic_gromov_wasserstein

        # Its plain Sinkhorn underflows at our ε.
        return lambda _: entropic_gromov_wasserstein(
            squared(x, x), squared(y, y), epsilon=10 * EPSILON, tol=1e-6, max_iter=100
        )
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers.quadratic import solve

    options = {"rank": 50} if "rank" in solver else {"epsilon": EPSILON / 2}  # see migrating.md
    plan = jax.jit(lambda x, y: solve(PointCloud(x), PointCloud(y), **options).matrix)
    return lambda _: plan(x, y)


def _loss_and_shape(data: Path | None, plan: Any) -> tuple[float, str]:
    copy, plan = _copy(data, 0, FEW_POINTS), np.asarray(plan, float)
    error = copy.error(plan @ copy.y / plan.sum(1, keepdims=True))
    return loss(squared(copy.x, copy.x), squared(copy.y, copy.y), plan), f"error {error:.1%}"


def _cortex(data: Path, seed: int, dense: bool) -> Run:
    x, y, u, v = spaces.cortex_halves(data, np.random.default_rng(seed))
    if not dense:
        options = {"feature_cost": jc.PointCloud(u, v), "epsilon": CORTEX_EPSILON}
        return lambda _: _on_clouds(x, y, **options).plan.todense()
    a, b, features = (np.float32(squared(*pair)) for pair in ((x, x), (y, y), (u, v)))
    options = {"feature_cost": features, "epsilon": CORTEX_EPSILON, "tol": TOL}
    jax.block_until_ready(jc.gromov_wasserstein(a, b, max_iter=0, **options))
    return lambda _: jc.gromov_wasserstein(a, b, **options).check().plan


def _cortex_objective(data: Path, seed: int, plan: Any) -> float:
    x, y, u, v = spaces.cortex_halves(data, np.random.default_rng(seed))
    plan = np.asarray(plan, float)
    fused = (loss(squared(x, x), squared(y, y), plan) + np.vdot(plan, squared(u, v))) / 2
    return fused + CORTEX_EPSILON * xlogy(plan, plan * plan.size).sum()


def aligning(data: Path | None) -> Iterator[Table]:
    """How fast and how good is Gromov-Wasserstein on graphs and clouds, against POT and OTT-JAX?"""
    families = {
        "trees, α = 0.5": (spaces.tree, 0.5),
        "trees, α = 1": (spaces.tree, 1.0),
        "blocks": (spaces.blocks, 1.0),
        "samples": (partial(spaces.sample, data), 1.0),
    }
    jobs = []
    for (name, (family, alpha)), seed in itertools.product(families.items(), (11, 12)):
        own = family, seed, alpha
        job = partial(Job, f"{name}, seed {seed}", judge=partial(_against_pot, *own), x64=False)
        jobs += [job("jaxcouple", partial(_our_plans, *own))]
        jobs += [job("POT", partial(_pot_plans, *own), compiled=False)]
    key = (
        f"A cell holds the time for all {PAIRS} pairs, the mean loss divided by POT's, and the "
        "fraction of pairs on which the loss is no higher than POT's. α weighs the structure "
        "against the features, which α = 1 ignores."
    )
    yield Table(f"Without a regulariser, {PAIRS} pairs", jobs, digits=".3f", key=key)

    job = partial(Job, "100 trees", judge=np.mean, x64=False)
    jobs = [job("jaxcouple", partial(_tree_distances, True))]
    jobs += [job("POT", partial(_tree_distances, False), compiled=False)]
    yield Table("`batch.gromov_wasserstein`: time and mean loss", jobs, digits=".3f")

    draws = [(seed, 8431) for seed in range(20, 25)] + [(20, 50_000)] * (data is not None)
    jobs = [
        Job(
            f"{size:,} points, seed {seed}",
            "jaxcouple",
            partial(_horse, data, seed, size),
            partial(_in_transports, data, seed, size),
            x64=False,
            compiled=size < 10_000,
        )
        for seed, size in draws
    ]
    title = f"A turned horse with 1% noise, ε = {EPSILON}, tol = {TOL}: time and the shape's error"
    key = (
        "The error is the mean distance from a point's image under the plan to its true partner, "
        "divided by the diagonal of the bounding box. Each step of the solver is an entropic "
        'transport. "Transports" is the time of the whole solve divided by that of its last '
        "transport, solved alone from a cold start."
    )
    yield Table(title, jobs, peers=False, digits=".1%", limit=600, key=key)

    job = partial(Job, f"{FEW_POINTS:,} points", judge=partial(_loss_and_shape, data), x64=False)
    solvers = "jaxcouple", "POT", "OTT-JAX", "OTT-JAX, rank 50"
    jobs = [job(name, partial(_few, data, name), compiled=name != "POT") for name in solvers]
    yield Table("The same on fewer points: time, loss and error", jobs, peers=False, digits=".4f")

    if data is not None:
        jobs = [
            Job(
                f"seed {seed}",
                label,
                partial(_cortex, data, seed, dense),
                partial(_cortex_objective, data, seed),
                x64=False,
                compiled=not dense,
            )
            for seed in range(2)
            for label, dense in (("jaxcouple on clouds", False), ("jaxcouple on matrices", True))
        ]
        title = f"Two halves of the cortex, fused, ε = {CORTEX_EPSILON}: time and objective"
        yield Table(title, jobs, digits=".5f", limit=300)


SUITES = (aligning,)
