"""Every public function, and its gradient, lowers for accelerators in full precision."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jaxcouple as jc


def step(optimizer, matrix):
    return optimizer.update(matrix, optimizer.init(matrix), matrix)[0].var()


def listed(matrix):
    pairs = np.stack(np.divmod(np.arange(500) * 31, len(matrix)), 1)
    return sparse.BCOO((matrix[tuple(pairs.T)], pairs), shape=matrix.shape)


CALLS = {
    "softassign": lambda x: jc.softassign(x).linear,
    "softassign Sinkhorn": lambda x: jc.softassign(x, method=jc.Sinkhorn()).linear,
    "softassign IPEOT": lambda x: jc.softassign(x, method=jc.IPEOT()).linear,
    "softassign Unrolled": lambda x: jc.softassign(x, method=jc.Unrolled()).linear,
    "log_softassign": lambda x: jc.log_softassign(x).log_plan.trace(),
    "sample": lambda x: x[jc.sample(jax.random.key(0), x, 5)].sum(),
    "extend": lambda x: jc.extend(jc.entropic_transport(x), x[:5]).linear,
    "sparseassign": lambda x: jc.sparseassign(x).linear,
    "project_kl": lambda x: jc.project_kl(x).linear,
    "project_euclidean": lambda x: jc.project_euclidean(x).linear,
    "adaptive_softassign": lambda x: jc.adaptive_softassign(x).linear,
    "sdsn": lambda x: (x * jc.sdsn(jax.lax.stop_gradient(x)).plan).sum(),
    "entropic_transport": lambda x: jc.entropic_transport(x).linear,
    "entropic_transport Relaxed": lambda x: (
        jc.entropic_transport(x, jc.Relaxed(rho=x[0, 0])).linear
    ),
    "entropic_transport AtMost": lambda x: (
        jc.entropic_transport(x, jc.AtMost(), jc.AtMost(), mass=x[0, 0]).linear
    ),
    "quadratic_transport": lambda x: jc.quadratic_transport(x, epsilon=1.0).linear,
    "exact_transport": lambda x: jc.exact_transport(x).linear,
    "exact_transport IPOT": lambda x: jc.exact_transport(x, method=jc.IPOT()).linear,
    "entropic_transport cloud": lambda x: (
        jc.entropic_transport(jc.PointCloud(x.reshape(-1, 2), x.reshape(-1, 2))).plan
        @ x.reshape(-1, 2)
    ).var(),
    "entropic_transport grid": lambda x: jc.entropic_transport(jc.Grid(x[:2]), x, x.T).linear,
    "sinkhorn_divergence": lambda x: jc.sinkhorn_divergence(x, x.T, epsilon=1.0).objective,
    "barycenter": lambda x: jc.barycenter(
        jc.Grid(x[:2]), jnp.stack([x, x.T]), x[0, :2], epsilon=1.0
    ).histogram.var(),
    "assign": lambda x: jc.assign(x).objective,
    "match_graphs": lambda x: jc.match_graphs(x, x).objective,
    "match_graphs sparse": lambda x: jc.match_graphs(listed(x), listed(x)).objective,
    "match_graphs ASM": lambda x: jc.match_graphs(x, x, method=jc.ASM()).objective,
    "match_graphs FRAM": lambda x: jc.match_graphs(x, x, method=jc.FRAM()).objective,
    "quadratic_assignment": lambda x: jc.quadratic_assignment(x, x).objective,
    "soft_match": lambda x: jc.soft_match(x, x, beta=1.0).linear,
    "exact_gromov_wasserstein": lambda x: jc.exact_gromov_wasserstein(x, x).objective,
    "gromov_wasserstein on clouds": lambda x: (
        jc.gromov_wasserstein(jc.PointCloud(x), jc.PointCloud(x), epsilon=1.0).objective
    ),
    "gromov_wasserstein": lambda x: jc.gromov_wasserstein(x, x, epsilon=1.0).objective,
    "project": lambda x: step(jc.optim.project(), x),
    "mirror_descent": lambda x: step(jc.optim.mirror_descent(0.1), x),
}


def public_functions():
    return {
        name
        for module in (jc, jc.optim)
        for name in module.__all__
        if inspect.isfunction(getattr(module, name))
    }


def test_the_list_is_complete():
    assert public_functions() == {name.split()[0] for name in CALLS}


@pytest.mark.parametrize("name", CALLS)
def test_export(name):
    matrix = jax.ShapeDtypeStruct((128, 128), jnp.float32)  # large enough for assign's warm start
    both = jax.jit(jax.value_and_grad(CALLS[name]))
    with jax.enable_x64(False):
        everywhere, accelerators = (
            jax.export.export(both, platforms=platforms)(matrix).mlir_module()
            for platforms in (("cpu", "cuda", "tpu"), ("cuda", "tpu"))
        )
    products = [line for line in accelerators.splitlines() if "stablehlo.dot_general" in line]
    assert products or name in ("sdsn", "sample")
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in everywhere


def test_a_cpu_is_not_asked_for_the_precision_that_slows_its_sweeps():
    program = jax.jit(jc.softassign).lower(jnp.ones((20, 30))).as_text()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [DEFAULT, DEFAULT]" in line for line in products)
