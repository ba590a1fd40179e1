PYTHON ?= python3
VENV ?= .venv
SCRIPTS = $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN = $(VENV)/$(SCRIPTS)
OLDEST = .venv-oldest

# Each worker has a core, so further threads for linear algebra would only wait for each other.
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n $(WORKERS) --dist worksteal
WORKERS ?= 2

# Between them, the quick tests use every dependency.
QUICK = tests/data/test_files.py tests/data/test_formats.py tests/data/test_programs.py \
	tests/storage/test_paths.py tests/storage/test_storage.py::test_files_of_every_format_open_whole \
	tests/inference/test_sampling.py::test_the_posterior_matches_quadrature \
	tests/inference/test_sampling.py::test_arviz_takes_the_draws_directly \
	tests/simulation/test_workers.py tests/results/test_tables.py tests/test_cli.py tests/test_dependencies.py

.PHONY: demo test quick test-oldest lint docs notebooks check-notebooks check-install check-papers bench

demo: $(VENV)/installed
	$(BIN)/bayes-ic fit bayes_ic/datasets/breast_cosmesis.csv \
		"interval(left, right) ~ C(treatment, Treatment('RT'))" --plot demo.png
	@echo "Wrote demo.png"

test: $(VENV)/installed-dev
	$(PYTEST)

quick: $(VENV)/installed-dev
	$(PYTEST) $(QUICK)

test-oldest: BIN = $(OLDEST)/bin
test-oldest: $(OLDEST)/installed
	$(PYTEST) $(QUICK)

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

check-papers: $(VENV)/installed-dev
	$(PYTEST) tests/reproductions.py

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

# The lowest versions that pyproject.toml allows of the direct dependencies, and the latest of everything else.
$(OLDEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet uv pytest pytest-xdist
	$(OLDEST)/bin/uv pip install --quiet --python $(OLDEST)/bin/python --resolution lowest-direct --editable ".[parquet]"
	touch $@

.venv-peers/installed:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet lifelines surpyval
	touch $@
