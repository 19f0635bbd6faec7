"""Costs that are too large to store: point clouds and grids."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from scipy import ndimage, spatial, special

import jaxcouple as jc
from bench.measure import Job, PeakMemory
from bench.report import Table
from bench.solvers import Run, compiled

POINTS, CLOUD_ERROR = 20_000, 1e-3
PLAN_POINTS, PLAN_TOP, PLAN_CHECKED = 50_000, 10, 100
SIDE, GRID_EPSILON, GRID_ERROR = 128, 1e-3, 1e-4
# Rows in a block of the log-domain Sinkhorn: the fastest of 4 to 512 at this size, on two cores.
BLOCK = 64


def _clouds(kind: str, size: int, share: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Two clouds in 3-D, and ε as a share of their largest cost."""
    rng, shape = np.random.default_rng(0), (size, 3)
    if kind == "normal":
        x, y = rng.normal(0, 1, shape), rng.normal(0.5, 0.7, shape)
    elif kind == "cube":
        x, y = rng.random(shape), rng.random(shape)
    else:
        x, y = (rng.normal(size=(k, 3))[rng.integers(k, size=size)] for k in (5, 7))
        x, y = x + rng.normal(0, 0.3, shape), y + rng.normal(0, 0.3, shape)
    corners = (z[spatial.ConvexHull(z).vertices] for z in (x, y))
    largest = spatial.distance.cdist(*corners, "sqeuclidean").max()
    return x.astype(np.float32), y.astype(np.float32), float(share * largest)


def blockwise(function: Callable[..., Any], x: Any, f: Any, y: Any, g: Any, epsilon: Any) -> Any:
    """`function` of each row of (f ⊕ g − C) / ε."""
    by_axis = y.T

    def row(args: tuple) -> Any:
        point, f = args
        cost = sum((point[k] - by_axis[k]) ** 2 for k in range(len(point)))
        return function((f + g - cost) / epsilon)

    return lax.map(row, (x, f), batch_size=BLOCK)


def _log_sinkhorn(x: Any, y: Any, epsilon: Any, tol: Any) -> tuple[Any, Any]:
    """Two log-sum-exp passes a sweep. The change of g gives the error for nothing."""

    def transform(x: Any, y: Any, g: Any) -> Any:
        sums = blockwise(logsumexp, x, jnp.zeros(len(x)), y, g, epsilon)
        return -epsilon * (sums - np.log(len(y)))

    def sweep(state: tuple) -> tuple:
        *_, g, _ = state
        f = transform(x, y, g)
        new = transform(y, x, f)
        return f, g, new, jnp.abs(jnp.expm1((g - new) / epsilon)).mean()

    f, g = jnp.zeros(len(x)), jnp.zeros(len(y))
    return lax.while_loop(lambda state: state[3] > tol, sweep, (f, g, g, jnp.inf))[:2]


def _log_sinkhorn_gradient(x: Any, y: Any, epsilon: Any, tol: Any) -> tuple:
    """By the envelope theorem, in one more pass."""
    f, g = _log_sinkhorn(x, y, epsilon, tol)
    means = blockwise(lambda logits: jnp.exp(logits) @ y / len(y), x, f, y, g, epsilon)
    return f, g, 2 * (x - means) / len(x)


def _ours(x: Any, y: Any, epsilon: Any, tol: Any) -> tuple:
    result = jc.entropic_transport(jc.PointCloud(x, y), epsilon=epsilon, tol=tol)
    return result.row_potential, result.col_potential, result.objective, result.status


def _our_gradient(x: Any, y: Any, epsilon: Any, tol: Any) -> tuple:
    def loss(x: Any) -> tuple:
        answer = _ours(x, y, epsilon, tol)
        return answer[2], answer

    gradient, answer = jax.grad(loss, has_aux=True)(x)
    return *answer, gradient


def _our_map_gradient(x: Any, y: Any, epsilon: Any, tol: Any) -> tuple:
    def loss(x: Any) -> tuple:
        result = jc.entropic_transport(jc.PointCloud(x, y), epsilon=epsilon, tol=tol)
        return jnp.square(result.plan @ y).sum(), (result.row_potential, result.col_potential)

    gradient, answer = jax.grad(loss, has_aux=True)(x)
    return *answer, gradient


def _ott_potentials(geometry: Any, p: Any, q: Any, tol: Any) -> tuple:
    """OTT-JAX's potentials hold the weights, and ours do not."""
    from ott.solvers.linear import solve

    result, epsilon = solve(geometry, p, q, threshold=tol, max_iterations=20_000), geometry.epsilon
    return result.f - epsilon * jnp.log(p), result.g - epsilon * jnp.log(q)


def _ott_cloud(x: Any, y: Any, epsilon: Any, tol: Any) -> tuple:
    from ott.geometry.pointcloud import PointCloud

    weights = jnp.full(len(x), 1 / len(x))
    return _ott_potentials(
        PointCloud(x, y, epsilon=epsilon, batch_size=BLOCK), weights, weights, tol
    )


def _weighed(solve: Callable[..., tuple], *case: Any) -> Run:
    """All these solvers measure the same error. The memory is that of the first call."""
    run, peaks = compiled(solve, *_clouds(*case)), []

    def weighed(_: float) -> tuple:
        with PeakMemory() as memory:
            answer = jax.block_until_ready(run(CLOUD_ERROR))
        peaks.append(memory.total)
        return answer, peaks[0]

    return weighed


def _cloud_error(case: tuple, output: tuple) -> tuple[float, str]:
    (x, y, epsilon), ((f, g, *_), peak) = _clouds(*case), output
    with jax.enable_x64():
        x, y, f, g = (jnp.asarray(a, float) for a in (x, y, f, g))
        errors = (
            jnp.abs(blockwise(lambda logits: jnp.exp(logits).mean(), *sides, epsilon) - 1).mean()
            for sides in ((x, f, y, g), (y, g, x, f))
        )
        return float(sum(errors)), f"{peak / 1e9:.2f} GB"


def _cloud_jobs(cases: dict[str, tuple], solvers: dict[str, Callable]) -> list[Job]:
    return [
        Job(
            name,
            label,
            partial(_weighed, solve, *case),
            partial(_cloud_error, case),
            CLOUD_ERROR,
            x64=False,
            alone=True,
        )
        for name, case in cases.items()
        for label, solve in solvers.items()
    ]


def clouds(data: Path | None) -> Iterator[Table]:
    """How much time and memory does transport between large point clouds take?

    The peer is a log-domain Sinkhorn that computes the cost in blocks of rows.
    """
    cases = {kind: (kind, POINTS, 1e-2) for kind in ("normal", "cube", "mixture")}
    goal = f"ε = 0.01 of the largest cost, float32, to error {CLOUD_ERROR:g}"
    solvers = {"jaxcouple": _ours, "log-domain": _log_sinkhorn, "OTT-JAX, blocked": _ott_cloud}
    yield Table(f"{POINTS} × {POINTS}, {goal}", _cloud_jobs(cases, solvers))
    solvers = {"jaxcouple": _our_gradient, "log-domain": _log_sinkhorn_gradient}
    yield Table("The same, with the objective's gradient in x", _cloud_jobs(cases, solvers))
    jobs = _cloud_jobs({"normal": cases["normal"]}, {"jaxcouple": _our_map_gradient})
    yield Table("The same, with the gradient of ‖plan @ y‖² in x", jobs)
    sizes = {f"n = {n}": ("normal", n, 1e-2) for n in (12_500, 25_000, 50_000, 100_000)}
    jobs = _cloud_jobs(sizes, {"jaxcouple": _our_gradient})
    yield Table(f"normal, with the objective's gradient, {goal}", jobs, limit=600)


_QUERIES: dict[str, Callable[[Any], Any]] = {
    f"top_k({PLAN_TOP})": lambda plan: plan.top_k(PLAN_TOP)[0],
    "sum(1)": lambda plan: plan.sum(1),
}


def _queried(query: str, dtype: str, block_size: int | None) -> Run:
    """The solve is not timed. The memory is the most that any call takes, with its compilation."""
    x, y, epsilon = _clouds("normal", PLAN_POINTS, 1e-2)
    cost = jc.PointCloud(x.astype(dtype), y.astype(dtype), block_size=block_size)
    # One step will do: the work of a query does not depend on the solve's error.
    result = jc.entropic_transport(cost, epsilon=epsilon, method=jc.Sinkhorn(), max_iter=1)
    potentials, peaks = jax.device_get((result.row_potential, result.col_potential)), []

    def weighed(_: float) -> tuple:
        with PeakMemory() as memory:
            answer = jax.block_until_ready(_QUERIES[query](result.plan))
        peaks.append(memory.total)
        return answer, potentials, max(peaks)

    return weighed


def _query_error(query: str, output: tuple) -> tuple[float, str]:
    """The largest relative error in the first rows, against NumPy's plan from the potentials."""
    (x, y, epsilon), (answer, (f, g), peak) = _clouds("normal", PLAN_POINTS, 1e-2), output
    costs = spatial.distance.cdist(x[:PLAN_CHECKED], y, "sqeuclidean")
    rows = np.exp((f[:PLAN_CHECKED, None] - costs + g) / epsilon) / PLAN_POINTS**2
    exact = rows.sum(1) if query == "sum(1)" else -np.sort(-rows)[:, :PLAN_TOP]
    return float(
        np.abs(np.asarray(answer)[:PLAN_CHECKED] / exact - 1).max()
    ), f"{peak / 1e9:.2f} GB"


def plans(data: Path | None) -> Iterator[Table]:
    """How much time and memory do `top_k` and `sum` take on a plan that is too large to store?

    A cell holds the time, the largest relative error in the first rows against NumPy, and the peak
    memory. The [mesh](colours.md) speeds up `sum`, but not `top_k`.
    """
    forms = {
        "float32": ("float32", None),
        "float32, no mesh": ("float32", 20),
        "float64, no mesh": ("float64", 20),
    }
    jobs = [
        Job(
            name,
            query,
            partial(_queried, query, dtype, block_size),
            partial(_query_error, query),
            x64=dtype == "float64",
            alone=True,
        )
        for name, (dtype, block_size) in forms.items()
        for query in _QUERIES
    ]
    title = f"{PLAN_POINTS} × {PLAN_POINTS} points in 3-D, whose matrix takes 10 GB in float32"
    yield Table(title, jobs, peers=False, limit=300, averaged=False)


def _images(data: Path | None) -> dict[str, np.ndarray]:
    noise = np.random.default_rng(0).normal(size=(2, SIDE, SIDE))
    fields = ndimage.gaussian_filter(noise, (0, SIDE / 16, SIDE / 16))
    pairs = {"blobs, half empty": np.maximum(fields - np.median(fields), 0)}
    if data is not None:
        files = (data / "dotmark" / f"ClassicImages_{SIDE}_{index}.csv" for index in (1, 2))
        pairs = {"classic128": np.stack([np.loadtxt(f, delimiter=",") for f in files]), **pairs}
    return {k: (v / v.sum((1, 2), keepdims=True)).reshape(2, -1) for k, v in pairs.items()}


# The largest squared distance is 1.
_AXIS = np.linspace(0, 0.5**0.5, SIDE)


def _our_grid(p: Any, q: Any, tol: Any) -> tuple:
    result = jc.entropic_transport(jc.Grid([_AXIS] * 2), p, q, epsilon=GRID_EPSILON, tol=tol)
    return result.row_potential, result.col_potential


def _ott_grid(p: Any, q: Any, tol: Any) -> tuple:
    from ott.geometry.grid import Grid

    return _ott_potentials(Grid([jnp.asarray(_AXIS)] * 2, epsilon=GRID_EPSILON), p, q, tol)


def _grid_error(p: np.ndarray, q: np.ndarray, potentials: tuple) -> float:
    line = -np.square(_AXIS[:, None] - _AXIS) / GRID_EPSILON

    def logits(weights: np.ndarray, potential: Any) -> np.ndarray:
        scaled = np.asarray(potential, float) / GRID_EPSILON + np.log(weights)
        return np.where(weights > 0, scaled, -np.inf).reshape(SIDE, SIDE)

    def sums(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        for _ in range(2):
            other = special.logsumexp(other[:, None] + line, 2).T
        return np.exp(own + other).ravel()

    a, b = map(logits, (p, q), potentials)
    return float(np.abs(sums(a, b) - p).sum() + np.abs(sums(b, a) - q).sum())


def grids(data: Path | None) -> Iterator[Table]:
    """How long does transport between two images take on a `Grid`, against OTT-JAX's `Grid`?"""
    jobs = [
        Job(
            name,
            label,
            partial(compiled, solve, *w),
            partial(_grid_error, *w),
            GRID_ERROR,
            x64=False,
        )
        for name, w in _images(data).items()
        for label, solve in (("jaxcouple", _our_grid), ("OTT-JAX", _ott_grid))
    ]
    title = f"{SIDE}×{SIDE}, ε = {GRID_EPSILON:g}, float32, to error {GRID_ERROR:g}"
    yield Table(title, jobs, "marginal error", limit=30)


SUITES = (clouds, plans, grids)
