"""What the public functions know of a user's cost, of whatever kind."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxcouple._costs.base import Cost, Operator
from jaxcouple._costs.plan import Masked, Plan
from jaxcouple._inputs import Values

# A function that needs the whole matrix makes it up to this many pairs: 4096 × 4096.
_LARGE = 2**24


class Given(ABC):
    """A checked cost, before the weights are known. A pytree."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def dtype(self) -> np.dtype: ...

    @property
    def sign(self) -> int:
        """−1 for a score, whose negative is the cost."""
        return 1

    def flat(self, name: str, weights: Values) -> Values:
        """The weights as a vector."""
        return weights

    @abstractmethod
    def posed(self, p: Array, q: Array) -> Cost:
        """The cost among the lines of positive weight."""

    @abstractmethod
    def stored(self, function: str, instead: str) -> "Given":
        """The same cost, posed as a `Dense`, for a function that cannot do without."""

    def _check_size(self, kind: str, function: str, instead: str) -> None:
        if math.prod(self.shape) > _LARGE:
            m, n = self.shape
            raise ValueError(
                f"cost is a {kind} of {m} × {n} pairs; {function} has to store it, and does so up "
                f"to {_LARGE} pairs. Use {instead}, or pass the dense matrix if it fits in memory."
            )

    def presented(self, plan: Operator, failed: Array, p: Array, q: Array) -> tuple[Operator, Any]:
        """The plan to measure, and the same as the user gets it: NaN after a failure."""
        return plan, Plan(Masked(plan, p > 0, q > 0), failed, self.shape, self.dtype)
