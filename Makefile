# Each target sets up what it needs in .venv. Any torch from 2.6 should do; this one is tested.
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN = .venv/bin

.PHONY: demo test lint clean

demo: .venv/core
	$(BIN)/tvsarma demo --out demo-output --overwrite

test: .venv/dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf .venv demo-output

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install "$(TORCH)"
	$(BIN)/python -m pip install -e .
	touch $@

.venv/dev: .venv/core
	$(BIN)/python -m pip install -e ".[dev]"
	touch $@
