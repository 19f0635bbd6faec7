"""The one shape of a solver, and the one loop that runs it."""

from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcouple._loops import repeat, while_loop

Input = TypeVar("Input", contravariant=True)
State = TypeVar("State")

# The error's floor, and the room left for measuring it again on the plan, in roundings.
_FLOOR, _MARGIN = 3, 16


class Stopping(NamedTuple):
    """The error to reach, and the most steps to spend on it."""

    tol: Float[Array, ""]
    max_iter: Int[Array, ""]

    def within_margin(self) -> "Stopping":
        """What a solver aims at: a little less, but not under the dtype's floor."""
        eps = jnp.finfo(self.tol.dtype).eps
        tol = jnp.maximum(self.tol - _MARGIN * eps, self.tol / 2)
        return self._replace(tol=jnp.maximum(tol, _FLOOR * eps))


class Solver(Protocol, Generic[Input, State]):
    """Steps on a problem. Its state is a pytree of fixed shapes."""

    length: int | None = None  # with a number, that many steps are taken, and differentiated

    def init(self, problem: Input, /) -> State: ...

    def step(self, problem: Input, state: State, stop: Stopping, /) -> State:
        """Make progress. A batch calls this on finished members too, so inner loops must ask."""

    def done(self, state: State, stop: Stopping) -> Bool[Array, ""]: ...


def run(solver: Solver[Input, State], problem: Input, stop: Stopping) -> State:
    """Step until the solver is done."""

    def step(state: State) -> State:
        return solver.step(problem, state, stop)

    if solver.length is None:
        return while_loop(lambda state: ~solver.done(state, stop), step, solver.init(problem))

    def fixed(_: Array, state: State) -> State:
        done = solver.done(state, stop)
        return jax.tree.map(lambda old, new: jnp.where(done, old, new), state, step(state))

    return repeat(solver.length, jax.checkpoint(fixed), solver.init(problem))
