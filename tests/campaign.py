"""The property tests on many new problems: python -m tests.campaign EXAMPLES [SEED] [TEST ...].

A solve that gives up and says so is counted. Any other failure is a wrong answer, and fails it.
"""

import sys
from collections import Counter
from itertools import product
from pathlib import Path

import jax
import numpy as np

from tests import test_properties as laws
from tests.strategies import SHAPE, drawn

TESTS = [
    "entropic_transport",
    "a_warm_start_from_another_strength",
    "softassign",
    "project_kl",
    "relaxed_transport",
    "quadratic_transport",
    "sparseassign",
    "project_euclidean",
    "exact_transport",
    "a_tiny_problem",
    "a_skinny_problem",
    "a_larger_problem",
    "a_cloud_in_blocks",
    "a_grid",
    "sinkhorn_divergence",
    "assign",
]
SHAPES = {
    "a_grid": laws.NODES,
    "a_tiny_problem": laws.TINY,
    "a_skinny_problem": laws.SKINNY,
    "a_larger_problem": laws.IN_PARTS,
}


def outcome(name, dtype, rng):
    def one(choices):
        choices = choices if isinstance(choices, range) else list(choices)
        return choices[rng.integers(len(choices))]

    recipe = drawn(one, SHAPES.get(name, SHAPE))
    try:
        getattr(laws, f"test_{name}").hypothesis.inner_test(dtype, recipe)
    except AssertionError as failure:
        kind = "gave up" if isinstance(failure, laws.GaveUp) else "wrong"
        print(f"{kind}: {name} in {dtype}: {recipe}", flush=True)
        return kind
    return "right"


def main(examples, seed="0", *names):
    jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".cache/jax"))
    total = Counter()
    for index, (name, dtype) in enumerate(product(names or TESTS, ("float32", "float64"))):
        rng = np.random.default_rng([int(seed), index])
        with jax.enable_x64(dtype == "float64"):
            counts = Counter(outcome(name, np.dtype(dtype), rng) for _ in range(int(examples)))
        print(name, dtype, dict(counts), flush=True)
        total += counts
    print(f"{total.total()} problems: {total['wrong']} wrong, {total['gave up']} given up")
    return total["wrong"] > 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
