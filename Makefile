# Each target sets up its own environment. Choose the interpreter with, say, `make test PYTHON=python3.13`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick studies lint docs installs

demo: $(VENV)/.installed
	$(BIN)/pcdemand demo

test: $(VENV)/.developing
	$(BIN)/python -m pytest

quick: $(VENV)/.developing
	$(BIN)/python -m pytest -m "not slow and not study"

studies: $(VENV)/.developing
	$(BIN)/python -m pytest -m study

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.developing
	$(BIN)/mkdocs build --strict --quiet

installs: $(VENV)/.developing
	$(BIN)/python .ci/check_installs.py

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.developing: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[dev,docs]'
	$(BIN)/python -m pip install --quiet --no-deps particles==0.4
	touch $@
