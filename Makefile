PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest coverage lint site reproduce benchmarks

demo: .venv/.installed  ## plan the carabid survey
	test -f demo/study.toml || $(BIN)/fieldplan init carabid demo
	$(BIN)/fieldplan design demo/study.toml --out demo/plan

test: .venv/.installed-dev  ## the tests, on every core
	$(BIN)/python -m pytest -n auto --dist worksteal

test-lowest: | $(BIN)/python  ## the tests, with the oldest version of each dependency that we allow
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct -e ".[test]"
	.venv-lowest/bin/python -m pytest -n auto --dist worksteal

coverage: .venv/.installed-dev  ## the tests, with the branches that they never take
	$(BIN)/python -m pytest -n auto --dist worksteal --cov --cov-branch --cov-report term-missing:skip-covered

lint: .venv/.installed-dev  ## style everywhere, and types in the source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

site: .venv/.installed-dev  ## the manual as a searchable site: open site/index.html
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees docs site

reproduce: .venv/.installed-dev  ## the papers' studies at full size
	$(BIN)/python -m pytest -m full_size

benchmarks: .venv/.installed-dev  ## every speed and memory figure; ARGS=--quick for small sizes
	$(BIN)/python benchmarks/run.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ .venv/.installed
