PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

DEMO := $(BIN)/hybridvar run experiments/shallow_water.yaml --overwrite --set cycling.cycles=70 --set cycling.spin_up=20

demo: .venv/installed
	$(DEMO) --output runs/demo/3dvar --no-report --set method=3dvar \
		--set cycling.members=null --set hybrid=null --set localization=null --set perturbations=null
	$(DEMO) --output runs/demo/hybrid
	$(BIN)/hybridvar report runs/demo/3dvar runs/demo/hybrid --output runs/demo
