PYTHON ?= python3
PIP_FLAGS ?=
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install $(PIP_FLAGS) --constraint constraints.txt

.PHONY: demo test lint install install-dev

demo: install
	$(BIN)/gpverify run mrac --certify 1e-4 --out runs/mrac

test: install-dev
	OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/.installed

install-dev: .venv/.installed-dev

.venv/.torch: constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
	"gpverify needs Python 3.11 or later: name one, as in make demo PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	touch $@

.venv/.installed: .venv/.torch pyproject.toml
	$(INSTALL) --editable .
	touch $@

.venv/.installed-dev: .venv/.torch pyproject.toml
	$(INSTALL) --editable '.[dev]'
	touch $@ .venv/.installed
