PYTHON ?= python3
BIN = .venv/bin
NOTEBOOKS = notebooks/*.ipynb
TESTS = --dist loadfile $(addprefix --ignore tests/,sweeps examples gpu benchmarks)
# What reads files, meets other libraries or leans on JAX's insides, and so what an upgrade breaks.
EDGE = tests/batch tests/core tests/genes tests/io tests/test_labeled.py
AS_USERS = tests/sweeps/test_as_users.py
PROPERTIES = tests/sweeps/test_properties.py
SHARDED = tests/sweeps/test_sharded.py
SKLEARN = tests/sweeps/test_sklearn_checks.py
GTEX = $(abspath $(JAXCORPCOR_TEST_DATA))/data/gtex_v8
DAMAGE = tests/sweeps/test_damage.py

.PHONY: demo test sweeps test-newest test-gpu card test-all sharded test-oldest test-newest-rest \
  test-variants test-benchmarks gpu-report lint examples docs notebooks benchmark

demo: .venv/core
	$(BIN)/jaxcorpcor demo

test: .venv/dev
	$(BIN)/pytest -n 2 -q $(TESTS) -m "not slow"

# The slow tests; then every contract and the main properties, over the table of all public functions.
sweeps: .venv/dev
	$(BIN)/pytest -n 2 -q $(TESTS) -m "slow and not exhaustive" -k "not float64"
	$(BIN)/pytest -n 2 -q tests/sweeps/test_contracts.py $(PROPERTIES) -m "not exhaustive"

# What a new user gets: the newest JAX needs a later Python than the oldest that we support.
test-newest: .venv/newest/ready
	.venv/newest/bin/pytest -n 2 -q $(AS_USERS) $(SHARDED) -m "not exhaustive"
	.venv/newest/bin/pytest -n 2 -q --dist loadfile $(EDGE) -m "not slow"

# All that .ci/run leaves out.
test-all: test-benchmarks test-oldest test-newest-rest test-variants sharded

test-variants: .venv/dev .venv/gpu/ready
	$(BIN)/pytest -n 2 -q $(TESTS) -m slow -k "float64 or exhaustive"
	$(BIN)/pytest -n 2 -q $(PROPERTIES) -m exhaustive
	$(BIN)/python -m benchmarks.card check --whole
	JAX_PLATFORMS=cpu .venv/gpu/bin/pytest -n 2 -q -rs tests/gpu -m exhaustive
ifdef JAXCORPCOR_TEST_DATA
	GTEX_TPM="$(GTEX)/tpm_49_genes.gct.gz" GTEX_SAMPLES="$(GTEX)/sample_attributes.tsv" \
	  $(MAKE) notebooks NOTEBOOKS=notebooks/2_thousands_of_genes.ipynb
endif

sharded: .venv/dev
	$(BIN)/pytest -n 2 -q $(SHARDED) -m exhaustive

# Every dependency at its lower bound. Beside array-api-compat, the checks of scikit-learn 1.6.0
# import only with SCIPY_ARRAY_API, which would change SciPy for the other tests.
test-oldest: .venv/oldest/ready
	.venv/oldest/bin/pytest -n 2 -q $(TESTS) -m "not slow"
	.venv/oldest/bin/pytest -n 2 -q $(AS_USERS) $(SHARDED) $(DAMAGE) -m "not exhaustive"
	SCIPY_ARRAY_API=1 .venv/oldest/bin/pytest -n 2 -q $(SKLEARN)

test-newest-rest: .venv/newest/ready
	.venv/newest/bin/pytest -n 2 -q $(TESTS) $(addprefix --ignore ,$(EDGE)) -m "not slow" -k "not float64"
	.venv/newest/bin/pytest -n 2 -q $(DAMAGE) $(SKLEARN)

test-benchmarks: .venv/dev
	$(BIN)/pytest -n 2 -q tests/benchmarks

# Without a card, the accelerator's code runs on the CPU at a small size.
card: .venv/dev
	$(BIN)/python -m benchmarks.card

# XLA's GPU compiler, which runs without a GPU.
test-gpu: .venv/gpu/ready
	JAX_PLATFORMS=cpu .venv/gpu/bin/pytest -n 2 -q -rs tests/gpu -m "not exhaustive"

gpu-report: .venv/gpu/ready
	JAX_PLATFORMS=cpu TF_CPP_MIN_LOG_LEVEL=2 .venv/gpu/bin/python -m benchmarks.gpu

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The code and the commands in the README, the manual and the docstrings.
examples: .venv/dev
	$(BIN)/pytest -n 2 -q tests/examples

# The site, in build/site. The README is its first page, and a warning or a broken link is an error.
docs: .venv/dev
	rm -rf build/pages build/site && mkdir -p build/pages
	cp -R docs notebooks build/pages && cp README.md build/pages/index.md
	$(BIN)/sphinx-build -q -W --keep-going -n -c docs -d build/pages/.doctrees build/pages build/site

# At reduced size, leaving the pictures in notebooks/ as they are.
notebooks: .venv/dev
	PATH="$(CURDIR)/$(BIN):$$PATH" JAXCORPCOR_SMALL=1 jupyter-execute $(NOTEBOOKS)

# GENES="--tpm FILE --samples FILE" adds the rows on real genes.
benchmark: .venv/dev
	$(BIN)/pip install --quiet numbagg
	$(BIN)/python -m benchmarks.speed $(GENES)

# Made first, since two environments that are set up at once would both try to make it.
.venv:
	mkdir -p $@

.venv/core: pyproject.toml | .venv
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev: .venv/core
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

.venv/oldest/ready: pyproject.toml | .venv
	$(PYTHON) -m venv --clear .venv/oldest
	.venv/oldest/bin/pip install --quiet --editable '.[test]' \
	  $$(grep -v '^requires' pyproject.toml | grep -oE '[a-z-]+>=[0-9.]+' | sed 's/>=/==/')
	touch $@

.venv/newest/ready: pyproject.toml | .venv
	"$$(.ci/newest-python)" -m venv --clear .venv/newest
	.venv/newest/bin/pip install --quiet --editable '.[test]'
	touch $@

.venv/gpu/ready: pyproject.toml | .venv
	$(PYTHON) -m venv --clear .venv/gpu
	.venv/gpu/bin/pip install --quiet --editable . chex pytest pytest-xdist
	jax=$$(.venv/gpu/bin/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	  .venv/gpu/bin/pip install --quiet jax-cuda13-plugin==$$jax jax-cuda13-pjrt==$$jax \
	  || echo "JAX's CUDA plugin cannot be installed here, so tests/gpu will say so."
	touch $@
