"""Supported cells can be traced, and have the promised shapes and dtypes. Nothing is compiled."""

from functools import partial
from itertools import count, product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.conformance import problems, samples, table
from tests.conformance.problems import call, loss, precision, values

BATCH = 3  # the length of no other axis of a result
_TESTS = count(1)


@pytest.fixture(autouse=True)
def _release_traces():
    """JAX keeps its traces, and those of all cells would fill many gigabytes."""
    yield
    if next(_TESTS) % 40 == 0:
        jax.clear_caches()


def check_fields(problem, fields, dtype, batch=()):
    m, n = problem.shape
    lengths = {"m": m, "n": n, "k": problems.STATIC["count"] if "count" in problem.options else m}
    for name, axes in table.RESULTS[problem.row.result].items():
        assert fields[name].shape == (*batch, *(lengths[axis] for axis in axes)), name
        assert fields[name].dtype == ("int32" if name in table.INTEGER_FIELDS else dtype), name


def shapes(tree):
    return [leaf.shape for leaf in jax.tree.leaves(tree)]


def transformed(cell, given):
    """The cell's output, where `given` is traced but only the cell's argument is transformed."""
    problem, mode, name = cell
    if mode == "forward":
        return call(problem, given)

    def fields(x):
        return call(problem, given | {name: x})

    def value(x):
        return loss(fields(x), problem.row.outputs)

    def steepness(x):
        return sum(jnp.square(leaf).sum() for leaf in jax.tree.leaves(jax.grad(value)(x)))

    def total(shift, batch):
        """The sum of a batch's losses, with a shift in every argument that has a derivative."""

        def one(x):
            member = given | {name: x}
            moving = {key: member[key] for key in problems.differentiable(problem)}
            moved = jax.tree.map(lambda leaf: leaf + shift.astype(leaf.dtype), moving)
            return loss(call(problem, member | moved), problem.row.outputs)

        return jax.vmap(one)(batch).sum()

    x = given[name]
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf] * BATCH), x)
    match mode:
        case "vmap":
            return jax.vmap(fields)(batch)
        case "grad_of_vmap":
            return jax.grad(total)(jnp.zeros(()), batch)
        case "jvp":
            return jax.jvp(value, (x,), (x,))[1]
        case "grad":
            return jax.grad(value, allow_int=True)(x)
        case "grad_of_grad":
            return jax.grad(steepness)(x)
        case "hessian":  # along x, as the whole one of a large matrix has too many entries
            scaled = lambda t: jax.tree.map(lambda leaf: leaf * t.astype(leaf.dtype), x)  # noqa: E731
            return jax.hessian(lambda t: value(scaled(t)))(np.ones(()))


@pytest.mark.parametrize("cell", samples.parameters(samples.traced()))
def test_cell(cell):
    with precision(cell.problem):
        given, _ = values(cell.problem)
        output = jax.eval_shape(partial(transformed, cell), given)
    if cell.mode in ("forward", "vmap"):
        check_fields(cell.problem, output, cell.dtype, (BATCH,) if cell.mode == "vmap" else ())
    else:
        is_gradient = cell.mode in ("grad", "grad_of_grad")
        assert shapes(output) == (shapes(given[cell.argument]) if is_gradient else [()])


@pytest.mark.parametrize("function", table.TABLE)
def test_dtypes(function):
    problem = problems.plainest(function)
    for x64, (own, promised) in product((False, True), table.DTYPES.items()):
        with jax.enable_x64(x64):
            given, main = values(problem)
            given[main] = given[main].astype(jnp.dtype(own))
            expected = jax.dtypes.canonicalize_dtype(promised or float)
            check_fields(problem, jax.eval_shape(partial(call, problem), given), expected)
