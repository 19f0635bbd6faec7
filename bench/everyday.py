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
# A scan's length, how far its scores move at each step, and the baseline's sweeps a step.
_STEPS, _DRIFT, _WARM_SWEEPS = 1000, 0.05, 5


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


def _swept(score: Any, v: Any, sweeps: int) -> tuple[Any, Any]:
    m, n = score.shape
    kernel = jnp.exp(score - score.max(1, keepdims=True))

    def sweep(scalings: Any, _: None) -> Any:
        u = 1 / (kernel @ scalings[1])
        return (u, m / n / (u @ kernel)), None

    (u, v), _ = jax.lax.scan(sweep, (jnp.ones(m), v), length=sweeps)
    return v, u[:, None] * kernel * v


# Each gives the plan and a status, so that the work of checking the plan is timed too.
def by_hand(score: Any, sweeps: int, tol: Any) -> Any:
    return _swept(score, jnp.ones(score.shape[1]), sweeps)[1], None


def default(score: Any, sweeps: int, tol: Any) -> Any:
    result = jc.softassign(score, tol=tol)
    return result.plan, result.status


def unrolled(score: Any, sweeps: int, tol: Any) -> Any:
    result = jc.softassign(score, method=jc.Unrolled(steps=sweeps))
    return result.plan, result.status


def ott(score: Any, sweeps: int, tol: Any) -> Any:
    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import solve

    result = solve(Geometry(-score, epsilon=1.0), threshold=tol)
    return len(score) * result.matrix, result.converged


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
        plan, backward, status = jax.vjp(partial(plans, solve, tol=tol), scores, has_aux=True)
        return plan, status, backward(weights)

    def forward(scores: Any, tol: Any, weights: Any) -> Any:
        return plans(solve, scores, tol)

    tol = jnp.float32(work.tol or max(error(plans(by_hand, scores, None)[0]), _LEAST_TOL))
    call, weights = jax.jit(both if gradient else forward), jnp.sin(100 * scores)
    return lambda _: call(scores, tol, weights)


def from_python(ours: bool, score: np.ndarray) -> Callable[[float], Any]:
    """Our function as it is, with every field of its result, against the jitted baseline."""
    on_device, hand = jnp.asarray(score, jnp.float32), jax.jit(lambda s: by_hand(s, 20, None))
    return lambda _: (jc.softassign(on_device).plan,) if ours else hand(on_device)


def in_a_scan(ours: bool, seed: int = 0) -> Callable[[float], Any]:
    """16×16 scores that drift, each solved from the last one's potentials."""
    noise = np.random.default_rng(seed).normal(size=(_STEPS, 16, 16))
    walk = [noise[0]]
    for push in noise[1:]:
        walk.append(np.sqrt(1 - _DRIFT**2) * walk[-1] + _DRIFT * push)
    scores = jnp.asarray(np.stack(walk), jnp.float32)

    @jax.jit
    def hand(scores: Any) -> Any:
        start = _swept(scores[0], jnp.ones(16), 20)[0]
        return (jax.lax.scan(lambda v, score: _swept(score, v, _WARM_SWEEPS), start, scores)[1],)

    @jax.jit
    def carried(scores: Any, tol: Any) -> Any:
        def step(init: jc.Potentials, score: Any) -> Any:
            result = jc.softassign(score, init=init, tol=tol)
            return result.potentials, (result.plan, result.status)

        return jax.lax.scan(step, jc.Potentials.cold(16, 16, jnp.float32), scores)[1]

    tol = jnp.float32(max(error(hand(scores)[0]), _LEAST_TOL))
    return lambda _: carried(scores, tol) if ours else hand(scores)


def _judge(output: Any) -> float:
    return error(output[0])


def everyday(data: Path | None) -> Iterator[Table]:
    """How do we compare with a fixed number of Sinkhorn iterations, written by hand?

    Many models run 3 to 20 iterations and never check the result. We solve to the loop's error, or
    to 1e-5 if the loop does better than that, and check it. The batches of 4×4 and 6×6 always go to
    1e-5. The hand-written loop is the first column here, so a ratio under 1 means that we are
    faster. The rows are:

    - **4×4 and 6×6:** a large batch of tiny Gaussian scores, with 20 iterations.
    - **routing:** the scores of tokens for the experts of a mixture, with 3 iterations.
    - **SwAV:** cosines between samples and prototypes at temperature 0.05, with 3 iterations.
    - **Gumbel:** Gumbel-Sinkhorn at the given temperature, with 20 iterations.
    - **one 16×16:** a single matrix of Gaussian scores, with 20 iterations.

    `Unrolled` is our method that runs as many iterations as the loop does.
    """
    solvers = {"by hand": by_hand, "jaxcouple": default, "Unrolled": unrolled, "OTT-JAX": ott}
    job = partial(Job, judge=_judge, x64=False, takes_turns=True)
    for gradient in (False, True):
        jobs = [
            job(name, label, partial(prepared, solve, work, gradient))
            for name, work in works().items()
            for label, solve in solvers.items()
        ]
        yield Table(f"float32{', with the gradient' * gradient}", jobs, peers=False, limit=10)
    sides, score = (("by hand", False), ("jaxcouple", True)), works()["one 16×16"].scores
    jobs = [job("called from Python", k, partial(from_python, ours, score)) for k, ours in sides]
    jobs += [
        job("warm-started in a scan", k, partial(in_a_scan, ours), solves=_STEPS)
        for k, ours in sides
    ]
    key = (
        "From Python, we call `softassign` without a `jit` of our own. The scan solves "
        f"{_STEPS} scores that drift slowly, each from the potentials of the last, and the "
        f"hand-written loop takes {_WARM_SWEEPS} iterations for each. Times are for one solve."
    )
    yield Table("One 16×16 at a time", jobs, peers=False, key=key)
