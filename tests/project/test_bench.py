"""The benchmark harness reports what happened, on solvers whose behaviour is known."""

import inspect
import re
import time
from functools import partial
from pathlib import Path

import numpy as np

from bench import report
from bench.judges import marginal_error
from bench.measure import Job, Worker
from bench.suites import SUITES

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "docs" / "results"


def fake(kind):
    def run(tol):
        if kind == "hangs":
            time.sleep(1000)
        return {"loose": 30 * tol, "floor": max(tol, 1e-4), "hangs": 0}[kind]

    return lambda tol: 0.1 if kind == "hangs" and tol > 1e-3 else run(tol)


def test_targets_misses_failures_and_the_time_limit(tmp_path):
    kinds = ("loose", "floor", "hangs", "raises")
    jobs = [Job("toy", kind, partial(fake, kind), float, 1e-8, compiled=False) for kind in kinds]
    worker = Worker(limit=3)
    try:
        outcomes = [worker.measure(job) for job in jobs]
    finally:
        worker.stop()
    assert [outcome.reached for outcome in outcomes] == [True, False, False, False]
    assert 1e-9 < outcomes[0].samples[-1].error <= 1e-8

    table = report.Table("Toy", jobs, "error")
    _, floor, hangs, raises = report.markdown(table, outcomes).split("| toy |")[1].split("|")[:4]
    assert "missed" in floor and "1.0e-04" in floor
    assert "missed: over 3 s, 1.0e-01" in hangs and "≥" in hangs
    assert "failed (KeyError)" in raises
    report.draw(table, outcomes, tmp_path / "toy.png")
    assert (tmp_path / "toy.png").read_bytes().startswith(b"\x89PNG")


def test_jobs_that_take_turns_keep_their_errors():
    job = partial(Job, "toy", judge=float, target=1e-8, compiled=False, takes_turns=True)
    worker = Worker(limit=3)
    try:
        row = [worker.measure(job(kind, partial(fake, kind))) for kind in ("loose", "floor")]
        for outcome in row:
            outcome.samples[-1] = outcome.samples[-1]._replace(seconds=0.0)
        worker.interleave(row)
    finally:
        worker.stop()
    loose, floor = (outcome.samples[-1] for outcome in row)
    assert loose.seconds > 0 and loose.error <= 1e-8
    assert floor.seconds == 0  # it missed its target, so it is not timed again


def test_the_error_is_recomputed():
    ones = np.ones(2)
    assert marginal_error(ones, ones, [np.eye(2), [[1, 1], [0, 1]]]) == 1
    assert marginal_error(ones, ones, [np.eye(2), np.full((2, 2), np.nan)]) == np.inf


def test_every_table_is_complete_without_data():
    for suite in SUITES.values():
        for table in suite(None):
            cells = {(job.problem, job.solver) for job in table.jobs}
            rows, cols = map(set, zip(*cells, strict=True))
            assert len(table.jobs) == len(cells) == len(rows) * len(cols)


def test_every_suite_has_a_linked_page_with_its_command_and_versions():
    assert {page.stem for page in RESULTS.glob("*.md")} == set(SUITES)
    index = (ROOT / "docs" / "benchmarks.md").read_text("utf-8")
    for name in SUITES:
        page = (RESULTS / f"{name}.md").read_text("utf-8")
        assert f"`python -m bench {name}" in page and "- Versions: JAX " in page, name
        assert f"(results/{name}.md)" in index, name


def test_every_page_has_the_words_of_its_suite():
    for name, suite in SUITES.items():
        page = (RESULTS / f"{name}.md").read_text("utf-8")
        assert inspect.getdoc(suite) in page, name
        for table in suite(None):
            assert report.heading(table) in page, (name, table.title)


def test_the_readme_quotes_the_pages_that_it_links():
    speed = (ROOT / "README.md").read_text("utf-8").split("## Speed")[1].split("## Limits")[0]
    link, ratio = r"\(docs/results/(\w+)\.md\)", r"([\d.]+×)(?!\d)"
    in_rows = re.findall(rf"{link}[^|\n]*\| {ratio}", speed)
    in_text = [(name, figure) for figure, name in re.findall(rf"\[{ratio}\]{link}", speed)]
    assert len(in_rows + in_text) == len(re.findall(ratio, speed)) > 0
    version = re.search(r"JAX \d[\d.]+", speed)[0]
    for name, figure in in_rows + in_text:
        page = (RESULTS / f"{name}.md").read_text("utf-8")
        assert f"**{figure}**" in page and f"{version}," in page, (name, figure)


def test_the_readme_rounds_the_compile_times_of_their_page():
    readme = " ".join((ROOT / "README.md").read_text("utf-8").split())
    page = (RESULTS / "compilation.md").read_text("utf-8")

    def seconds(*rows):
        found = (re.search(rf"^\| {row}.*?([\d.]+) s\b", page, re.MULTILINE) for row in rows)
        return sorted(round(float(match[1])) for match in found)

    (matrix,) = seconds(r"float32 \|[^|]*\|")  # the first cell is OTT-JAX's
    least, *_, most = seconds(
        "a `PointCloud`", "`match_graphs`", "`exact_transport`, 256", "`gromov_wasserstein`, 36"
    )
    assert f"about {matrix} seconds for entropic transport" in readme
    assert f"{least} to {most} seconds for clouds" in readme


def test_every_fast_path_of_the_design_has_a_measured_gain():
    design = (ROOT / "docs" / "design.md").read_text("utf-8")
    listed = re.findall(r"^\| `(\w+)\.py` \|", design, re.MULTILINE)
    page = (RESULTS / "fast_paths.md").read_text("utf-8")
    measured = re.findall(r"^\| ([\w ]+):.*\*\*[\d.]+×\*\*", page, re.MULTILINE)
    assert listed and set(listed) == {name.lower().replace(" ", "_") for name in measured}
