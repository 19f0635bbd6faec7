"""The Sinkhorn divergence: entropic transport without its bias (Genevay et al.; Feydy et al.)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxcouple._costs.given import PointCloud, Points
from jaxcouple._geometry.kl import KL
from jaxcouple._inputs import Values
from jaxcouple._numerics import reciprocal
from jaxcouple._results import Coupling, Divergence, has_failed
from jaxcouple._sharding import compiled
from jaxcouple._solvers.coupling import Task
from jaxcouple._solvers.psn import PSN
from jaxcouple._solvers.request import Request, request
from jaxcouple._solvers.symmetric import Symmetric


def sinkhorn_divergence(
    x: Values,
    y: Values,
    p: Values | None = None,
    q: Values | None = None,
    *,
    epsilon: ArrayLike,
    cost: str | Callable[[Array, Array], Any] = "sqeuclidean",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    block_size: int | None = None,
) -> Divergence:
    """OT(x, y) − ½ OT(x, x) − ½ OT(y, y), where OT is the objective of `entropic_transport`.

    It is 0 for equal clouds and, with a built-in cost, positive for others. Its gradient, in the
    points, the weights and ε, needs no linear solve. Large costs are never stored.

    Args:
        x: m points, as an m×d array.
        y: n points, as an n×d array.
        p: The weights of x; a 0 masks its point. By default both are uniform probabilities.
        q: The weights of y, with the same total.
        epsilon: The regularisation.
        cost: As for `PointCloud`. A function needs a finite gradient at two equal points.
        tol: The bound on each solve's error: 1e-5 in float32 and 1e-9 in float64 by default.
        max_iter: The most steps that each solve may take.
        block_size: As for `PointCloud`.

    Example:
        >>> import jaxcouple as jc
        >>> x, y = [[0.0], [1.0]], [[3.0], [4.0]]  # a shift by 3 costs 3², whatever ε is
        >>> print(f"{jc.sinkhorn_divergence(x, y, epsilon=1.0).check().objective:.3f}")
        9.000
    """
    cloud = partial(PointCloud, cost=cost, block_size=block_size)
    asked = request("cost", cloud(x, y), p, q, (PSN,), None, tol, max_iter, None)
    x, y = asked.matrix.x, asked.matrix.y
    if asked.matrix.x.shape[1] != asked.matrix.y.shape[1]:
        raise ValueError(f"y has shape {y.shape}; it needs {x.shape[1]} columns, as x has.")
    selves = Points.of(cloud(x, x)), Points.of(cloud(y, y))
    return _divergence(asked, selves, asked.scalar("epsilon", epsilon))


@compiled
def _divergence(asked: Request, selves: tuple[Points, Points], epsilon: Array) -> Divergence:
    beta, cross = reciprocal(epsilon), Task(KL, asked, maximize=False)
    p, q, mass, _ = cross.marginals

    def with_itself(points: Points, weights: Array) -> Coupling:
        method = Symmetric() if points.metric.named else asked.method
        own = asked._replace(matrix=points, p=mass * weights, q=mass * weights, method=method)
        return Task(KL, own, maximize=False).solve(beta, beta, epsilon)

    xy, xx, yy = cross.solve(beta, beta, epsilon), *map(with_itself, selves, (p, q))
    status = jnp.stack([xy.status, xx.status, yy.status]).max()
    objective = xy.objective - (xx.objective + yy.objective) / 2
    return Divergence(
        objective=jnp.where(has_failed(status), jnp.nan, objective),
        error=jnp.stack([xy.error, xx.error, yy.error]).max(),
        status=status,
    )
