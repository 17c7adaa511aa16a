PYTHON ?= python3
BIN := .venv/bin
PYTEST := pytest -q -n auto --maxprocesses 4 --dist loadfile
KERNEL := jaxspike/_engine/state/kernel
KERNEL_SOURCES := $(wildcard $(KERNEL)/*.h $(KERNEL)/*.cc $(KERNEL)/*.cu)
BUILD := pyproject.toml hatch_build.py $(KERNEL_SOURCES)
PIP := pip install --quiet --disable-pip-version-check

# The newest JAX needs Python 3.12. Without one on the path, conda-forge's is installed.
NEWER_PYTHON ?= $(shell for x in python3.14 python3.13 python3.12; do $$x -c '' 2>/dev/null && echo $$x && break; done)

.PHONY: demo test test-all test-newest test-peers lint bench docs

demo: .venv/installed
	$(BIN)/jaxspike demo

test: lint docs
	$(BIN)/$(PYTEST) -m "not slow"

test-all: test test-newest
	$(BIN)/$(PYTEST) -m slow

# With CUDA's compilers, so that the kernel and a gradient are also compiled for GPUs.
test-newest: .venv-newest/installed
	.venv-newest/bin/python -c 'import jax, jax_plugins.xla_cuda13; print("JAX", jax.__version__)'
	JAX_PLATFORMS=cpu .venv-newest/bin/$(PYTEST) -m "not slow"

# Neurons against NEST's, and NIR graphs to and from snnTorch, Norse and Rockpool.
test-peers: .venv-peers/installed
	.venv-peers/bin/python -c 'import norse.torch, rockpool.nn.modules.torch.nir, snntorch'
	JAXSPIKE_NEST=.venv-peers/bin/python .venv-peers/bin/pytest -q -s tests/test_nir_peers.py \
		tests/test_standard_neurons.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL_SOURCES) tests/kernel/*
	$(CXX) -std=c++17 -fsyntax-only -Wall -Wextra -Werror $(KERNEL)/handlers.cc \
		-isystem "$$($(BIN)/python -c 'import jax; print(jax.ffi.include_dir())')"

bench: .venv/installed
	$(BIN)/python benchmarks/run.py

docs: .venv/installed-dev
	$(BIN)/mkdocs build --quiet --strict

.venv/installed: $(BUILD)
	$(PYTHON) -m venv .venv
	$(BIN)/$(PIP) -e .
	touch $@

.venv/installed-dev: $(BUILD)
	$(PYTHON) -m venv .venv
	$(BIN)/$(PIP) -e '.[dev]'
	touch .venv/installed $@

.venv-newest/installed: $(BUILD)
	$(if $(NEWER_PYTHON),$(NEWER_PYTHON) -m venv,micromamba create -qy -c conda-forge python=3.13 pip -p) $(CURDIR)/.venv-newest
	.venv-newest/bin/$(PIP) --upgrade -e '.[dev]' 'jax[cuda13]'
	.venv-newest/bin/$(PIP) --upgrade --target .venv-newest/oldest-nvrtc 'nvidia-cuda-nvrtc==13.0.*'
	touch $@

# Norse asks for torchvision, which only its examples use, and which would bring another torch.
.venv-peers/installed: $(BUILD)
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/$(PIP) -e '.[nir]' pytest hypothesis torch==2.13.0 nirtorch==2.6 \
		snntorch==1.0.0 rockpool==3.1.0 nest-simulator==3.10.0
	.venv-peers/bin/$(PIP) --no-deps norse==1.1.0
	touch $@
