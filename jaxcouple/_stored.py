"""The names under which pickles and serialised `jax.export` programs find their classes."""

import contextlib
import dataclasses
import pickle
import sys
from types import ModuleType

from jax import export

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


def make_exportable(kind: type) -> None:
    """Let `jax.export` serialise functions that take or return this class, if it is a pytree."""
    name = f"{kind.__module__}.{kind.__qualname__}"
    # JAX refuses a dataclass that is no pytree, and after a reload, a name that it has already.
    with contextlib.suppress(ValueError):
        if dataclasses.is_dataclass(kind):
            # Static fields hold dtypes and cost functions, which JSON could not.
            export.register_pytree_node_serialization(
                kind,
                serialized_name=name,
                serialize_auxdata=pickle.dumps,
                deserialize_auxdata=pickle.loads,
            )
        elif issubclass(kind, tuple):
            export.register_namedtuple_serialization(kind, serialized_name=name)


def register(package: ModuleType) -> None:
    """Store public classes under their public names, and keep the old names loading."""
    for name in package.__all__:
        if isinstance(value := getattr(package, name), type):
            value.__module__ = package.__name__
            make_exportable(value)
    # A `Plan` is made of the costs' own classes.
    for name, module in list(sys.modules.items()):
        if name.startswith(f"{package.__name__}._costs."):
            for value in vars(module).values():
                if isinstance(value, type) and value.__module__ == name:
                    make_exportable(value)
    for old, new in _MOVED.items():
        sys.modules[f"{package.__name__}.{old}"] = sys.modules[f"{package.__name__}.{new}"]
