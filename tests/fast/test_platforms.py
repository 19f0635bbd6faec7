"""A program has the layout of the platform that it is lowered for, and every layout is right."""

import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

import jaxcouple as jc
from jaxcouple._fast.batches import IN_TURN
from jaxcouple._matching.problem.adjacency import as_adjacency
from tests.helpers import close

PACKAGE = Path(jc.__file__).parent


def sources(pattern):
    """The file and number of each line of the package that matches."""
    return {
        (path.relative_to(PACKAGE).as_posix(), number)
        for path in PACKAGE.rglob("*.py")
        for number, line in enumerate(path.read_text("utf-8").splitlines(), 1)
        if re.search(pattern, line)
    }


def test_only_by_platform_chooses_between_platforms():
    asking = sources(r"default_backend|platform_dependent|\.platforms?\b|device_kind|platform=")
    assert {file for file, _ in asking} == {"_common/loops.py", "batch/_chunks.py"}  # on the host


needs_in_turn = pytest.mark.skipif(IN_TURN is None, reason="this JAX keeps a batch whole")


@needs_in_turn
@pytest.mark.parametrize(
    ("function", "shape", "parts"),
    [
        (jc.softassign, (600, 4, 3), ["200x4x3"]),
        (jc.softassign, (80, 12, 9), ["1x12x9"]),
        (jc.assign, (80, 3, 200), ["1x3x200"]),
    ],
    ids=["chunks", "members", "assignments"],
)
def test_only_a_cpu_takes_a_batch_in_parts(function, shape, parts):
    traced = jax.jit(jax.vmap(function)).trace(jax.ShapeDtypeStruct(shape, jnp.float32))
    for platform in ("cpu", "cuda", "tpu"):
        program = traced.lower(lowering_platforms=(platform,)).as_text()
        for part in parts:
            assert (f"tensor<{part}xf32>" in program) == (platform == "cpu"), (platform, part)


def check_softassign(shape):
    """Against Sinkhorn's algorithm in NumPy. Offsets send every third member to the full solver."""
    rng, (size, m, n) = np.random.default_rng(0), shape
    scores = rng.normal(size=shape)
    offsets = 1e3 * rng.normal(size=(size, 1, n)) * (np.arange(size) % 3 == 0)[:, None, None]
    given = scores + offsets
    given[1, 0, 0] = np.nan
    result = jax.jit(jax.vmap(jc.softassign))(given)
    for _ in range(200):
        scores += np.log(m / n) - logsumexp(scores, 1, keepdims=True)
        scores -= logsumexp(scores, 2, keepdims=True)
    valid = np.arange(size) != 1
    np.testing.assert_array_equal(result.status, np.where(valid, 0, jc.Status.INVALID))
    close(result.plan[valid], np.exp(scores[valid]))


def tiny_batch():
    check_softassign((300, 4, 3))


def small_batch():
    check_softassign((20, 12, 9))


def skinny_assignments():
    costs = np.random.default_rng(0).random((20, 3, 200))
    costs[::2, :, 7] -= 1  # in these members, every row wants the same column
    result = jax.jit(jax.vmap(jc.assign))(costs).check()
    np.testing.assert_array_equal(result.match, [linear_sum_assignment(c)[1] for c in costs])


def sparse_product():
    rng = np.random.default_rng(0)
    graph, x = rng.random((30, 30)) * (rng.random((30, 30)) < 0.2), rng.random((30, 4))
    edges = as_adjacency("a", sparse.BCOO.fromdense(graph))
    product, backward = jax.vjp(jax.jit(edges.left), x)
    close(product, graph @ x, atol=1e-12)
    close(backward(x)[0], graph.T @ x, atol=1e-12)


@needs_in_turn
def test_every_accelerator_branch_gives_the_right_answer_on_a_cpu(monkeypatch):
    """A new call of `by_platform` fails this until one of the checks reaches it."""
    reached = set()

    def accelerator(cpu, default):
        caller = inspect.currentframe().f_back.f_back
        file = Path(caller.f_code.co_filename).relative_to(PACKAGE).as_posix()
        reached.add((file, caller.f_lineno))
        return default()

    monkeypatch.setattr(jax.lax, "platform_dependent", accelerator)
    jax.clear_caches()  # of traces that hold the CPU's branches
    try:
        for check in (tiny_batch, small_batch, skinny_assignments, sparse_product):
            check()
    finally:
        jax.clear_caches()
    assert reached == sources(r"(?<!def )\bby_platform\(")
