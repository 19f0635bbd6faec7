# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SUITE ?= all

.PHONY: demo test lint bench clean

demo: $(VENV)/installed
	$(BIN)/jaxcouple demo

test: $(VENV)/installed-test
	$(BIN)/pytest -n auto --maxprocesses 8 --dist loadfile

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed-bench
	$(BIN)/python -m bench $(SUITE) $(if $(DATA),--data $(DATA))

clean:
	rm -rf $(VENV) bench-results *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
