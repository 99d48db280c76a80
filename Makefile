PYTHON ?= python3
BIN = .venv/bin
NOTEBOOKS = notebooks/*.ipynb
TESTS = --dist loadfile --ignore tests/sweeps --ignore tests/examples --ignore tests/gpu
SHARDED = tests/sweeps/test_sharded.py
SKLEARN = tests/sweeps/test_sklearn_checks.py

.PHONY: demo test sweeps sharded test-oldest test-newest test-gpu gpu-report lint examples notebooks benchmark

demo: .venv/core
	$(BIN)/jaxcorpcor demo

test: .venv/dev
	$(BIN)/pytest -n 2 -q $(TESTS) -m "not slow"

# The slow tests; then every contract and property, over the table of all public functions.
sweeps: .venv/dev
	$(BIN)/pytest -n 2 -q $(TESTS) -m slow
	$(BIN)/pytest -n 2 -q tests/sweeps --ignore $(SHARDED)

sharded: .venv/dev
	$(BIN)/pytest -n 2 -q $(SHARDED)

# All of the above with every dependency at its lower bound. Beside array-api-compat, the checks of
# scikit-learn 1.6.0 import only with SCIPY_ARRAY_API, which would change SciPy for the other tests.
test-oldest: .venv/oldest/ready
	.venv/oldest/bin/pytest -n 2 --dist loadfile -q --ignore tests/examples --ignore $(SKLEARN)
	SCIPY_ARRAY_API=1 .venv/oldest/bin/pytest -q $(SKLEARN)

# What a new user gets: the newest JAX needs a later Python than the oldest that we support.
test-newest: .venv/newest/ready
	.venv/newest/bin/pytest -n 2 -q $(TESTS) -m "not slow" -k "not float64"
	.venv/newest/bin/pytest -n 2 -q $(SHARDED) -k "two_devices or [0] or [9]"

# XLA's GPU compiler, which runs without a GPU.
test-gpu: .venv/gpu/ready
	JAX_PLATFORMS=cpu .venv/gpu/bin/pytest -n 2 -q -rs tests/gpu

gpu-report: .venv/gpu/ready
	JAX_PLATFORMS=cpu TF_CPP_MIN_LOG_LEVEL=2 .venv/gpu/bin/python -m benchmarks.gpu

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The code and the commands in the README, the manual and the docstrings.
examples: .venv/dev
	$(BIN)/pytest -n 2 -q tests/examples

# At reduced size, leaving the pictures in notebooks/ as they are.
notebooks: .venv/dev
	PATH="$(CURDIR)/$(BIN):$$PATH" JAXCORPCOR_SMALL=1 jupyter-execute $(NOTEBOOKS)

# GENES="--tpm FILE --samples FILE" adds the rows on real genes.
benchmark: .venv/dev
	$(BIN)/pip install --quiet numbagg
	$(BIN)/python -m benchmarks.speed $(GENES)

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev: .venv/core
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

.venv/oldest/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv/oldest
	.venv/oldest/bin/pip install --quiet --editable '.[test]' \
	  $$(grep -v '^requires' pyproject.toml | grep -oE '[a-z-]+>=[0-9.]+' | sed 's/>=/==/')
	touch $@

.venv/newest/ready: pyproject.toml
	"$$(.ci/newest-python)" -m venv --clear .venv/newest
	.venv/newest/bin/pip install --quiet --editable '.[test]'
	touch $@

.venv/gpu/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv/gpu
	.venv/gpu/bin/pip install --quiet --editable . chex pytest pytest-xdist
	jax=$$(.venv/gpu/bin/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	  .venv/gpu/bin/pip install --quiet jax-cuda13-plugin==$$jax jax-cuda13-pjrt==$$jax \
	  || echo "JAX's CUDA plugin cannot be installed here, so what needs it is skipped."
	touch $@
