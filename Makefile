# Every target sets up .venv by itself.
BIN := .venv/bin
EXTRAS := test
SOURCES := $(shell find distributions models interface case_studies -name '*.py' -o -name '*.html' | sort)
# A strict editable install links each file, so it is redone whenever the list of files changes.
INSTALLED := .venv/installed-$(firstword $(shell echo $(SOURCES) | cksum))
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: install demo test lint format calibrate bench bench-prediction docs

install: $(INSTALLED)

$(BIN)/python:
	@python=$$(sh .ci/find-python) && echo "Creating .venv with $$python" && "$$python" -m venv .venv

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[$(EXTRAS)]' --config-settings editable_mode=strict
	@rm -f .venv/installed-* && touch $@

demo: install
	$(BIN)/circopula study sandhoppers

test: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p circopula

format: install
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

calibrate: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest tests/calibration -m calibration --numprocesses auto -rP

bench: install
	$(PIP) gpboost
	$(BIN)/python benchmarks/speed.py

bench-prediction: install
	$(BIN)/python benchmarks/prediction.py
	$(BIN)/circopula study wind --data "$(CIRCOPULA_DATA)/field/46097h201908qc.txt"

docs: install
	$(PIP) mkdocs mkdocs-material 'mkdocstrings[python]'
	$(BIN)/mkdocs build --strict
