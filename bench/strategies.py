"""What each fast path gains, and `vmap` against `lax.map`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxcouple as jc
from bench import barycenters, everyday, problems
from bench.measure import Job
from bench.report import Table
from bench.solvers import Run
from jaxcouple._api import divergence
from jaxcouple._fast import strategy

# A function of no arguments that gives a solver and its arrays.
Setup = Callable[[], tuple[Callable[..., Any], tuple]]


@contextmanager
def forced(**fields: Any) -> Iterator[None]:
    """Calls that are traced in this block have these fields in their `Strategy`."""
    real = strategy.Strategy
    jax.clear_caches()
    try:
        with mock.patch.object(strategy, "Strategy", lambda **own: real(**own | fields)):
            yield
    finally:
        jax.clear_caches()


def _plan(solve: Callable[..., jc.Coupling], **options: Any) -> Callable[..., tuple]:
    def run(*arrays: Any) -> tuple:
        result = solve(*arrays, **options)
        return result.status, result.plan

    return run


def _value(solve: Callable[..., Any], **options: Any) -> Callable[..., tuple]:
    def run(*arrays: Any) -> tuple:
        result = solve(*arrays, **options)
        return result.status, result.objective

    return run


def _scores(name: str) -> np.ndarray:
    return everyday.works()[name].scores


def _clouds(size: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.normal(size=(size, 3)), rng.normal(0.5, 0.7, (size, 3))


def _image_pair(side: int) -> problems.Transport:
    p, q = barycenters._fields(side)[:2].reshape(2, -1)
    return problems.pixel_cost(side), p, q


def _images() -> tuple:
    grid = jc.Grid([barycenters._axis(64)] * 2)
    return _value(jc.barycenter, epsilon=1e-3, tol=1e-8), (grid, barycenters._fields(64))


# For each fast path: a problem that it is for, whether that is in float64, and how to turn it off.
_PATHS: dict[str, tuple[Setup, bool, dict | None]] = {
    "shortcut: 256 of 32×32, Gumbel at 1, to 0.0025": (
        lambda: (
            jax.vmap(_plan(jc.softassign, tol=2.5e-3)),
            (_scores("Gumbel at 1, 256 of 32×32"),),
        ),
        False,
        {"shortcut": False},
    ),
    "unrolled shortcut: the same, 20 sweeps": (
        lambda: (
            jax.vmap(_plan(jc.softassign, method=jc.Unrolled(steps=20), tol=1e-2)),
            (_scores("Gumbel at 1, 256 of 32×32"),),
        ),
        False,
        {"shortcut": False},
    ),
    "tiny: 32,768 of 4×4": (
        lambda: (jax.vmap(_plan(jc.softassign)), (_scores("32,768 of 4×4"),)),
        False,
        {"tiny": False, "chunk": strategy.IN_TURN},
    ),
    "mixed precision: two 32×32 images, ε = 1e-4": (
        lambda: (_plan(jc.entropic_transport, epsilon=1e-4, tol=1e-8), _image_pair(32)),
        True,
        {"mixed_precision": False},
    ),
    "sparse Newton: cloud, n = 2048, ε = 1e-5": (
        lambda: (_plan(jc.entropic_transport, epsilon=1e-5, tol=1e-8), problems.cloud(size=2048)),
        True,
        {"sparse_newton": 0},
    ),
    "sparse Newton: two 48×48 images, ε = 1e-5": (
        lambda: (_plan(jc.entropic_transport, epsilon=1e-5, tol=1e-8), _image_pair(48)),
        True,
        {"sparse_newton": 0},
    ),
    "landmarks: 6000 points in 3-D, ε = 0.3, to 0.001": (
        lambda: (
            _value(jc.entropic_transport, epsilon=0.3, tol=1e-3),
            (jc.PointCloud(*_clouds(6000)),),
        ),
        False,
        {"landmarks": 0},
    ),
    "mesh: 40,000 points in 3-D, ε = 1, to 0.001": (
        lambda: (
            _value(jc.entropic_transport, epsilon=1.0, tol=1e-3),
            (jc.PointCloud(*_clouds(40_000)),),
        ),
        False,
        {"mesh": 0},
    ),
    "convolution: barycentre of four 64×64 images": (_images, True, {"convolution": False}),
    "symmetric: divergence of 1000 points, ε = 0.05": (
        lambda: (_value(jc.sinkhorn_divergence, epsilon=0.05), _clouds(1000)),
        False,
        None,
    ),
    "batches: 256 of 64×64, ε = 0.001, to 1e-4": (
        lambda: (
            jax.vmap(_plan(jc.entropic_transport, epsilon=1e-3, tol=1e-4)),
            (problems.batch(256, 64),),
        ),
        False,
        {"chunk": None},
    ),
}


def _prepared(name: str, with_it: bool) -> Run:
    setup, _, off = _PATHS[name]
    solve, arrays = setup()
    arrays = jax.tree.map(jnp.asarray, arrays)
    # The symmetric iteration is a method, and not a field of the strategy.
    method = divergence.Symmetric if with_it or off else lambda difference: jc.PSN()
    with forced(**{} if with_it else off or {}), mock.patch.object(divergence, "Symmetric", method):
        program = jax.jit(solve).lower(*arrays).compile()
    return lambda _: program(*arrays)


def _unconverged(output: tuple) -> float:
    return float(np.count_nonzero(output[0]))


def fast_paths(data: Path | None) -> Iterator[Table]:
    """What does each fast path gain, on a problem that it is meant for?

    A fast path is special code for one kind of problem. Each row names one, which [the
    design](../design.md#fast-paths) explains, and then the problem. In the rows for landmarks, mesh
    and symmetric, the points are Gaussian, and their squared distances are not rescaled. "Gumbel"
    is the problem of that name in [everyday](everyday.md).
    """
    jobs = [
        Job(name, label, partial(_prepared, name, with_it), _unconverged, x64=x64, takes_turns=True)
        for name, (_, x64, _) in _PATHS.items()
        for label, with_it in (("with it", True), ("without", False))
    ]
    title = "Time, and the number of solves that did not converge"
    yield Table(title, jobs, peers=False, digits=".0f", averaged=False)


def _gromov(cost: Any) -> tuple:
    a, b = cost + cost.T, cost[::-1] + cost[::-1].T
    return _plan(jc.gromov_wasserstein, epsilon=0.02, tol=1e-3)(a, b)


_SOLVERS = {
    "entropic, ε = 0.002": _plan(jc.entropic_transport, epsilon=2e-3, tol=1e-4),
    "Relaxed, ε = 0.002": _plan(
        jc.entropic_transport, p=jc.Relaxed(rho=1.0), q=jc.Relaxed(rho=1.0), epsilon=2e-3, tol=1e-4
    ),
    "quadratic, ε = 1": _plan(jc.quadratic_transport, epsilon=1.0, tol=1e-4),
    "exact": _plan(jc.exact_transport),
    "GW, ε = 0.02": _gromov,
}


_EASY = {"entropic, ε = 0.05": _plan(jc.entropic_transport, epsilon=0.05, tol=1e-4)}


def _mapped(name: str, members: int, size: int, by_vmap: bool) -> Run:
    solve, costs = (_SOLVERS | _EASY)[name], jnp.asarray(problems.batch(members, size))
    call = jax.jit(jax.vmap(solve) if by_vmap else partial(lax.map, solve))
    return lambda _: call(costs)


def vmap(data: Path | None) -> Iterator[Table]:
    """Is `jax.vmap` of a solver as fast as `lax.map` of it? A ratio near 1 says that it is."""
    job = partial(Job, judge=_unconverged, x64=False, takes_turns=True)
    for kind, solvers, batches in (
        ("Sharp problems", _SOLVERS, ((256, 16), (64, 40), (16, 128))),
        ("Easy problems", _EASY, ((4096, 4), (256, 16))),
    ):
        jobs = [
            job(
                f"{name}, {count} of {size}×{size}", label, partial(_mapped, name, count, size, how)
            )
            for name in solvers
            for count, size in batches
            for label, how in (("lax.map", False), ("vmap", True))
        ]
        title = f"{kind}, float32: time, and the number of solves that did not converge"
        yield Table(title, jobs, peers=False, digits=".0f")


SUITES = (fast_paths, vmap)
