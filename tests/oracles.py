"""Linear programs in exact integer arithmetic, which no scale, tie or tiny weight can mislead.

Each is a minimum-cost flow, solved by networkx on Python's integers.
"""

from fractions import Fraction

import networkx as nx
import numpy as np


def integers(*arrays):
    """The finite floats as integers, and the power of two that all were multiplied by."""
    ratios = [[float(x).as_integer_ratio() for x in np.ravel(array)] for array in arrays]
    unit = max(bottom for part in ratios for _, bottom in part)
    whole = ([top * (unit // bottom) for top, bottom in part] for part in ratios)
    shapes = map(np.shape, arrays)
    return *(np.array(x, object).reshape(s) for x, s in zip(whole, shapes, strict=True)), unit


def cheapest_plan(cost, allowed, rows, cols, total, unmoved=None):
    """The plan of least cost whose sums are at most `rows` and `cols`, or None if there is none.

    It moves `total`, except for what it leaves behind at the price `unmoved`, if that is given.
    All numbers are integers.
    """
    m, graph = len(rows), nx.DiGraph()
    graph.add_nodes_from([("source", {"demand": -total}), ("sink", {"demand": total})])
    graph.add_edges_from(("source", i, {"capacity": size}) for i, size in enumerate(rows))
    graph.add_edges_from((m + j, "sink", {"capacity": size}) for j, size in enumerate(cols))
    pairs = np.argwhere(allowed).tolist()
    graph.add_edges_from((i, m + j, {"weight": cost[i, j], "capacity": total}) for i, j in pairs)
    if unmoved is not None:
        graph.add_edge("source", "sink", weight=unmoved, capacity=total)
    try:
        _, flow = nx.network_simplex(graph)
    except nx.NetworkXUnfeasible:
        return None
    plan = np.zeros(allowed.shape, object)
    for i, j in pairs:
        plan[i, j] = flow[i][m + j]
    return plan


def shortfall(allowed, p, q, total=None):
    """The share of `total` that no plan on the allowed pairs can carry within p and q.

    The total is the sum of an array. Without one, p and q are hard, and q is rescaled.
    """
    if total is None:
        p, q, _ = integers(p, q)
        p, q, total = p * q.sum(), q * p.sum(), p.sum() * q.sum()
    else:
        p, q, parts, _ = integers(p, q, total)
        total = parts.sum()
    if allowed.all():
        carried = min(p.sum(), q.sum(), total)
    else:
        carried = cheapest_plan(np.zeros(allowed.shape, object), allowed, p, q, total, 1).sum()
    return float(Fraction(total - carried, total or 1))


def excess(cost, plan, rows=None, cols=None):
    """How much more the plan costs than the best one of its total.

    The best one has the plan's own sums, or any up to `rows` and `cols` where those are larger.
    """
    allowed, (m, n) = cost < np.inf, plan.shape
    cost, cost_unit = integers(np.where(allowed, cost, 0))
    limits = np.zeros(m) if rows is None else rows, np.zeros(n) if cols is None else cols
    plan, rows, cols, unit = integers(plan, *limits)
    rows, cols = np.maximum(rows, plan.sum(1)), np.maximum(cols, plan.sum(0))
    best = cheapest_plan(cost, allowed, rows, cols, plan.sum())
    return float(Fraction(((plan - best) * cost).sum(), unit * cost_unit))


def optimum(cost, p, q):
    """The least cost between hard marginals, q being rescaled, or inf. Also the plan's support."""
    allowed = cost < np.inf
    cost, cost_unit = integers(np.where(allowed, cost, 0))
    p, q, unit = integers(p, q)
    best = cheapest_plan(cost, allowed, p * q.sum(), q * p.sum(), p.sum() * q.sum())
    if best is None:
        return np.inf, allowed
    return float(Fraction((best * cost).sum(), unit * cost_unit * q.sum())), best > 0
