"""The law of test_properties.py, for each pair of marginals that has a soft side."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given

import jaxcouple as jc
from tests.faults import SOFT_FAULTS
from tests.helpers import under_jit
from tests.judge_soft import check_entropic, check_exact, check_quadratic, weights_of
from tests.strategies import examples, recipes, stored

pytestmark = pytest.mark.optimised

# The rows' kind and the columns'. "hard" is `Relaxed` at ρ = inf, which shares its program.
RELAXED = "Relaxed-Relaxed", "Relaxed-hard", "hard-Relaxed", "Relaxed-AtMost"
CAPPED = "weights-AtMost", "AtMost-weights", "AtMost-AtMost-mass"
FREE = "AtMost-AtMost"


def soft_problem(recipe, dtype, kinds):
    """The cost, both marginals, the mass or None, and ε."""
    if "Relaxed" in kinds:  # ρ follows ε, and has to stay near the costs for any mass to move
        recipe = replace(recipe, strength=min(max(recipe.strength, -4), 1), relative=True)
    cost, *weights, epsilon = recipe.problem(dtype)
    rng, kinds = np.random.default_rng(recipe.seed), kinds.split("-")
    soft = [i for i in (0, 1) if kinds[i] in ("Relaxed", "AtMost")]
    weights = [w.astype(float) for w in weights]
    weights[rng.choice(soft)] *= 10.0**recipe.room * rng.choice([1, rng.uniform(1, 2)])
    if recipe.idle and kinds[side := rng.choice(soft)] == "AtMost":
        weights[side] *= np.where(rng.random(len(weights[side])) < 1 / 3, 10.0**recipe.idle, 1)

    def marginal(kind, weights):
        rho = float(epsilon) * 10.0**recipe.price * rng.choice([1, 50])
        if kind in ("Relaxed", "hard"):
            return jc.Relaxed(weights, rho=stored(rho if kind == "Relaxed" else np.inf, dtype))
        return jc.AtMost(weights) if kind == "AtMost" else weights

    rows, cols = (marginal(kinds[i], stored(weights[i], dtype)) for i in (0, 1))
    most = min(weights_of(side).astype(float).sum() for side in (rows, cols))
    mass = stored(most * 10.0**recipe.sliver * rng.choice([1, rng.uniform(0.3, 1)]), dtype)
    return cost, rows, cols, mass if "mass" in kinds else None, epsilon


def law(*kinds):
    def decorate(test):
        for recipe in SOFT_FAULTS:
            test = example(recipe=recipe)(test)
        return pytest.mark.parametrize("kinds", kinds)(examples(given(recipe=recipes())(test)))

    return decorate


@law(*RELAXED, *CAPPED, FREE)
def test_entropic_transport(dtype, kinds, recipe):
    cost, rows, cols, mass, epsilon = problem = soft_problem(recipe, dtype, kinds)
    result = under_jit(jc.entropic_transport, cost, rows, cols, mass=mass, epsilon=epsilon)
    check_entropic(result, *problem)


@law(*CAPPED, FREE)
def test_quadratic_transport(dtype, kinds, recipe):
    cost, rows, cols, mass, epsilon = problem = soft_problem(recipe, dtype, kinds)
    result = under_jit(jc.quadratic_transport, cost, rows, cols, mass=mass, epsilon=epsilon)
    check_quadratic(result, *problem)


@law(*CAPPED)
def test_exact_transport(dtype, kinds, recipe):
    cost, rows, cols, mass, _ = soft_problem(recipe, dtype, kinds)
    check_exact(under_jit(jc.exact_transport, cost, rows, cols, mass=mass), cost, rows, cols, mass)
