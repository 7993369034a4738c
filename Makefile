# Every target sets up .venv by itself.
BIN := .venv/bin
EXTRAS := test
SOURCES := $(shell find distributions models interface case_studies -name '*.py' -o -name '*.pyi' -o -name '*.html' | sort)
# A strict editable install links each file, so it is redone whenever the list of files changes.
INSTALLED := .venv/installed-$(firstword $(shell echo $(SOURCES) | cksum))
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 \
	--dist loadfile --no-loadscope-reorder
LOWEST := .venv-lowest
LOWEST_PIP := $(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check
# Between them, these call every dependency.
QUICK_TESTS := tests/case_studies/test_data.py tests/case_studies/test_files.py \
	$(addprefix tests/interface/reading/test_, files.py netcdf.py parquet.py workbooks.py) \
	$(addprefix tests/interface/cli/test_cli.py::, \
		test_help_imports_nothing_heavy \
		test_a_grid_across_the_date_line_goes_to_geojson \
		test_kriging_at_the_fitted_sites_gives_their_angles_in_netcdf \
		test_covariates_by_flag_and_by_formula \
		test_a_seed_repeats_a_posterior \
		test_in_the_report_text_stays_text \
		test_an_error_is_one_line) \
	tests/models/archive/test_storage.py::test_format_1_still_opens \
	tests/models/data/test_even_times.py::test_even_times_count_in_steps_and_go_on_as_they_began \
	tests/distributions/test_distribution.py::test_nutpie_runs_it_compiled_and_recovers_the_parameters

.PHONY: install demo test test-without-data test-lowest lint format calibrate calibrate-short bench bench-prediction docs docs-tools tutorials

install: $(INSTALLED)

$(BIN)/python:
	@python=$$(sh .ci/find-python) && echo "Creating .venv with $$python" && "$$python" -m venv .venv

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[$(EXTRAS)]' --config-settings editable_mode=strict
	@rm -f .venv/installed-* && touch $@

demo: install
	$(BIN)/circopula study sandhoppers

test: install
	$(PYTEST)

# As on a new machine: each test that would read the real data skips, or uses a stand-in.
test-without-data: install
	env -u CI -u CIRCOPULA_DATA $(PYTEST) -m 'real_data and not calibration'

# Our own dependencies at their floors; theirs as pip finds them.
$(LOWEST)/installed: pyproject.toml .ci/floors.py
	@test -d $(LOWEST) || "$$(sh .ci/find-python)" -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/floors.py > $(LOWEST)/floors.txt
	$(LOWEST_PIP) --only-binary :all: --no-compile --requirement $(LOWEST)/floors.txt hypothesis mpmath pytest
	@touch $@

test-lowest: $(LOWEST)/installed
	@rm -rf build/lib
	$(LOWEST_PIP) --no-deps .
	OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/pytest $(QUICK_TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy -p circopula
	$(BIN)/mypy tests/typing/user_script.py

format: install
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

calibrate: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest tests -m calibration --numprocesses auto -rP

calibrate-short: install
	$(PYTEST) -m short_calibration

bench: install
	$(PIP) gpboost
	$(BIN)/python benchmarks/speed.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/reading.py

bench-prediction: install
	$(PIP) scikit-learn
	$(BIN)/python benchmarks/fresh.py
	$(BIN)/python benchmarks/prediction.py
	$(BIN)/python benchmarks/vectors.py
	$(BIN)/circopula study wind --data "$(CIRCOPULA_DATA)/field/46097h201908qc.txt"

docs-tools: install
	$(PIP) ipykernel mkdocs 'mkdocs-jupyter>=0.27' mkdocs-material 'mkdocstrings[python]'

docs: docs-tools
	$(BIN)/mkdocs build --strict

# The stored outputs must come from the stand-ins, so the real data are put out of reach.
tutorials: docs-tools
	env -u CIRCOPULA_DATA CIRCOPULA_URL=file:///none CIRCOPULA_CACHE="$$(mktemp -d)" \
		$(BIN)/jupyter-nbconvert --execute --inplace --ExecutePreprocessor.record_timing=False \
		docs/tutorials/*.ipynb
