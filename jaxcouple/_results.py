"""What the solvers return."""

import enum
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcouple._numerics import nan_where
from jaxcouple._sharding import sending_scalars


class Status(enum.IntEnum):
    """How a solve ended. A result's `status` is an integer array of these values."""

    CONVERGED = 0
    """The tolerance, or a matcher's stopping rule, was met."""
    MAX_ITER = 1
    """The iterations ran out first. The plan is the best that a stage ended with."""
    STALLED = 2
    """The dtype's rounding floor was met first. The plan is the best that a stage ended with."""
    INFEASIBLE = 3
    """No plan has these marginals and avoids the forbidden pairs. The plan is NaN."""
    INVALID = 4
    """The input holds a value that means nothing, such as NaN. The plan is NaN."""


# What a check reports when it finds nothing wrong. The worse of two statuses is the larger.
NO_FAULT = Status.CONVERGED


def has_failed(status: Any) -> Any:
    """Whether there is no plan at all, as opposed to one that falls short."""
    return status >= Status.INFEASIBLE


_ADVICE = {
    Status.MAX_ITER: "the iterations ran out. Raise max_iter, loosen tol or regularise more.",
    Status.STALLED: "tol is below what this dtype can resolve here. Loosen tol or use float64.",
    Status.INFEASIBLE: (
        "no solution meets the constraints. Check that the totals of p and q agree within 0.1%, "
        "that any AtMost weights can hold the mass, and that the forbidden pairs leave every row "
        "and column enough partners."
    ),
    Status.INVALID: (
        "the input holds a value that has no meaning. Look for a NaN, a cost of -inf (a score of "
        "+inf), a negative or infinite weight, a strength that is not positive and finite, a "
        "negative tol, max_iter, rho or mass, a method's number outside its range, or a point that "
        "is not finite (or is 0, for the cosine)."
    ),
}


def _is_here(value: Any) -> bool:
    """Whether this process can read all of an array."""
    return (
        not isinstance(value, jax.Array) or value.is_fully_addressable or value.is_fully_replicated
    )


def _fetch(value: Any) -> np.ndarray:
    if _is_here(value):
        return np.asarray(jax.device_get(value))  # explicitly, as a transfer guard asks
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(value, tiled=True)


def _describe(name: str, value: object) -> str:
    """One field for a repr: a scalar by its value, anything else by its type."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if name == "status" and _is_here(value):
        codes, counts = np.unique(value, return_counts=True)
        names = [Status(code).name if code in list(Status) else str(code) for code in codes]
        if value.ndim == 0:
            return names[0]
        return ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
    return f"{value.item():.6g}" if value.ndim == 0 else f"{value.dtype}{list(value.shape)}"


class _Result:
    """What every result offers, given its `status`."""

    __dataclass_fields__: ClassVar[dict]
    status: Int[Array, ""]

    @property
    @sending_scalars
    def converged(self) -> Bool[Array, ""]:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value

    def check(self) -> Self:
        """Return this result if every member of it converged. For use outside `jit`.

        If a batch is spread over several processes, they all have to call it.

        Raises:
            RuntimeError: with the first failure's status, batch index and what to try.
        """
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("check() needs values: call it outside jit and vmap, or read status.")
        status = _fetch(self.status)
        failures = np.argwhere(status != Status.CONVERGED)
        if len(failures) == 0:
            return self
        index = tuple(failures[0].tolist())
        cause = Status(status[index])
        message = cause.name
        if index:
            message += f" at batch index {list(index)} ({len(failures)} of {status.size} failed)"
        if not has_failed(cause) and hasattr(self, "error"):
            message += f" with error {_fetch(self.error)[index]:.2g}"
        raise RuntimeError(f"{message}: {_ADVICE[cause]}")

    def _row_parts(self) -> PyTree:
        return ()

    def __repr__(self) -> str:
        items = [f"{f.name}={_describe(f.name, getattr(self, f.name))}" for f in fields(self)]
        lines = [", ".join(items[start : start + 3]) for start in range(0, len(items), 3)]
        return f"{type(self).__name__}(\n  " + ",\n  ".join(lines) + "\n)"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Potentials:
    """All that `init` reads of a result: the light value to carry through a loop.

    Attributes:
        row_potential: The dual variable f.
        col_potential: The dual variable g.
        epsilon: The ε that they were found at; inf for a cold start.

    Example:
        >>> import jax
        >>> import jaxcouple as jc
        >>> def step(init, score):
        ...     result = jc.softassign(score, init=init)
        ...     return result.potentials, result.converged
        >>> scores = jax.random.normal(jax.random.key(0), (3, 4, 5))
        >>> print(jax.lax.scan(step, jc.Potentials.cold(4, 5), scores)[1])
        [ True  True  True]
    """

    row_potential: Float[Array, " m"]
    col_potential: Float[Array, " n"]
    epsilon: Float[Array, ""]

    @classmethod
    @sending_scalars
    def cold(cls, m: int, n: int, dtype: DTypeLike | None = None) -> Self:
        """A start for an m×n problem that is the same as none."""
        zero = jnp.zeros((), dtype)
        return cls(jnp.zeros(m, dtype), jnp.zeros(n, dtype), jnp.full_like(zero, jnp.inf))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Coupling(_Result):
    """A regularised coupling.

    Attributes:
        plan: The coupling itself: an m×n array, or a `Plan` for a `PointCloud` or a `Grid`.
        row_potential: The dual variable f; 0 on masked rows.
        col_potential: The dual variable g; 0 on masked columns. With hard marginals, ⟨g, q⟩ = 0.
        linear: ⟨plan, score⟩ or ⟨plan, cost⟩.
        objective: The value with the regulariser. It is evaluated on the dual, where its error is
            of second order in `error`.
        strength: The β or θ that was used: the one asked for, unless the dtype cannot resolve it.
        epsilon: The same as 1/β or 2/θ.
        error: (‖plan·1 − p‖₁ + ‖planᵀ·1 − q‖₁) / Σp, measured on `plan`. With a `Relaxed` or
            `AtMost` side, the sums that its potential asks for stand in for its weights, and the
            mass that has to move stands in for Σp.
        iterations: Sweeps and Newton steps, over all stages.
        status: A value of `Status`.

    For exact transport, `strength` is inf, `epsilon` is 0, and `error` covers the relative gap too.
    For `soft_match` and `gromov_wasserstein`, `linear` is the objective without its entropy,
    `iterations` counts matching steps, and `error` covers the fixed point's residual too.
    """

    plan: Any  # Float[Array, "m n"], or a Plan
    row_potential: Float[Array, " m"]
    col_potential: Float[Array, " n"]
    linear: Float[Array, ""]
    objective: Float[Array, ""]
    strength: Float[Array, ""]
    epsilon: Float[Array, ""]
    error: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def potentials(self) -> Potentials:
        """What `init` needs of this result, without the plan."""
        return Potentials(self.row_potential, self.col_potential, self.epsilon)

    def _row_parts(self) -> PyTree:
        return self.plan, self.row_potential


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class LogCoupling(_Result):
    """A `Coupling` with the logarithm of its plan. The other fields are the same.

    Attributes:
        log_plan: Finite on every allowed pair, however small the plan is there. On forbidden and
            masked pairs it is −inf, with derivative 0.
    """

    log_plan: Float[Array, "m n"]
    row_potential: Float[Array, " m"]
    col_potential: Float[Array, " n"]
    linear: Float[Array, ""]
    objective: Float[Array, ""]
    strength: Float[Array, ""]
    epsilon: Float[Array, ""]
    error: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]

    potentials = Coupling.potentials

    def _row_parts(self) -> PyTree:
        return self.log_plan, self.row_potential


def voided(result: Coupling, *more: str) -> Coupling:
    """After a failure, NaN in the values, and in the `more` fields. No derivative passes them."""
    names = ("row_potential", "col_potential", "linear", "objective", "error", *more)
    failed = has_failed(result.status)
    return replace(result, **{k: nan_where(failed, getattr(result, k)) for k in names})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Divergence(_Result):
    """The Sinkhorn divergence between two weighted clouds.

    Attributes:
        objective: Its value.
        error: The largest marginal error of its three solves.
        status: The worst status of its three solves.
    """

    objective: Float[Array, ""]
    error: Float[Array, ""]
    status: Int[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Barycenter(_Result):
    """The barycentre of several histograms.

    Attributes:
        histogram: The barycentre, with their total and, on a `Grid`, their shape.
        objective: The weighted sum that it minimises.
        error: The weighted mean of the plans' marginal errors, against `histogram`. With `debias`
            it covers the transports within each histogram too.
        iterations: Sweeps and Newton steps, over all stages.
        status: A value of `Status`.
    """

    histogram: Float[Array, "*bins"]
    objective: Float[Array, ""]
    error: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Assignment(_Result):
    """An optimal one-to-one assignment.

    Attributes:
        match: The column given to each row, or −1.
        objective: The sum of the matched entries.
        row_potential: The dual variable f. f ⊕ g ≤ cost (≥ when maximising), with equality on the
            matched pairs, and Σf + Σg = `objective`.
        col_potential: The dual variable g. Both are 0 where masked or unmatched.
        status: A value of `Status`.
    """

    match: Int[Array, " m"]
    objective: Float[Array, ""]
    row_potential: Float[Array, " m"]
    col_potential: Float[Array, " n"]
    status: Int[Array, ""]

    def _row_parts(self) -> PyTree:
        return self.match, self.row_potential


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Matching(_Result):
    """A matching between the nodes of two graphs.

    Attributes:
        match: The node of the second graph given to each node of the first, or −1.
        plan: The soft matching that was rounded to `match`.
        confidence: `plan[i, match[i]]`, or 0 when unmatched.
        objective: The value of `match`.
        iterations: Matching steps.
        status: A value of `Status`. `CONVERGED` says nothing about global optimality.
    """

    match: Int[Array, " m"]
    plan: Float[Array, "m n"]
    confidence: Float[Array, " m"]
    objective: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]

    def _row_parts(self) -> PyTree:
        return self.match, self.plan, self.confidence
