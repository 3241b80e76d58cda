PYTHON ?= python3
VENV ?= .venv
# What pip installs: this folder in place, or a built wheel.
SOURCE ?= -e .
# The latest release, whose interface must still stand.
RELEASED = f43d024
BIN = $(VENV)/bin

.PHONY: demo test test-rest test-all quick lint interface docs pictures

demo: $(VENV)/.installed
	$(BIN)/dasflow demo --output output

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m "not slow"

test-rest: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m slow

test-all: test test-rest

quick: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m quick

interface: $(VENV)/.installed-dev
	$(BIN)/python .ci/interface.py $(RELEASED)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --site-dir output/site

pictures: $(VENV)/.installed-dev
	$(BIN)/python tools/pictures.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q $(SOURCE)
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile $(SOURCE)"[dev]"
	touch $@ $(VENV)/.installed
