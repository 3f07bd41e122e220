PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint servers

demo: .venv/with-testbed
	$(BIN)/robinhood demo

test: servers lint
	$(BIN)/pytest -n 3 --dist worksteal

lint: .venv/with-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports
	$(BIN)/mypy

servers:
	.ci/install-servers

.venv/with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@
