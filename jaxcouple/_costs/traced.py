"""A user's cost function as a static value, equal to another that does the same."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, Literal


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

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr, self._operations = jaxpr, _operations(jaxpr)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._operations == other._operations

    def __hash__(self) -> int:
        return hash(self._operations)
