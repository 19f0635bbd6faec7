"""Newton's method and plain sweeps for tiny kernels, along a whole batch at once."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxcouple._batching import batch_last
from jaxcouple._costs.stored.stack import Stack
from jaxcouple._linear.direct import eliminate
from jaxcouple._loops import repeat
from jaxcouple._numerics import exp
from jaxcouple._problem.base import Offsets
from jaxcouple._problem.kl import DAMPING
from jaxcouple._solvers.driver import Solver, Stopping, run
from jaxcouple._solvers.methods.newton import RIDGE
from jaxcouple._solvers.methods.plain import Balancing, Swept, fixed_sweeps, over

# A cold start takes this many sweeps, which cost about one Newton step and save two.
_SWEEPS = 8
# In place of a line search, no step moves a log v by more than this, and a sweep follows each.
_LONGEST_STEP = 3.0
# In this many steps log v can cross the kernel's whole reach.
_STEPS = 40


@dataclass(frozen=True)
class _TinyNewton(Solver[Balancing, Swept]):
    cold: Bool[Array, " batch"]

    def init(self, problem: Balancing) -> Swept:
        v = repeat(_SWEEPS, lambda _, v: problem.swept(v), problem.v)
        steps = jnp.where(self.cold, _SWEEPS, 0).astype(jnp.int32)
        return Swept.at(problem, jnp.where(self.cold, v, problem.v), steps)

    def step(self, problem: Balancing, state: Swept, stop: Stopping) -> Swept:
        (kernel, p, q, _), right = problem, problem.q * state.v
        shares = Stack(over(1.0, state.rows)[:, None] * (kernel.entries * right))
        sums, ridge = right * state.cols, RIDGE * jnp.finfo(p.dtype).eps
        step = eliminate(shares.gram(p), (1 + ridge) * sums + DAMPING * state.error * q, q - sums)
        v = state.v * exp(jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        new = Swept.at(problem, problem.swept(v), state.steps + 1)
        return jax.tree.map(partial(jnp.where, state.unfinished(stop)), new, state)

    def done(self, state: Swept, stop: Stopping) -> Bool[Array, ""]:
        return ~state.unfinished(stop).any()


@batch_last
def tiny_newton(problem: Balancing, cold: Array, stop: Stopping) -> Swept:
    """Solve one problem, or under `vmap` all of them. A `cold` start opens with sweeps."""
    solver = _TinyNewton(cold & (stop.max_iter > _SWEEPS))
    stop = stop._replace(max_iter=jnp.minimum(stop.max_iter, _STEPS))
    return run(solver, _stacked(problem), stop)


def tiny_sweeps(problem: Balancing, count: int) -> tuple[Offsets, Offsets]:
    """`fixed_sweeps`, likewise, but without a derivative."""
    return batch_last(lambda problem: fixed_sweeps(_stacked(problem), count))(problem)


def _stacked(problem: Balancing) -> Balancing:
    return problem._replace(kernel=Stack(problem.kernel.entries))
