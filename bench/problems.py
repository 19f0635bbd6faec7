"""The transport problems: generated, or read from a folder of public data."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

Transport = tuple[np.ndarray, np.ndarray, np.ndarray]  # cost, p, q

SIZE = 1000
# The drawn clouds share their two sizes, so that two compiled programs serve them all.
_UNEQUAL = 930, 1080
DOTMARK_CLASSES = (
    "CauchyDensity",
    "ClassicImages",
    "GRFmoderate",
    "GRFrough",
    "GRFsmooth",
    "LogGRF",
    "LogitGRF",
    "MicroscopyImages",
    "Shapes",
    "WhiteNoise",
)


def squared_distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Squared distances, divided by the largest."""
    cost = cdist(x, y, "sqeuclidean")
    return cost / cost.max()


def _with_uniform_weights(cost: np.ndarray) -> Transport:
    m, n = cost.shape
    return cost, np.full(m, 1 / m), np.full(n, 1 / n)


def uniform(size: int = SIZE) -> Transport:
    """Independent costs, uniform on [0, 1]."""
    return _with_uniform_weights(np.random.default_rng(0).random((size, size)))


def cloud(dimension: int = 8, size: int = SIZE) -> Transport:
    """Points of N(0, I) against points of N(0.5, 0.49 I)."""
    rng, shape = np.random.default_rng(0), (size, dimension)
    return _with_uniform_weights(
        squared_distances(rng.normal(0, 1, shape), rng.normal(0.5, 0.7, shape))
    )


def gaussian_and_box(
    seed: int, dimension: int, power: int, sizes: Sequence[int] | None = None
) -> Transport:
    """A power of the distance between two clouds, by default of about 1000 points each.

    Weights are uniform for an even seed, and random for an odd one.
    """
    rng = np.random.default_rng([seed, dimension])
    sizes = sizes or rng.permutation(_UNEQUAL).tolist()
    box = rng.uniform(-1, 1, (sizes[1], dimension)) * rng.uniform(0.5, 2) + rng.random()
    cost = cdist(rng.normal(size=(sizes[0], dimension)), box) ** power
    p, q = (rng.uniform(0.2, 1, size) ** (seed % 2) for size in sizes)
    return cost / cost.max(), p / p.sum(), q / q.sum()


def batch(members: int, size: int) -> np.ndarray:
    """Costs between pairs of standard normal clouds in four dimensions."""
    points = np.random.default_rng(0).normal(size=(members, 2, size, 4))
    return np.stack([squared_distances(x, y) for x, y in points]).astype(np.float32)


def pixel_cost(side: int = 32) -> np.ndarray:
    """The cost between the pixels of two square images."""
    pixels = np.indices((side, side)).reshape(2, -1).T
    return squared_distances(pixels, pixels)


def dotmark(data: Path, name: str, side: int = 32) -> Transport:
    """Images 1 and 2 of a DOTmark class."""
    files = (data / "dotmark" / f"{name}_{side}_{index}.csv" for index in (1, 2))
    p, q = (np.loadtxt(file, delimiter=",").ravel() for file in files)
    return pixel_cost(side), p / p.sum(), q / q.sum()


def transport_problems(data: Path | None) -> dict[str, Transport]:
    """The two generated problems, after two image pairs if there is data."""
    problems = {"uniform": uniform(), "cloud": cloud()}
    if data is None:
        return problems
    return {
        "classic": dotmark(data, "ClassicImages"),
        "cauchy": dotmark(data, "CauchyDensity"),
        **problems,
    }
