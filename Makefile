PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# QmeQ's compiled wheel needs Python 3.9.
PEER_PYTHON ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.9*/bin/python) python3.9)
PEER = .venv-peer

.PHONY: demo test test-slow lint check-generated check-install reproduce equations cotunnelling bench bench-large

demo: $(VENV)/.plain
	$(BIN)/ermea demo -o output

test: $(VENV)/.development
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

test-slow: $(VENV)/.development
	$(BIN)/pytest -q -m slow

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-generated: $(VENV)/.plain
	$(BIN)/ermea generate --check

check-install:
	PYTHON=$(PYTHON) .ci/check-install

reproduce: $(VENV)/.plain
	$(BIN)/ermea reproduce -o output

equations: $(VENV)/.plain
	$(BIN)/python docs/scripts/equations.py

cotunnelling: $(VENV)/.plain
	$(BIN)/python docs/scripts/cotunnelling.py

bench: $(VENV)/.development
	-@$(MAKE) --no-print-directory $(PEER)/.ready
	$(BIN)/python benchmarks/run.py --peer $(PEER)/bin/python

bench-large: $(VENV)/.plain
	$(BIN)/python benchmarks/large.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.plain: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.development: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[test,lint]'
	touch $@ $(VENV)/.plain

$(PEER)/.ready:
	$(PEER_PYTHON) -m venv $(PEER)
	$(PEER)/bin/pip install -q --only-binary :all: 'numpy<1.24' 'scipy<1.11' qmeq==1.1
	touch $@
