"""From a request to a `Coupling`: pose the problem, solve it, package the result."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxcouple._costs.base import Cost, Operator
from jaxcouple._costs.cloud import Cloud
from jaxcouple._costs.dense import Dense, Matrix
from jaxcouple._costs.given import Described
from jaxcouple._costs.plan import Masked, Plan
from jaxcouple._geometry.base import Geometry, Offsets, Problem
from jaxcouple._marginals import Marginals, log_size, marginal_error, marginals
from jaxcouple._numerics import differentiated_as
from jaxcouple._results import Coupling, Status, has_failed, voided
from jaxcouple._solvers.coarse import TwoLevel
from jaxcouple._solvers.continuation import Solution, Warm, continuation
from jaxcouple._solvers.implicit import dual, optimum, potentials, tracked
from jaxcouple._solvers.method import Method
from jaxcouple._solvers.psn import PSN
from jaxcouple._solvers.reduction import Reduction, reduce
from jaxcouple._solvers.request import Request
from jaxcouple._solvers.unrolled import Unrolled


class Task:
    """A request posed as a minimisation at mass 1. With `maximize`, its matrix is a score."""

    def __init__(self, geometry: type[Geometry], request: Request, maximize: bool) -> None:
        self.geometry, self.request, self.sign = geometry, request, -1 if maximize else 1
        self.marginals: Marginals = marginals(
            request.matrix, request.p, request.q, request.matrix.shape[0] if maximize else 1
        )
        p, q, mass, _ = self.marginals
        self.mass = jnp.where(mass > 0, mass, 1)
        self.cost: Cost
        if isinstance(request.matrix, Described):
            self.cost = request.matrix.posed(p, q)
        else:
            self.cost = Dense.masked(-request.matrix if maximize else request.matrix, p > 0, q > 0)

    def log_size(self) -> Array:
        return log_size(self.marginals.p, self.marginals.q)

    def problem(self, beta: Array) -> tuple[Problem, Reduction]:
        """The problem at β = 1/ε, and its cold start, whose status holds every fault so far."""
        request = self.request
        unit_beta, _ = self.geometry.unit_mass(*lax.stop_gradient((beta, self.mass)))
        valid = (unit_beta > 0) & (unit_beta < jnp.inf)
        unit_beta, _ = self.geometry.unit_mass(jnp.where(valid, beta, 1), self.mass)
        problem = Problem(self.cost, self.marginals.p, self.marginals.q, unit_beta)
        valid &= (request.tol >= 0) & (request.max_iter >= 0) & request.method.valid()
        cold = reduce(lax.stop_gradient(problem))
        status = jnp.where(valid, jnp.maximum(cold.status, self.marginals.status), Status.INVALID)
        return problem, cold._replace(status=status)

    def warm(self) -> Warm | None:
        """The user's `init`, at mass 1."""
        if self.request.init is None:
            return None
        f, g, epsilon = self.request.init
        tiny = jnp.finfo(epsilon.dtype).tiny  # an exact result has ε = 0
        beta, gain = self.geometry.unit_mass(1 / jnp.maximum(epsilon, tiny), self.mass)
        return Warm(f - gain, g, beta)

    def run(
        self, problem: Problem, cold: Reduction, warm: Warm | None, max_iter: Array
    ) -> Solution:
        """Apply the method. Only `Unrolled` lets derivatives through."""
        method, tol = lax.stop_gradient((self.request.method, self.request.tol))
        cold, warm = lax.stop_gradient((cold, warm))
        if isinstance(method, Unrolled):
            return method.solve(problem, cold, warm, max_iter)
        assert isinstance(method, Method)
        if isinstance(method, PSN) and isinstance(self.cost, Cloud) and self.cost.landmarks:
            method = TwoLevel(growth=method.growth, cold=cold.g)
        problem = lax.stop_gradient(problem)
        return continuation(self.geometry, problem, cold, warm, method, tol, max_iter)

    def solve(self, beta: Array, strength: Array, epsilon: Array) -> Coupling:
        """The coupling at β = 1/ε. `strength` and `epsilon` are only reported."""
        problem, cold = self.problem(beta)
        solution = self.run(problem, cold, self.warm(), self.request.max_iter)
        return self.package(problem, solution, strength, epsilon)

    def package(
        self, problem: Problem, solution: Solution, strength: Array, epsilon: Array
    ) -> Coupling:
        """Attach the derivatives, measure the plan, and restore the user's mass and sign."""
        geometry, (anchor, offsets, penalty, iterations, status, ceiling) = self.geometry, solution
        kept = lax.stop_gradient(jnp.where(ceiling < problem.beta, ceiling / problem.beta, 1))
        problem, strength, epsilon = solution.solved(problem), strength * kept, epsilon / kept
        failed = has_failed(status)
        # A failed member's arithmetic may give NaN, which must not reach a shared parameter's
        # gradient. Its small inputs are cut off here, and its cost by forbidding every pair.
        p, q, beta, mass, safe_mass, strength, epsilon = (
            jnp.where(failed, lax.stop_gradient(value), value)
            for value in (*problem[1:], self.marginals.mass, self.mass, strength, epsilon)
        )
        problem = Problem(problem.cost, p, q, beta)
        anchor = anchor._replace(lift=jnp.where(failed, -jnp.inf, anchor.lift))

        def plan_at(offsets: Offsets) -> Operator:
            plan: Operator = geometry(problem, anchor).plan(offsets)
            if isinstance(plan, Matrix):  # one matrix is both measured and returned
                return plan.map(lambda entry: jnp.where(failed, jnp.nan, mass * entry))
            return plan.scaled(jnp.full_like(p, mass), jnp.ones_like(q))

        if isinstance(self.request.method, Unrolled):
            plan, objective = plan_at(offsets), dual(geometry, problem, anchor, offsets)
            twin = self.cost.inner(plan)
        else:
            offsets = tracked(geometry, problem, anchor, offsets)
            plan, objective = plan_at(offsets), optimum(geometry, problem, anchor, offsets, penalty)
            # The plan's derivative is of order 1/ε. Taking the anchor out of the cost leaves a
            # factor of order ε for it to multiply, where the cost itself would magnify rounding.
            f, g = anchor.rounded(q)
            twin = self.cost.inner(plan, anchor) + mass * ((f * p).sum() + (g * q).sum())
        row_sums, col_sums, linear = lax.stop_gradient(self.cost).measure(lax.stop_gradient(plan))
        f, g = potentials(geometry, problem, anchor, offsets)
        gauge, (_, gain) = (g * q).sum(), geometry.unit_mass(beta, safe_mass)
        error = lax.stop_gradient(
            marginal_error(row_sums, col_sums, mass * p, mass * q) / safe_mass
        )
        result = Coupling(
            plan=self.presented(plan, failed),
            row_potential=jnp.where(p > 0, f + gauge + gain, 0),
            col_potential=jnp.where(q > 0, g - gauge, 0),
            linear=self.sign * differentiated_as(linear, twin),
            objective=self.sign * mass * (objective + gain),
            strength=strength,
            epsilon=epsilon,
            error=error,
            iterations=iterations,
            status=verdict(status, error, self.request.tol),
        )
        return voided(result)

    def presented(self, plan: Operator, failed: Array) -> Array | Plan:
        """A dense array for a dense cost, and an operator for a described one."""
        given = self.request.matrix
        if isinstance(given, Described):
            masked = Masked(plan, self.marginals.p > 0, self.marginals.q > 0)
            return Plan(masked, failed, given.shape, given.dtype)
        assert isinstance(plan, Matrix)
        return plan.entries


def verdict(status: Array, error: Array, tol: Array) -> Array:
    """The status to report. Only the returned plan's own error can make it `CONVERGED`."""
    short = jnp.where(status == Status.CONVERGED, Status.STALLED, status)
    met = (status <= Status.MAX_ITER) & (error <= tol)
    return jnp.where(met, Status.CONVERGED, short).astype(jnp.int32)
