import os
from pathlib import Path

import jax
import pytest

from tests.helpers import MODES


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Compiled programs hold memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(params=MODES)
def call(request):
    """call(function, *args, **kwargs): eagerly, under jit and under vmap in turn."""
    return MODES[request.param]


@pytest.fixture
def float32(_precision):
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def data():
    """The folder of public data sets, from JAXCOUPLE_DATA."""
    folder = Path(os.environ.get("JAXCOUPLE_DATA", "data"))
    if not (folder / "dotmark").is_dir():
        pytest.skip("set JAXCOUPLE_DATA to the folder of public data sets")
    return folder
