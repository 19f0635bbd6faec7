import os
import re
from pathlib import Path

import jax
import pytest

from tests.helpers import MODES


def pytest_collection_modifyitems(items):
    """Mark the tests that slow.txt lists."""
    lines = Path(__file__).with_name("slow.txt").read_text().splitlines()
    starts = (re.escape(line).replace(r"\*", ".*") for line in lines if line[:1] not in "#")
    slow = re.compile(f"tests/({'|'.join(starts)})")
    for item in items:
        if slow.match(item.nodeid):
            item.add_marker("slow")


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
