PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

OLDEST := jax==0.8.2 jaxlib==0.8.2 optax==0.2.9 chex==0.1.92 orbax-checkpoint==0.11.20
NEWEST_PYTHON ?= python3.13

.PHONY: run test test-slow test-all test-oldest test-newest lint notebooks docs bench gpu-check gpu

run: $(VENV)/.plot
	$(BIN)/python -m rdsa_jax $(ARGS)

# Each worker takes a run of neighbouring tests, which share their compiled programs.
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(ARGS)

test-all: $(VENV)/.test
	$(PYTEST) $(ARGS)

test-oldest:
	$(MAKE) test-all VENV=.venv-oldest PINS="$(OLDEST)"

test-newest:
	$(MAKE) test-all VENV=.venv-newest PYTHON=$(NEWEST_PYTHON) PINS="--upgrade jax jaxlib optax chex"

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --timeout=600 $(ARGS) notebooks/*.ipynb

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.throughput $(ARGS)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# The plugin alone compiles for a GPU. It has its own environment, as it is about 1 GB.
gpu-check:
	$(MAKE) .venv-gpu-check/.plot VENV=.venv-gpu-check
	version=$$(.venv-gpu-check/bin/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	.venv-gpu-check/bin/python -m pip install --quiet jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version
	.venv-gpu-check/bin/python -m benchmarks.gpu_check $(ARGS)

CUDA ?= cuda
gpu:
	$(MAKE) .venv-gpu/.$(CUDA) .venv-gpu/.test .venv-gpu/.bench VENV=.venv-gpu
	.venv-gpu/bin/python -c 'import jax; print(jax.devices("gpu"))'
	-XLA_PYTHON_CLIENT_PREALLOCATE=false .venv-gpu/bin/python -m pytest -q
	.venv-gpu/bin/python -m benchmarks.throughput $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# Each stamp file records that one extra is installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]' $(PINS)
	touch $@
