"""`match_graphs`: check the input, run the loop, round the plan."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxcouple._assignment import assign
from jaxcouple._inputs import (
    Values,
    as_array,
    as_matrix,
    as_max_iter,
    as_method,
    as_optional,
    as_tol,
)
from jaxcouple._matching.annealed import Annealed
from jaxcouple._matching.graphs import Graphs, value
from jaxcouple._matching.loop import Matcher, ascend
from jaxcouple._results import Matching, Status


def match_graphs(
    a: Values,
    b: Values,
    *,
    similarity: Values | None = None,
    key: Array | None = None,
    method: Annealed | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    init: Matching | None = None,
) -> Matching:
    """Seek the permutation m that maximises ½ Σ a[i,j] b[m(i),m(j)] + Σ similarity[i,m(i)].

    The problem is NP-hard, so `CONVERGED` only means that the method's stopping rule was met. Only
    `objective` has a derivative, which holds the matching fixed.

    Args:
        a: A dense n×n adjacency matrix, weighted or not, directed or not.
        b: Another of the same size.
        similarity: An n×n reward for matching node i of `a` to node j of `b`; finite.
        key: A JAX random key, which breaks ties. By default it is fixed.
        method: `Annealed()`.
        tol: Stop once the plan is sharp and a step moves at most this share of it; 1e-3 by default.
        max_iter: The most matching steps to take.
        init: An earlier result, whose plan is refined.

    Example:
        >>> import jaxcouple as jc
        >>> path = [[0, 1, 0], [1, 0, 2], [0, 2, 0]]
        >>> shuffled = [[0, 2, 1], [2, 0, 0], [1, 0, 0]]
        >>> jc.match_graphs(path, shuffled).match.tolist()
        [2, 0, 1]
    """
    a = as_matrix("a", a)
    shape, dtype = (len(a), len(a)), a.dtype
    if init is not None and not isinstance(init, Matching):
        raise ValueError(f"init is a {type(init).__name__}; it needs an earlier Matching.")
    method = as_method(method, [Annealed], dtype)
    return _match_graphs(
        as_array("a", a, shape, dtype),
        as_array("b", b, shape, dtype),
        as_optional("similarity", similarity, shape, dtype),
        None if init is None else as_array("init.plan", init.plan, shape, dtype),
        key,
        method,
        as_tol(method.tol if tol is None else tol, dtype),
        as_max_iter(max_iter, method.max_iter),
    )


@jax.jit
def _match_graphs(
    a: Array,
    b: Array,
    similarity: Array | None,
    init: Array | None,
    key: Array | None,
    method: Matcher,
    tol: Array,
    max_iter: Array,
) -> Matching:
    graphs = Graphs.of(a, b, jnp.zeros_like(a) if similarity is None else similarity)
    graphs, init, method, tol = lax.stop_gradient((graphs, init, method, tol))
    warm = jnp.asarray(False) if init is None else jnp.isfinite(init).all()
    uniform = jnp.full_like(a, 1 / len(a))
    plan = uniform if init is None else jnp.where(warm, init, uniform)

    valid = jnp.stack([jnp.isfinite(matrix).all() for matrix in graphs[:3]]).all()
    valid &= method.valid() & (tol >= 0) & (max_iter >= 0)
    graphs, state = method.prepare(graphs, jax.random.key(0) if key is None else key, warm)
    end = ascend(graphs, method, plan, state, tol, jnp.where(valid, max_iter, 0))

    # A sharp plan is its own warm start. The rounding also finds a plan that overflowed.
    plan = jnp.where(valid, end.plan, jnp.nan)
    rounded = assign.solve(plan, None, None, maximize=True, warm=False)
    valid, match = rounded.converged, rounded.match
    a, b, similarity = jax.tree.map(lambda x: jnp.where(valid, x, 0), (a, b, similarity))
    status = jnp.where(end.finished, Status.CONVERGED, Status.MAX_ITER)
    return Matching(
        match=match,
        plan=plan,
        confidence=jnp.where(valid, plan[jnp.arange(len(a)), match], 0),
        objective=jnp.where(valid, value(a, b, similarity, match), jnp.nan),
        iterations=end.steps,
        status=jnp.where(valid, status, Status.INVALID).astype(jnp.int32),
    )
