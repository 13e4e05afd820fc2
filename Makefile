PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile

# The tests start many processes, and each would otherwise compile every module it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: bench-tiny demo docs test test-all lint

# DATA=file runs the job on a file of yours, with any FLAGS such as "--label price".
demo: $(VENV)/has-base
	$(BIN)/python examples/demo.py $(if $(DATA),"$(DATA)" $(FLAGS))

# The manual and the API reference, in site/.
docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-all: $(VENV)/has-test
	$(PYTEST)

# Every section of the benchmark on tiny inputs, which shows only that they run.
bench-tiny: $(VENV)/has-bench
	$(BIN)/python -m tools.benchmark.tiny

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter-out base,$*),[$*])'
	touch $@
