PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/installed .venv/kernels
	$(BIN)/wingstream demo

test: lint .venv/kernels .venv/producer
	$(BIN)/pytest

lint: .venv/developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed .venv/kernels
	$(BIN)/wingstream bench --in-view 100

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/developing: .venv/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

# An older genicam holds a second GenTL producer, which takes software triggers. It stays off the import path.
.venv/producer: | .venv/installed
	$(BIN)/pip install --quiet --no-deps --target $@ genicam==1.5.0

# numba notices a change in a kernel's own file, but not in the kernels that it calls.
.venv/kernels: $(shell find nodes -name '*.py') | .venv/installed
	find nodes -name '*.nb[ic]' -delete
	touch $@
