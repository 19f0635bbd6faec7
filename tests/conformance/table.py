"""What each public solver takes, returns and differentiates.

This is the contract, as data. The tests of this folder and docs/support.md are both made from it.
To add a function, add a row here, give any new argument an example in problems.py, and run
`python -m tests.conformance.page`. This file imports neither JAX nor jaxcouple.
"""

from typing import NamedTuple

# Kinds of cost. "sparse" is an adjacency matrix in one of SPARSE_FORMATS.
COSTS = DENSE, CLOUD, GRID, SPARSE = "dense", "PointCloud", "Grid", "sparse"
METRICS = "sqeuclidean", "euclidean", "cosine", "function"
SPARSE_FORMATS = "BCOO", "BCSR", "SciPy"

# Kinds of marginal. Any of them may stand on either side, and either side may be left out.
# With AtMost on both sides, `mass` may be given.
MARGINALS = WEIGHTS, RELAXED, AT_MOST = "weights", "Relaxed", "AtMost"

# The first of each is the default.
KL = "PSN", "Sinkhorn", "IPEOT", "Unrolled"
EUCLIDEAN = ("Newton",)
EXACT = "PSN", "IPOT"
MATCHING = "Annealed", "CSGO", "ASM", "FRAM", "DSPFP"

# The result's dtype, by that of the main input. None is JAX's default float.
DTYPES = {
    "float64": "float64",
    "float32": "float32",
    "float16": "float32",
    "bfloat16": "float32",
    "int32": None,
    "bool": None,
}

# The fields of each result, and their axes for a problem of m rows and n columns.
_POTENTIALS = {"row_potential": "m", "col_potential": "n"}
_VALUES = dict.fromkeys(("linear", "objective", "strength", "epsilon"), "")
_WEIGHTS = {"p": "m", "q": "n"}
_REPORT = dict.fromkeys(("error", "iterations", "status"), "")
RESULTS = {
    "Coupling": {"plan": "mn", **_POTENTIALS, **_VALUES, **_REPORT, **_WEIGHTS},
    "LogCoupling": {"log_plan": "mn", **_POTENTIALS, **_VALUES, **_REPORT, **_WEIGHTS},
    "Divergence": {"objective": "", "error": "", "status": ""},
    "Barycenter": {"histogram": "n", "objective": "", **_REPORT},
    "Assignment": {"match": "m", "objective": "", **_POTENTIALS, "status": ""},
    "Matching": {"match": "m", "plan": "mn", "confidence": "m", "objective": ""}
    | {"iterations": "", "status": ""},
    "tuple": {"rows": "k", "cols": "k"},  # k is `count`, or else m
}
INTEGER_FIELDS = "match", "rows", "cols", "iterations", "status"


class Function(NamedTuple):
    """One row of the table."""

    result: str
    # The arguments that hold the cost, and the kinds of cost that they take.
    inputs: tuple[str, ...]
    costs: tuple[str, ...] = (DENSE,)
    # The kinds that are only taken up to MOST_STORED pairs, as the function has to store them.
    stored: tuple[str, ...] = ()
    # The arguments that hold marginals, and the kinds of marginal that they take.
    sides: tuple[str, ...] = ("p", "q")
    marginals: tuple[str, ...] = (WEIGHTS,)
    soft_on_both_sides: bool = False  # whether a soft side needs the same kind on the other
    methods: tuple[str, ...] = ()
    # The ways to call it: each is a set of further arguments that are given together.
    options: tuple[tuple[str, ...], ...] = ((),)
    # Which of `tol`, `max_iter` and `init` it takes. They are constants in derivatives.
    controls: tuple[str, ...] = ("tol", "max_iter", "init")
    # Each of these outputs has a derivative in each of these arguments.
    outputs: tuple[str, ...] = ()
    derivatives: tuple[str, ...] = ()
    second_order: bool = True  # if not, the derivative of a gradient is 0 or partial
    # For the manual: a remark on the derivatives, and how a cost is passed if not as it is.
    note: str = ""
    cost_note: str = ""


MOST_STORED = 4096 * 4096

_ANY_COST, _GRAPHS = (DENSE, CLOUD, GRID), (DENSE, SPARSE)
_CAPPED, _NO_INIT = (WEIGHTS, AT_MOST), ("tol", "max_iter")
_SOLUTION = "row_potential", "col_potential", "linear", "objective"
_COUPLING = "plan", *_SOLUTION
_MASKS = "row_mask", "col_mask"

TABLE = {
    "softassign": Function(
        "Coupling",
        inputs=("score",),
        marginals=MARGINALS,
        methods=KL,
        options=(("beta",), ("gamma",)),
        outputs=_COUPLING,
        derivatives=("score", "p", "q", "rho", "mass", "beta", "gamma"),
    ),
    "log_softassign": Function(
        "LogCoupling",
        inputs=("score",),
        marginals=MARGINALS,
        methods=KL,
        options=(("beta",), ("gamma",)),
        outputs=("log_plan", *_SOLUTION),
        derivatives=("score", "p", "q", "rho", "mass", "beta", "gamma"),
    ),
    "project_kl": Function(
        "Coupling",
        inputs=("kernel",),
        marginals=MARGINALS,
        methods=KL,
        outputs=_COUPLING,
        derivatives=("kernel", "p", "q", "rho", "mass"),
    ),
    "adaptive_softassign": Function(
        "Coupling",
        inputs=("score",),
        methods=("PSN", "Sinkhorn", "IPEOT"),
        options=(("gamma", "eta"),),
        outputs=_COUPLING,
        derivatives=("score", "p", "q", "gamma"),
        note="The number of times that β is raised counts as a constant.",
    ),
    "sparseassign": Function(
        "Coupling",
        inputs=("score",),
        marginals=_CAPPED,
        methods=EUCLIDEAN,
        options=(("theta",),),
        outputs=_COUPLING,
        derivatives=("score", "p", "q", "mass", "theta"),
    ),
    "project_euclidean": Function(
        "Coupling",
        inputs=("matrix",),
        marginals=_CAPPED,
        methods=EUCLIDEAN,
        outputs=_COUPLING,
        derivatives=("matrix", "p", "q", "mass"),
    ),
    "sdsn": Function(
        "Coupling",
        inputs=("matrix",),
        controls=_NO_INIT,
        note="Differentiating it raises `TypeError`. Use `project_euclidean`.",
    ),
    "entropic_transport": Function(
        "Coupling",
        inputs=("cost",),
        costs=_ANY_COST,
        marginals=MARGINALS,
        methods=KL,
        options=(("epsilon",), ()),
        outputs=_COUPLING,
        derivatives=("cost", "p", "q", "rho", "mass", "epsilon"),
        note="The default `epsilon` is a constant in derivatives.",
    ),
    "quadratic_transport": Function(
        "Coupling",
        inputs=("cost",),
        costs=_ANY_COST,
        stored=(GRID,),
        marginals=_CAPPED,
        methods=EUCLIDEAN,
        options=(("epsilon",),),
        outputs=_COUPLING,
        derivatives=("cost", "p", "q", "mass", "epsilon"),
    ),
    "exact_transport": Function(
        "Coupling",
        inputs=("cost",),
        costs=_ANY_COST,
        stored=(CLOUD, GRID),
        marginals=_CAPPED,
        methods=EXACT,
        outputs=("linear", "objective"),
        derivatives=("cost", "p", "q", "mass"),
        second_order=False,
        note="Derivatives hold the plan and the potentials fixed.",
    ),
    "gromov_wasserstein": Function(
        "Coupling",
        inputs=("cost_a", "cost_b"),
        costs=(*_GRAPHS, CLOUD),
        marginals=MARGINALS,
        methods=KL,
        options=(
            ("epsilon",),
            ("epsilon", "feature_cost", "alpha"),
            ("epsilon", "restarts", "key"),
        ),
        outputs=_COUPLING,
        derivatives=(
            *("cost_a", "cost_b", "p", "q", "rho", "mass"),
            *("epsilon", "feature_cost", "alpha"),
        ),
    ),
    "exact_gromov_wasserstein": Function(
        "Coupling",
        inputs=("cost_a", "cost_b"),
        costs=(*_GRAPHS, CLOUD),
        stored=(CLOUD,),
        marginals=_CAPPED,
        options=((), ("feature_cost", "alpha"), ("restarts", "key")),
        outputs=("linear", "objective"),
        derivatives=("cost_a", "cost_b", "p", "q", "mass", "feature_cost", "alpha"),
        second_order=False,
        note="Derivatives hold the plan and the potentials fixed.",
    ),
    "sinkhorn_divergence": Function(
        "Divergence",
        inputs=("x", "y"),
        costs=(CLOUD,),
        marginals=(WEIGHTS, RELAXED),
        soft_on_both_sides=True,
        options=(("epsilon",),),
        controls=_NO_INIT,
        outputs=("objective",),
        derivatives=("x", "y", "p", "q", "rho", "epsilon"),
        cost_note="pass its `x`, `y`, `cost` and `block_size` as arguments",
    ),
    "barycenter": Function(
        "Barycenter",
        inputs=("cost",),
        costs=_ANY_COST,
        sides=(),
        options=(
            ("histograms", "epsilon"),
            ("histograms", "weights", "epsilon"),
            ("histograms", "weights", "epsilon", "debias"),
        ),
        controls=_NO_INIT,
        outputs=("histogram", "objective"),
        derivatives=("cost", "histograms", "weights", "epsilon"),
    ),
    "extend": Function(
        "Coupling",
        inputs=("cost",),
        costs=(DENSE, CLOUD),
        sides=("q",),
        options=(("result",),),
        controls=(),
        outputs=_COUPLING,
        derivatives=("cost", "result", "q"),
        note="After `exact_transport`, the plan has no derivative.",
    ),
    "sample": Function(
        "tuple",
        inputs=("plan",),
        costs=_ANY_COST,
        sides=(),
        options=(("key",), ("key", "count")),
        controls=(),
        cost_note="pass the solved plan",
    ),
    "assign": Function(
        "Assignment",
        inputs=("cost",),
        sides=(),
        options=((), ("maximize", *_MASKS)),
        controls=(),
        outputs=("objective",),
        derivatives=("cost",),
        note="Derivatives hold the match fixed.",
    ),
    "match_graphs": Function(
        "Matching",
        inputs=("a", "b"),
        costs=_GRAPHS,
        sides=(),
        methods=MATCHING,
        options=((), ("similarity", "seeds", *_MASKS), ("restarts", "key", "compute_dtype")),
        outputs=("objective",),
        derivatives=("a", "b", "similarity"),
        note="Derivatives hold the match fixed.",
    ),
    "quadratic_assignment": Function(
        "Matching",
        inputs=("flow", "distance"),
        costs=_GRAPHS,
        sides=(),
        methods=MATCHING,
        options=(
            (),
            ("linear_cost", "seeds", *_MASKS),
            ("restarts", "effort", "key", "compute_dtype"),
        ),
        outputs=("objective",),
        derivatives=("flow", "distance", "linear_cost"),
        note="Derivatives hold the match fixed.",
    ),
    "soft_match": Function(
        "Coupling",
        inputs=("a", "b"),
        costs=_GRAPHS,
        sides=(),
        methods=KL,
        options=(("beta",), ("beta", "similarity", *_MASKS)),
        outputs=_COUPLING,
        derivatives=("a", "b", "beta", "similarity"),
    ),
}
