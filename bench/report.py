"""Tables and time-against-error plots."""

import math
import textwrap
from collections.abc import Iterable
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

from matplotlib.figure import Figure

from bench.measure import Job, Outcome

# The most panels side by side.
_PANELS = 4
# The width at which a key is wrapped.
_LINE = 100


class Table(NamedTuple):
    """Jobs, by problem and solver. The first solver is the one that ratios refer to."""

    title: str
    jobs: list[Job]
    plot: str | None = None  # the label of the error axis, if the table is to be drawn
    peers: bool = True  # whether the other columns are rivals, so that the fastest one matters
    digits: str = ".1e"  # the format of a judge's figure
    limit: float = 60  # seconds a run
    drawn: bool = False  # whether the problems are draws of one kind, whose range matters
    averaged: bool = True  # whether a geometric mean over the rows means anything
    key: str = ""  # a paragraph under the title, which explains the rows and the cells


def _unique(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _time(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def describe(outcome: Outcome, digits: str) -> str:
    """The time and the recomputed error."""
    if outcome.failure:
        return f"failed ({outcome.failure})"
    if outcome.reached:
        seconds, error, remark = outcome.samples[-1]
        parts = [_time(seconds), "" if math.isnan(error) else format(error, digits), remark]
        return ", ".join(filter(None, parts))
    errors = [sample.error for sample in outcome.samples if math.isfinite(sample.error)]
    best = f"{min(errors):.1e}" if errors else "no plan"
    return f"missed: {'over ' if outcome.stopped_at else ''}{_time(outcome.seconds)}, {best}"


def _ratio(pairs: list[tuple[Outcome, Outcome]]) -> str:
    """The geometric mean of the others' times over the references'. A miss makes it a bound."""
    if not all(ours.reached and other.seconds > 0 and not other.failure for ours, other in pairs):
        return ""
    mean = geometric_mean(other.seconds / ours.seconds for ours, other in pairs)
    bound = "" if all(other.reached for _, other in pairs) else "≥ "
    return f"**{bound}{mean:.0f}×**" if mean >= 10 else f"**{bound}{mean:.2g}×**"


def _range(rows: list[list[Outcome]], column: int) -> str:
    """The least and the largest ratio in a column, if we met every target."""
    if not all(row[0].reached for row in rows):
        return ""
    pairs = [(row[0], row[column]) for row in rows]
    pairs.sort(key=lambda pair: pair[1].seconds / pair[0].seconds)
    return f"{_ratio(pairs[:1])} to {_ratio(pairs[-1:])}"


def _fastest(outcomes: list[Outcome]) -> Outcome:
    """The fastest to reach the target; if none did, the one that tried longest."""
    reached = [outcome for outcome in outcomes if outcome.reached]
    return (
        min(reached, key=lambda o: o.seconds) if reached else max(outcomes, key=lambda o: o.seconds)
    )


def heading(table: Table) -> str:
    """The title, and the key if there is one."""
    key = textwrap.wrap(table.key, _LINE, break_on_hyphens=False)
    return "".join(f"{part}\n\n" for part in (f"## {table.title}", "\n".join(key)) if part)


def markdown(table: Table, outcomes: list[Outcome]) -> str:
    solvers = _unique(outcome.job.solver for outcome in outcomes)
    problems = _unique(outcome.job.problem for outcome in outcomes)
    rows = [[outcome for outcome in outcomes if outcome.job.problem == name] for name in problems]
    lines = [["Problem", *solvers], ["---"] * (1 + len(solvers))]
    for name, (ours, *others) in zip(problems, rows, strict=True):
        cells = [
            f"{describe(other, table.digits)} {_ratio([(ours, other)])}".strip() for other in others
        ]
        lines.append([name, describe(ours, table.digits), *cells])
    if table.averaged and len(solvers) > 1 and len(rows) > 1:
        means = [_ratio([(row[0], row[k]) for row in rows]) for k in range(1, len(solvers))]
        lines.append(["geometric mean", "", *means])
    if table.drawn:
        lines.append(["range", "", *(_range(rows, k) for k in range(1, len(solvers)))])
    text = heading(table) + "".join(f"| {' | '.join(line)} |\n" for line in lines)
    if table.peers and len(solvers) > 2:
        ratio = _ratio([(row[0], _fastest(row[1:])) for row in rows])
        text += f"\nAgainst the fastest of the others on each problem: {ratio or 'no ratio'}.\n"
    return text


def draw(table: Table, outcomes: list[Outcome], file: Path) -> None:
    """A panel for each problem, with a line for each solver."""
    problems = _unique(outcome.job.problem for outcome in outcomes)
    solvers = _unique(outcome.job.solver for outcome in outcomes)
    across = min(len(problems), _PANELS)
    down = math.ceil(len(problems) / across)
    figure = Figure(figsize=(2 + 2.6 * across, 0.5 + 2.5 * down), layout="constrained")
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    for outcome in outcomes:
        job, panel = outcome.job, panels[problems.index(outcome.job.problem)]
        points = [sample[:2] for sample in outcome.samples if 0 < sample.error < math.inf]
        times, errors = zip(*points, strict=True) if points else ((), ())
        panel.plot(
            times, errors, "o-", ms=4, color=f"C{solvers.index(job.solver)}", label=job.solver
        )
        panel.set(title=job.problem, xlabel="seconds", xscale="log")
        if job.target is not None:
            panel.set_yscale("log")
            panel.axhline(job.target, color="0.7", linestyle=":", zorder=0)
    for panel in panels[::across]:
        panel.set_ylabel(table.plot)
    figure.suptitle(table.title)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(file, dpi=90)
