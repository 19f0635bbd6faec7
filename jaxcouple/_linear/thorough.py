"""How well the system is solved where its solution is the answer, as for a derivative."""

import jax.numpy as jnp
import numpy as np

from jaxcouple._linear.system import Accuracy

# By dtype: the share by which the diagonal is raised, since a sharp plan falls into nearly separate
# blocks and makes the system singular, and CG's relative residual.
RIDGE = {"float32": 1e-6, "float64": 1e-13}
_RTOL = {"float32": 1e-4, "float64": 1e-11}
# The sparse system drops the entries under this share of the ridge.
_DROPPED = 0.1
# Exact CG needs n steps at most; rounding can make that several times more.
_STEPS_PER_COLUMN, _EXTRA_STEPS = 10, 100


def thorough(columns: int, dtype: np.dtype) -> Accuracy:
    """For a system with this many columns, whose diagonal is raised by `RIDGE`."""
    droppable = jnp.asarray(_DROPPED * RIDGE[dtype.name], dtype)
    steps = _STEPS_PER_COLUMN * columns + _EXTRA_STEPS
    return Accuracy(_RTOL[dtype.name], steps, True, (droppable,))
