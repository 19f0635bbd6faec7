#!/usr/bin/env bash
# Install the last commit as a user would, from a wheel and from git, and run the demo from each.
set -euo pipefail
root=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
python=$("${PYTHON:-python3}" -c 'import sys; print(sys.executable)')
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH PYTHONDONTWRITEBYTECODE
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1 JAX_COMPILATION_CACHE_DIR=$scratch/programs

check() {
    echo "Installing $1"
    # Most of JAX and SciPy is never imported, so compiling it all would be wasted.
    venv/bin/pip install --no-compile "$1"
    venv/bin/jaxcouple demo
    venv/bin/python - <<'PYTHON'
import importlib.resources
import sys

import jaxcouple.io
import jaxcouple.optim

assert jaxcouple.__file__.startswith(sys.prefix), jaxcouple.__file__
assert importlib.resources.files(jaxcouple).joinpath("py.typed").is_file()
PYTHON
}

"$python" -m venv venv
git clone --quiet "$root" source
venv/bin/pip wheel --no-deps --wheel-dir dist ./source
check dist/jaxcouple-*.whl

# The wheel has shown that the dependencies install, so they stay.
venv/bin/pip uninstall --yes jaxcouple
check "git+file://$root"
