"""Writes docs/support.md from the table."""

from pathlib import Path

from tests.conformance import problems, samples, table
from tests.conformance.table import AT_MOST, CLOUD, DENSE, GRID, RELAXED, SPARSE, TABLE

PATH = Path(__file__).parents[2] / "docs" / "support.md"
COMMAND = "python -m tests.conformance.page"

TEMPLATE = """\
<!-- Written by `{command}` from tests/conformance/table.py. Do not edit. -->

# What works with what

Can `exact_transport` take a `Grid`? Is there a gradient in `rho`? This page lists what each
function takes, and in which arguments it has a derivative. Every cost that a function takes works
with each of its marginals and methods, under `jit` and under `vmap`. A cost, marginal or method
that is not listed raises a `ValueError` that says what does work.

## Costs

A [`PointCloud`](clouds.md) may have any of its costs: {metrics}. A sparse adjacency matrix is JAX's
`BCOO` or `BCSR`, or SciPy's. SciPy's cannot be traced, so it cannot be the argument of `jit`,
`vmap` or a derivative. "Stored" means that the function builds the whole cost matrix in memory, and
so accepts at most {most} × {most} pairs. `gromov_wasserstein` also stores its clouds' costs, unless
all of them are `"sqeuclidean"` or `"cosine"`.

{costs}

## Marginals and methods

Plain weights work wherever there is a `p` or a `q`. [`Relaxed` and `AtMost`](marginals.md) may be
passed as `p`, as `q` or as both, and `mass` needs `AtMost` on both sides. In each row, the first
method is the default.

{marginals}

## Derivatives

In each row, every output is differentiable with respect to every argument, in forward and in
reverse mode. For a cost, that means with respect to a matrix's entries, a cloud's points, the
arrays that its cost function closes over, or a grid's axes. `rho` is the penalty weight of a
`Relaxed` marginal. "Order" says whether only first derivatives are available, or those of any
order. `tol`, `max_iter`, `init` and `method` are constants. A plan or potential that is not listed
is a constant too: its derivative is 0 and nothing is raised, unless the note says otherwise.
[Derivatives](derivatives.md) gives their cost and accuracy.

{derivatives}

## Dtypes

The first cost argument sets the dtype of the result, and the other arguments are converted to it.
Without x64, JAX reads float64 as float32. Complex numbers are refused.

{dtypes}

## How this is tested

The tests in `tests/conformance/` are made from the same data as this page.

A *problem* is one call. It has a function, a cost of one of the sizes below, the kinds of both
marginals, a method, a set of optional arguments, a cold or warm start, and a precision (float32,
float64, or float32 with x64 on). A *cell* is a problem under one transformation: none, `vmap` over
one argument alone, `grad` of such a `vmap`, `jvp`, `grad` or `grad` of `grad` in one argument
alone, or `hessian`.

The tables allow {problems:,} problems, with a few dozen cells each. Most choices do not affect one
another, so the tests take two samples of the cells, which `samples.py` draws with a fixed seed.
Each is a covering array: for certain small groups of choices, it holds every combination of their
values. The first sample is only traced, and the second is compiled and run. "Covers" describes the
whole sample, which `make test-all` runs. `make test` runs a part of it that covers fewer and
smaller groups of choices.

| Sample | Covers | Checks | Cells in `make test` | In `make test-all` |
|---|---|---|---|---|
| Traced | `grad` and `vmap` in every argument of every function. The other transformations in \
every argument, for one of the functions that share a solver. For the KL and the Euclidean solver, \
`grad` in every argument with every kind of cost and marginal. Every size with every method and \
kind of marginal. | \
that `jax.eval_shape` succeeds, with the right shapes and dtypes | \
{traced} |
| Compiled | every pair among function, kind of cost, kind of marginal, method, start, float32 or \
float64, and single or batched; sizes up to {most_pairs:,} pairs | values and gradients, compiled \
with XLA's optimisations, against unbatched float64 calls on the dense cost and their finite \
differences | {compiled} |

The library picks its code by shape, so the tests have a size on each side of every threshold.
[Fast paths](design.md#fast-paths) explains the algorithms that this table names.

{sizes}
"""


def _code(names):
    return ", ".join(f"`{name}`" for name in names)


def _table(header, rows):
    lines = header, ["---"] * len(header), *rows
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _by_function(header, entries):
    """A table in which the functions with equal entries share a line."""
    groups = {}
    for function, row in TABLE.items():
        groups.setdefault(tuple(entries(row)), []).append(function)
    return _table(("Function", *header), [(_code(names), *line) for line, names in groups.items()])


def _costs(row):
    for kind in DENSE, CLOUD, GRID, SPARSE:
        taken = "stored" if kind in row.stored else "yes" if kind in row.costs else "no"
        yield row.cost_note if row.cost_note and kind in row.costs else taken


def _marginals(row):
    yield _code(row.sides) or "none"
    for kind in RELAXED, AT_MOST:
        taken = "on both sides, with one `rho`" if row.soft_on_both_sides else "yes"
        yield taken if kind in row.marginals else "no"
    yield _code(row.methods) or "no choice"


def _derivatives(row):
    yield _code(row.outputs).replace("`row_potential`, `col_potential`", "potentials") or "none"
    yield _code(row.derivatives)
    yield "" if not row.outputs else "any" if row.second_order else "first"
    yield row.note


def _sizes():
    kinds = {"matrix": problems.MATRICES, "cloud": problems.CLOUDS, "grid": problems.GRIDS}
    for kind, sizes in (kinds | {"graphs": problems.GRAPHS}).items():
        for size in sizes.values():
            yield kind, " × ".join(map(str, size.axes or size[:2])), size.why


def _counts(sample):
    return f"{sum(sample.values())} | {len(sample):,}"


def text():
    dtypes = [(own, result or "JAX's default float") for own, result in table.DTYPES.items()]
    return TEMPLATE.format(
        command=COMMAND,
        metrics=_code(f'"{name}"' for name in table.METRICS[:-1]) + " or a function",
        most=round(table.MOST_STORED**0.5),
        costs=_by_function(("Dense", "`PointCloud`", "`Grid`", "Sparse"), _costs),
        marginals=_by_function(("Marginals", "`Relaxed`", "`AtMost`", "Methods"), _marginals),
        derivatives=_by_function(("Outputs", "Arguments", "Order", "Note"), _derivatives),
        dtypes=_table(("Input", "Result"), dtypes),
        problems=len(problems.supported()),
        traced=_counts(samples.traced()),
        compiled=_counts(samples.compiled()),
        most_pairs=samples.MOST_PAIRS,
        sizes=_table(("Cost", "Size", "Which code it tests"), _sizes()),
    )


if __name__ == "__main__":
    PATH.write_text(text(), encoding="utf-8")
