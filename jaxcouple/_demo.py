"""Both pipelines on generated data."""

import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from scipy.spatial.distance import cdist

from jaxcouple._matching.match import match_graphs
from jaxcouple._results import Status
from jaxcouple._transport import entropic_transport

Result = TypeVar("Result")

_SIZE, _LINKS, _NOISE, _EPSILON = 1000, 4, 0.2, 1e-4


def noisy_network(
    rng: np.random.Generator, size: int, noise: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A scale-free network, a shuffled copy with a share `noise` more edges, and the true match."""
    first = np.zeros((size, size), np.float32)
    ends = list(range(_LINKS))  # a node stands here once per edge, so hubs attract more
    for node in range(_LINKS, size):
        targets = [ends[pick] for pick in rng.integers(len(ends), size=_LINKS)]
        first[node, targets] = first[targets, node] = 1
        ends += targets + [node] * _LINKS
    noisy = first.copy()
    sources, targets = rng.integers(size, size=(2, int(noise * first.sum() / 2)))
    noisy[sources, targets] = noisy[targets, sources] = 1
    order = rng.permutation(size)
    return first, noisy[order][:, order], np.argsort(order)


def _timed(solve: Callable[[], Result]) -> tuple[Result, str]:
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(solve())
        seconds.append(time.perf_counter() - start)
    return result, f"{seconds[1]:.3f} s (first call, with compilation: {seconds[0]:.1f} s)"


def run() -> int:
    """Print the results, and return 0 if both solves converged."""
    rng = np.random.default_rng(0)

    print(
        f"Aligning {_SIZE} nodes with a shuffled copy that has {_NOISE:.0%} more edges", flush=True
    )
    a, b, truth = noisy_network(rng, _SIZE, _NOISE)
    matching, seconds = _timed(lambda: match_graphs(a, b))
    edges = f"{float(matching.objective):.0f} of {a.sum() / 2:.0f} edges conserved"
    print(f"  accuracy  {np.mean(np.asarray(matching.match) == truth):.1%} of nodes, {edges}")
    print(f"  status    {Status(int(matching.status)).name} after {matching.iterations} steps")
    print(f"  time      {seconds}")

    print(f"Transporting {_SIZE} points to {_SIZE} others at epsilon = {_EPSILON:g}", flush=True)
    x, y = rng.normal(0, 1, (_SIZE, 8)), rng.normal(0.5, 0.7, (_SIZE, 8))
    cost = cdist(x, y, "sqeuclidean")
    cost = jax.numpy.asarray(cost / cost.max())
    coupling, seconds = _timed(lambda: entropic_transport(cost, epsilon=_EPSILON))
    print(f"  error     {coupling.error:.1e} in the marginals, at cost {coupling.linear:.6f}")
    print(f"  status    {Status(int(coupling.status)).name} after {coupling.iterations} steps")
    print(f"  time      {seconds}")
    return 0 if matching.converged and coupling.converged else 1
