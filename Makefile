PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs notebooks check-notebooks check-install bench

demo: $(VENV)/installed
	$(BIN)/bayes-ic fit bayes_ic/datasets/breast_cosmesis.csv \
		"interval(left, right) ~ C(treatment, Treatment('RT'))" --plot demo.png
	@echo "Wrote demo.png"

# Each worker has a core, so further threads for linear algebra would only wait for each other.
test: $(VENV)/installed-dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/installed-dev
	rm -rf site build/site build/doctrees build/jupyter_execute docs/generated
	$(BIN)/sphinx-build . build/site --conf-dir docs --doctree-dir build/doctrees --quiet --fail-on-warning
	mv build/site site

notebooks: $(VENV)/installed-dev
	$(BIN)/python .ci/notebooks.py --write

check-notebooks: $(VENV)/installed-dev
	$(BIN)/python .ci/notebooks.py

check-install: $(VENV)/installed-dev
	bash .ci/install $(abspath $(BIN))/python

bench: $(VENV)/installed .venv-peers/installed
	$(BIN)/python -m benchmarks.run --peers .venv-peers/bin/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/installed

.venv-peers/installed:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet lifelines surpyval
	touch $@
