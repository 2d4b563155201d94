PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: install sweep test test-slow test-long test-cluster test-oldest lint docs bench paper gallery

install: .venv/.installed

sweep: .venv/.installed
	$(BIN)/shortcut-train sweep $(ARGS)

test: .venv/.installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadgroup $(ARGS)

test-slow: .venv/.installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m "slow and not long" $(ARGS)

test-long: .venv/.installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m long $(ARGS)

test-cluster: .venv/.installed-test
	$(BIN)/pytest -m cluster --verbose tests/cluster $(ARGS)

test-oldest: .venv-oldest/.installed
	.venv-oldest/bin/pytest --numprocesses 2 --dist loadgroup $(ARGS)

lint: .venv/.installed-lint .venv/.installed-test .venv/.installed-docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs $(ARGS)
	@echo "The manual is at build/docs/index.html."

bench: .venv/.installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

paper: .venv/.installed
	$(BIN)/python -m benchmarks.paper $(ARGS)

gallery: .venv/.installed
	$(BIN)/python -m benchmarks.gallery $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes."
	$(INSTALL) --editable .
	@touch $@

.venv/.installed-%: .venv/.installed
	$(INSTALL) --editable '.[$*]'
	@touch $@

.venv-oldest/.installed: pyproject.toml tests/floors.py
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) tests/floors.py > .venv-oldest/floors.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/floors.txt --editable '.[test]'
	@touch $@
