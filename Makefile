PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
RESULTS ?= build/validation

.PHONY: demo test lint docs notebooks store-notebooks validation speed cohorts

demo: $(VENV)/.base
	@$(BIN)/python docs/demo.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.docs
	$(BIN)/python notebooks/run.py

store-notebooks: $(VENV)/.docs
	$(BIN)/python notebooks/run.py --store

validation: $(VENV)/.base
	$(BIN)/python -m benchmarks.validation --n-jobs -1 --output $(RESULTS)

speed: $(VENV)/.base
	$(BIN)/python -m benchmarks.speed

cohorts: $(VENV)/.cohorts
	$(BIN)/python -m benchmarks.cohorts

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

# Each target installs only the extra that it needs.
$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.cohorts: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
