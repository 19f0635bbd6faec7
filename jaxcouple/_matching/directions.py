"""The coupling maps as search directions, which need only rough marginals."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcouple import _maps
from jaxcouple._matching.polytope import Polytope
from jaxcouple._results import Coupling

# The potentials go on improving from one matching step to the next.
ROUGH, STEPS = 3e-3, 300
# SDSN stops at an excess mass ζ < 0.1. Clipping only adds mass, so the marginal error is 2ζ.
_SDSN_TOL, _SDSN_STEPS = 0.2, 5_000


def positive(number: ArrayLike) -> Array:
    return jnp.greater(number, 0) & jnp.isfinite(number)


def standardised(score: Float[Array, "n n"], polytope: Polytope) -> Float[Array, "n n"]:
    """Ŝ: the score shifted up if it has negative entries, over its largest entry."""
    seen = jnp.where(polytope.free(), score, 0)
    low, high = seen.min(initial=0), score.max(where=polytope.free(), initial=-jnp.inf)
    return (score - low) / jnp.where(high > low, high - low, 1)


def cold(polytope: Polytope) -> Coupling:
    """An `init` that stands for none."""
    nothing: Any = None
    infinite = jnp.asarray(jnp.inf, polytope.p.dtype)
    return Coupling(nothing, polytope.p, polytope.q, *[nothing] * 3, infinite, *[nothing] * 3)


def carried(result: Coupling) -> Coupling:
    """What `init` reads of a result, in the form of `cold`."""
    unread = ("plan", "linear", "objective", "strength", "error", "iterations", "status")
    return replace(result, **dict.fromkeys(unread))


def softassign(score: Array, polytope: Polytope, beta: Array, init: Coupling) -> Coupling:
    p, q = polytope.p, polytope.q
    return _maps.softassign(score, p, q, beta=beta, tol=ROUGH, max_iter=STEPS, init=init)


def sdsn(matrix: Array, polytope: Polytope) -> Array:
    return _maps.sdsn(matrix, polytope.p, polytope.q, tol=_SDSN_TOL, max_iter=_SDSN_STEPS).plan
