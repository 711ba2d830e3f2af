# Every target sets up what it needs in .venv, from Python 3.11 to 3.14 alone.
PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable
COMPILE := $(BIN)/python -m compileall -q runtime drivers

.PHONY: demo install test lint mutants bench guest docs

demo: .venv/.product
	$(BIN)/steadyloop demo

install: .venv/.product

# The matrices are tiny, and idle BLAS threads would spin on the other workers' cores.
test: export OPENBLAS_NUM_THREADS = 1
test: .venv/.tools
	$(BIN)/python -m pytest --numprocesses 3 --dist worksteal

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

mutants: .venv/.tools
	$(BIN)/python -m tests.loop.mutants

# Only the data of bsm2-python is read, so it needs none of its own dependencies.
bench: .venv/.tools
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps bsm2-python==0.0.16
	$(BIN)/python -m benchmarks $(ONLY)

# Follows docs/deployment.md in an emulated ARM computer. See ONLY=--help.
guest: .venv/.tools
	$(BIN)/python -m tests.guest $(ONLY)

docs: .venv/.tools
	$(BIN)/python docs/make_reference.py

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) .
	$(COMPILE)
	touch $@

.venv/.tools: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) ".[dev]"
	$(COMPILE)
	touch $@ .venv/.product
