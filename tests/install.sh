#!/usr/bin/env bash
# Install the last commit as a user would, from a wheel and from git, and run the demo from each.
set -euo pipefail
root=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
python=$("${PYTHON:-python3}" -c 'import sys; print(sys.executable)')
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1

check() {
    echo "Installing $2"
    # Most of JAX and SciPy is never imported, so compiling it all would be wasted.
    "$1/bin/pip" install --no-compile "$2"
    "$1/bin/jaxcouple" demo
    "$1/bin/python" - <<'PYTHON'
import importlib.resources
import sys

import jaxcouple.io
import jaxcouple.optim

assert jaxcouple.__file__.startswith(sys.prefix), jaxcouple.__file__
assert importlib.resources.files(jaxcouple).joinpath("py.typed").is_file()
PYTHON
}

"$python" -m venv from-wheel
git clone --quiet "$root" source
from-wheel/bin/pip wheel --no-deps --wheel-dir dist ./source
check from-wheel dist/jaxcouple-*.whl

"$python" -m venv from-git
check from-git "git+file://$root"
