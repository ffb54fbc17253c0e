# Each target sets up .venv first, with the versions in constraints.txt.
#
#   make train ARGS="risk.limit=20 seed=1"
#   make test ARGS="-k export"
#   make test-slow      (how well the algorithms learn, each kind of install, and the long cases)
#   make test-all       (both sets in one session, which compiles the kernels once)
#   make test-oldest    (both sets on constraints-oldest.txt, in .venv-oldest)
#   make lint

VENV ?= .venv
OLDEST_VENV ?= .venv-oldest
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
SUPPORTED := import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11; do \
	$$python -c '$(SUPPORTED)' 2>/dev/null && echo $$python && break; done)
# The tests start many interpreters, each of which would compile the package if it kept no bytecode.
PYTEST := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 ORT_DISABLE_TELEMETRY=1 \
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n 2 --dist loadfile

.PHONY: train test test-slow test-all test-oldest lint

train: $(VENV)/.core
	$(BIN)/python -m cvar_torch.train $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(ARGS)

test-all: $(VENV)/.dev
	$(PYTEST) $(ARGS)

test-oldest:
	$(MAKE) test-all VENV=$(OLDEST_VENV) CONSTRAINTS=constraints-oldest.txt

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy cvar_torch

$(BIN)/pip:
	@"$(PYTHON)" -c '$(SUPPORTED)' 2>/dev/null || \
		{ echo "Python 3.11, 3.12 or 3.13 is needed. Name one with PYTHON=/path/to/python."; exit 1; }
	"$(PYTHON)" -m venv $(VENV)

$(VENV)/.core: pyproject.toml $(CONSTRAINTS) | $(BIN)/pip
	$(BIN)/python -m pip install -c $(CONSTRAINTS) -e .
	touch $@

$(VENV)/.dev: pyproject.toml $(CONSTRAINTS) | $(BIN)/pip
	$(BIN)/python -m pip install -c $(CONSTRAINTS) -e ".[dev]"
	touch $@ $(VENV)/.core
