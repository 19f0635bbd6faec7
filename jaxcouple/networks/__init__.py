"""Network alignment for people rather than for `jit`: graphs as they come, and named pairs."""

from jaxcouple.networks._align import align
from jaxcouple.networks._alignment import Alignment

__all__ = ["Alignment", "align"]
