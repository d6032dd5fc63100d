PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-compile

# Every process of a graph imports the same modules, which are compiled when first used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench

demo: .venv/installed .venv/kernels
	$(BIN)/wingstream demo

# Each test's graph is parallel already, so libraries get one thread.
test: .venv/developing .venv/producer
	$(MAKE) --jobs 2 lint .venv/kernels
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

lint: .venv/developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed .venv/kernels
	$(BIN)/wingstream bench --in-view 100

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/developing: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable '.[dev]'
	touch .venv/installed $@

# An older genicam holds a second GenTL producer, which takes software triggers. It stays off the import path.
.venv/producer: | .venv/installed
	$(INSTALL) --no-deps --target $@ genicam==1.5.0

# A short run compiles the kernels that have changed.
.venv/kernels: $(shell find nodes -name '*.py') | .venv/installed
	@echo 'Compiling kernels, which takes a minute or two'
	rm -rf .venv/trial
	$(BIN)/wingstream demo --seconds 0.3 --set monitor.enabled=false --out .venv/trial >/dev/null
	touch $@
