"""A user's cost function as a static value, equal to another that does the same."""

from collections.abc import Callable, Hashable
from inspect import ismethod
from pickle import PicklingError
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def trace(function: Callable, a: jax.ShapeDtypeStruct, b: jax.ShapeDtypeStruct) -> ClosedJaxpr:
    """The operations of a function of two points, with its products in full precision."""
    with jax.default_matmul_precision("highest"):
        # JAX would reuse its last trace of `function`, with what that closed over at the time.
        return jax.make_jaxpr(lambda a, b: function(a, b))(a, b)


def _operations(jaxpr: Jaxpr) -> Hashable:
    """Everything that a jaxpr computes, with its variables numbered in order."""
    made = (variable for equation in jaxpr.eqns for variable in equation.outvars)
    variables = (*jaxpr.constvars, *jaxpr.invars, *made)
    numbers = {variable: number for number, variable in enumerate(variables)}

    def value(atom: Any) -> Hashable:
        return atom.aval, np.asarray(atom.val).tobytes() if type(atom) is Literal else numbers[atom]

    # A nested jaxpr or a custom derivative counts by identity, so it can only make two differ.
    steps = ((e.primitive, *map(value, e.invars), *e.params.items()) for e in jaxpr.eqns)
    inputs = tuple(map(value, jaxpr.constvars)), tuple(map(value, jaxpr.invars))
    return inputs, tuple(steps), tuple(map(value, jaxpr.outvars))


class Traced:
    """A jaxpr. JAX compares those by identity, and each new trace would compile again."""

    def __init__(self, jaxpr: Jaxpr, function: Callable) -> None:
        self.jaxpr, self._operations = jaxpr, _operations(jaxpr)
        # A jaxpr does not pickle, but a named function does. Any other may close over tracers.
        named = "<" not in getattr(function, "__qualname__", "<") and not ismethod(function)
        self._function = function if named else None

    def __reduce__(self) -> tuple:
        if self._function is None:
            raise PicklingError(
                "this plan makes its entries with a cost that is not a module's own function. "
                "Define the cost at the top level of a module, or store plan.todense()."
            )
        points: list[Any] = [point.aval for point in self.jaxpr.invars]
        return _traced_again, (self._function, [(point.shape, point.dtype) for point in points])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._operations == other._operations

    def __hash__(self) -> int:
        return hash(self._operations)


def _traced_again(function: Callable, points: list[tuple]) -> Traced:
    return Traced(trace(function, *(jax.ShapeDtypeStruct(*p) for p in points)).jaxpr, function)
