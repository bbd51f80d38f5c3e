PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 3 --dist loadgroup

.PHONY: demo test test-slow test-all lint docs proto

demo: $(VENV)/.installed
	$(BIN)/flower-tfl demo --out tfl-demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

test-all: $(VENV)/.installed-dev
	$(PYTEST)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build

proto: $(VENV)/.installed-dev
	$(BIN)/python -m grpc_tools.protoc -I. --python_out=. --pyi_out=. flower_tfl/protocol/tfl.proto
	@# Flower 1.21 holds protobuf at 4, which has no runtime_version and reads this code all the same.
	sed -i.bak -e '/import runtime_version/d' -e '/^_runtime_version/,/^)/d' flower_tfl/protocol/tfl_pb2.py
	rm flower_tfl/protocol/tfl_pb2.py.bak
	$(BIN)/ruff check --quiet --fix --unsafe-fixes flower_tfl/protocol/tfl_pb2.py*
	$(BIN)/ruff format --quiet flower_tfl/protocol/tfl_pb2.py*

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "flower-tfl needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ $(VENV)/.installed
