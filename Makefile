PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all test-slurm lint bench docs

demo: $(VENV)/.installed
	$(BIN)/lehr run factorial -o factorial.zarr
	$(BIN)/lehr summary factorial.zarr
	$(BIN)/lehr report factorial.zarr -o factorial.html

test: lint
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

test-all: test
	$(BIN)/pytest -n auto --dist worksteal -m slow

test-slurm: $(VENV)/.installed-dev
	tests/slurm/slurm.sh $(BIN)/pytest -s tests/slurm

# mypy cannot follow setuptools' package-dir, so it gets the installed layout as links.
lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/typed/lehr
	for part in *.py pipeline storage studies; do ln -sfn ../../../$$part build/typed/lehr/$$part; done
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml -p lehr

bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/speed.py

docs: $(VENV)/.installed
	$(BIN)/python docs/settings_page.py > docs/settings.md
	$(BIN)/python docs/api_page.py > docs/api.md

$(BIN)/python:
	$(PYTHON) -m venv --upgrade-deps $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# pip makes bytecode on one core, and none for an editable project. Some libraries hold files that
# are not meant to compile.
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	-$(BIN)/python -W ignore -m compileall -qq -j 0 -x '/(tests|templates)/' $(VENV)/lib pipeline storage studies
	touch $@
