"""`assign` under `vmap` against a loop over SciPy, and on rectangular problems."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import jaxcouple as jc
from bench import problems
from bench.measure import Job
from bench.report import Table
from bench.solvers import Run, compiled

# As in DETR on COCO: images, predictions, slots for objects, their mean number, and classes.
_IMAGES, _QUERIES, _SLOTS, _OBJECTS, _CLASSES = 64, 900, 50, 7, 80
_SEEDS = (10, 11, 12)


def _ours(costs: Any, real: Any, tol: Any) -> Any:
    if len(costs) == 1 and real is None:
        return [jc.assign(costs[0]).match]
    return jax.vmap(lambda cost, mask: jc.assign(cost, col_mask=mask).match)(costs, real)


def _scipy(costs: np.ndarray, counts: np.ndarray) -> Run:
    return lambda tol: [linear_sum_assignment(c[:, :k]) for c, k in zip(costs, counts, strict=True)]


def _excess(costs: np.ndarray, counts: np.ndarray, found: Any) -> float:
    """The largest difference from the optimum. Ours gives matches, and SciPy pairs of indices."""
    worst = 0.0
    for cost, count, pairs in zip(costs.astype(float), counts, found, strict=True):
        if not isinstance(pairs, tuple):
            match = np.asarray(pairs)
            pairs = np.flatnonzero(match >= 0), match[match >= 0]
        best = cost[linear_sum_assignment(cost[:, :count])].sum()
        worst = max(worst, abs(cost[pairs].sum() - best))
    return worst


def _jobs(name: str, costs: np.ndarray, counts: np.ndarray | None = None) -> list[Job]:
    costs, n = costs.astype(np.float32), costs.shape[2]
    real = None if counts is None else np.arange(n) < counts[:, None]
    counts = np.full(len(costs), n) if counts is None else counts
    job = partial(Job, name, judge=partial(_excess, costs, counts), x64=False)
    return [
        job("jaxcouple", partial(compiled, _ours, costs, real)),
        job("SciPy", partial(_scipy, costs, counts), compiled=False),
    ]


def _detections(rng: np.random.Generator) -> np.ndarray:
    """Random boxes in an image with three classes: 5 × their L1 distance − 2 × the probability."""
    boxes = (rng.random((count, 4)) * [1, 1, 0.4, 0.4] for count in (_QUERIES, _SLOTS))
    odds = np.exp(2 * rng.normal(size=(_QUERIES, _CLASSES)))
    probability = (odds / odds.sum(1, keepdims=True))[:, rng.integers(3, size=_SLOTS)]
    return 5 * cdist(*boxes, "cityblock") - 2 * probability


def _padded(seed: int) -> Iterator[Job]:
    """In the contested costs, some rows are cheap for every column."""
    rng = np.random.default_rng(seed)
    counts = np.minimum(rng.geometric(1 / _OBJECTS, _IMAGES), _SLOTS)
    uniform = rng.random((_IMAGES, _QUERIES, _SLOTS))
    kinds = {
        "uniform": uniform,
        "boxes": np.array([_detections(rng) for _ in counts]),
        "contested": uniform + 3 * rng.random((_IMAGES, _QUERIES, 1)),
    }
    for kind, costs in kinds.items():
        yield from _jobs(f"{kind}, seed {seed}", costs, counts)


def batched_assignment(data: Path | None) -> Iterator[Table]:
    """How long does `assign` take on batches and on rectangular costs, against SciPy?

    The error is the largest difference from the optimal cost. The suite [assign](assign.md) has a
    batch of uniform costs.
    """
    rng = np.random.default_rng(0)
    clouds = [cdist(*points, "sqeuclidean") for points in rng.normal(size=(512, 2, 32, 2))]
    yield Table("A batch, float32", _jobs("512 of 32×32, clouds in 2-D", np.array(clouds)))
    jobs = [job for seed in _SEEDS for job in _padded(seed)]
    key = (
        f"As in the object detector DETR, each of {_IMAGES} images has {_QUERIES} predictions and "
        f"{_SLOTS} slots for objects. About {_OBJECTS} slots are in use, and the rest are masked. "
        '"Boxes" costs combine the distance between random boxes with a class probability. In '
        '"contested" costs, a few predictions are cheap for every object.'
    )
    title = f"A padded batch, {_IMAGES} of {_QUERIES}×{_SLOTS}, float32"
    yield Table(title, jobs, drawn=True, key=key)
    single = {"uniform": problems.uniform()[0], "cloud": problems.cloud()[0]}
    jobs = [
        job
        for rows in (950, 700, 300)
        for name, cost in single.items()
        for job in _jobs(f"{rows}×1000, {name}", cost[None, :rows])
    ]
    yield Table("One rectangular problem, float32", jobs)


SUITES = (batched_assignment,)
