"""Carrying a transport over to rows that it was not fitted on."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxcouple._arguments import check_side
from jaxcouple._costs.anchor import Anchor
from jaxcouple._costs.base import Operator
from jaxcouple._costs.checked import Given
from jaxcouple._costs.given import Grid, PointCloud, as_cost
from jaxcouple._inputs import Values, as_array, as_optional, as_tol
from jaxcouple._numerics import divide, finite, held_where, log
from jaxcouple._problem.weights import Plain, normalised
from jaxcouple._results import NO_FAULT, Coupling, Status, has_failed, voided
from jaxcouple._sharding import compiled
from jaxcouple._solvers.choose import entropic_cost, with_quadrature


def extend(result: Coupling, cost: Values | PointCloud, q: Values | None = None) -> Coupling:
    """Couple new rows with the columns of a fitted transport, whose potential g is kept.

    Each row gets its c-transform as `row_potential`, and a row of the plan that sums to 1. So
    `.plan @ y` maps new points, `sample` draws their partners, and `.row_potential` prices a row of
    zero weight. It is differentiable in the cost, and through `result`. After `exact_transport` a
    row goes whole to its best column, and the plan has no derivative.

    Args:
        result: Of `entropic_transport` or `exact_transport`. Its status carries over.
        cost: The k×n cost from the new rows to the same columns: a matrix or a `PointCloud`.
        q: The column weights of the fit; uniform probabilities by default.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxcouple as jc
        >>> x, y = jnp.array([[0.0], [1.0]]), jnp.array([[5.0], [3.0]])
        >>> fit = jc.entropic_transport(jc.PointCloud(x, y), epsilon=0.1)
        >>> print(jc.extend(fit, jc.PointCloud(jnp.array([[-2.0], [4.0]]), y)).plan @ y)
        [[3.]
         [5.]]
    """
    if not isinstance(result, Coupling):
        raise ValueError(f"result is a {type(result).__name__}; it needs a Coupling.")
    if isinstance(cost, Grid):
        raise ValueError(
            "cost is a Grid; extend needs a PointCloud of the new points and its nodes."
        )
    check_side("q", q)
    given = as_cost(cost)
    (_, n), dtype = given.shape, given.dtype
    return _extend(
        given,
        as_optional("q", q, (n,), dtype),
        as_array("result.col_potential", result.col_potential, (n,), dtype),
        as_array("result.strength", result.strength, (), dtype),
        as_array("result.epsilon", result.epsilon, (), dtype),
        result.status,
    )


@compiled
def _extend(
    given: Given, q: Array | None, g: Array, strength: Array, epsilon: Array, fitted: Array
) -> Coupling:
    _, q, mass, status = normalised(given.shape, given.dtype, Plain(None), Plain(q))
    ones, limits = jnp.ones(given.shape[0], given.dtype), jnp.finfo(given.dtype)
    anchor, exact = Anchor.of(jnp.zeros_like(ones), finite(g)), epsilon == 0

    def strength_at(epsilon: Array) -> Array:
        return jnp.where(exact, limits.max**0.5, divide(1.0, jnp.where(epsilon > 0, epsilon, 1)))

    tol = as_tol(None, given.dtype)
    cost = entropic_cost(given.posed(ones, q), ones, q, strength_at(epsilon), tol)
    top = cost.top_slack(anchor)
    closed = jnp.where((top == -jnp.inf).any(), Status.INFEASIBLE, NO_FAULT)
    quadratic = jnp.where(exact, 0, strength) * epsilon > 1.5  # θ ε is 2, where β ε is 1
    status = jnp.stack([status, fitted, closed]).max()
    status = jnp.where((top < jnp.inf).all() & ~quadratic, status, Status.INVALID)
    failed = has_failed(status)

    q, mass, epsilon = held_where(failed, (q, mass, epsilon))
    beta = strength_at(epsilon)
    anchor = anchor._replace(shift=jnp.where(failed, -jnp.inf, -top))

    def sums(kernel: Operator) -> Array:
        return jnp.where(failed, 1, kernel.row_sums(q))

    total = mass * sums(cost.kernel(anchor, beta))
    f = -top - divide(log(jnp.where(failed, 1, total)), beta)
    # At ε = 0 the plan's derivative would be rounding, times β.
    held, about = held_where(exact, (cost, anchor))
    kernel = held.kernel(about, beta)
    plan, presented = given.presented(kernel.scaled(1 / sums(kernel), q), failed, ones, q)
    rows, cols, linear = cost.measure(plan)
    result = Coupling(
        plan=presented,
        row_potential=f,
        col_potential=g,
        linear=linear,
        objective=f.sum() + (finite(g) * jnp.where(exact, lax.stop_gradient(cols), cols)).sum(),
        strength=strength,
        epsilon=epsilon,
        error=with_quadrature(lax.stop_gradient(jnp.abs(rows - 1).mean()), cost, beta, 1),
        iterations=jnp.int32(0),
        status=status.astype(jnp.int32),
    )
    return voided(result)
