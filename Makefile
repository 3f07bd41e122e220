PYTHON ?= python3
BIN := .venv/bin
# Modules are compiled when first imported, not all at install time, and the many processes of a run share the result.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint servers proto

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

# An old generator on purpose: the output of a newer one refuses the older protobuf runtimes that users may have.
proto:
	$(PYTHON) -m venv build/protoc
	build/protoc/bin/pip install --quiet grpcio-tools==1.62.3
	build/protoc/bin/python -m grpc_tools.protoc -I. --python_out=. --pyi_out=. robinhood/_rpc/rbc.proto

.venv/with-%: pyproject.toml hatch_build.py $(wildcard robinhood/_accelerator/*)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@
