"""Entropic transport on families of problems, drawn from a seed that no default was tuned on."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from bench import judges, problems, solvers
from bench.measure import Job
from bench.problems import Transport
from bench.report import Table

_TARGET, _BATCH_TARGET = 1e-8, 1e-4
_LIMIT = 10


def fields(rng: np.random.Generator, width: float) -> Transport:
    """Two 32×32 images: the exponentials of Gaussian fields that are smooth over `width` pixels."""
    noise = ndimage.gaussian_filter(rng.normal(size=(2, 32, 32)), (0, width, width))
    p, q = np.exp(noise / noise.std()).reshape(2, -1)
    return problems.pixel_cost(), p / p.sum(), q / q.sum()


def gaussian_and_box(rng: np.random.Generator, m: int, n: int, dimension: int) -> np.ndarray:
    x, y = rng.normal(size=(m, dimension)), rng.uniform(-1.5, 2, (n, dimension))
    return problems.squared_distances(x, y)


def families(seed: int) -> dict[str, Transport]:
    rng = np.random.default_rng(seed)
    cases = {f"fields, width {width}": fields(rng, width) for width in (2, 5)}
    for dimension in (2, 5, 10):
        m, n = rng.integers(850, 1150, 2)
        weights = np.full(m, 1 / m), np.full(n, 1 / n)
        cases[f"{m}×{n} in {dimension}-D"] = gaussian_and_box(rng, m, n, dimension), *weights
    return cases


def batches(seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    return {
        f"{members} of {m}×{n}": np.stack(
            [gaussian_and_box(rng, m, n, 3) for _ in range(members)], dtype=np.float32
        )
        for members, m, n in ((300, 50, 60), (200, 56, 48))
    }


def draws(data: Path | None, seed: int = 1) -> Iterator[Table]:
    """Entropic transport on smooth images, on a Gaussian against a box, and on batches of those."""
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
        yield Table(f"ε = {epsilon:g}, float64, to error {_TARGET:g}", jobs, limit=_LIMIT)
    jobs = []
    for name, costs in batches(seed).items():
        judge = partial(judges.marginal_error, *(np.full(k, 1 / k) for k in costs.shape[1:]))
        job = partial(Job, name, judge=judge, target=_BATCH_TARGET, x64=False)
        jobs += [
            job("jaxcouple", partial(solvers.batched, solvers.our_plan, costs, 0.005)),
            job("OTT-JAX", partial(solvers.batched, solvers.ott_plan, costs, 0.005)),
        ]
    yield Table("Batches at ε = 0.005, float32, to error 1e-4 in every member", jobs, limit=_LIMIT)
