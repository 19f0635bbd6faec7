"""What is compared with what. A suite takes the data folder, or None, and yields tables."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import jaxcouple as jc
from bench import (
    aligning,
    alignment,
    barycenters,
    batched_assignment,
    colours,
    draws,
    everyday,
    exact,
    gromov,
    judges,
    large,
    marginals,
    matching,
    problems,
    ragged,
    reading,
    solvers,
    strategies,
)
from bench.measure import Job
from bench.report import Table
from bench.solvers import compiled

EPSILONS = (1e-2, 1e-3, 1e-4)
TARGET = 1e-8
MARGINALS = "marginal error"
# Seconds for a solver on a small problem: over 50 times what ours takes.
LIMIT = 10


def entropic(data: Path | None) -> Iterator[Table]:
    """How long does one entropic transport take, against POT, OTT-JAX and RegOT?

    Each matrix is about 1000×1000. A smaller ε makes a sharper plan and a harder problem.
    """
    for epsilon in EPSILONS:
        jobs = []
        for name, (cost, p, q) in problems.transport_problems(data).items():
            args = (cost, p, q, epsilon)
            job = partial(Job, name, judge=partial(judges.marginal_error, p, q), target=TARGET)
            jobs += [
                job("jaxcouple", partial(compiled, solvers.our_plan, *args)),
                job("POT", partial(solvers.pot_sinkhorn, *args), compiled=False),
                job("OTT-JAX", partial(compiled, solvers.ott_plan, *args)),
                job("RegOT SSNS", partial(solvers.regot, "sinkhorn_ssns", *args), compiled=False),
                job("RegOT SPLR", partial(solvers.regot, "sinkhorn_splr", *args), compiled=False),
            ]
        yield Table(f"ε = {epsilon:g}, float64, to error {TARGET:g}", jobs, MARGINALS, limit=LIMIT)


def defaults(data: Path | None) -> Iterator[Table]:
    """Does entropic transport converge with its default settings, in float32 and float64?

    The problems include a pair of images from every class of DOTmark. A cell holds the time, the
    marginal error and the status.

    This suite times a plain call, which returns the whole result. The suite
    [entropic](entropic.md) times a jitted function that returns only the plan, which on the easiest
    problems can be several times as fast. The whole result takes a further pass over the matrix for
    `linear`. And the memory allocator may give the call's buffers back to the system, so that each
    call has to fetch them again.
    """
    cases = problems.transport_problems(None)
    if data is not None:
        cases |= {name: problems.dotmark(data, name) for name in problems.DOTMARK_CLASSES}
    for dtype in ("float32", "float64"):
        jobs = [
            Job(
                name,
                f"ε = {epsilon:g}",
                partial(solvers.at_default_tol, cost, p, q, epsilon),
                partial(judges.error_and_status, p, q),
                x64=dtype == "float64",
            )
            for name, (cost, p, q) in cases.items()
            for epsilon in EPSILONS
        ]
        yield Table(f"{dtype}, at the default tolerance", jobs, peers=False)


def methods(data: Path | None) -> Iterator[Table]:
    """Which of our methods for entropic transport is the fastest?

    The columns are the values of [`method`](../guide.md#choosing-a-method). `PSN`, the default,
    combines Sinkhorn iterations with Newton steps. `IPEOT` takes Sinkhorn iterations at a falling
    ε.
    """
    for epsilon in EPSILONS[:2]:
        jobs = [
            Job(
                name,
                type(method).__name__,
                partial(compiled, partial(solvers.our_plan, method=method), cost, p, q, epsilon),
                partial(judges.marginal_error, p, q),
                TARGET,
            )
            for name, (cost, p, q) in problems.transport_problems(data).items()
            for method in (jc.PSN(), jc.IPEOT(), jc.Sinkhorn())
        ]
        yield Table(f"ε = {epsilon:g}, float64, to error {TARGET:g}", jobs, MARGINALS, limit=LIMIT)


def transition(data: Path | None) -> Iterator[Table]:
    """How much does `init` save when one score matrix is solved again at ever larger β?

    `softassign` runs 36 times, at β = γ log n for a rising γ. A cell holds the mean time of a
    solve, the last plan's marginal error, and the iterations of all 36 solves together.
    """
    size, gammas = 2000, range(5, 41)
    scores = {"uniform": problems.uniform(size)[0], "cloud": -problems.cloud(size=size)[0]}
    for method in (jc.Sinkhorn(), jc.PSN()):
        jobs = [
            Job(
                name,
                label,
                partial(solvers.along_schedule, score, gammas, method, warm),
                judges.error_and_steps,
                x64=False,
                solves=len(gammas),
            )
            for name, score in scores.items()
            for label, warm in (("with init", True), ("from scratch", False))
        ]
        schedule = f"γ = {gammas[0]}, {gammas[1]}, …, {gammas[-1]}"
        yield Table(f"{type(method).__name__}, n = {size}, float32, {schedule}", jobs)


def euclidean(data: Path | None) -> Iterator[Table]:
    """How long does `project_euclidean` take, against RegOT and jaxopt?

    It finds the doubly stochastic matrix that is nearest to a given 1000×1000 matrix, in the
    Frobenius norm. That is transport with a quadratic regulariser.

    Each row names the given matrix. Its entries are uniform on [0, 1], or standard normal, or minus
    the squared distances between the pixels of a 32×32 image, divided by the largest.
    """
    normal = np.random.default_rng(0).normal(size=(problems.SIZE, problems.SIZE))
    matrices = {
        "uniform": problems.uniform()[0],
        "normal": normal,
        "30 × normal": 30 * normal,
        "−pixel cost": -problems.pixel_cost(),
    }
    jobs = []
    for name, matrix in matrices.items():
        ones = np.ones(len(matrix))
        job = partial(Job, name, judge=partial(judges.marginal_error, ones, ones), target=TARGET)
        regot = partial(solvers.regot, "qrot_grssn", -matrix, ones, ones, 1.0)
        jobs += [
            job("jaxcouple", partial(compiled, solvers.our_projection, matrix)),
            job("RegOT", regot, compiled=False),
            job("jaxopt", partial(compiled, solvers.jaxopt_projection, matrix)),
        ]
    yield Table(f"Euclidean projection, float64, to error {TARGET:g}", jobs, MARGINALS, limit=LIMIT)


def assign(data: Path | None) -> Iterator[Table]:
    """How long does `assign` take, against SciPy and optax?"""
    single = {
        "uniform": problems.uniform()[0],
        "cloud": problems.cloud()[0],
        "cloud in 2-D": problems.cloud(dimension=2)[0],
    }
    many = {"512 of 32×32": np.random.default_rng(0).random((512, 32, 32), np.float32)}
    for title, cases in (("n = 1000, float64", single), ("A batch, float32", many)):
        jobs = []
        for name, costs in cases.items():
            job = partial(
                Job, name, judge=partial(judges.excess_cost, costs), x64=costs.dtype == np.float64
            )
            jobs += [
                job("jaxcouple", partial(compiled, solvers.our_assignment, costs)),
                job("SciPy", partial(solvers.scipy_assignment, costs), compiled=False),
                job("optax", partial(compiled, solvers.optax_assignment, costs)),
            ]
        yield Table(f"{title}; the error is the excess over the optimum", jobs)


def batch(data: Path | None) -> Iterator[Table]:
    """How long does a batch of small entropic problems take, against OTT-JAX and POT?

    We and OTT-JAX run under `jax.vmap`, and POT uses its `solve_batch`.
    """
    for epsilon in (0.05, 0.005):
        jobs = []
        for members, size in ((256, 64), (1024, 16)):
            costs, weights = problems.batch(members, size), np.full(size, 1 / size)
            judge = partial(judges.marginal_error, weights, weights)
            job = partial(Job, f"{members} of {size}×{size}", judge=judge, target=1e-4, x64=False)
            jobs += [
                job("jaxcouple", partial(solvers.batched, solvers.our_plan, costs, epsilon)),
                job("OTT-JAX", partial(solvers.batched, solvers.ott_plan, costs, epsilon)),
                job("POT", partial(solvers.pot_batch, costs, epsilon), compiled=False),
            ]
        yield Table(
            f"ε = {epsilon:g}, float32, to error 1e-4 in every member", jobs, MARGINALS, limit=LIMIT
        )


def gradient(data: Path | None) -> Iterator[Table]:
    """How long does a gradient through the plan take, and how accurate is it in float32?

    The loss is ⟨plan, W⟩ for a random matrix W, and the gradient is in the cost.
    """
    cost = problems.cloud()[0].astype(np.float32)
    weight = np.random.default_rng(1).normal(size=cost.shape).astype(np.float32)
    jobs = []
    for epsilon in EPSILONS:
        args, job = (cost, weight, epsilon), partial(Job, f"ε = {epsilon:g}", x64=False)
        judge = partial(judges.gradient_error, *args)
        jobs += [
            job(
                "jaxcouple",
                partial(compiled, partial(solvers.weighted_gradient, solvers.our_plan), *args),
                judge,
            ),
            job(
                "OTT-JAX",
                partial(compiled, partial(solvers.weighted_gradient, solvers.ott_plan), *args),
                judge,
            ),
            job(
                "our forward solve",
                partial(compiled, partial(solvers.weighted_sum, solvers.our_plan), *args),
                judges.unjudged,
            ),
        ]
    yield Table("cloud, float32; the error is relative to our float64 gradient", jobs, peers=False)


def compilation(data: Path | None) -> Iterator[Table]:
    """How long does the first call take in a new process, with nothing in JAX's cache?"""
    cost, p, q = problems.uniform()
    jobs = []
    for dtype in ("float32", "float64"):
        job = partial(Job, dtype, judge=judges.unjudged, x64=dtype == "float64", first_call=True)
        jobs += [
            job("OTT-JAX", partial(solvers.first_call, solvers.ott_plan, cost, p, q, 0.05)),
            job("jaxcouple, KL", partial(solvers.first_call, solvers.our_plan, cost, p, q, 0.05)),
            job(
                "jaxcouple, Euclidean",
                partial(solvers.first_call, solvers.our_quadratic_plan, cost, p, q, 1e3),
            ),
        ]
    title = "First call on a 1000×1000 matrix: tracing, compiling and solving; lower is better"
    yield Table(title, jobs, peers=False)

    job = partial(Job, "float32", judge=judges.unjudged, x64=False, first_call=True)
    plans = {"OTT-JAX": solvers.ott_plan, "jaxcouple, KL": solvers.our_plan}
    jobs = [job(k, partial(solvers.first_gradient, f, cost, p, q, 0.05)) for k, f in plans.items()]
    yield Table("The same with the gradient of the plan's squared norm", jobs, peers=False)

    small, points = problems.uniform(256)[0], np.random.default_rng(0).normal(size=(2, 2000, 3))
    call, tiny = partial(partial, solvers.first_answer), small[:36, :36]
    spaces = [jc.PointCloud(x) for x in points[:, :300]]
    calls = {
        "`assign`, 256×256": call("assign", small),
        "`exact_transport`, 36×36": call("exact_transport", tiny),
        "`exact_transport`, 256×256": call("exact_transport", small),
        "`match_graphs`, 256 nodes": call("match_graphs", small > 0.95, small > 0.95),
        "a `PointCloud` of 2000 points": call("entropic_transport", jc.PointCloud(*points)),
        "a `Grid` of 32×32": call("entropic_transport", jc.Grid([np.arange(32.0)] * 2)),
        "`gromov_wasserstein`, 36×36": call("gromov_wasserstein", tiny, tiny.T, epsilon=0.01),
        "`gromov_wasserstein`, 300 points": call("gromov_wasserstein", *spaces, epsilon=3.0),
        "`exact_gromov_wasserstein`, 36×36": call("exact_gromov_wasserstein", tiny, tiny.T),
    }
    first = partial(Job, solver="jaxcouple", judge=judges.unjudged, x64=False, first_call=True)
    jobs = [first(name, prepare=prepare) for name, prepare in calls.items()]
    yield Table("Other first calls, in float32", jobs)


SUITES = {
    suite.__name__: suite
    for suite in (
        entropic,
        draws.draws,
        defaults,
        methods,
        transition,
        euclidean,
        assign,
        batch,
        everyday.everyday,
        gradient,
        compilation,
        *strategies.SUITES,
        *matching.SUITES,
        *alignment.SUITES,
        *batched_assignment.SUITES,
        *reading.SUITES,
        *gromov.SUITES,
        *aligning.SUITES,
        *marginals.SUITES,
        *barycenters.SUITES,
        *exact.SUITES,
        *ragged.SUITES,
        *large.SUITES,
        colours.colours,
    )
}
