PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet
# The first use would compile the kernel too, but in silence, and in several processes at once.
KERNEL := $(BIN)/python -c "import gc, tieline.kernel, tieline.tracker; gc.disable(); tieline.kernel.load()"

# Without cached byte code, each of the tests' processes would compile its sources anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test lint bench

install: .venv/.run
	$(KERNEL)

demo: install
	$(BIN)/tieline demo

test: .venv/.dev
	$(KERNEL)
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Tieline needs Python 3.11 or newer: name one with make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --constraint constraints.txt --editable '.[equations]'
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --constraint constraints.txt --editable '.[dev]'
	@touch $@ .venv/.run
