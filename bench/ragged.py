"""The suite for collections: small exact problems, distance matrices, and `batch.map`."""

import itertools
import math
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

import jaxcouple as jc
from bench import exact, problems
from bench.measure import Job, PeakMemory
from bench.report import Table
from bench.solvers import MANY, Run
from jaxcouple.batch import Item

MEMBERS = 256
# A hundredth of the largest squared distance in an 8×8 image.
DIGITS_EPSILON = 0.98


@cache
def _small(shape: tuple[int, int], seed: int) -> tuple[np.ndarray, ...]:
    """Clouds in the plane. Weights are uniform for an even seed, and random for an odd one."""
    rng = np.random.default_rng([seed, *shape])
    x, y = (rng.normal(size=(MEMBERS, size, 2)) for size in shape)
    p, q = (rng.uniform(0.1, 1, (MEMBERS, size)) ** (seed % 2) for size in shape)
    costs = np.square(x[:, :, None] - y[:, None]).sum(-1)
    return costs, p / p.sum(1, keepdims=True), q / q.sum(1, keepdims=True)


def _under_vmap(shape: tuple[int, int], seed: int) -> Run:
    solve, arrays = jax.jit(jax.vmap(jc.exact_transport)), [*map(jnp.asarray, _small(shape, seed))]
    return lambda _: jax.block_until_ready(solve(*arrays)).linear


def _emd2_loop(shape: tuple[int, int], seed: int) -> Run:
    import ot

    return lambda _: [ot.emd2(p, q, cost) for cost, p, q in zip(*_small(shape, seed), strict=True)]


def _worst_difference(reference: partial, values: Any) -> float:
    expected = np.asarray(reference()(0))
    return float((np.abs(np.asarray(values) - expected) / np.where(expected, expected, 1)).max())


def _overlapping(seed: int) -> problems.Transport:
    rng = np.random.default_rng(seed)
    cost = cdist(rng.normal(size=(900, 2)), rng.uniform(0, 3, (1100, 2)))
    p, q = (rng.uniform(0.2, 1, size) ** (seed % 2) for size in cost.shape)
    return cost, p / p.sum(), q / q.sum()


@cache
def digits(count: int) -> list[Item]:
    """Each image as the cloud of its lit pixels, weighted by their brightness."""
    from sklearn.datasets import load_digits

    images = np.random.default_rng(0).permutation(load_digits().images)[:count]
    return [Item(1.0 * np.argwhere(x > 0), x[x > 0] / x.sum()) for x in images]


def _ours(count: int, epsilon: float = 0) -> Run:
    items, pairs = digits(count), np.triu_indices(count, 1)
    return lambda _: jc.batch.wasserstein(items, epsilon=epsilon).check().matrix[pairs]


def _pot(count: int) -> Run:
    import ot

    def solve(a: Item, b: Item) -> float:
        return ot.emd2(a.weights, b.weights, cdist(a.data, b.data, "sqeuclidean"))

    items = digits(count)
    return lambda _: list(itertools.starmap(solve, itertools.combinations(items, 2)))


def _pot_sinkhorn(count: int) -> Run:
    import ot

    def solve(a: Item, b: Item) -> float:
        cost = cdist(a.data, b.data, "sqeuclidean")
        # Its threshold is on the Euclidean norm, so this is about our 1e-5 in L1.
        return ot.sinkhorn2(
            a.weights, b.weights, cost, DIGITS_EPSILON, stopThr=2e-6, numItermax=MANY
        )

    items = digits(count)
    return lambda _: list(itertools.starmap(solve, itertools.combinations(items, 2)))


def _ott(count: int) -> Run:
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers.linear import solve

    items, (i, j) = digits(count), np.triu_indices(count, 1)
    size = max(len(item.data) for item in items)
    x = np.stack([np.pad(item.data, ((0, size - len(item.data)), (0, 0))) for item in items])
    p = np.stack([np.pad(item.weights, (0, size - len(item.data))) for item in items])

    @jax.jit
    @jax.vmap
    def values(x: Any, y: Any, p: Any, q: Any) -> Any:
        return solve(PointCloud(x, y, epsilon=DIGITS_EPSILON), p, q, threshold=1e-5).reg_ot_cost

    return lambda _: values(x[i], x[j], p[i], p[j])


def _nothing(_: Any) -> float:
    return math.nan


def _all_digits() -> Run:
    items = digits(1797)

    def run(_: float) -> tuple:
        with PeakMemory() as memory:
            distances = jc.batch.wasserstein(items)
        return np.count_nonzero(distances.status), memory.total

    return run


def _with_memory(output: tuple) -> tuple[float, str]:
    return output[0], f"{output[1] / 1e9:.2f} GB"


def _mapped(function: str) -> Run:
    rng, compilations = np.random.default_rng(0), []
    sides = rng.integers(10, 301, (1000, 2))
    costs = [cdist(rng.random((m, 3)), rng.random((n, 3)), "sqeuclidean") for m, n in sides]
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append("backend_compile" in event)
    )

    def run(_: float) -> tuple:
        results = jc.batch.map(getattr(jc, function), costs)
        return sum(bool(result.status) for result in results), sum(compilations)

    return run


def _with_compilations(output: tuple) -> tuple[float, str]:
    return output[0], f"compilations: {output[1]}"


def collections(data: Path | None) -> Iterator[Table]:
    """How long do collections of small problems take, against a Python loop over POT?

    The "difference" is the largest relative difference of a transport cost from POT's.
    """
    for shape in ((20, 24), (36, 36), (64, 64)):
        jobs = []
        for seed in range(4):
            name, peer = f"{['uniform', 'random'][seed % 2]} weights, seed {seed}", (shape, seed)
            judge = partial(_worst_difference, partial(_emd2_loop, *peer))
            job = partial(Job, name, judge=judge, x64=False, takes_turns=True, solves=MEMBERS)
            jobs += [job("jaxcouple", partial(_under_vmap, *peer))]
            jobs += [job("POT `emd2`", partial(_emd2_loop, *peer))]
        title = f"`exact_transport` under `vmap`, {shape[0]}×{shape[1]}, float32"
        yield Table(f"{title}: time for each problem, and difference", jobs, drawn=True)

    jobs = []
    for seed in range(6):
        source = partial(_overlapping, seed)
        job = partial(Job, f"seed {seed}", judge=partial(exact.certified, source), takes_turns=True)
        jobs += [
            job("jaxcouple", partial(exact.ours, source)),
            job("POT", partial(exact.pot, source)),
        ]
    title = "Unsquared distances, 900 normal points against 1100 in a square, float64: time and gap"
    key = (
        "For comparison, these are single large problems, of the kind on which POT does best. The "
        "suite [exact](exact.md) covers large problems in general."
    )
    yield Table(title, jobs, drawn=True, key=key)

    job = partial(Job, judge=partial(_worst_difference, partial(_pot, 200)), x64=False)
    jobs = [
        job(name, label, prepare, first_call=first, compiled=prepare.func is _ours)
        for name, first in (("first call, with compilation", True), ("later calls", False))
        for label, prepare in (("jaxcouple", partial(_ours, 200)), ("POT", partial(_pot, 200)))
    ]
    title = "`batch.wasserstein`, all pairs of 200 digits, float32: time and difference"
    yield Table(title, jobs, averaged=False)

    job = partial(Job, "100 digits", judge=_nothing, x64=False)
    jobs = [
        job("jaxcouple", partial(_ours, 100, DIGITS_EPSILON)),
        job("POT `sinkhorn2`", partial(_pot_sinkhorn, 100), compiled=False),
        job("OTT-JAX under `vmap`", partial(_ott, 100)),
    ]
    title = f"`batch.wasserstein` at ε = {DIGITS_EPSILON}, to error 1e-5, after compilation"
    key = "That ε is a hundredth of the largest squared distance in an 8×8 image."
    yield Table(title, jobs, limit=300, key=key)

    job = partial(Job, solver="jaxcouple", x64=False, compiled=False, alone=True)
    jobs = [job("all 1,797 digits", prepare=_all_digits, judge=_with_memory)]
    jobs += [
        job(f"`batch.map` of `{name}`", prepare=partial(_mapped, name), judge=_with_compilations)
        for name in ("entropic_transport", "exact_transport")
    ]
    key = (
        "The first row is `batch.wasserstein` on 1.6 million pairs. Each of the others solves "
        "1,000 problems with 10 to 300 rows and columns. A cell holds the time with compilation, "
        "the number of solves that did not converge, and the peak memory or the compilations."
    )
    yield Table("Large collections", jobs, peers=False, digits=".0f", limit=600, key=key)


SUITES = (collections,)
