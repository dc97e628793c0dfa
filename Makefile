# Each target builds the environment that it needs. PYTHON and VENV choose another one.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal
# What the lowest versions run: a little of each dependency's work.
SHORT := tests/backend/test_chain_map.py tests/backend/test_compiling.py tests/test_sampling.py tests/storage \
	tests/engine/test_damaged_checkpoints.py tests/cli/test_commands.py tests/tables/test_containers.py

.PHONY: demo test joint plain lowest validate lint docs examples pictures benchmark gpu-check

demo: $(VENV)/.installed
	$(BIN)/python -m experiments.demo

test: $(VENV)/.installed-test
	$(PYTEST)

# Each family and each option once at least. Tempering, a GPU's forms and most combinations are left to `make validate`.
joint: $(VENV)/.installed-test
	$(PYTEST) -m covering tests/sampler/test_joint_distribution.py

# The accelerator against plain vmap, for the families that `make test` leaves out.
plain: $(VENV)/.installed-test
	$(PYTEST) -m slow tests/backend/test_plain_route.py -k "plain_vmap or private"

# Old libraries warn of each other's deprecations, so there those are no errors.
lowest: $(VENV)/lowest/.installed
	$(VENV)/lowest/bin/python -m pytest -q -n 2 -W ignore::DeprecationWarning $(SHORT)

validate: $(VENV)/.installed-test lowest
	$(PYTEST) -m slow

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site, in build/site. A broken link or any other warning fails it.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build -q -E -W --keep-going -c website -d build/doctrees docs build/site

# Every example in the manual, the README and the docstrings.
examples: $(VENV)/.installed-test
	$(PYTEST) -m slow tests/test_manual.py tests/test_reference.py

pictures: $(VENV)/.installed-test
	MPLBACKEND=agg $(BIN)/python -m website.examples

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

# Each ">=" of pyproject.toml as "==". It needs Python 3.11, for which those versions have wheels.
$(VENV)/lowest/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	grep -oE '[a-z0-9-]+>=[0-9.]+' pyproject.toml | grep -v hatchling | sed 's/>=/==/' > $(@D)/constraints.txt
	$(@D)/bin/python -m pip install -q -c $(@D)/constraints.txt -e ".[test]" "python-dateutil<3"  # as old pandas needs
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
