# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Every core has a worker, and OpenBLAS's idle threads would spin on them.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 8
SUITE ?= all
EXAMPLES ?= 4000
SEED ?= 0

.PHONY: demo test test-all test-quick test-install campaign lint docs notebooks bench clean

demo: $(VENV)/installed
	$(BIN)/jaxcouple demo

# Most of the tests' time is compilation. The properties run on the code that users run. The rest
# use XLA's older emitters, which are quicker, and conftest.py says which of them LLVM optimises.
PROPERTIES := tests/test_properties.py
QUICK := $(patsubst %,tests/test_%.py,cases relaxed maps solvers stored public)
SERIAL := --xla_cpu_parallel_codegen_split_count=1
QUICKER := $(SERIAL) --xla_cpu_use_fusion_emitters=false
# The tests of a file share compiled programs. xdist's own order would leave the longest for last.
BY_FILE := --dist loadfile --no-loadscope-reorder
# An XLA that does not know a flag would abort.
known = $(shell XLA_FLAGS='$1' $(BIN)/python -c 'import jax; jax.devices()' 2>/dev/null && echo $1)

# In the environment, the choice reaches the tests that run in a process of their own.
test test-quick: export PYTEST_ADDOPTS += -m 'not slow'

test test-all: $(VENV)/installed-test
	XLA_FLAGS='$(call known,$(SERIAL))' $(PYTEST) $(PROPERTIES)
	XLA_FLAGS='$(call known,$(QUICKER))' $(PYTEST) $(BY_FILE) --ignore $(PROPERTIES)

test-quick: $(VENV)/installed-test
	XLA_FLAGS='$(call known,$(QUICKER))' $(PYTEST) $(BY_FILE) $(QUICK)

test-install:
	PYTHON=$(PYTHON) tests/install.sh

campaign: $(VENV)/installed-test
	$(BIN)/python -m tests.campaign $(EXAMPLES) $(SEED)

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
	rm -rf $(VENV) bench-results site .cache *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
