PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint reproduce benchmarks

demo: .venv/.installed  ## plan the carabid survey
	test -f demo/study.toml || $(BIN)/fieldplan init carabid demo
	$(BIN)/fieldplan design demo/study.toml --out demo/plan

test: .venv/.installed-dev  ## the tests, on every core
	$(BIN)/python -m pytest -n auto --dist loadfile

lint: .venv/.installed-dev  ## style everywhere, and types in the source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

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
