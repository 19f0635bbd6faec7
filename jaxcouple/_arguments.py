"""The arguments that the maps and the transport functions share."""

from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias, get_args

from jaxtyping import Array, ArrayLike

from jaxcouple._costs.checked import Given
from jaxcouple._inputs import Values, as_array, as_max_iter, as_method, as_tol
from jaxcouple._problem.capped import AtMost, WithMass
from jaxcouple._problem.relaxed import Relaxed
from jaxcouple._problem.weights import GivenMarginal, Plain
from jaxcouple._results import Coupling, LogCoupling, Potentials
from jaxcouple._solvers.driver import Stopping
from jaxcouple._solvers.methods.base import Method
from jaxcouple._solvers.methods.ipeot import IPEOT
from jaxcouple._solvers.methods.newton import Newton
from jaxcouple._solvers.methods.psn import PSN
from jaxcouple._solvers.methods.sinkhorn import Sinkhorn
from jaxcouple._solvers.methods.unrolled import Unrolled

Init: TypeAlias = Coupling | LogCoupling | Potentials
KLMethod: TypeAlias = PSN | Sinkhorn | IPEOT | Unrolled
# The first of each is the default.
KL_METHODS = get_args(KLMethod)
EUCLIDEAN_METHODS = (Newton,)
# The marginals that may stand in for plain weights under the entropy.
SOFT = (Relaxed, AtMost)
_Side: TypeAlias = Values | Relaxed | AtMost | None


class Arguments(NamedTuple):
    """Checked arguments, with their defaults filled in."""

    given: Given
    rows: GivenMarginal
    cols: GivenMarginal
    method: Method
    stop: Stopping
    init: Potentials | None = None

    @classmethod
    def of(
        cls,
        given: Given,
        p: _Side,
        q: _Side,
        methods: Sequence[type[Method]],
        method: Method | None,
        tol: ArrayLike | None,
        max_iter: ArrayLike | None,
        init: Init | None,
        soft: tuple[type[Relaxed | AtMost], ...] = (),
        mass: ArrayLike | None = None,
    ) -> Self:
        """Check shapes and options. `soft` are the kinds of marginal that the function takes."""
        (m, n), dtype = given.shape, given.dtype

        def side(name: str, value: _Side, size: int) -> GivenMarginal:
            check_side(name, value, soft)
            side: GivenMarginal = value if isinstance(value, soft) else Plain(value)  # type: ignore[arg-type]
            if side.weights is None:
                return side._checked(name, None, dtype)
            weights = as_array(name, given.flat(name, side.weights), (size,), dtype)
            return side._checked(name, weights, dtype)

        method = as_method(method, methods, dtype)
        stop = Stopping(as_tol(tol, dtype), as_max_iter(max_iter, method.max_iter))
        rows, cols = side("p", p, m), side("q", q, n)
        if mass is not None:
            if not (isinstance(p, AtMost) and isinstance(q, AtMost)):
                raise ValueError(
                    "mass is given, but p and q are not both AtMost; it needs that, as in "
                    "p=AtMost(), q=AtMost(). Otherwise the marginals set the plan's total."
                )
            cols = WithMass(cols.weights, as_array("mass", mass, (), dtype))
        return cls(given, rows, cols, method, stop, _checked(init, given))

    def scalar(self, name: str, value: ArrayLike) -> Array:
        """A further argument, as a scalar of the result's dtype."""
        return as_array(name, value, (), self.given.dtype)


def check_side(name: str, value: _Side, soft: tuple[type[Relaxed | AtMost], ...] = ()) -> None:
    """Refuse a soft marginal, unless it is of one of these kinds."""
    if isinstance(value, SOFT) and not isinstance(value, soft):
        taken = " or ".join(["weights", *(kind.__name__ for kind in soft)])
        given = "a Relaxed" if isinstance(value, Relaxed) else "an AtMost"
        raise ValueError(
            f"{name} is {given}; this function takes {taken}. "
            f"softassign and entropic_transport are among those that take {given}."
        )


def _checked(init: Init | None, given: Given) -> Potentials | None:
    if init is None:
        return None
    if not isinstance(init, Init):
        raise ValueError(
            f"init is a {type(init).__name__}; it needs an earlier Coupling, or its Potentials."
        )
    (m, n), dtype = given.shape, given.dtype
    return Potentials(
        as_array("init.row_potential", init.row_potential, (m,), dtype),
        as_array("init.col_potential", init.col_potential, (n,), dtype),
        as_array("init.epsilon", init.epsilon, (), dtype),
    )
