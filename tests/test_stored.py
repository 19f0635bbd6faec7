"""What the first release stored still opens, and gives the same values."""

import pickle
import pickletools
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcouple as jc
from jaxcouple._cli import main
from tests.stored import write

V1 = Path(write.__file__).parent / "v1"
VALUES = np.load(V1 / "values.npz")


@pytest.fixture(autouse=True)
def _as_written():
    with jax.enable_x64(False):
        yield


def load(name):
    return pickle.loads((V1 / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", write.RESULTS)
def test_a_result_holds_what_it_held(name):
    result = load(name)
    for copy in (result, pickle.loads(pickle.dumps(result)), jax.jit(lambda x: x)(result)):
        fields = write.fields(copy)
        assert {f"{name}.{field}" for field in fields} == {
            key for key in VALUES if key.startswith(f"{name}.")
        }
        for field, value in fields.items():
            np.testing.assert_allclose(value, VALUES[f"{name}.{field}"], rtol=1e-6)


@pytest.mark.parametrize("name", ["stored_cloud", "exact_cloud", "grid"])
def test_a_plan_still_multiplies(name):
    plan, dense = load(name).plan, VALUES[f"{name}.plan"]
    x, y = (np.arange(size, dtype=np.float32) for size in dense.shape)
    np.testing.assert_allclose(plan @ y, dense @ y, rtol=1e-5)
    np.testing.assert_allclose(x @ plan, x @ dense, rtol=1e-5)


def test_a_result_is_still_a_warm_start():
    result = jc.softassign(write.SCORE, init=load("coupling")).check()
    assert result.iterations <= 1
    np.testing.assert_allclose(result.plan, VALUES["coupling.plan"], atol=1e-4)


def test_methods_and_costs():
    assert load("settings") == write.settings()
    cloud, grid = load("costs")
    assert (cloud.cost, cloud.block_size, grid.axes) == ("cosine", 2, write.AXES)
    np.testing.assert_array_equal(cloud.y, write.Y)


def test_an_optimiser_goes_on():
    transformation, params, gradients = write.optimiser()
    updates, state = transformation.update(gradients, load("state"), params)
    assert state.count == 2
    np.testing.assert_allclose(updates["w"], VALUES["next_update"], atol=1e-4)


def test_a_match_is_still_a_list_of_seeds(tmp_path):
    a, b, old, new = V1 / "a.txt", V1 / "b.txt", V1 / "match.csv", tmp_path / "match.csv"
    assert main(["match", str(a), str(b), "--seeds", str(old), "-o", str(new)]) == 0
    before, after = (np.loadtxt(path, str, delimiter=",") for path in (old, new))
    np.testing.assert_array_equal(after[0], before[0])
    np.testing.assert_array_equal(after[:, :2], before[:, :2])


def test_public_classes_pickle_under_their_public_names():
    classes = [value for name in jc.__all__ if isinstance(value := getattr(jc, name), type)]
    for value in classes:
        words = [word for _, word, _ in pickletools.genops(pickle.dumps(value, protocol=0))]
        assert f"jaxcouple {value.__name__}" in words
