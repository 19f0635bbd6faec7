"""Clouds in linear time, on the colours of scikit-learn's two photographs."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcouple as jc
from bench.large import blockwise
from bench.measure import Job, PeakMemory
from bench.report import Table
from bench.solvers import Run

EPSILON, ERROR = 0.03, 1e-3
# The rows, and the columns, whose sums are recomputed from all their entries.
SAMPLED = 512
# Giving a block size forces the direct passes. This one is their default at 100,000 points.
DIRECT = 16
# The least ε is sought at this size, which affords a mesh of 48 × 48 × 48 nodes.
LADDER_SIZE, LADDER = 32_768, (0.03, 0.02, 0.014, 0.01, 0.007)


def _colours(size: int) -> list[np.ndarray]:
    """Pixels drawn at random, each moved within its level of the 256 so that no two are equal."""
    from sklearn.datasets import load_sample_images

    rng, images = np.random.default_rng(0), load_sample_images().images
    drawn = (rng.choice(image.reshape(-1, 3), size) for image in images)
    return [((levels + rng.random((size, 3))) / 256).astype(np.float32) for levels in drawn]


@cache
def _program(size: int, block_size: int | None) -> Any:
    def solve(x: Any, y: Any, epsilon: Any) -> jc.Coupling:
        cloud = jc.PointCloud(x, y, block_size=block_size)
        return jc.entropic_transport(cloud, epsilon=epsilon, tol=ERROR)

    points = jax.ShapeDtypeStruct((size, 3), jnp.float32)
    return jax.jit(solve).lower(points, points, EPSILON).compile()


def _prepared(size: int, epsilon: float, block_size: int | None) -> Run:
    x, y = map(jnp.asarray, _colours(size))
    with PeakMemory() as compiling:
        program = _program(size, block_size)

    def run(_: float) -> tuple:
        with PeakMemory() as running:
            result = jax.block_until_ready(program(x, y, epsilon))
        return result, max(compiling.total, running.total)

    return run


def _judged(size: int, weighed: bool, output: tuple) -> tuple[float, str]:
    (x, y), (result, peak) = _colours(size), output
    with jax.enable_x64():
        parts = x, y, result.check().row_potential, result.col_potential, result.epsilon
        x, y, f, g, epsilon = (jnp.asarray(part, float) for part in parts)
        some = np.random.default_rng(1).choice(size, SAMPLED, replace=False)
        sums = [
            blockwise(lambda logits: jnp.exp(logits).mean(), a[some], u[some], b, v, epsilon)
            for a, u, b, v in ((x, f, y, g), (y, g, x, f))
        ]
    error, plan = sum(np.abs(np.asarray(side) - 1).mean() for side in sums), result.plan
    remark = f"reported {result.error:.1e}, {result.iterations} steps"
    if getattr(plan._operator.whole, "served", False):
        remark += f", tiles: {np.prod(plan._operator.whole.fast.mesh.tiles)}"
    else:
        remark += ", direct"
    return float(error), f"{remark}, {peak / 1e9:.2f} GB" if weighed else remark


def _job(name: str, solver: str, size: int, epsilon: float, alone: bool) -> Job:
    prepare = partial(_prepared, size, epsilon, DIRECT if solver == "direct passes" else None)
    judge = partial(_judged, size, alone)
    return Job(name, solver, prepare, judge, x64=False, compiled=False, alone=alone)


def colours(data: Path | None) -> Iterator[Table]:
    """How long does transport between up to a million points in three dimensions take?

    On such clouds the solver computes products with the kernel in linear time, by a quadrature on a
    regular grid of nodes, the *mesh*. The mesh is made of *tiles* of a fixed size, and a smaller ε
    needs more of them. If it would need too many, the solver visits every pair of points instead,
    which is marked "direct".

    A cell holds the time, the marginal error as recomputed on 512 rows and columns, the `error`
    that the solver reported, its `iterations`, and the number of tiles.
    """
    goal = f"float32, to error {ERROR:g}"
    jobs = [_job("n = 10⁵", name, 10**5, EPSILON, True) for name in ("mesh", "direct passes")]
    yield Table(f"Colours of two photographs, ε = {EPSILON:g}, {goal}", jobs, limit=300)
    yield Table("Ten times as many", [_job("n = 10⁶", "mesh", 10**6, EPSILON, True)], limit=300)
    jobs = [_job(f"ε = {value:g}", "jaxcouple", LADDER_SIZE, value, False) for value in LADDER]
    title = f"Lowering ε until the mesh is too large, n = {LADDER_SIZE}, {goal}"
    yield Table(title, jobs, limit=300)
