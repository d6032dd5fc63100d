PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-compile
# Each test's graph is parallel already, so libraries get one thread.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest

# Every process of a graph imports the same modules, which are compiled when first used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-cameras test-windows test-setup system-packages lint bench

demo: .venv/installed
	$(BIN)/wingstream demo

test: test-setup
	$(MAKE) --jobs 2 lint .venv/kernels
	$(PYTEST) --numprocesses 2 --dist loadfile

# These take minutes, and print figures that the manual quotes.
test-slow: .venv/developing .venv/kernels
	$(PYTEST) -m slow -s

# A real GigE Vision stack and an RTSP server, in network namespaces, and a USB camera's driver calls.
test-cameras: .venv/developing .venv/kernels
	.ci/setup cameras
	$(PYTEST) -m cameras --numprocesses 2 --dist loadfile tests/cameras

# The wheel, in a Windows Python under wine.
test-windows: .venv/developing .venv/kernels
	tests/windows/setup
	$(PYTEST) -m windows tests/windows

# The system's packages are installed while Python's are.
test-setup:
	PYTHON=$(PYTHON) .ci/setup build
	$(MAKE) --jobs 2 .venv/developing system-packages
	$(MAKE) .venv/producer
	.ci/setup browser

system-packages:
	.ci/setup packages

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
	rm -rf .venv/trial
	$(BIN)/wingstream demo --seconds 0.3 --set monitor.enabled=false --out .venv/trial >/dev/null
	touch $@
