"""The cost between two blocks of points."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, ArrayLike, Float

from jaxcouple._costs.cloud.traced import Traced, trace
from jaxcouple._costs.stored.matrix import matmul
from jaxcouple._loops import scan
from jaxcouple._numerics import differentiated_as

NAMES = ("sqeuclidean", "euclidean", "cosine")
# Up to this many coordinates, differences are as fast as a matrix product, and never cancel.
_FEW = 8


class Features(NamedTuple):
    """Points in the forms that a metric reads."""

    coordinates: Float[Array, "k d"] | None
    lifted: Float[Array, "k d+2"] | None  # whose inner products are the squared distances


def squares(x: Float[Array, "m d"], y: Float[Array, "d n"]) -> Float[Array, "m n"]:
    """Squared distances from the differences, a few coordinates at a time."""
    d = len(y)
    if d <= _FEW:
        first, *rest = ((x[:, k, None] - y[k]) ** 2 for k in range(d))
        return sum(rest, first)
    xs = jnp.pad(x, ((0, 0), (0, -d % _FEW))).reshape(len(x), -1, _FEW).swapaxes(0, 1)
    ys = jnp.pad(y, ((0, -d % _FEW), (0, 0))).reshape(-1, _FEW, y.shape[1])
    some = jax.checkpoint(squares, prevent_cse=False)
    start = jnp.zeros((len(x), y.shape[1]), x.dtype)
    return scan(lambda total, part: (total + some(*part), None), start, (xs, ys))[0]


def _direction(points: Array) -> Array:
    """Vectors of length √½, whose squared distance is 1 − cos without its cancellation."""
    size = lax.stop_gradient(jnp.abs(points).max(1, keepdims=True))
    points = jnp.where(size > 0, points / jnp.where(size > 0, size, 1), 1)
    return points * lax.rsqrt(2 * jnp.square(points).sum(1, keepdims=True))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Metric:
    """One of `NAMES`, or a traced function of two points and the arrays that it closes over."""

    kind: str | Traced = field(default="sqeuclidean", metadata={"static": True})
    constants: tuple = ()

    @classmethod
    def of(cls, cost: str | Callable[[Array, Array], ArrayLike], x: Array, y: Array) -> Self:
        """Check the user's choice. Tracing a function lets derivatives reach its parameters."""
        if callable(cost):
            traced = trace(cost, *(jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in (x, y)))
            if [value.shape for value in traced.out_avals] != [()]:
                got = ", ".join(str(value) for value in traced.out_avals)
                raise ValueError(f"cost returns {got} for two points; it needs to return a scalar.")
            return cls(Traced(traced.jaxpr, cost), tuple(traced.consts))
        if not isinstance(cost, str) or cost not in NAMES:
            raise ValueError(f"cost is {cost!r}; it needs one of {NAMES} or a function.")
        if x.shape[1] != y.shape[1]:
            raise ValueError(f"y has shape {y.shape}; it needs {x.shape[1]} columns, as x has.")
        return cls(cost)

    @property
    def named(self) -> bool:
        """Whether it is built in, and so symmetric, with a positive definite kernel."""
        return isinstance(self.kind, str)

    def accepts(self, points: Float[Array, "k d"]) -> Array:
        """Which points have a cost. The zero vector has no angle."""
        finite = jnp.isfinite(points).all(1)
        return finite & (points != 0).any(1) if self.kind == "cosine" else finite

    def features(self, x: Array, y: Array, p: Array, q: Array) -> tuple[Features, Features]:
        if self.kind == "cosine":
            x, y = _direction(x), _direction(y)
        elif self.kind != "sqeuclidean":
            return Features(x, None), Features(y, None)
        # Far from the origin, ‖x‖² + ‖y‖² − 2⟨x, y⟩ would cancel.
        centre = lax.stop_gradient(matmul(p, x) + matmul(q, y)) / 2
        a, b = x - centre, y - centre
        aa, bb = (jnp.square(z).sum(1, keepdims=True) for z in (a, b))
        few = x.shape[1] <= _FEW
        return (
            Features(x if few else None, jnp.hstack([a, aa, jnp.ones_like(aa)])),
            Features(y if few else None, jnp.hstack([-2 * b, jnp.ones_like(bb), bb])),
        )

    def between(self, x: Features, y: Features, swapped: bool) -> Float[Array, "m n"]:
        """The costs, from y's features transposed. `swapped` gives a function y's point first."""
        if x.lifted is not None and y.lifted is not None:
            product = matmul(x.lifted, y.lifted)
            if x.coordinates is None or y.coordinates is None:
                return product
            return differentiated_as(squares(x.coordinates, y.coordinates), product)
        assert x.coordinates is not None and y.coordinates is not None
        if isinstance(self.kind, str):
            square = squares(x.coordinates, y.coordinates)
            if self.kind != "euclidean":
                return square
            # At zero distance there is no gradient, and 0 is the smallest subgradient.
            return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
        function = jaxpr_as_fun(ClosedJaxpr(self.kind.jaxpr, self.constants))

        def one(a: Array, b: Array) -> Array:
            return (function(b, a) if swapped else function(a, b))[0].astype(a.dtype)

        return jax.vmap(jax.vmap(one, (None, 1)), (0, None))(x.coordinates, y.coordinates)
