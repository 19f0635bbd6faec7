"""Ways to call a function, and checks that do not rely on the library."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

import jaxcouple as jc

INF, NAN = np.inf, np.nan


def _arrays(tree):
    """Every number as an array of a fixed dtype, so that equal shapes share one compilation."""
    return jax.tree.map(
        lambda x: np.asarray(x, float) if isinstance(x, list | int | float) else x,
        tree,
        is_leaf=lambda x: isinstance(x, list),
    )


@cache
def _jitted(function):
    return jax.jit(lambda args, kwargs: function(*args, **kwargs))


@cache
def _batched(function):
    return jax.jit(jax.vmap(lambda args, kwargs: function(*args, **kwargs)))


def eager(function, *args, **kwargs):
    return function(*args, **kwargs)


def under_jit(function, *args, **kwargs):
    return _jitted(function)(*_arrays((args, kwargs)))


def _altered(x):
    return np.roll(x, 1) if np.ndim(x) else x * 3 if jnp.isdtype(x.dtype, "real floating") else x


def under_vmap(function, *args, **kwargs):
    """As the second member of a batch, whose first is another problem."""
    pair = jax.tree.map(lambda x: np.stack([_altered(x), x]), _arrays((args, kwargs)))
    return member(_batched(function)(*pair), 1)


MODES = {"eager": eager, "jit": under_jit, "vmap": under_vmap}


def member(batch, index):
    return jax.tree.map(lambda x: x[index], batch)


def with_derivative(function, mode=jax.jacfwd):
    """Return (derivative, value) from one call, so that a solve within is compiled once."""
    return mode(lambda *args: (function(*args),) * 2, has_aux=True)


def close(actual, expected, atol=None):
    """Equal within `atol`; by default, 20 times the default tolerance of the dtype."""
    actual = np.asarray(actual)
    assert np.isfinite(actual).all()
    atol = 20 * default_tol(actual.dtype) if atol is None else atol
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=0)


def default_tol(dtype):
    return 1e-5 if dtype == np.float32 else 1e-9


def status(result):
    return jc.Status(int(result.status))


def marginal_error(plan, p, q):
    plan, p, q = (np.asarray(x, np.float64) for x in (plan, p, q))
    q = q * p.sum() / q.sum()
    return (np.abs(plan.sum(1) - p).sum() + np.abs(plan.sum(0) - q).sum()) / p.sum()


def solved(result, p, q):
    """It says converged, and the plan agrees."""
    assert status(result) == jc.Status.CONVERGED
    assert marginal_error(result.plan, p, q) <= default_tol(result.plan.dtype)


def uniform(n):
    return np.full(n, 1 / n)


def problem(m, n, seed=0):
    """A cost in [0, 1] between two clouds, and uneven probabilities."""
    rng = np.random.default_rng(seed)
    cost = cdist(rng.normal(size=(m, 3)), rng.normal(size=(n, 3)), "sqeuclidean")
    p, q = rng.uniform(0.2, 1, m), rng.uniform(0.2, 1, n)
    return cost / cost.max(), p / p.sum(), q / q.sum()
