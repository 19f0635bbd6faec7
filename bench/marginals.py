"""The suites for soft marginals: relaxed transport, capacities and partial transport."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import jaxcouple as jc
from bench import judges, problems
from bench.measure import Job
from bench.problems import Transport
from bench.report import Table
from bench.solvers import MANY, Run

EPSILONS, RHOS = (1e-2, 1e-3), (0.1, 1.0, 10.0)
TARGET, EXACT_TARGET = 1e-8, 1e-6
# Seconds for a run: about 50 times what ours takes.
LIMIT = 3
# Each kind's capacity of the columns, and its mass. Without a mass, the rows are hard.
KINDS = {"capacity 1.25": (1.25, None), "mass 0.8": (1.0, 0.8)}


def cells(data: Path, time: int) -> Transport:
    """The cells of the EMT time course at one time point, against those at the next."""
    table = np.loadtxt(data / "cells" / "emt.csv", delimiter=",", skiprows=1)
    x, y = (table[table[:, 0] == t, 1:] for t in (time, time + 1))
    return problems.squared_distances(x, y), *(np.full(len(z), 1 / len(z)) for z in (x, y))


def _problems(data: Path | None) -> dict[str, Transport]:
    return ({} if data is None else {"cells": cells(data, 1)}) | {"cloud": problems.cloud()}


def _potentials(problem: Transport, epsilon: float, plan: np.ndarray) -> tuple[Any, Any]:
    """f and g, up to (f + t, g − t), read off the largest entries. NaN if the plan has none."""
    cost, p, q = problem
    with np.errstate(all="ignore"):
        both = epsilon * np.log(plan / np.outer(p, q)) + cost

    def across(plan: np.ndarray, both: np.ndarray, known: np.ndarray) -> np.ndarray:
        usable = np.where(np.isfinite(known)[:, None], plan, 0)
        best, lines = usable.argmax(0), np.arange(plan.shape[1])
        return np.where(usable.max(0) > 1e-250, both[best, lines] - known[best], np.nan)

    f = np.where(np.arange(len(p)) == plan.sum(1).argmax(), 0, np.nan)
    for _ in range(3):
        g = across(plan, both, f)
        f = across(plan.T, both.T, g)
    return f, g


def relaxed_error(problem: Transport, epsilon: float, rho: float, plan: Any) -> float:
    """How far the sums are from those that the plan's own potentials ask for."""
    plan, (_, p, q) = np.asarray(plan, float), problem
    f, g = _potentials(problem, epsilon, plan)
    t = rho / 2 * (logsumexp(-f / rho, b=p) - logsumexp(-g / rho, b=q))
    wanted = np.r_[p * np.exp(-(f + t) / rho), q * np.exp(-(g - t) / rho)]
    return float(
        np.nan_to_num(np.abs(np.r_[plan.sum(1), plan.sum(0)] - wanted).sum(), nan=math.inf)
    )


def partial_error(problem: Transport, epsilon: float, mass: float, plan: Any) -> float:
    """The same with capacities: a line is full, unless its potential is the highest of its side."""
    plan, (_, p, q) = np.asarray(plan, float), problem
    error, potentials = abs(plan.sum() - mass), _potentials(problem, epsilon, plan)
    for h, sums, weights in zip(potentials, (plan.sum(1), plan.sum(0)), (p, q), strict=True):
        if np.isnan(h).all():
            return math.inf
        with np.errstate(over="ignore"):
            at_cap = sums * np.exp(np.nan_to_num(np.nanmax(h) - h) / epsilon)
        error += np.abs(np.minimum(at_cap, weights) - sums).sum()
    return float(error)


def our_relaxed(problem: Transport, epsilon: float, rho: float) -> Run:
    cost, p, q = map(jnp.asarray, problem)
    sides = jc.Relaxed(p, rho=rho), jc.Relaxed(q, rho=rho)
    return lambda tol: jc.entropic_transport(cost, *sides, epsilon=epsilon, tol=tol).plan


def pot_relaxed(problem: Transport, epsilon: float, rho: float, method: str) -> Run:
    import ot

    (cost, p, q), options = problem, {"method": method, "reg_type": "kl", "numItermax": MANY}
    return lambda tol: ot.sinkhorn_unbalanced(p, q, cost, epsilon, rho, stopThr=tol, **options)


def our_partial(problem: Transport, epsilon: float | None, mass: float | None) -> Run:
    """Exact without `epsilon`."""
    cost, p, q = map(jnp.asarray, problem)
    solve = (
        jc.exact_transport if epsilon is None else partial(jc.entropic_transport, epsilon=epsilon)
    )
    sides = p if mass is None else jc.AtMost(p), jc.AtMost(q)
    return lambda tol: solve(cost, *sides, mass=mass, tol=tol).plan


def our_balanced(problem: Transport, epsilon: float | None) -> Run:
    cost, p, q = map(jnp.asarray, problem)
    solve = (
        jc.exact_transport if epsilon is None else partial(jc.entropic_transport, epsilon=epsilon)
    )
    return lambda tol: solve(cost, p, q, tol=tol).plan


def pot_partial(problem: Transport, epsilon: float | None, mass: float) -> Run:
    import ot

    cost, p, q = problem
    mass = min(mass, p.sum())  # POT refuses a mass that is a rounding too large
    if epsilon is None:
        return lambda tol: ot.partial.partial_wasserstein(p, q, cost, mass, numItermax=10 * MANY)
    solve = partial(ot.partial.entropic_partial_wasserstein, p, q, cost, epsilon, mass)
    return lambda tol: solve(numItermax=MANY, stopThr=tol)


def excess(cost: np.ndarray, optimum: float, plan: Any) -> float:
    """A plan's cost against the optimum."""
    return abs(float((np.asarray(plan) * cost).sum()) / optimum - 1)


def _ours_first(jobs: list[Job]) -> list[Job]:
    """A peer that overruns ends the worker, and the compiled programs with it."""
    return sorted(jobs, key=lambda job: not job.compiled)


def relaxed(data: Path | None) -> Iterator[Table]:
    """How long does unbalanced transport take, against POT's two Sinkhorn solvers?

    Both marginals are `Relaxed` with the penalty weight ρ. The error is the L1 distance between the
    plan's sums and those that optimality asks for.
    """
    for epsilon in EPSILONS:
        jobs = []
        for name, problem in _problems(data).items():
            for rho in RHOS:
                args = problem, epsilon, rho
                job = partial(
                    Job, f"{name}, ρ = {rho:g}", judge=partial(relaxed_error, *args), target=TARGET
                )
                jobs.append(job("jaxcouple", partial(our_relaxed, *args)))
                jobs += [
                    job(f"POT {method}", partial(pot_relaxed, *args, method), compiled=False)
                    for method in ("sinkhorn", "sinkhorn_translation_invariant")
                ]
        yield Table(
            f"ε = {epsilon:g}, float64, to error {TARGET:g}", _ours_first(jobs), limit=LIMIT
        )


def capacities(data: Path | None) -> Iterator[Table]:
    """How long does transport with `AtMost` take, against POT and against a balanced solve?

    With "capacity 1.25", the rows keep their weights, and each column may take up to 1.25 times its
    own. With "mass 0.8", both sides are `AtMost`, and 80% of the mass moves. "Balanced" solves the
    same cost with plain weights, for comparison. POT runs `entropic_partial_wasserstein`, or
    `partial_wasserstein` in the last table.

    With capacities, the entropic error is the L1 distance between the plan's sums and those that
    optimality asks for, plus the error in the total mass. In the last table, the error is the
    relative difference from POT's optimal cost for the same problem.
    """
    for epsilon in (*EPSILONS, None):
        jobs, target = [], TARGET if epsilon else EXACT_TARGET
        for name, balanced in _problems(data).items():
            cost, p, q = balanced
            for kind, (capacity, mass) in KINDS.items():
                problem, total = (cost, p, capacity * q), mass or 1.0
                peer = partial(pot_partial, problem, epsilon, total)
                if epsilon:
                    judge = partial(partial_error, problem, epsilon, total)
                    plain = partial(judges.marginal_error, p, q)
                else:
                    judge = partial(excess, cost, (peer()(0) * cost).sum())
                    plain = partial(excess, cost, (pot_partial(balanced, None, 1)(0) * cost).sum())
                job = partial(Job, f"{name}, {kind}", target=target)
                jobs += [
                    job("jaxcouple", partial(our_partial, problem, epsilon, mass), judge),
                    job("POT", peer, judge, compiled=False),
                    job("jaxcouple, balanced", partial(our_balanced, balanced, epsilon), plain),
                ]
        title = (
            f"ε = {epsilon:g}, float64, to error" if epsilon else "Exact, float64, to a cost within"
        )
        yield Table(f"{title} {target:g}", _ours_first(jobs), peers=False, limit=LIMIT)


SUITES = (relaxed, capacities)
