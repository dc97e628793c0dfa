# Each target builds the environment that it needs. PYTHON and VENV choose another one.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test joint validate lint benchmark gpu-check

demo: $(VENV)/.installed
	$(BIN)/python -m experiments.demo

test: $(VENV)/.installed-test
	$(PYTEST)

joint: $(VENV)/.installed-test
	$(PYTEST) -m slow tests/sampler/test_joint_distribution.py

validate: $(VENV)/.installed-test
	$(PYTEST) -m slow

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python -m experiments.benchmark $(ARGS)

gpu-check: $(VENV)/cuda/.installed
	JAX_PLATFORMS=cpu PYTHONPATH=$(VENV)/cuda $(BIN)/python -m experiments.gpu.check $(ARGS)

# XLA's GPU compiler, about 700 MB and no driver. It is kept apart, or JAX would look for a GPU in every other run.
$(VENV)/cuda/.installed: $(VENV)/.installed
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(BIN)/python -m pip install -q --no-deps --upgrade --target $(@D) jax-cuda12-pjrt==$$version \
		jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12 nvidia-nvjitlink-cu12
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
