"""Entropic transport on families of problems, drawn from a seed that no default was tuned on."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from bench import judges, problems, solvers
from bench.measure import Job
from bench.problems import Transport, gaussian_and_box
from bench.report import Table

_TARGET, _BATCH_TARGET = 1e-8, 1e-4
# Seconds for a run: about 50 times what ours takes.
_LIMIT = 3


def fields(rng: np.random.Generator, width: float) -> Transport:
    """Two 32×32 images: the exponentials of Gaussian fields that are smooth over `width` pixels."""
    noise = ndimage.gaussian_filter(rng.normal(size=(2, 32, 32)), (0, width, width))
    p, q = np.exp(noise / noise.std()).reshape(2, -1)
    return problems.pixel_cost(), p / p.sum(), q / q.sum()


def families(seed: int) -> dict[str, Transport]:
    rng = np.random.default_rng(seed)
    images = {f"fields, width {width}": fields(rng, width) for width in (2, 5)}
    clouds = {f"Gaussian and box, {d}-D": gaussian_and_box(seed + d, d, 2) for d in (2, 5, 10)}
    return images | clouds


def batches(seed: int) -> dict[str, np.ndarray]:
    def costs(members: int, *sizes: int) -> np.ndarray:
        seeds = range(seed * members, (seed + 1) * members)
        return np.stack([gaussian_and_box(own, 3, 2, sizes)[0] for own in seeds], dtype=np.float32)

    return {"300 of 50×60": costs(300, 50, 60), "200 of 56×48": costs(200, 56, 48)}


def draws(data: Path | None, seed: int = 1) -> Iterator[Table]:
    """Does the speed of entropic transport hold on other families of problems, drawn afresh?

    "Fields" are two random 32×32 images, each the exponential of Gaussian noise that is smoothed
    over the given width in pixels. The other problems, and the batches, transport a Gaussian cloud
    onto points that are uniform in a box.
    """
    for epsilon in (1e-2, 1e-3):
        jobs = []
        for name, (cost, p, q) in families(seed).items():
            args = (cost, p, q, epsilon)
            job = partial(Job, name, judge=partial(judges.marginal_error, p, q), target=_TARGET)
            jobs += [
                job("jaxcouple", partial(solvers.compiled, solvers.our_plan, *args)),
                job("POT", partial(solvers.pot_sinkhorn, *args), compiled=False),
                job("RegOT SPLR", partial(solvers.regot, "sinkhorn_splr", *args), compiled=False),
            ]
        yield Table(
            f"ε = {epsilon:g}, float64, to error {_TARGET:g}", jobs, limit=_LIMIT, drawn=True
        )
    jobs = []
    for name, costs in batches(seed).items():
        judge = partial(judges.marginal_error, *(np.full(k, 1 / k) for k in costs.shape[1:]))
        job = partial(Job, name, judge=judge, target=_BATCH_TARGET, x64=False)
        jobs += [
            job("jaxcouple", partial(solvers.batched, solvers.our_plan, costs, 0.005)),
            job("OTT-JAX", partial(solvers.batched, solvers.ott_plan, costs, 0.005)),
        ]
    yield Table("Batches at ε = 0.005, float32, to error 1e-4 in every member", jobs, limit=_LIMIT)
