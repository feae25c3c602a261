PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-long test-extras lint docs site bench
PYTHON312 ?= python3.12
SCRATCH ?= runs

# pip leaves the packages uncompiled, which halves the set-up. So Python must keep the bytecode of those that it imports.
unexport PYTHONDONTWRITEBYTECODE

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@ .venv/installed

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 -m "not long"

test-long: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 -m long

# The manual's code that needs SPEEDY or PyTorch. The import makes a broken install fail, where its tests would skip.
test-extras: .venv/installed-dev
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[speedy]' torch==2.13.0
	$(BIN)/python -c "import jcm, torch"
	$(BIN)/python -m pytest tests/test_docs.py tests/cycling/test_python_models.py -k "(other_pages and real-weather) or pytorch"

docs: .venv/installed
	$(BIN)/python docs/reference.py
	$(BIN)/python docs/picture.py

site: .venv/installed-dev
	$(BIN)/mkdocs build

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.peers/dapper/installed: REQUIREMENTS = dapper==1.8.1
.peers/nedas/installed: REQUIREMENTS = NEDAS==1.3.2 numba
.peers/%/installed:
	$(PYTHON312) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet $(REQUIREMENTS)
	touch $@

bench: .venv/installed .peers/dapper/installed .peers/nedas/installed
	$(BIN)/python -m pip install --quiet gridpp --editable '.[dask]'
	$(if $(HYBRIDVAR_DATA),$(BIN)/python benchmarks/first_commands.py $(HYBRIDVAR_DATA))
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/commands.py
	$(BIN)/python benchmarks/commands.py growth
	$(BIN)/python benchmarks/against_peers.py .peers/dapper/bin/python .peers/nedas/bin/python
	$(BIN)/python benchmarks/minimisation.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/radiances.py
	$(BIN)/python benchmarks/quality.py cost
	$(BIN)/python benchmarks/streaming.py $(SCRATCH)
	$(BIN)/python benchmarks/national.py $(SCRATCH)

DEMO := $(BIN)/hybridvar run experiments/shallow_water.yaml --overwrite \
	--set cycling.cycles=60 --set cycling.spin_up=20 --set cycling.forecast_cycles=4

demo: .venv/installed
	$(DEMO) --output runs/demo/3dvar --no-report --set method=3dvar \
		--set cycling.members=null --set hybrid=null --set localization=null --set perturbations=null
	$(DEMO) --output runs/demo/letkf --no-report --set method=letkf \
		--set static=null --set hybrid=null --set localization.filter_length=null --set localization.length=1200km
	$(DEMO) --output runs/demo/hybrid
	$(BIN)/hybridvar report runs/demo/3dvar runs/demo/letkf runs/demo/hybrid --output runs/demo
