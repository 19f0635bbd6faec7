"""A column potential for the exact assignment, from a rough entropic solve."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcouple._costs.stored.dense import Dense
from jaxcouple._numerics import finite
from jaxcouple._problem.base import Problem
from jaxcouple._problem.kl import KL
from jaxcouple._problem.marginals import Exact
from jaxcouple._problem.start import Cold, Start
from jaxcouple._results import NO_FAULT, Status
from jaxcouple._solvers.choose import solve
from jaxcouple._solvers.driver import Stopping
from jaxcouple._solvers.methods.psn import PSN

# ε is this share of the typical cost over n, which is about the gap between rival columns.
_EPSILON = 0.2
# Beyond this accuracy and these steps, Newton costs more than the paths that it saves.
_TOL, _STEPS = 0.05, 100
# The median of about this many costs is the typical one, whatever huge costs there are.
_SAMPLE = 512


def entropic_potential(
    reduced: Float[Array, "m n"], rows: Int[Array, " m"], cols: Bool[Array, " n"]
) -> Float[Array, " n"]:
    """g for a cost whose rows have minimum 0. `rows` counts the columns that each row takes."""
    m, n = reduced.shape
    stride = m * n // _SAMPLE + 1
    while math.gcd(stride, n) > 1:  # or the sample would stay in a few columns
        stride += 1
    sample = reduced.reshape(-1)[::stride]
    typical = jnp.nanmedian(jnp.where((sample > 0) & (sample < jnp.inf), sample, jnp.nan))
    size = rows.sum(dtype=reduced.dtype)
    beta = jnp.float32(size / _EPSILON)
    # In units of the typical cost, float32 is enough for any input.
    cost = Dense((reduced / typical).astype(jnp.float32))
    p, q = (Exact((real / size).astype(jnp.float32)) for real in (rows, cols))
    problem = Problem(cost, KL(), p, q, beta)
    zeros = jnp.zeros(m, jnp.float32), jnp.zeros(n, jnp.float32)
    status = jnp.where(typical > 0, NO_FAULT, Status.INVALID).astype(jnp.int32)
    start = Start(Cold(*zeros, cost.spread(*zeros), status))
    g = solve(PSN(), problem, start, Stopping(jnp.float32(_TOL), jnp.int32(_STEPS))).warm(problem).g
    return jnp.where(cols, finite(typical * (g - (g * problem.q).sum())), 0)
