"""Small work is marked as one CPU kernel, and nothing that XLA would abort on is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcouple as jc
from jaxcouple._fusion.kernels import can_fuse
from jaxcouple._fusion.marks import fused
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


def balance(matrix, floor):
    """Work on vectors between the passes, with a loop, a branch, a call and constants in it."""

    def step(state):
        v, _, count = state
        u = 1 / jnp.maximum(matrix @ v, floor * floor)
        sums = jax.lax.cond(
            count % 2 == 0, lambda: u @ matrix, lambda: (u[:, None] * matrix).sum(0)
        )
        return jax.jit(lambda x: 1 / (x + 0 * matrix[0]))(sums), abs(v * sums - 1).max(), count + 1

    return jax.lax.while_loop(lambda state: state[1] > 1e-9, step, (matrix[0], 1.0, 0))


def kernels(function, *args):
    return jax.jit(function).lower(*args).as_text().count("xla_cpu_small_call")


@pytest.mark.optimised
def test_a_large_function_in_parts_has_the_same_values():
    matrix, parts = np.random.default_rng(0).random((100, 100)), fused(balance, in_parts=True)
    (v, _, count), (plain_v, _, plain_count) = (jax.jit(f)(matrix, 1e-9) for f in (parts, balance))
    close((matrix * v / (matrix @ v)[:, None]).sum(0), 1, 1e-8)
    close(v, plain_v, 1e-12)
    assert count == plain_count
    assert kernels(parts, matrix, 1e-9) > 1


def test_parts_leave_what_xla_would_abort_on():
    def ranked(x):
        return jnp.sort(2 * x[0] + 1) * jnp.linalg.cholesky(jnp.diag(x[1] + 1))[0, 0] - 1

    close(
        jax.jit(fused(ranked, in_parts=True))(X), np.sort(2 * X[0] + 1) * (X[1, 0] + 1) ** 0.5 - 1
    )
    assert kernels(fused(ranked, in_parts=True), X) > 1


@pytest.mark.parametrize("function", [jc.softassign, jc.sparseassign])
def test_a_large_solve_is_in_parts(function):
    assert kernels(function, np.ones((100, 100))) > 10
