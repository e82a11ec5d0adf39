# Each target sets up what it needs in .venv. Any torch from 2.7 should do; this one is tested.
PYTHON ?= python3
TORCH ?= torch==2.13.0
TRITON ?= triton==3.9.0
BIN = .venv/bin
LOWEST = build/lowest

.PHONY: demo test kernels lint docs compatibility lowest clean

demo: .venv/core
	$(BIN)/tvsarma demo --out demo-output --overwrite

test: .venv/dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

# With no GPU: compile each Triton kernel for sm_80, then run whole sweeps in its interpreter.
kernels: .venv/dev
	TRITON_INTERPRET=0 $(BIN)/python -m pytest -q -n 2 tests/compiled_kernels.py
	$(BIN)/python -m pytest -q -n 2 --dist worksteal tests/interpreted_sweeps.py

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning fails the build. Open build/site/index.html.
docs: .venv/docs
	rm -rf build/site build/doctrees
	$(BIN)/python -m sphinx -q -W -c docs -d build/doctrees . build/site

compatibility: .venv/dev
	$(BIN)/python -m pytest -q tests/release_manual.py

# The tests, with every dependency at its floor. TESTS= chooses among them.
lowest: $(LOWEST)/ready
	NUMBA_CACHE_DIR=$(CURDIR)/$(LOWEST)/cache $(LOWEST)/bin/python -m pytest -q $(TESTS)

clean:
	rm -rf .venv build demo-output

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install "$(TORCH)"
	$(BIN)/python -m pip install -e .
	touch $@

# Triton exists for Linux only. A CUDA build of torch brings its own, which is left as it is.
.venv/dev: .venv/core
	$(BIN)/python -m pip install -e ".[dev]"
	[ "$$(uname)" != Linux ] || $(BIN)/python -m pip show -q triton 2>/dev/null \
		|| $(BIN)/python -m pip install --no-deps "$(TRITON)"
	touch $@

.venv/docs: .venv/core
	$(BIN)/python -m pip install -e ".[docs]"
	touch $@

$(LOWEST)/ready: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) tests/floors.py > $(LOWEST)/floors.txt
	$(LOWEST)/bin/python -m pip install -c $(LOWEST)/floors.txt -e ".[dev]"
	touch $@
