"""Time one solver on one problem, in a process that can be stopped."""

import ctypes
import math
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax

# A solver's own tolerance starts here and falls by at most this factor from run to run.
_FIRST_TOL, _STEEPEST = 1e-2, 1e-3
_LADDER_RUNS = 8
# A timing is the best of this many runs, or of as many as fit in this many seconds.
_REPEATS, _REPEAT_SECONDS = 30, 1.0
# Imports and compilation get this many seconds beyond the time limit.
_START_SECONDS = 60
# Jobs that take turns do so for this many seconds, if a run takes under the second number.
_TURNS_SECONDS, _QUICK = 4.0, 0.25
# The runs in a turn. After the first, the caches are as warm as in a user's loop.
_TURN = 3

Timer = Callable[[], tuple[float, Any]]


@dataclass(frozen=True)
class Job:
    """One cell of a table. Its callables must be picklable."""

    problem: str
    solver: str
    prepare: Callable[[], Callable[[float], Any]]  # untimed; gives a function of the tolerance
    judge: Callable[[Any], float | tuple[float, str]]  # the recomputed error, and perhaps a remark
    target: float | None = None  # the error to reach; None for a solver with no tolerance to tune
    x64: bool = True
    compiled: bool = True  # whether a first, untimed call is needed
    first_call: bool = False  # time that call instead, in fresh processes
    alone: bool = False  # in a fresh process, whose memory is all its own
    takes_turns: bool = False  # timed again, in turns with the problem's other jobs
    solves: int = 1  # per run; times are per solve


class Sample(NamedTuple):
    seconds: float
    error: float
    remark: str


@dataclass
class Outcome:
    """A job's runs, at ever tighter tolerances."""

    job: Job
    samples: list[Sample] = field(default_factory=list)
    stopped_at: float | None = None  # the time limit, if a run exceeded it
    failure: str | None = None  # the exception, if one was raised

    @property
    def reached(self) -> bool:
        if not self.samples or self.stopped_at or self.failure:
            return False
        return self.job.target is None or self.samples[-1].error <= self.job.target

    @property
    def seconds(self) -> float:
        """The time to the target; after a miss, a lower bound on it."""
        if self.reached:
            return self.samples[-1].seconds
        return self.stopped_at or max((sample.seconds for sample in self.samples), default=0.0)


class PeakMemory:
    """The peak of resident memory in a `with` block, in bytes: `total`, and what it `added`.

    Both are NaN off Linux.
    """

    added = total = math.nan

    def __enter__(self) -> Self:
        try:
            ctypes.CDLL("libc.so.6").malloc_trim(0)  # or freed pages would be reused unseen
            Path("/proc/self/clear_refs").write_text("5")  # resets the peak
            self._before = self._peak()
        except OSError:
            self._before = None
        return self

    def __exit__(self, *_: object) -> None:
        if self._before is not None:
            self.total = self._peak()
            self.added = self.total - self._before

    @staticmethod
    def _peak() -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _samples(job: Job, timers: dict[str, Timer]) -> Iterator[Sample | None]:
    """Tighten the solver's own tolerance until the recomputed error meets the target.

    Solvers measure their error in different norms, so equal tolerances would not be equal work.
    None is yielded before every run, to restart the clock of the time limit.
    """
    run, tol = job.prepare(), _FIRST_TOL

    def timed() -> tuple[float, Any]:
        start = time.perf_counter()
        output = jax.block_until_ready(run(tol))
        return (time.perf_counter() - start) / job.solves, output

    timers[job.solver] = timed
    if job.first_call:
        jax.jit(jax.numpy.exp)(1.0).block_until_ready()  # starting the device is not compilation
    elif job.compiled:
        timed()
    previous = float("inf")
    for _ in range(_LADDER_RUNS):
        yield None
        seconds, output = timed()
        verdict = job.judge(output)
        error, remark = verdict if isinstance(verdict, tuple) else (verdict, "")
        done = job.target is None or error <= job.target
        if done and not job.first_call:
            for _ in range(min(_REPEATS, int(_REPEAT_SECONDS / (seconds * job.solves)))):
                yield None
                seconds = min(seconds, timed()[0])
        yield Sample(seconds, error, remark)
        if done or not (error < previous or tol > _STEEPEST * job.target):
            return
        previous, tol = error, tol * max(_STEEPEST, 0.7 * job.target / error)


def _in_turns(timers: dict[str, Timer]) -> dict[str, float]:
    """Each one's best time. Taking turns, they all meet the same changes in the machine's speed."""
    best, end = dict.fromkeys(timers, math.inf), time.perf_counter() + _TURNS_SECONDS
    while timers and time.perf_counter() < end:
        for name, timed in timers.items():
            best[name] = min(best[name], *(timed()[0] for _ in range(_TURN)))
    return best


def _serve(pipe: Connection) -> None:
    warnings.simplefilter("ignore")  # a peer's failure shows in its recomputed error
    timers: dict[str, Timer] = {}
    while True:
        job = pipe.recv()
        if isinstance(job, list):
            pipe.send(_in_turns({name: timers[name] for name in job if name in timers}))
            continue
        timers = timers if job.takes_turns else {}  # which frees the last job's arrays
        jax.config.update("jax_enable_x64", job.x64)
        try:
            for message in _samples(job, timers):
                pipe.send(message)
            pipe.send("")
        except Exception as error:
            pipe.send(type(error).__name__)


class Worker:
    """A child process that runs jobs one at a time, and is replaced when one overruns."""

    def __init__(self, limit: float) -> None:
        self.limit, self.process = limit, None

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.join()
            self.process = None

    def measure(self, job: Job) -> Outcome:
        if job.alone:
            self.stop()
        if not job.first_call:
            return self._run(job)
        outcomes = []
        for _ in range(3):
            self.stop()
            outcomes.append(self._run(job))
        return min(outcomes, key=lambda outcome: (not outcome.reached, outcome.seconds))

    def interleave(self, row: list[Outcome]) -> None:
        """Time again the quick jobs that take turns, among one problem's that were just run."""
        quick = {
            one.job.solver: one
            for one in row
            if one.job.takes_turns and one.reached and one.seconds * one.job.solves < _QUICK
        }
        if quick and self.process is not None:
            self.pipe.send(list(quick))
            for name, seconds in self.pipe.recv().items():
                quick[name].samples[-1] = quick[name].samples[-1]._replace(seconds=seconds)

    def _run(self, job: Job) -> Outcome:
        if self.process is None:
            context = multiprocessing.get_context("spawn")
            self.pipe, other_end = context.Pipe()
            self.process = context.Process(target=_serve, args=(other_end,), daemon=True)
            self.process.start()
            other_end.close()
        self.pipe.send(job)
        outcome, grace = Outcome(job), _START_SECONDS
        while self.pipe.poll(self.limit * job.solves + grace):
            try:
                message, grace = self.pipe.recv(), 0
            except EOFError:
                self.stop()
                message = "a crash"
            if isinstance(message, str):
                outcome.failure = message or None
                return outcome
            if message is not None:
                outcome.samples.append(message)
        self.stop()
        outcome.stopped_at = self.limit
        return outcome
