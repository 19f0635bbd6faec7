"""The arguments that the maps and the transport functions share."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias, cast, get_args

from jaxtyping import Array, ArrayLike

from jaxcouple._costs.given import Axes, Described, Grid, PointCloud, described
from jaxcouple._inputs import (
    Values,
    as_array,
    as_matrix,
    as_max_iter,
    as_method,
    as_optional,
    as_tol,
    check_init,
)
from jaxcouple._results import Coupling
from jaxcouple._solvers.ipeot import IPEOT
from jaxcouple._solvers.newton import Newton
from jaxcouple._solvers.psn import PSN
from jaxcouple._solvers.sinkhorn import Sinkhorn
from jaxcouple._solvers.unrolled import Unrolled

KLMethod: TypeAlias = PSN | Sinkhorn | IPEOT | Unrolled
# The first of each is the default.
KL_METHODS = get_args(KLMethod)
EUCLIDEAN_METHODS = (Newton,)


class AnyMethod(Protocol):
    """What a request needs of a method, whether or not it runs on the continuation."""

    max_iter: ClassVar[int]

    def valid(self) -> ArrayLike: ...


class Request(NamedTuple):
    """Checked arguments, with their defaults filled in."""

    matrix: Any  # an array, or for transport a `Described` cost
    p: Array | None
    q: Array | None
    method: AnyMethod
    tol: Array
    max_iter: Array
    init: tuple[Array, Array, Array] | None  # f, g and ε

    def scalar(self, name: str, value: ArrayLike) -> Array:
        """A further argument, as a scalar of the result's dtype."""
        return as_array(name, value, (), self.matrix.dtype)


def request(
    name: str,
    matrix: Values | PointCloud | Grid,
    p: Values | None,
    q: Values | None,
    methods: Sequence[type[AnyMethod]],
    method: AnyMethod | None,
    tol: ArrayLike | None,
    max_iter: ArrayLike | None,
    init: Coupling | None,
) -> Request:
    """Check shapes and options. `name` is what the user calls the matrix; "cost" for transport."""
    checked: Array | Described
    if name == "cost" and isinstance(matrix, PointCloud | Grid):
        checked = described(matrix)
    else:
        checked = as_matrix(name, cast(Values, matrix))
    (m, n), dtype = checked.shape, checked.dtype
    if isinstance(checked, Axes):
        p, q = checked.flat("p", p), checked.flat("q", q)
    method = as_method(method, methods, dtype)
    return Request(
        matrix=checked,
        p=as_optional("p", p, (m,), dtype),
        q=as_optional("q", q, (n,), dtype),
        method=method,
        tol=as_tol(tol, dtype),
        max_iter=as_max_iter(max_iter, method.max_iter),
        init=None if init is None else _potentials(init, checked),
    )


def _potentials(init: Coupling, matrix: Array | Described) -> tuple[Array, Array, Array]:
    check_init(init, Coupling)
    (m, n), dtype = matrix.shape, matrix.dtype
    return (
        as_array("init.row_potential", init.row_potential, (m,), dtype),
        as_array("init.col_potential", init.col_potential, (n,), dtype),
        as_array("init.epsilon", init.epsilon, (), dtype),
    )
