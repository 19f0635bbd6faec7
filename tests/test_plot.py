"""What the pictures hold, read back from their artists."""

import importlib
import sys
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist, pdist

import jaxcouple as jc
from jaxcouple import plot

PLAN = np.array([[0.4, 0.1, 0.001], [0.0, 0.2, 0.1]])
X, Y = np.array([[0, 0], [0, 1]]), np.array([[2, 0], [2, 1], [3, 2]])
PATH = np.eye(4, k=1) + np.eye(4, k=-1)
COUPLING = jc.Coupling(PLAN, *[np.int32(0)] * 9)
MATCHING = jc.Matching(np.arange(4), np.eye(4), *[np.int32(0)] * 4)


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


def test_missing_matplotlib_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    monkeypatch.delitem(sys.modules, "jaxcouple.plot")
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("jaxcouple.plot")
