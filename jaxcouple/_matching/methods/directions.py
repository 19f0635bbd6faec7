"""The coupling maps as search directions, which need only rough marginals."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcouple import _maps, _sdsn
from jaxcouple._matching.problem.polytope import Polytope
from jaxcouple._results import Coupling, Potentials
from jaxcouple._solvers.methods.psn import PSN

# The potentials go on improving from one matching step to the next.
ROUGH, _STEPS = 3e-3, 300
# SDSN stops at an excess mass ζ < 0.1. Clipping only adds mass, so the marginal error is 2ζ.
_SDSN_TOL, _SDSN_STEPS = 0.2, 5_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class _Sharp(PSN):
    """Most directions are sharp, so plain sweeps would only be tried in vain."""

    shortcut = False


# So few Newton steps are taken that the sparse one would not repay its compilation.
DENSE = _Sharp(width=0)


def standardised(score: Float[Array, "n n"], polytope: Polytope) -> Float[Array, "n n"]:
    """Ŝ: the score shifted up if it has negative entries, over its largest entry."""
    low = score.min(where=polytope.free(), initial=0)
    high = score.max(where=polytope.free(), initial=-jnp.inf)
    return (score - low) / jnp.where(high > low, high - low, 1)


def cold(polytope: Polytope) -> Potentials:
    """An `init` that stands for none."""
    return Potentials.cold(polytope.p.size, polytope.q.size, polytope.p.dtype)


def softassign(score: Array, polytope: Polytope, beta: Array, init: Potentials) -> Coupling:
    options: dict[str, Any] = dict(beta=beta, method=DENSE, tol=ROUGH, max_iter=_STEPS, init=init)
    return _maps.softassign(score, polytope.p, polytope.q, **options)


def sdsn(matrix: Array, polytope: Polytope) -> Array:
    return _sdsn.sdsn(matrix, polytope.p, polytope.q, tol=_SDSN_TOL, max_iter=_SDSN_STEPS).plan
