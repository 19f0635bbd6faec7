"""The names under which pickles find their classes."""

import sys
from types import ModuleType

# The first release pickled classes under their modules. These have moved since.
_MOVED = {
    "_matching.annealed": "_matching.methods.annealed",
    "_matching.asm": "_matching.methods.asm",
    "_matching.csgo": "_matching.methods.csgo",
    "_matching.dspfp": "_matching.methods.dspfp",
    "_matching.fram": "_matching.methods.fram",
}


def register(package: ModuleType) -> None:
    """Pickle public classes under their public names, and keep the old names loading."""
    for name in package.__all__:
        if isinstance(value := getattr(package, name), type):
            value.__module__ = package.__name__
    for old, new in _MOVED.items():
        sys.modules[f"{package.__name__}.{old}"] = sys.modules[f"{package.__name__}.{new}"]
