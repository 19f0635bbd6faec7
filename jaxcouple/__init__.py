"""Regularised couplings in JAX: projections, optimal transport, assignment and graph matching."""

import importlib as _importlib
import sys as _sys
from types import ModuleType as _ModuleType

from jaxcouple import _stored
from jaxcouple._assignment.assign import assign
from jaxcouple._barycenter.barycenter import barycenter
from jaxcouple._costs.given import Grid, PointCloud
from jaxcouple._costs.plan import Plan
from jaxcouple._divergence import sinkhorn_divergence
from jaxcouple._exact.ipot import IPOT
from jaxcouple._exact.transport import exact_transport
from jaxcouple._extension import extend
from jaxcouple._maps import (
    adaptive_softassign,
    log_softassign,
    project_euclidean,
    project_kl,
    softassign,
    sparseassign,
)
from jaxcouple._matching.gromov import gromov_wasserstein
from jaxcouple._matching.match import match_graphs, quadratic_assignment
from jaxcouple._matching.methods.annealed import Annealed
from jaxcouple._matching.methods.asm import ASM
from jaxcouple._matching.methods.csgo import CSGO
from jaxcouple._matching.methods.dspfp import DSPFP
from jaxcouple._matching.methods.fram import FRAM
from jaxcouple._matching.soft import soft_match
from jaxcouple._problem.capped import AtMost
from jaxcouple._problem.relaxed import Relaxed
from jaxcouple._results import (
    Assignment,
    Barycenter,
    Coupling,
    Divergence,
    LogCoupling,
    Matching,
    Potentials,
    Status,
)
from jaxcouple._sampling import sample
from jaxcouple._sdsn import sdsn
from jaxcouple._solvers.methods.ipeot import IPEOT
from jaxcouple._solvers.methods.newton import Newton
from jaxcouple._solvers.methods.psn import PSN
from jaxcouple._solvers.methods.sinkhorn import Sinkhorn
from jaxcouple._solvers.methods.unrolled import Unrolled
from jaxcouple._transport import entropic_transport, quadratic_transport

__version__ = "0.1.0"
__all__ = [
    "ASM",
    "CSGO",
    "DSPFP",
    "FRAM",
    "IPEOT",
    "IPOT",
    "PSN",
    "Annealed",
    "Assignment",
    "AtMost",
    "Barycenter",
    "Coupling",
    "Divergence",
    "Grid",
    "LogCoupling",
    "Matching",
    "Newton",
    "Plan",
    "PointCloud",
    "Potentials",
    "Relaxed",
    "Sinkhorn",
    "Status",
    "Unrolled",
    "adaptive_softassign",
    "assign",
    "barycenter",
    "entropic_transport",
    "exact_transport",
    "extend",
    "gromov_wasserstein",
    "log_softassign",
    "match_graphs",
    "project_euclidean",
    "project_kl",
    "quadratic_assignment",
    "quadratic_transport",
    "sample",
    "sdsn",
    "sinkhorn_divergence",
    "soft_match",
    "softassign",
    "sparseassign",
]

_stored.register(_sys.modules[__name__])


def __getattr__(name: str) -> _ModuleType:
    # Imported on demand, so that `import jaxcouple` loads neither optax nor matplotlib.
    if name in ("io", "networks", "optim", "plot"):
        return _importlib.import_module(f"jaxcouple.{name}")
    raise AttributeError(f"module 'jaxcouple' has no attribute {name!r}")
