"""The README's, the manual's and the notebooks' code runs, with its own assertions."""

import json
import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent


def code(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    return ["".join(c["source"]) for c in json.loads(text)["cells"] if c["cell_type"] == "code"]


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("notebooks/*.ipynb")]


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_examples_run(page):
    source = "\n".join(code(page))
    assert "assert " in source or ".check()" in source
    with jax.enable_x64(False):
        exec(compile(source, str(page), "exec"), {})
