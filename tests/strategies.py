"""Awkward problems, each built from a short recipe that hypothesis can shrink and a test can pin.

Every problem is padded with zero weights to one shape, so that a function compiles once per dtype.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

SHAPE = (24, 32)

examples = settings(
    max_examples=60,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


def _apart(rng, m, n):
    """The squared distance between the clusters of a row and of a column, of two to four."""
    count = rng.integers(2, 5)
    return np.square(np.arange(m)[:, None] * count // m - np.arange(n) * count // n)


COSTS = {
    "uniform": lambda rng, m, n: rng.random((m, n)),
    "constant": lambda rng, m, n: np.ones((m, n)),
    "ties": lambda rng, m, n: rng.integers(0, 3, (m, n)).astype(float),
    "cloud": lambda rng, m, n: cdist(rng.random((m, 2)), rng.random((n, 2)), "sqeuclidean"),
    "line": lambda rng, m, n: np.abs(rng.random((m, 1)) - rng.random(n)),
    "product": lambda rng, m, n: np.outer(rng.normal(size=m), rng.normal(size=n)),
    "heavy": lambda rng, m, n: rng.lognormal(0, 3, (m, n)),
}
WEIGHTS = {
    "even": lambda rng, n: np.ones(n),
    "uneven": lambda rng, n: rng.uniform(0.01, 1, n),
    "counts": lambda rng, n: rng.integers(0, 4, n).astype(float),
    "tiny": lambda rng, n: 10.0 ** np.where(rng.random(n) < 0.3, -rng.uniform(3, 30, n), 0),
    "wide": lambda rng, n: rng.lognormal(0, 4, n),
}
FORBIDDEN = {
    "none": lambda rng, m, n: np.zeros((m, n), bool),
    "few": lambda rng, m, n: rng.random((m, n)) < 0.1,
    "most": lambda rng, m, n: rng.random((m, n)) < 0.7,
    "triangle": lambda rng, m, n: np.arange(m)[:, None] * n >= np.arange(1, n + 1) * m,
    "blocks": lambda rng, m, n: (2 * np.arange(m)[:, None] < m) != (2 * np.arange(n) < n),
}
POINTS = {
    "uniform": lambda rng, *shape: rng.random(shape),
    "constant": lambda rng, *shape: np.ones(shape),
    "ties": lambda rng, *shape: rng.integers(0, 3, shape).astype(float),
    "cloud": lambda rng, *shape: rng.normal(size=shape),
    "line": lambda rng, *shape: np.linspace(0, 1, np.prod(shape)).reshape(shape),
    "product": lambda rng, *shape: rng.integers(0, 3, shape) + rng.normal(0, 0.01, shape),
    "heavy": lambda rng, *shape: rng.lognormal(0, 1.5, shape),
}
OFFSETS = {
    "all": lambda rng, m, n: rng.normal(),
    "rows": lambda rng, m, n: rng.normal(size=(m, 1)),
    "lines": lambda rng, m, n: rng.normal(size=(m, 1)) + rng.normal(size=n),
    "column": lambda rng, m, n: np.arange(n) == rng.integers(n),
    "pair": lambda rng, m, n: np.arange(m * n).reshape(m, n) == rng.integers(m * n),
    "walls": lambda rng, m, n: rng.random((m, n)) < 0.6,
    "most walls": lambda rng, m, n: rng.random((m, n)) < rng.uniform(0.55, 0.95),
    "far clusters": _apart,
    "mixed": lambda rng, m, n: 10.0 ** -rng.integers(0, 12, (m, n)),
}


class Problem(NamedTuple):
    """Arrays of the dtype under test."""

    cost: np.ndarray
    p: np.ndarray
    q: np.ndarray
    epsilon: np.ndarray


@dataclass(frozen=True)
class Recipe:
    """Every integer from `offset` on is a power of ten."""

    seed: int = 0
    m: int = 8
    n: int = 8
    costs: str = "uniform"
    p: str = "even"
    q: str = "even"
    forbidden: str = "none"
    shifted: str = "all"  # where the offset goes
    offset: int = 0  # in units of the scale; 0 for none
    scale: int = 0
    strength: int = -2  # ε
    relative: bool = True  # whether that is in units of the scale
    mass: int = 0
    imbalance: int = 0  # of the two halves' weights, which "blocks" keeps apart; 0 for any
    # These only count where a side is soft.
    room: int = 0  # its total, over the other side's
    idle: int = 0  # how much more capacity a third of an AtMost side has; 0 for none
    sliver: int = 0  # the share of the smaller total that `mass` asks for
    price: int = 0  # ρ, in units of ε

    def problem(self, dtype, shape=SHAPE):
        rng, m, n = np.random.default_rng(self.seed), self.m, self.n
        cost = COSTS[self.costs](rng, m, n)
        p, q = WEIGHTS[self.p](rng, m), WEIGHTS[self.q](rng, n)
        halves = 2 * np.arange(m) < m, 2 * np.arange(n) < n
        if self.imbalance and q[halves[1]].any() and p[~halves[0]].any() and q[~halves[1]].any():
            odds = (1 + 10.0**self.imbalance) * p[halves[0]].sum() / p[~halves[0]].sum()
            q[halves[1]] *= odds * q[~halves[1]].sum() / q[halves[1]].sum()
        p, q = (10.0**self.mass * w / w.sum() if w.any() else w for w in (p, q))
        cost[FORBIDDEN[self.forbidden](rng, m, n)] = np.inf
        if self.offset:
            cost += 10.0**self.offset * OFFSETS[self.shifted](rng, m, n)
        spare = (0, shape[0] - m), (0, shape[1] - n)
        return Problem(
            cost=stored(np.pad(10.0**self.scale * cost, spare, constant_values=np.nan), dtype),
            p=stored(np.pad(p, spare[0]), dtype),
            q=stored(np.pad(q, spare[1]), dtype),
            epsilon=stored(10.0 ** (self.strength + self.relative * self.scale), dtype),
        )

    def coordinates(self, dtype, *shapes):
        """An array of each shape, whose squared differences have the recipe's scale."""
        rng, offset = np.random.default_rng(self.seed), 10 ** (self.offset / 2) - 1
        values = (POINTS[self.costs](rng, *shape) + offset for shape in shapes)
        return [stored(10 ** (self.scale / 2) * value, dtype) for value in values]

    def graph(self, dtype, shape):
        """An adjacency matrix that has no edge at the forbidden pairs, and its mask."""
        cost = replace(self, n=self.m, offset=min(self.offset, 6)).problem(dtype, shape).cost
        return np.where(cost == np.inf, 0, cost), np.arange(shape[0]) < self.m


def inverse(values):
    with np.errstate(divide="ignore"):
        return stored(1 / values.astype(float), values.dtype)


def stored(values, dtype):
    """In the dtype, without the subnormal numbers that XLA takes for 0."""
    with np.errstate(over="ignore"):
        values = np.asarray(values).astype(dtype)
    return np.where(np.abs(values) < np.finfo(dtype).tiny, 0, values)


def drawn(one, shape=SHAPE, least=1):
    """A recipe, given how to choose one of several values."""

    def power(low, high):
        return one([0, one(range(low, high + 1))])

    m, p = one(range(least, shape[0] + 1)), one(WEIGHTS)
    # Equal sides give the degenerate vertices and the balanced blocks.
    n, q = (m, p) if one([True, False, False]) else (one(range(least, shape[1] + 1)), one(WEIGHTS))
    forbidden = one(["none"] * 3 + list(FORBIDDEN))
    return Recipe(
        seed=one(range(2**16)),
        m=m,
        n=n,
        costs=one(COSTS),
        p=p,
        q=q,
        forbidden=forbidden,
        shifted=one(OFFSETS),
        offset=power(1, 12),
        scale=power(-20, 20),
        strength=one(one([range(-6, 2), range(-20, 21)])),
        relative=one([True, True, False]),
        mass=power(-10, 10),
        imbalance=power(-16, -3) if forbidden == "blocks" else 0,
        room=power(-3, 8),
        idle=power(1, 12),
        sliver=power(-12, -1),
        price=one(range(-2, 7)),
    )


def at_random(rng, shape=SHAPE):
    """A recipe from a NumPy generator."""

    def one(choices):
        choices = choices if isinstance(choices, range) else list(choices)
        return choices[rng.integers(len(choices))]

    return drawn(one, shape)


@st.composite
def recipes(draw, shape=SHAPE, least=1):
    def one(choices):
        return draw(st.sampled_from(choices if isinstance(choices, range) else list(choices)))

    return drawn(one, shape, least)
