"""The names under which pickles find their classes."""

import sys
from types import ModuleType

# The first release pickled classes under their modules. These have moved since.
_MOVED = {
    "_costs.dense": "_costs.stored.matrix",
    "_costs.lattice": "_costs.grid",
    "_matching.annealed": "_matching.methods.annealed",
    "_matching.asm": "_matching.methods.asm",
    "_matching.csgo": "_matching.methods.csgo",
    "_matching.dspfp": "_matching.methods.dspfp",
    "_matching.fram": "_matching.methods.fram",
    "_solvers.ipeot": "_solvers.methods.ipeot",
    "_solvers.newton": "_solvers.methods.newton",
    "_solvers.psn": "_solvers.methods.psn",
    "_solvers.sinkhorn": "_solvers.methods.sinkhorn",
    "_solvers.unrolled": "_solvers.methods.unrolled",
}


def register(package: ModuleType) -> None:
    """Pickle public classes under their public names, and keep the old names loading."""
    for name in package.__all__:
        if isinstance(value := getattr(package, name), type):
            value.__module__ = package.__name__
    for old, new in _MOVED.items():
        sys.modules[f"{package.__name__}.{old}"] = sys.modules[f"{package.__name__}.{new}"]
