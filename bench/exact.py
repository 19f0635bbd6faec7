"""Suites for exact transport, for its growth with size, and for the sparse Newton step."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcouple as jc
from bench import judges, problems
from bench.measure import Job, PeakMemory
from bench.report import Table
from bench.solvers import Run, compiled, our_plan

GAP, TARGET = 1e-6, 1e-8
SIZES = (256, 512, 1024, 2048, 4096, 8192)
# One draw with uniform weights, and one with random weights.
_SEEDS = 10, 11

# A large problem is made in the worker, and not sent to it.
Source = Callable[[], problems.Transport]


def relative_gap(
    cost: np.ndarray, p: np.ndarray, q: np.ndarray, plan: Any, f: Any, g: Any
) -> float:
    """The gap as `exact_transport` defines it, in float64, with f lowered until f ⊕ g ≤ cost."""
    plan, f, g = (np.asarray(x, np.float64) for x in (plan, f, g))
    rows, cols = p > 0, q > 0
    cost, plan = cost[rows][:, cols], plan[rows][:, cols]
    f, g = np.minimum(f[rows], (cost - g[cols]).min(1)), g[cols]
    gap = np.vdot(plan, cost) - f @ p[rows] - g @ q[cols]
    cost -= cost.min(1, keepdims=True)
    cost -= cost.min(0)
    return abs(gap) / np.vdot(plan, cost)


def certified(source: Source, answer: tuple) -> float:
    """The larger of the gap and the marginal error."""
    cost, p, q = source()
    error = max(judges.marginal_error(p, q, answer[0]), relative_gap(cost, p, q, *answer[:3]))
    return math.inf if math.isnan(error) else error


def ours(source: Source, method: Any = None, tol: float | None = None) -> Run:
    arrays = jax.tree.map(jnp.asarray, source())

    def run(_: float) -> tuple:
        result = jc.exact_transport(*arrays, method=method, tol=tol)
        return result.plan, result.row_potential, result.col_potential, result

    return run


def pot(source: Source) -> Run:
    import ot

    cost, p, q = source()

    def run(_: float) -> tuple:
        plan, log = ot.emd(p, q, cost, numItermax=10**9, log=True)
        return plan, log["u"], log["v"]

    return run


def _against_pot(source: Source, answer: tuple) -> tuple[float, str]:
    import ot

    (cost, p, q), result = source(), answer[3]
    excess = float(result.linear) / ot.emd2(p, q, cost, numItermax=10**9) - 1
    status = jc.Status(int(result.status)).name
    remark = f"{status} in {result.iterations} steps, {excess:+.0e} of `emd2`"
    return certified(source, answer), remark


def _four(data: Path | None) -> dict[str, Source]:
    sources = {"uniform": problems.uniform, "cloud": problems.cloud}
    images = {"classic": "ClassicImages", "cauchy": "CauchyDensity"} if data else {}
    return {key: partial(problems.dotmark, data, name) for key, name in images.items()} | sources


def _large(data: Path | None) -> dict[str, Source]:
    if data is None:
        return {"cloud in 2-D": partial(problems.cloud, 2, 4096)}
    return {"classic64": partial(problems.dotmark, data, "ClassicImages", 64)}


def _families() -> dict[str, dict[str, Source]]:
    def drawn(dimensions: tuple[int, ...], powers: tuple[int, ...]) -> dict[str, Source]:
        return {
            f"{d}-D, power {power}, seed {seed}": partial(problems.gaussian_and_box, seed, d, power)
            for d, power, seed in itertools.product(dimensions, powers, _SEEDS)
        }

    return {
        "squared distances": drawn((2, 3, 5, 10), (2,)),
        "unsquared distances": drawn((2, 3, 5, 10), (1,)),
        "points on a line": drawn((1,), (2, 1)),
    }


def exact(data: Path | None) -> Iterator[Table]:
    """How long does `exact_transport` take, against POT's network simplex method?

    A cell holds the time, and the larger of the relative duality gap and the marginal error. "A
    Gaussian against a box" is about 1000 normal points against about 1000 that are uniform in a
    box. The cost is their distance to the given power. The weights are uniform for an even seed,
    and random for an odd one.
    """
    drawn = {f"A Gaussian against a box, {kind}": draws for kind, draws in _families().items()}
    for size, sources in {"n ≈ 1000": _four(data), "n = 4096": _large(data), **drawn}.items():
        jobs = []
        for name, source in sources.items():
            job = partial(Job, name, judge=partial(certified, source), target=GAP)
            jobs += [
                job("jaxcouple", partial(ours, source)),
                job("POT", partial(pot, source), compiled=False),
            ]
        yield Table(f"{size}, float64, to a gap of {GAP:g}", jobs, drawn=size in drawn)

    sources = _four(None)
    if data is not None:
        sources |= {
            name: partial(problems.dotmark, data, name) for name in problems.DOTMARK_CLASSES
        }
    jobs = [
        Job(name, dtype, partial(ours, source), partial(_against_pot, source), x64=x64)
        for name, source in sources.items()
        for dtype, x64 in (("float64", True), ("float32", False))
    ]
    key = (
        "After the time and the gap come the status, the result's `iterations`, and the relative "
        "difference of our cost from that of POT's `emd2`."
    )
    title = "The gap at the default tolerance, and the excess over POT"
    yield Table(title, jobs, peers=False, key=key)

    sources = {
        "uniform": partial(problems.uniform, SIZES[0]),
        "cloud": partial(problems.cloud, size=SIZES[0]),
    }
    jobs = [
        Job(name, label, partial(ours, source, method, 1e-3), partial(_against_pot, source))
        for name, source in sources.items()
        for label, method in (("PSN", jc.PSN()), ("IPOT", jc.IPOT()))
    ]
    key = (
        "`PSN` is the default [method](../exact.md#choosing-a-method), and `IPOT` is the inexact "
        "proximal point method. The cells are as in the table above."
    )
    yield Table(f"The two methods, n = {SIZES[0]}, float64, to a gap of 0.001", jobs, key=key)


_entropic_plan = jax.jit(our_plan)


def _entropic(source: Source, epsilon: float, width: int | None) -> Run:
    arrays = jax.tree.map(jnp.asarray, source())
    return lambda _: _entropic_plan(*arrays, epsilon, TARGET, jc.PSN(width=width))


def _marginals(source: Source, plan: Any) -> float:
    return judges.marginal_error(*source()[1:], plan)


def _sharp_batch(width: int) -> Run:
    plan = partial(our_plan, p=None, q=None, epsilon=1e-5, tol=TARGET, method=jc.PSN(width=width))
    return compiled(lambda costs, _: jax.vmap(plan)(costs), problems.batch(8, 512).astype(float))


def _wide() -> problems.Transport:
    cost = problems.cloud(2, 8192)[0][:128].copy()
    return cost, np.full(128, 1 / 128), np.full(8192, 1 / 8192)


def sparse(data: Path | None) -> Iterator[Table]:
    """What does the sparse Newton step gain at a very small ε?

    [`PSN(width=k)`](../exact.md#speeding-up-with-sparse-newton-steps) keeps up to k(m + n) entries
    of Newton's matrix. `width=0` keeps the dense matrix, and `None`, the default, chooses k from
    the size.
    """

    def jobs(sources: dict[str, Source], epsilon: float, width: int | None) -> list[Job]:
        return [
            Job(name, label, partial(_entropic, source, epsilon, room), partial(_marginals, source))
            for name, source in sources.items()
            for label, room in ((f"width={width}", width), ("width=0", 0))
        ]

    goal = f"float64, tol = {TARGET:g}"
    for epsilon in (1e-5, 1e-6):
        yield Table(f"n ≈ 1000, ε = {epsilon:g}, {goal}", jobs(_four(data), epsilon, 4))
    yield Table(f"n = 4096, ε = 1e-05, {goal}", jobs(_large(data), 1e-5, None))
    weights = np.full(512, 1 / 512)
    judge = partial(judges.marginal_error, weights, weights)
    batch = [Job("8 of 512×512", f"width={k}", partial(_sharp_batch, k), judge) for k in (4, 0)]
    title = f"A wide problem and a batch, ε = 1e-05, {goal}"
    yield Table(title, jobs({"128×8192": _wide}, 1e-5, 4) + batch)


def _weighed(solve: Callable[..., tuple], arrays: problems.Transport) -> Run:
    """`solve`, with the peak memory of its first run after the answer, in cost matrices."""
    peaks = []

    def run(_: float) -> tuple:
        if peaks:
            return *solve(*arrays), peaks[0]
        with PeakMemory() as memory:
            answer = jax.block_until_ready(solve(*arrays))
        peaks.append(1 + memory.added / arrays[0].nbytes)
        return *answer, peaks[0]

    return run


def _ours_weighed(source: Source) -> Run:
    def answer(*arrays: Any) -> tuple:
        result = jc.exact_transport(*arrays)
        return result.plan, result.row_potential, result.col_potential

    arrays = jax.tree.map(jnp.asarray, source())
    program = jax.jit(answer).lower(*arrays).compile()
    plan = program.memory_analysis()
    buffers = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
    run = _weighed(program, arrays)
    return lambda tol: (*run(tol), buffers / arrays[0].nbytes)


def _pot_weighed(source: Source) -> Run:
    arrays = source()
    run = pot(lambda: arrays)
    return _weighed(lambda *_: run(0), arrays)


def _with_memory(source: Source, answer: tuple) -> tuple[float, str]:
    sizes = zip(answer[3:], ("resident", "in buffers"), strict=False)
    remark = ", ".join(f"{size:.1f} {kind}" for size, kind in sizes if not math.isnan(size))
    return certified(source, answer), remark


def scaling(data: Path | None) -> Iterator[Table]:
    """How do the time and the memory of `exact_transport` grow with the size?

    A cell holds the time, the relative duality gap and the memory. Memory is in multiples of one
    n×n matrix, and includes the cost and the plan. "Resident" is measured on the process, and "in
    buffers" is what XLA reserves for the compiled program.
    """
    jobs = []
    for size in SIZES:
        source = partial(problems.cloud, size=size)
        job = partial(Job, f"n = {size}", judge=partial(_with_memory, source), target=GAP)
        jobs += [
            job("jaxcouple", partial(_ours_weighed, source)),
            job("POT", partial(_pot_weighed, source), compiled=False),
        ]
    yield Table(f"cloud, float64, to a gap of {GAP:g}", jobs, limit=120)


SUITES = (exact, sparse, scaling)
