"""What the pictures hold, read back from their artists."""

import importlib
import inspect
import sys
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from matplotlib import pyplot
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist, pdist

import jaxcouple as jc
from jaxcouple import plot
from tests.helpers import marginal_error, problem

PLAN = np.array([[0.4, 0.1, 0.001], [0.0, 0.2, 0.1]])
X, Y = np.array([[0, 0], [0, 1]]), np.array([[2, 0], [2, 1], [3, 2]])
PATH = np.eye(4, k=1) + np.eye(4, k=-1)
COUPLING = jc.Coupling(PLAN, *[np.int32(0)] * 9)
MATCHING = jc.Matching(np.arange(4), np.eye(4), *[np.int32(0)] * 4)
COST, P, Q = problem(6, 5)


def operator(entries):
    return SimpleNamespace(shape=entries.shape, todense=lambda: entries)


def pairs(lines, starts, ends):
    """The indices of the points at the two ends of each line."""
    return [
        (int(cdist([start], starts).argmin()), int(cdist([end], ends).argmin()))
        for start, end in lines.get_segments()
    ]


@pytest.mark.parametrize(
    "given",
    [PLAN, PLAN.tolist(), csr_array(PLAN), COUPLING, replace(COUPLING, plan=operator(PLAN))],
    ids=["array", "list", "sparse", "result", "operator"],
)
def test_plan_shows_the_entries_and_both_marginals(given):
    ax = plot.plan(given)
    np.testing.assert_array_equal(ax.images[0].get_array(), PLAN)
    for bars, sums in zip(ax.patches, (PLAN.sum(1), PLAN.sum(0)), strict=True):
        values, edges, baseline = bars.get_data()
        heights = abs(values - baseline)
        np.testing.assert_allclose(heights / heights.max(), sums / sums.max())
        np.testing.assert_allclose(edges[1:] - 0.5, range(len(sums)))
    assert ax.get_xticks().tolist() == [0, 1, 2] and ax.get_yticks().tolist() == [0, 1]


def test_a_large_permutation_can_be_seen():
    (image,) = plot.plan(np.eye(1024)).images
    np.testing.assert_allclose(image.get_array(), np.eye(128) / 8)
    assert image.get_clim() == (0, 1 / 8) and image.get_extent()[:2] == [-0.5, 1023.5]


def test_the_plan_of_a_cloud_is_drawn():
    result = jc.entropic_transport(jc.PointCloud(X, Y), epsilon=1.0)
    np.testing.assert_allclose(plot.plan(result).images[0].get_array(), result.plan.todense())


def test_transport_shows_mass_as_opacity_and_area():
    lines, sources, targets = plot.transport(COUPLING, X, Y).collections
    drawn = dict(zip(pairs(lines, X, Y), lines.get_alpha() / 2, strict=True))
    assert drawn == pytest.approx({(0, 0): 0.4, (0, 1): 0.1, (1, 1): 0.2, (1, 2): 0.1})
    np.testing.assert_array_equal(sources.get_offsets(), X)
    np.testing.assert_array_equal(targets.get_offsets(), Y)
    areas = np.r_[sources.get_sizes(), targets.get_sizes()]
    np.testing.assert_allclose(areas / areas.sum() * 2 * PLAN.sum(), [*PLAN.sum(1), *PLAN.sum(0)])


def test_transport_leaves_out_masked_points():
    ax = plot.transport(np.vstack([PLAN, np.zeros(3)]), [*X, [np.nan, 1e9]], Y)
    np.testing.assert_array_equal(ax.collections[1].get_offsets(), X)
    assert ax.dataLim.extents.tolist() == [0, 0, 3, 2]


def test_transport_keeps_the_heaviest_lines(monkeypatch):
    monkeypatch.setattr(plot, "_MOST_LINES", 2)
    assert pairs(plot.transport(PLAN, X, Y).collections[0], X, Y) == [(1, 1), (0, 0)]


@pytest.mark.parametrize("form", [np.asarray, csr_array, BCOO.fromdense, BCSR.fromdense])
def test_matching_marks_the_edges_that_are_not_conserved(form):
    # The path 0-1-2-3 lands on 3-2-0-4 of a graph that lacks 0-4 and also has 1-3.
    b = np.zeros((5, 5))
    b[[3, 2, 1], [2, 0, 3]] = 1
    ax = plot.matching([3, 2, 0, 4], form(PATH), form(b + b.T))
    kept, lost, matched, alone = ax.collections
    nodes = np.vstack([matched.get_offsets(), alone.get_offsets()])
    names = ["a0", "a1", "a2", "a3", "b0", "b2", "b3", "b4", "b1"]

    def edges(lines):
        return {"".join(sorted([names[i], names[j]])) for i, j in pairs(lines, nodes, nodes)}

    assert edges(kept) == {"a0a1", "a1a2", "b2b3", "b0b2"}
    assert edges(lost) == {"a2a3", "b1b3"}
    partners = [names.index(name) for name in ("b3", "b2", "b0", "b4")]
    np.testing.assert_allclose(nodes[partners] - nodes[:4], [[1.3, 0]] * 4)
    np.testing.assert_array_equal(matched.get_array()[partners], matched.get_array()[:4])


def test_a_reversed_edge_is_not_conserved():
    kept, lost, *_ = plot.matching(MATCHING, np.triu(PATH), np.tril(PATH)).collections
    assert (len(kept.get_segments()), len(lost.get_segments())) == (0, 6)


@pytest.mark.parametrize("graph", ["star", "empty", "two parts"])
def test_no_two_nodes_share_a_place(graph):
    a = np.kron(np.eye(2), PATH) * (graph == "two parts")
    a[0, 1:] += graph == "star"
    assert pdist(plot.matching(range(8), a, a).collections[2].get_offsets()).min() > 0.05


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "draw",
    [
        lambda ax: plot.plan([[0.0]], ax=ax),
        lambda ax: plot.plan([[1, -1e-9]], ax=ax),
        lambda ax: plot.plan(MATCHING, ax=ax),
        lambda ax: plot.transport(0 * PLAN, X, Y, ax=ax),
        lambda ax: plot.matching([0], [[1]], [[0]], ax=ax),
        lambda ax: plot.matching([-1] * 4, PATH, PATH, ax=ax),
    ],
)
def test_degenerate_input_is_drawn_on_the_given_axes(draw):
    ax = Figure().subplots()
    assert draw(ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.has_data() and not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: plot.plan(PLAN * np.nan), "plan holds NaN"),
        (lambda: plot.plan(-PLAN), "plan holds -0.4"),
        (lambda: plot.plan(PLAN * 1j), "plan is not .* real numbers"),
        (lambda: plot.plan([[1], [1, 2]]), "plan is not a rectangular"),
        (lambda: plot.plan(PLAN[None]), r"plan has shape \(1, 2, 3\).*batch"),
        (lambda: plot.plan(replace(COUPLING, status=np.zeros(5))), r"batch of shape \(5,\)"),
        (lambda: plot.plan(replace(COUPLING, status=np.int32(3))), "result is INFEASIBLE"),
        (lambda: plot.plan(csr_array((10**5, 10**5))), "at most 100,000,000 entries"),
        (lambda: plot.plan(PLAN, ax=Figure().subplots(2)), "ax is a ndarray"),
        (lambda: jax.jit(plot.plan)(PLAN), "plan is traced"),
        (lambda: plot.transport(PLAN, Y, X), r"x has shape \(3, 2\); it needs shape \(2, 2\)"),
        (lambda: plot.transport(PLAN, X, Y * np.nan), "y holds NaN"),
        (lambda: plot.matching(COUPLING, PATH, PATH), "result has no match"),
        (lambda: plot.matching([0, 1], PATH, PATH), r"match has shape \(2,\)"),
        (lambda: plot.matching([0, 1, 2, 4], PATH, PATH), "from 0 to 3"),
        (lambda: plot.matching([0, 1, 2, 2], PATH, PATH), "at most once"),
        (lambda: plot.matching(MATCHING, PATH, PLAN), r"b has shape \(2, 3\)"),
        (lambda: plot.matching(MATCHING, PATH * np.nan, PATH), "a holds NaN"),
    ],
)
def test_misuse_names_the_argument_and_opens_no_figure(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse()
    assert not pyplot.get_fignums()


def solve(max_iter, p=P, epsilon=0.01, **options):
    return jc.entropic_transport(COST, p, Q, epsilon=epsilon, max_iter=max_iter, **options)


def ended(error, iterations, status="CONVERGED"):
    return replace(COUPLING, error=error, iterations=iterations, status=np.int32(jc.Status[status]))


def recorded(function):
    """The function, and the list of the budgets that it gets."""
    budgets = []
    return lambda budget: (budgets.append(budget), function(budget))[1], budgets


def is_in_view(ax):
    ax.figure.draw_without_rendering()
    points = np.concatenate([line.get_xydata() for line in ax.lines])
    places = ax.transAxes.inverted().transform(ax.transData.transform(points))
    return ((places > 0) & (places < 1)).all()


def test_convergence_shows_the_error_of_each_budget_and_compiles_once():
    traced, traces = recorded(lambda budget: solve(budget, method=jc.Sinkhorn()))
    jitted = jax.jit(traced)
    ax = plot.convergence(jitted, np.int32(11))
    assert len(traces) == 1
    (curve,) = ax.lines
    assert curve.get_xdata().tolist() == [1, 2, 4, 8, 11]
    errors = [marginal_error(jitted(budget).plan, P, Q) for budget in (1, 2, 4, 8, 11)]
    np.testing.assert_allclose(curve.get_ydata(), errors, rtol=1e-9)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log") and is_in_view(ax)
    assert [text.get_text() for text in ax.get_legend().texts] == ["MAX_ITER at step 11"]


@pytest.mark.parametrize(("tol", "status"), [(1e-6, "CONVERGED"), (1e-30, "STALLED")])
def test_convergence_stops_when_the_solve_does(tol, status):
    counted, budgets = recorded(lambda budget: solve(budget, tol=tol))
    (curve,) = plot.convergence(counted, 10**6).lines
    *earlier, last = (solve(budget, tol=tol) for budget in budgets)
    assert earlier and all(result.status == jc.Status.MAX_ITER for result in earlier)
    steps = int(last.iterations)
    assert curve.get_xdata().tolist() == [*budgets[:-1], steps]
    errors = [marginal_error(result.plan, P, Q) for result in (*earlier, last)]
    np.testing.assert_allclose(curve.get_ydata(), errors, atol=1e-14)
    assert curve.get_label() == f"{status} at step {steps}"


def test_convergence_stops_at_a_limit_of_the_method():
    counted, budgets = recorded(lambda budget: solve(budget, method=jc.Unrolled(steps=3)))
    (curve,) = plot.convergence(counted, 1000).lines
    assert curve.get_xdata().tolist() == [1, 2, 3] and budgets == [1, 2, 4, 8]


@pytest.mark.parametrize(
    ("max_iter", "expected"), [(1, [1]), (2, [1, 2]), (8.0, [1, 2, 4, 8]), (9, [1, 2, 4, 8, 9])]
)
def test_a_divergence_is_drawn_against_its_budgets(max_iter, expected):
    counted, budgets = recorded(lambda budget: jc.Divergence(0.0, 1 / budget, np.int32(1)))
    (curve,) = plot.convergence(counted, max_iter).lines
    assert budgets == expected and {type(budget) for budget in budgets} == {int}
    np.testing.assert_allclose(curve.get_xydata(), [(budget, 1 / budget) for budget in expected])
    assert curve.get_label() == f"MAX_ITER by step {expected[-1]}"


# The oldest matplotlib that we allow calls pyparsing by names that it has since deprecated.
@pytest.mark.filterwarnings("error", "ignore::pyparsing.PyparsingDeprecationWarning")
@pytest.mark.parametrize(
    ("fake", "points"),
    [
        (lambda k: ended(0.0, 2) if k > 1 else ended(3e-7, 1, "MAX_ITER"), [[1, 3e-7], [2, 0]]),
        (lambda k: ended(0.0, 0), [[0, 0]]),
        (lambda k: ended(1e-6, 0), [[0, 1e-6]]),
    ],
)
def test_convergence_keeps_a_zero_in_view(fake, points):
    ax = Figure().subplots()
    assert plot.convergence(fake, 100, ax=ax) is ax and not pyplot.get_fignums()
    assert ax.lines[0].get_xydata().tolist() == points and is_in_view(ax)
    plot.convergence(lambda k: ended(1e-9 / k, k, "MAX_ITER"), 100, ax=ax)
    assert is_in_view(ax) and len(ax.get_legend().texts) == 2
    assert ax.lines[0].get_color() != ax.lines[1].get_color()


@pytest.mark.parametrize("options", [dict(p=-P), dict(p=2 * P)], ids=["INVALID", "INFEASIBLE"])
def test_convergence_gives_the_cause_of_a_failure(options):
    with pytest.raises(RuntimeError, match=r"INVALID|INFEASIBLE") as cause:
        solve(1, **options).check()
    with pytest.raises(ValueError, match="no error to draw") as refusal:
        plot.convergence(lambda budget: solve(budget, **options), 100)
    assert str(cause.value) in str(refusal.value) and not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (COUPLING, "solve is a Coupling; it needs a function"),
        (lambda _: MATCHING, "no error to draw: its type is Matching"),
        (lambda _: jc.Assignment(*[np.int32(0)] * 5), "no error to draw: its type is Assignment"),
        (lambda _: PLAN, "type ndarray; it needs to return the solver's whole result"),
        (lambda _: None, "type NoneType"),
        (lambda _: replace(COUPLING, status=np.zeros(5)), r"batch of shape \(5,\)"),
    ],
)
def test_convergence_refuses_what_has_no_curve(given, message):
    with pytest.raises(ValueError, match=message):
        plot.convergence(given, 4)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("max_iter", [0, -1, 2.5, np.nan, np.inf, None, True, "8", np.ones(2)])
def test_convergence_refuses_a_bad_budget(max_iter):
    with pytest.raises(ValueError, match=r"max_iter is .*; it needs a whole number of 1 or more"):
        plot.convergence(pytest.fail, max_iter)


def test_convergence_refuses_tracers_and_wrong_axes():
    with pytest.raises(ValueError, match="ax is a Figure"):
        plot.convergence(pytest.fail, 4, ax=Figure())
    with pytest.raises(ValueError, match="max_iter is traced"):
        jax.jit(lambda budget: plot.convergence(pytest.fail, budget))(4)
    with pytest.raises(ValueError, match="solve's result is traced"):
        jax.jit(lambda code: plot.convergence(lambda _: replace(COUPLING, status=code), 4))(0)


def test_help_shows_short_annotations():
    assert all(len(str(inspect.signature(getattr(plot, name)))) < 200 for name in plot.__all__)


def test_missing_matplotlib_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    monkeypatch.delitem(sys.modules, "jaxcouple.plot")
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("jaxcouple.plot")


@pytest.mark.parametrize("dimensions", [(2, 2), (3, 2), (3, 3)])
@pytest.mark.parametrize("colors", [None, [3.0, 1.0, 2.0, np.nan], np.eye(4, 3)], ids=str)
def test_alignment_carries_each_colour_to_its_partner(dimensions, colors):
    rng = np.random.default_rng(0)
    x, y = (rng.normal(size=(4, d)) for d in dimensions)
    entries = np.array([[0, 1, 0, 1], [0, 0, 2, 1], [3, 0, 0, 0], [0, 0, 0, 0]])
    left, right = plot.alignment(entries, x, y, colors=colors)
    assert [ax.name == "3d" for ax in (left, right)] == [d == 3 for d in dimensions]
    # In three dimensions, the public getter sorts the colours by depth.
    given, carried = (Collection.get_facecolor(ax.collections[0]) for ax in (left, right))
    assert len(np.unique(given, axis=0)) == 3
    np.testing.assert_allclose(carried, [given[2], given[0], given[1], given[:2].mean(0)])


def test_alignment_of_a_plan_is_that_of_its_matrix_and_wrong_input_is_named():
    x, y = np.random.default_rng(0).normal(size=(2, 6, 2))
    result = jc.entropic_transport(jc.PointCloud(x, y, block_size=2), epsilon=0.5)
    colors = [
        plot.alignment(given, x, y)[1].collections[0].get_facecolor()
        for given in (result, result.plan.todense())
    ]
    np.testing.assert_allclose(*colors)
    with pytest.raises(ValueError, match=r"y has shape \(6, 1\); it needs shape \(6, 2\) or"):
        plot.alignment(result, x, y[:, :1])
    with pytest.raises(ValueError, match="colors has shape"):
        plot.alignment(result, x, y, colors=x)
    with pytest.raises(ValueError, match="axes needs two"):
        plot.alignment(result, x, y, axes=[1, 2])
