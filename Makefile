PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

INSTALL := -m pip install --quiet --disable-pip-version-check
PYTEST := -m pytest -n 2 --dist worksteal
NEWEST_PYTHON ?= python3.13
RUNNERS := pytest pytest-xdist hypothesis cloudpickle

# The compiler and the main analyses, which is what other versions of the libraries could break.
CORE := $(addprefix tests/test_,$(addsuffix .py,\
	operations compiler tracing cache cuda backends released simulate equilibria))
MORE := $(addprefix tests/test_,$(addsuffix .py,attractors outcomes bifurcations fit switches events \
	search intervals singular cycles outcome_warnings noise delays))

.PHONY: demo test test-long test-all test-newest test-oldest lint bench docs gpu-check gpu-test

demo: $(READY)
	$(BIN)/python examples/demo.py

test: $(READY)
	$(BIN)/python $(PYTEST) -m "not slow and not long"

test-long: $(READY)
	$(BIN)/python $(PYTEST) -m "long and not slow"

test-all: $(READY)
	$(BIN)/python $(PYTEST)

test-newest:
	$(NEWEST_PYTHON) -m venv $(VENV)-newest
	$(VENV)-newest/bin/python $(INSTALL) --upgrade jax $(RUNNERS) --editable ".[gpu-check]"
	$(VENV)-newest/bin/python examples/demo.py
	$(VENV)-newest/bin/python $(PYTEST) -m "not slow and not long" $(CORE) $(MORE)

# With numba, which holds NumPy and llvmlite back.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2.*/p' pyproject.toml > $(VENV)-oldest/pins
	$(VENV)-oldest/bin/python $(INSTALL) -c $(VENV)-oldest/pins numba $(RUNNERS) --editable ".[gpu-check]"
	$(VENV)-oldest/bin/python examples/demo.py
	$(VENV)-oldest/bin/python $(PYTEST) -m "not slow" $(addprefix tests/test_,$(addsuffix .py,\
		compiler cuda released store tables plot))

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Add OPTIONS=--quick for small sizes. The suite leaves a peer out where it has no wheel.
bench: $(READY)
	-$(BIN)/python $(INSTALL) --only-binary :all: heyoka
	-$(BIN)/python $(INSTALL) --only-binary :all: rebop
	-$(BIN)/python $(INSTALL) jitcdde
	$(BIN)/python -m benchmarks $(OPTIONS)

docs: $(READY)
	$(BIN)/python -m mkdocs build --strict

gpu-check: $(READY)
	JAX_PLATFORMS=cpu $(BIN)/python -u tests/gpu_check.py

# On a machine with an NVIDIA GPU. GPU_PYTHON may name a Python that has the libraries already.
GPU_PYTHON ?= $(VENV)-gpu/bin/python
gpu-test: export XLA_PYTHON_CLIENT_PREALLOCATE = false
gpu-test: $(filter $(VENV)-gpu/%,$(GPU_PYTHON:bin/python=.ready))
	$(GPU_PYTHON) -c 'import jax, sys; sys.exit(jax.default_backend() != "gpu" and "JAX finds no GPU.")'
	$(GPU_PYTHON) -m pytest -m "not slow" -k "not xla and not cuda-sim and not diffrax" \
		tests/test_operations.py tests/test_compiler.py tests/test_backends.py tests/test_noise.py
	$(GPU_PYTHON) -m benchmarks --quick devices

$(VENV)-gpu/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)-gpu
	$(VENV)-gpu/bin/python $(INSTALL) $(RUNNERS) --editable ".[cuda]"
	touch $@

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || test -x $(BIN)/pip || \
		{ echo "ensemble needs Python 3.11 or later. Name one: make PYTHON=python3.11"; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python $(INSTALL) --editable ".[test]"
	touch $@
