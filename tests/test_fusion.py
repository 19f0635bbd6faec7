"""Small work is marked as one CPU kernel, and nothing that XLA would abort on is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcouple as jc
from jaxcouple._fusion import can_fuse, fused
from tests.helpers import close

pytestmark = pytest.mark.skipif(not can_fuse(), reason="nothing is fused in this release of JAX")
X = np.random.default_rng(0).random((16, 16))


def marks(function, *args):
    """For each `fused` call, whether it became one kernel."""
    lines = jax.jit(function).lower(*args).as_text().splitlines()
    return ["call @pack" in line for line in lines if "jaxcouple.seen" in line]


def power_iteration(x):
    return jax.lax.fori_loop(0, 5, lambda _, v: x @ v / v.sum(), x[0])


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (power_iteration, True),
        (lambda x: jnp.einsum("ij,ij->i", x, x), True),
        (lambda x: x @ x, False),
        (lambda x: jax.jit(jnp.sort)(x), False),
        (lambda x: x.at[x.argmax(1)].add(1), False),
        (lambda x: jnp.linalg.cholesky(jnp.diag(x[0])), False),
        (lambda x: jnp.exp(x[:, None] * x).sum(), False),
    ],
    ids=["loop", "vectors", "matrices", "sort", "scatter", "LAPACK", "large"],
)
def test_only_what_xla_emits_is_marked(function, expected):
    assert marks(fused(function), X) == [expected]
    close(jax.jit(fused(function))(X), jax.jit(function)(X))


def test_a_batch_is_judged_as_it_is_lowered():
    row_sums = jax.vmap(fused(lambda x: jnp.exp(x).sum(1)))
    assert marks(row_sums, np.stack([X] * 15)) == [True]
    assert marks(row_sums, np.stack([X] * 16)) == [False]


def test_arguments_that_only_xla_finds_unused():
    three = fused(lambda x: jnp.where(jnp.zeros((), bool), x, 3.0))
    program = jax.jit(lambda x: three(x + 1)).lower(X).compile()
    assert "xla_cpu_small_call" in program.as_text()
    close(program(X), np.full_like(X, 3))


def test_a_linear_function_can_be_transposed():
    (found,) = jax.linear_transpose(fused(lambda v: X @ v), X[0])(X[1])
    close(found, X[1] @ X)


@pytest.mark.parametrize("shape", [(9, 9), (127, 4), (32, 127)])
@pytest.mark.parametrize(
    "function",
    [jc.softassign, jc.sparseassign, lambda score: jc.softassign(score, jc.Relaxed(rho=1.0))],
    ids=["KL", "Euclidean", "relaxed"],
)
def test_the_members_of_a_small_batch_are_one_kernel_each(function, shape):
    """They are solved in turn, which would be slow otherwise."""
    found = marks(jax.vmap(function), np.ones((500, *shape)))
    # The call that is not marked is the public function's, on the whole batch.
    assert len(found) > 1 and found.count(False) == 1
