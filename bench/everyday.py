"""Small, skinny and loosely solved problems, against the Sinkhorn that users write by hand."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcouple as jc
from bench import judges
from bench.measure import Job
from bench.report import Table

# Our tolerance is the baseline's error, but no less than the default.
_LEAST_TOL = 1e-5


class Work(NamedTuple):
    """Scores, or a batch of them, and the sweeps that a user would spend."""

    scores: np.ndarray
    sweeps: int
    tol: float | None = None  # by default, the error of the baseline's worst member


def works(seed: int = 0) -> dict[str, Work]:
    rng = np.random.default_rng(seed)

    def cosines(m: int, n: int) -> np.ndarray:
        x, y = (rng.normal(size=(k, 128)) for k in (m, n))
        return x @ y.T / np.outer(np.linalg.norm(x, axis=1), np.linalg.norm(y, axis=1))

    noisy = rng.normal(size=(256, 32, 32)) + rng.gumbel(size=(256, 32, 32))
    return {
        "32,768 of 4×4": Work(1.5 * rng.normal(size=(2**15, 4, 4)), 20, _LEAST_TOL),
        "32,768 of 6×6": Work(1.5 * rng.normal(size=(2**15, 6, 6)), 20, _LEAST_TOL),
        "routing, 8192×16": Work(rng.normal(size=(8192, 16)) + rng.normal(size=16), 3),
        "SwAV, 4096×1000": Work(cosines(4096, 1000) / 0.05, 3),
        **{f"Gumbel at {t}, 256 of 32×32": Work(noisy / t, 20) for t in (1, 0.3, 0.1)},
        "one 16×16": Work(rng.normal(size=(16, 16)), 20),
    }


def by_hand(score: Any, sweeps: int, tol: Any) -> Any:
    m, n = score.shape
    kernel = jnp.exp(score - score.max(1, keepdims=True))

    def sweep(scalings: Any, _: None) -> Any:
        u = 1 / (kernel @ scalings[1])
        return (u, m / n / (u @ kernel)), None

    (u, v), _ = jax.lax.scan(sweep, (jnp.ones(m), jnp.ones(n)), length=sweeps)
    return u[:, None] * kernel * v


def default(score: Any, sweeps: int, tol: Any) -> Any:
    return jc.softassign(score, tol=tol).plan


def unrolled(score: Any, sweeps: int, tol: Any) -> Any:
    return jc.softassign(score, method=jc.Unrolled(steps=sweeps)).plan


def error(plan: Any) -> float:
    m, n = plan.shape[-2:]
    return judges.marginal_error(np.ones(m), np.full(n, m / n), plan)


def prepared(solve: Callable[..., Any], work: Work, gradient: bool) -> Callable[[float], Any]:
    """A call that gives the plans, and with `gradient` that of a weighted sum of them too."""
    scores = jnp.asarray(work.scores, jnp.float32)

    def plans(solve: Callable[..., Any], scores: Any, tol: Any) -> Any:
        one = partial(solve, sweeps=work.sweeps, tol=tol)
        return one(scores) if scores.ndim == 2 else jax.vmap(one)(scores)

    def both(scores: Any, tol: Any, weights: Any) -> Any:
        result, backward = jax.vjp(lambda scores: plans(solve, scores, tol), scores)
        return result, backward(weights)

    def forward(scores: Any, tol: Any, weights: Any) -> Any:
        return plans(solve, scores, tol), None

    tol = jnp.float32(work.tol or max(error(plans(by_hand, scores, None)), _LEAST_TOL))
    call, weights = jax.jit(both if gradient else forward), jnp.sin(100 * scores)
    return lambda _: call(scores, tol, weights)


def _judge(output: Any) -> float:
    return error(output[0])


def everyday(data: Path | None) -> Iterator[Table]:
    """Everyday problems against a fixed number of hand-written sweeps; lower is better."""
    solvers = {"by hand": by_hand, "jaxcouple": default, "Unrolled": unrolled}
    for gradient in (False, True):
        jobs = [
            Job(name, label, partial(prepared, solve, work, gradient), _judge, x64=False)
            for name, work in works().items()
            for label, solve in solvers.items()
        ]
        yield Table(f"float32{', with the gradient' * gradient}", jobs, peers=False)
