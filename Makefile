PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
WORKERS ?= 2
MINUTES ?= 5
# The tests' models are small, so they take longer to compile than to run. These settings make compiling quicker.
QUICK_GCC = -O1 -g0 -I$(VENV)/headers $(if $(shell command -v ld.gold),-fuse-ld=gold)
QUICK_COMPILER = NUMBA_OPT=1 PYTENSOR_FLAGS="gcc__cxxflags=$(strip $(QUICK_GCC)),traceback__limit=0,$$PYTENSOR_FLAGS"
# Each process keeps to one core. And glibc keeps the memory of freed arrays, which is slow to get from the system again.
ONE_CORE = OMP_NUM_THREADS=1 MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=32000000
TEST_PYTHON = $(ONE_CORE) $(QUICK_COMPILER) $(BIN)/python
PYTEST = $(TEST_PYTHON) -m pytest -n $(WORKERS) --dist worksteal
# Python compiles the few modules that are imported, and must keep them. pip would compile them all.
unexport PYTHONDONTWRITEBYTECODE
INSTALL = $(BIN)/python -m pip install --quiet --no-compile --editable
# The environment for PyMC 5 also stands for the users of pandas 2, whose frames share their memory.
PINS = $(if $(filter %-pymc5,$(VENV)),"pandas==2.*")

.PHONY: example test quick invariants manual smoke lint docs benchmark

example: $(VENV)/.has-package
	$(BIN)/python examples/doctoral_publications.py

test: $(VENV)/headers
	$(PYTEST) $(PYTEST_ARGS)

quick: $(VENV)/headers
	$(PYTEST) -m "not slow" $(PYTEST_ARGS)

invariants: $(VENV)/headers
	$(TEST_PYTHON) -m tests.invariants --minutes $(MINUTES) --workers $(WORKERS) $(if $(SEED),--seed $(SEED))

manual: $(VENV)/headers
	$(PYTEST) tests/manual.py $(PYTEST_ARGS)

smoke: $(VENV)/.has-benchmarks
	$(ONE_CORE) $(BIN)/python -m benchmarks.smoke

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Sphinx-Gallery would keep the output of an unchanged script, even after the package has changed.
docs: $(VENV)/.has-docs
	rm -rf docs/gallery/examples build/site
	$(ONE_CORE) $(BIN)/sphinx-build -q -E -W --keep-going -d build/doctrees docs build/site
	$(BIN)/python tests/gallery.py
	rm -rf site && mv build/site site

benchmark:
	$(MAKE) .venv-pymc5/.has-benchmarks VENV=.venv-pymc5 PYTHON="$$(.ci/find-python 5)"
	$(MAKE) .venv-pymc6/.has-benchmarks VENV=.venv-pymc6 PYTHON="$$(.ci/find-python 6)"
	.venv-pymc6/bin/python -m benchmarks.speed --pythons .venv-pymc5/bin/python .venv-pymc6/bin/python $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/headers: tests/headers.py $(VENV)/.has-test
	$(QUICK_COMPILER) $(BIN)/python tests/headers.py $@
	touch $@

$(VENV)/.has-package: pyproject.toml Makefile | $(BIN)/python
	$(INSTALL) . $(PINS)
	touch $@

$(VENV)/.has-%: pyproject.toml Makefile | $(BIN)/python
	$(INSTALL) ".[$*]" $(PINS)
	touch $@
