PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile

# The tests start many processes, and each would otherwise compile every module it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: bench-tiny demo docs install lint test test-all test-compile test-floors test-slow

# DATA=file trains and explains on a file of yours, with any FLAGS such as "--label price".
demo: $(VENV)/has-base
	$(BIN)/python examples/demo.py $(if $(DATA),"$(DATA)" $(FLAGS))

# The manual and the API reference, in site/.
docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/has-test
	$(PYTEST) -m "slow and not compiles_all"

test-compile: $(VENV)/has-test
	$(BIN)/python -m pytest -m compiles_all tests/_support

test-all: test-compile test test-slow

# The quick tests on the oldest versions that pyproject.toml allows, in an environment of their own.
test-floors:
	mkdir -p $(VENV)-floors
	$(PYTHON) tools/floors.py >$(VENV)-floors/constraints.txt
	PIP_CONSTRAINT=$(VENV)-floors/constraints.txt $(MAKE) test VENV=$(VENV)-floors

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

# Several extras in one go, as in EXTRAS="test lint". Each other target installs its own.
install: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$$(echo $(EXTRAS) | tr ' ' ,)]"
	touch $(addprefix $(VENV)/has-,$(EXTRAS))

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter-out base,$*),[$*])'
	touch $@
