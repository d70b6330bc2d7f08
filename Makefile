PYTHON ?= python3
VENV ?= .venv
WORKERS ?= auto
BIN = $(VENV)/bin

# Each core has a worker, so threads of BLAS would only compete with the other workers.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses $(WORKERS) \
	--maxprocesses 4 --dist worksteal

.PHONY: demo test test-all test-compiled lint docs bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/.installed-test
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.installed-test
	$(PYTEST) $(TESTS)

# numba's cache does not know these settings, so each run has a cache of its own.
test-compiled: $(VENV)/.installed-test
	NUMBA_CACHE_DIR=$(VENV)/cache-checked NUMBA_BOUNDSCHECK=1 $(PYTEST) -m compiled
	NUMBA_CACHE_DIR=$(VENV)/cache-generic NUMBA_CPU_NAME=generic $(PYTEST) -m compiled

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pydoclint --quiet pymixreg
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict
	$(BIN)/python .ci/run_examples.py

bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/speed.py
