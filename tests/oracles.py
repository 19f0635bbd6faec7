"""Transport in exact integer arithmetic, which no scale, tie or tiny weight can mislead."""

from collections import deque
from fractions import Fraction

import numpy as np


def _integers(values):
    """The floats times one power of two."""
    fractions = [Fraction(float(value)) for value in values]
    unit = max(fraction.denominator for fraction in fractions)
    return [int(fraction * unit) for fraction in fractions]


def shortfall(allowed, p, q):
    """The share of the mass that no plan on the allowed pairs can carry, by maximum flow."""
    if allowed.all():
        return 0.0
    p, q = _integers(p), _integers(q)
    supply, demand = [x * sum(q) for x in p], [y * sum(p) for y in q]
    reach = [np.flatnonzero(row).tolist() for row in allowed]
    flow = [{} for _ in q]  # flow[j][i]
    while path := _augmenting_path(reach, flow, supply, demand):
        forward, backward = path[::2], path[1::2]
        (_, sink), (source, _) = path[0], path[-1]
        amount = min(supply[source], demand[sink], *(flow[j][i] for i, j in backward))
        supply[source] -= amount
        demand[sink] -= amount
        for pairs, change in ((forward, amount), (backward, -amount)):
            for i, j in pairs:
                flow[j][i] = flow[j].get(i, 0) + change
    return sum(supply) / (sum(p) * sum(q))


def _augmenting_path(reach, flow, supply, demand):
    """Pairs that in turn gain and lose, from a column with demand back to a row with supply."""
    paths = {i: [] for i, left in enumerate(supply) if left}
    queue, seen = deque(paths), set()
    while queue:
        i = queue.popleft()
        for j in set(reach[i]) - seen:
            seen.add(j)
            if demand[j]:
                return [(i, j), *paths[i]]
            for k, amount in flow[j].items():
                if amount and k not in paths:
                    paths[k] = [(k, j), (i, j), *paths[i]]
                    queue.append(k)
    return None
