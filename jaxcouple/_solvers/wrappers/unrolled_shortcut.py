"""`Unrolled` on the shortcut's kernel, which gives the values of its log-domain sweeps sooner."""

import jax.numpy as jnp
from jax import lax

from jaxcouple._batching import Layout
from jaxcouple._loops import branch, in_any_member, when
from jaxcouple._numerics import differentiated_as, log
from jaxcouple._results import NO_FAULT, Status
from jaxcouple._solvers.driver import Stopping
from jaxcouple._solvers.methods.plain import fixed_sweeps, levelled, within_reach
from jaxcouple._solvers.methods.tiny import tiny_sweeps
from jaxcouple._solvers.solution import Solution, Solved
from jaxcouple._solvers.wrappers.shortcut import FARTHEST_START, Shortcut


def unrolled(shortcut: Shortcut, steps: int, stop: Stopping) -> Solved:
    """Take this many sweeps, with their derivatives. A batch falls back as a whole."""
    problem, checked = shortcut.problem, shortcut.checked
    f, kernel = lax.stop_gradient(shortcut.kernel())
    balancing = lax.stop_gradient(shortcut.balancing(kernel))
    sweeps = tiny_sweeps if shortcut.layout is Layout.BATCH_LAST else fixed_sweeps
    offsets, largest = sweeps(balancing, steps)
    safe = within_reach(largest) & (checked.fault == NO_FAULT)
    if checked.warm is not None:  # which must not have been clipped
        safe &= abs(log(balancing.v)).max() < FARTHEST_START - 1
    unsafe = in_any_member(~safe | (stop.max_iter < steps))

    def tracked() -> Solution:
        solution = shortcut.solution(f, offsets, jnp.int32(steps), Status.MAX_ITER)
        # The same sweeps again, which are only run for their derivative.
        twin = shortcut.balancing(shortcut.cost.kernel(solution.anchor, problem.beta))
        twin = twin._replace(v=levelled(offsets._replace(col=twin.v), largest).col)
        both = differentiated_as(levelled(offsets, largest), fixed_sweeps(twin, steps)[0])
        return solution._replace(offsets=both)

    end = branch(unsafe, lambda: shortcut.fallback(problem, checked, stop), tracked)
    return Solved(end, when(unsafe, lambda _: end.kernel(problem), kernel))
