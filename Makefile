PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal
CXX_FILES := $(shell find xla_ffi benchmarks -name '*.cc' -o -name '*.h')
INSTRUCTION_SETS = $(shell $(BIN)/python -c \
	'from jaxlens._native import supported_instruction_sets as names; print(*names)')

.PHONY: demo test test-all lint benchmark

demo: $(VENV)/built
	$(BIN)/python -m jaxlens.demo

# All but the large tests on the best instruction set, then the kernels' tests on the others.
test: $(VENV)/built $(VENV)/extra-test
	$(PYTEST) -m 'not large'
	for name in $(wordlist 2,9,$(INSTRUCTION_SETS)); do \
		JAXLENS_INSTRUCTION_SET=$$name $(PYTEST) -m 'kernels and not large' || exit; done

# 300 threads are more than most of the tests have rings.
test-all: $(VENV)/built $(VENV)/extra-test
	for name in $(INSTRUCTION_SETS); do for threads in 1 2 300; do \
		JAXLENS_INSTRUCTION_SET=$$name JAXLENS_NUM_THREADS=$$threads $(PYTEST) || exit; done; done

lint: $(VENV)/built $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_FILES)

benchmark: $(VENV)/built $(VENV)/extra-benchmark
	$(BIN)/python -m benchmarks $(STUDIES)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/built: pyproject.toml CMakeLists.txt $(filter xla_ffi/%,$(CXX_FILES)) | $(BIN)/python
	@echo "Installing, and compiling the kernels. This takes a few minutes."
	$(BIN)/python -m pip install --quiet --editable '.[plot]'
	touch $@

# Asking pip for an extra would compile the kernels again.
$(VENV)/extra-%: pyproject.toml | $(VENV)/built
	$(BIN)/python scripts/list_extra.py $* > $@.txt
	$(BIN)/python -m pip install --quiet --requirement $@.txt
	touch $@
