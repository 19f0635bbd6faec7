# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SUITE ?= all
EXAMPLES ?= 5000

.PHONY: demo test test-install campaign lint docs notebooks bench clean

demo: $(VENV)/installed
	$(BIN)/jaxcouple demo

test: $(VENV)/installed-test
	$(BIN)/pytest -n auto --maxprocesses 8 --dist loadfile

test-install:
	PYTHON=$(PYTHON) tests/install.sh

campaign: $(VENV)/installed-test
	JAXCOUPLE_EXAMPLES=$(EXAMPLES) $(BIN)/pytest -n auto --maxprocesses 8 tests/test_properties.py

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
