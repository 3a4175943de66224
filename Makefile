PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: run test lint docs install

run: $(INSTALLED)
	$(BIN)/torchcream estimate examples/dipole16_scene.npz
	$(BIN)/torchcream evaluate -m array=line16 coupling=dipoles scene.signal=passive scene.min_beamwidths=1 \
		snr_db=0,10,20,30 trials=16 'estimators=[music,bsc,cream,joint]'

test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt torch
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	touch $@
