"""What a debiased barycentre adds: the costs within each side, and transports within one."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcouple._arguments import Arguments
from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.base import Cost
from jaxcouple._costs.checked import Given
from jaxcouple._costs.given import Grid, PointCloud, as_cost
from jaxcouple._coupling import Posed
from jaxcouple._inputs import Values, as_main
from jaxcouple._numerics import finite, inverse, reciprocal
from jaxcouple._problem.kl import KL
from jaxcouple._problem.weights import Plain
from jaxcouple._results import Divergence
from jaxcouple._solvers.driver import Stopping
from jaxcouple._solvers.methods.symmetric import Symmetric

# A cost is asymmetric if a kernel's two products differ by more than this share.
_ASYMMETRY = 1e-4


class Selves(NamedTuple):
    """The cost among the histograms' bins, and that among the barycentre's."""

    rows: Given
    cols: Given

    def transports(self, p: Float[Array, "k m"], beta: Array, stop: Stopping) -> Divergence:
        """Each histogram's transport to itself."""
        stop = stop._replace(max_iter=jnp.minimum(stop.max_iter, Symmetric.max_iter))

        def one(p: Array) -> Divergence:
            posed = Posed(KL(), Arguments(self.rows, Plain(p), Plain(p), Symmetric(), stop))
            result = posed.solve(beta, beta, reciprocal(beta))
            return Divergence(result.objective, result.error, result.status)

        return jax.vmap(one)(p)


def as_selves(cost: Values | PointCloud | Grid, given: Given) -> Selves:
    """Check that the cost says how far apart the bins of one side are."""
    if isinstance(cost, PointCloud):
        x, y = (as_main(name, getattr(cost, name), given.dtype) for name in "xy")
        if x.shape[1] != y.shape[1]:
            raise ValueError(f"y has shape {y.shape}; debias needs {x.shape[1]} columns, as x has.")
        return Selves(as_cost(replace(cost, x=x, y=x)), as_cost(replace(cost, x=y, y=y)))
    if given.shape[0] != given.shape[1]:
        raise ValueError(
            f"cost has shape {given.shape}; debias needs a symmetric matrix, PointCloud or Grid."
        )
    return Selves(given, given)


def first_potential(own: Cost) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """An h with h ⊕ h ≤ C, and whether the cost is valid and symmetric."""
    f, g, spread = own.bounds()
    h = finite(f) / 2
    # At this β every pair shows, and uneven weights keep their differences from cancelling.
    kernel = own.kernel(Anchor.of(h, h), inverse(spread + finite(g).max() + jnp.ptp(h)))
    weights = 1 + jnp.sin(jnp.arange(len(h), dtype=h.dtype) ** 2)
    rows, cols = kernel.row_sums(weights), kernel.col_sums(weights)
    noise = jnp.finfo(h.dtype).eps * abs(h).max() * inverse(spread)
    return h, (f > -jnp.inf).all() & (abs(rows - cols) <= (_ASYMMETRY + noise) * rows).all()
