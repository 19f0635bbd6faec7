# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 8
SUITE ?= all
EXAMPLES ?= 5000

.PHONY: demo test test-install campaign lint docs notebooks bench clean

demo: $(VENV)/installed
	$(BIN)/jaxcouple demo

# Most of the tests' time is compilation. The large problems and the hard values run on XLA's usual
# code, and the rest on code that compiles in a fifth of the time, if this XLA knows the flags.
OPTIMISED := $(patsubst %,tests/test_%.py,cases cli exact interface matching solvers sparse transport)
QUICK := XLA_FLAGS='--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0'
IF_KNOWN = $(shell $(QUICK) $(BIN)/python -c 'import jax; jax.devices()' 2>/dev/null && echo "$(QUICK)")

test: $(VENV)/installed-test
	$(PYTEST) --dist loadfile $(OPTIMISED)
	$(IF_KNOWN) $(PYTEST) --dist loadfile $(addprefix --ignore=,$(OPTIMISED))

test-install:
	PYTHON=$(PYTHON) tests/install.sh

campaign: $(VENV)/installed-test
	JAXCOUPLE_EXAMPLES=$(EXAMPLES) $(PYTEST) tests/test_properties.py

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build

# Without timestamps, a notebook changes only when its results do.
notebooks: $(VENV)/installed-notebooks
	$(BIN)/jupyter nbconvert --execute --inplace --ExecutePreprocessor.record_timing=False \
		notebooks/*.ipynb

bench: $(VENV)/installed-bench
	$(BIN)/python -m bench $(SUITE) $(if $(DATA),--data $(DATA))

clean:
	rm -rf $(VENV) bench-results site *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
