PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
OLDEST ?= build/oldest
EXTRAS ?= dev
# Neighbouring tests share cached references, and this way of dealing them keeps them together.
PARALLEL := --numprocesses=auto --maxprocesses=4 --dist=worksteal

.PHONY: demo test test-oldest lint wheel docs notebooks

demo: $(READY)
	$(BIN)/manyflow compare bottleneck:40,5,40

test: $(READY)
	$(BIN)/python -m pytest $(PARALLEL)

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/python -m pytest $(PARALLEL)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: $(READY)
	$(BIN)/python scripts/build_wheel.py

docs: $(READY)
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	rm -rf build/manual && mkdir -p build && cp -R docs build/manual && cp -R notebooks build/manual
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env build/manual build/site

notebooks: $(READY)
	$(BIN)/python scripts/run_notebooks.py

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable ".[$(EXTRAS)]"
	touch $@

$(OLDEST)/.installed: pyproject.toml scripts/oldest_versions.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python scripts/oldest_versions.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/pins.txt --editable ".[dev]"
	touch $@
