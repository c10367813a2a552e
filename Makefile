PYTHON ?= python3
BIN := .venv/bin

# Only the modules that are used get compiled, on their first import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-cluster lint bench clean

demo: .venv/installed
	$(BIN)/weylwalk run configs/point.toml --out out/demo --overwrite
	$(BIN)/weylwalk plot out/demo --out out/demo.png

test: .venv/installed-dev
	$(BIN)/pytest -n 3 --dist worksteal -m "not exhaustive"

test-all: .venv/installed-dev
	$(BIN)/pytest -n 3 --dist worksteal

test-cluster: .venv/installed-dev
	tests/cluster/run

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/installed-dev .venv/installed-bench
	$(BIN)/python benchmarks/run.py $(ONLY)

clean:
	rm -rf .venv out .pytest_cache .mypy_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
