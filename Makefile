PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test sweeps test-oldest lint notebooks benchmark

demo: .venv/core
	$(BIN)/jaxcorpcor demo

test: .venv/dev
	$(BIN)/pytest -n 2 --dist loadfile -q --ignore tests/sweeps

# Every contract and property, over the table of all public functions.
sweeps: .venv/dev
	$(BIN)/pytest -n 2 -q tests/sweeps

# Both of the above with every dependency at its lower bound.
test-oldest: .venv/oldest/ready
	.venv/oldest/bin/pytest -n 2 --dist loadfile -q

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# At reduced size, leaving the pictures in notebooks/ as they are.
notebooks: .venv/dev
	PATH="$(CURDIR)/$(BIN):$$PATH" JAXCORPCOR_SMALL=1 jupyter-execute notebooks/*.ipynb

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
