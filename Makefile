PYTHON ?= python3
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.15
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile $(PIP_OPTIONS)
# Python then compiles only the modules that are used, and has to keep them.
unexport PYTHONDONTWRITEBYTECODE
# Environments whose Pythons use the same compiler share the compiled kernels.
BUILD ?= build/release
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal
# The workers, and the processes that tests start, share what they compile.
CACHED := JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/compiled \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.05
CXX_FILES := $(shell find xla_ffi benchmarks tests -name '*.cc' -o -name '*.h')
LIST_INSTRUCTION_SETS := $(BIN)/python -c \
	'from jaxlens._native import supported_instruction_sets as names; print(*names)'
INSTRUCTION_SETS = $(shell $(LIST_INSTRUCTION_SETS))
SANITIZED = ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)"

.PHONY: demo test test-once test-all test-versions test-install test-native test-arm \
	sanitize sanitize-quick sanitize-kernels lint notebooks benchmark

demo: $(VENV)/built
	$(BIN)/python -m jaxlens.demo

# All but the large tests on the best instruction set, then the kernels' tests on the others.
# Those run side by side, since the workers of one run would each compile the same programs.
test: test-once $(if $(filter Linux,$(shell uname)),test-native)
	printf '%s\n' $(wordlist 2,9,$(INSTRUCTION_SETS)) | xargs -P 2 -I % \
		env JAXLENS_INSTRUCTION_SET=% $(BIN)/python -m pytest -q -m 'kernels and not large'

test-once: $(VENV)/built $(VENV)/extra-test
	$(CACHED) $(PYTEST) -m 'not large and not optimized'
	XLA_FLAGS= $(CACHED) $(PYTEST) -m 'not large and optimized'

test-native: build/plain/faults.passed build/plain/accuracy.passed

test-arm: build/arm/accuracy.passed

# Where healpy and pixell have no wheels for the newest Python, they need pkg-config and gfortran.
test-versions:
	$(MAKE) test-once VENV=.venv-oldest PYTHON=$(OLDEST_PYTHON) \
		PIP_OPTIONS='--constraint scripts/oldest-versions.txt'
	$(MAKE) test-once VENV=.venv-newest PYTHON=$(NEWEST_PYTHON)

test-install:
	PYTHON=$(PYTHON) scripts/check_install.sh

# 300 threads are more than most of the tests have rings.
test-all: $(VENV)/built $(VENV)/extra-test $(VENV)/extra-examples
	for name in $(INSTRUCTION_SETS); do for threads in 1 2 300; do \
		JAXLENS_INSTRUCTION_SET=$$name JAXLENS_NUM_THREADS=$$threads $(PYTEST) || exit; done; done

sanitize: sanitize-quick build/address/stress.passed
	JAXLENS_SANITIZE=ON $(MAKE) sanitize-kernels VENV=.venv-sanitize BUILD=build/sanitize

sanitize-quick: build/thread/stress.passed

# Python is not built with the sanitizer, so its runtime is loaded first. Python leaks by design.
sanitize-kernels: $(VENV)/built $(VENV)/extra-test
	for name in $$($(SANITIZED) $(LIST_INSTRUCTION_SETS)); do \
		$(SANITIZED) JAXLENS_INSTRUCTION_SET=$$name $(PYTEST) -s -m 'kernels and not large' || exit; done

include tests/native/programs.mk

lint: $(VENV)/built $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_FILES)

notebooks: $(VENV)/built $(VENV)/extra-notebooks
	QUICK=$(QUICK) $(BIN)/python scripts/run_notebooks.py

benchmark: $(VENV)/built $(VENV)/extra-benchmark
	$(BIN)/python -m benchmarks $(STUDIES)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/built: pyproject.toml CMakeLists.txt $(filter xla_ffi/%,$(CXX_FILES)) | $(BIN)/python
	@echo "Installing, and compiling the kernels. This takes a few minutes."
	$(PIP) --config-settings build-dir=$(BUILD) --editable '.[plot]'
	touch $@

# Asking pip for an extra would compile the kernels again.
$(VENV)/extra-%: pyproject.toml | $(VENV)/built
	$(BIN)/python scripts/list_extra.py $* > $@.txt
	$(PIP) --requirement $@.txt
	touch $@
