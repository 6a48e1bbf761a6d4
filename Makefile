# Each target makes the environment that it needs. PYTHON picks the interpreter, VENV the folder.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint notebooks examples bench

demo: $(VENV)/.has-package
	$(BIN)/lqrjax tune

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile $(PYTEST_ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

examples: $(VENV)/.has-test
	$(BIN)/python -m tests.manual README.md docs/*.md

notebooks: $(VENV)/.has-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --timeout 600 $(NOTEBOOK_ARGS) notebooks/*.ipynb

bench: $(VENV)/.has-test $(VENV)/.has-peers
	$(BIN)/python -m benchmarks

$(VENV)/.has-package: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-package
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
