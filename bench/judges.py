"""A solver's error, recomputed from its answer, sometimes with a remark for the table."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

import jaxcouple as jc
from bench import solvers


def marginal_error(p: np.ndarray, q: np.ndarray, plan: Any) -> float:
    """The largest error in a batch, in float64. A plan with a NaN has an infinite one."""
    plan = np.asarray(plan, np.float64)
    errors = np.abs(plan.sum(-1) - p).sum(-1) + np.abs(plan.sum(-2) - q).sum(-1)
    return float(np.nan_to_num(errors.max() / p.sum(), nan=math.inf, posinf=math.inf))


def error_and_status(p: np.ndarray, q: np.ndarray, result: jc.Coupling) -> tuple[float, str]:
    return marginal_error(p, q, result.plan), jc.Status(int(result.status)).name


def error_and_steps(output: Any) -> tuple[float, str]:
    plan, summaries = output
    steps, unconverged = np.sum(summaries, axis=0)
    ones = np.ones(len(plan))
    return marginal_error(ones, ones, plan), f"{steps} steps" + ", not converged" * bool(
        unconverged
    )


def excess_cost(costs: np.ndarray, matches: Any) -> float:
    """The largest relative excess over SciPy's optimum; infinite if a match is no permutation."""
    n = costs.shape[-1]
    excesses = []
    for cost, match in zip(costs.reshape(-1, n, n), np.reshape(matches, (-1, n)), strict=True):
        cost = cost.astype(np.float64)
        excess = cost[np.arange(n), match].sum() / cost[linear_sum_assignment(cost)].sum() - 1
        excesses.append(abs(excess) if sorted(match) == list(range(n)) else math.inf)
    return max(excesses)


def gradient_error(cost: np.ndarray, weight: np.ndarray, epsilon: float, gradient: Any) -> float:
    with jax.enable_x64():
        exact = solvers.weighted_gradient(
            solvers.our_plan, jnp.asarray(cost, float), weight, epsilon, None
        )
        return float(jnp.linalg.norm(gradient - exact) / jnp.linalg.norm(exact))


def unjudged(output: Any) -> float:
    return math.nan
