# Each target sets up what it needs in $(VENV). PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
CUDA ?= 12
BIN := $(VENV)/bin

.PHONY: demo test test-full test-gpu lint bench notebooks

demo: $(VENV)/.has-demo
	$(BIN)/ftls demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 8 $(ARGS)

test-full:
	$(MAKE) test ARGS="--full"

# In an environment of its own, as the test extra brings a CuPy that may not suit the driver.
test-gpu:
	$(PYTHON) -m venv $(VENV)-gpu
	$(VENV)-gpu/bin/pip install --quiet --editable '.[cuda$(CUDA),test-base]'
	$(VENV)-gpu/bin/python -m pytest -q -m gpu $(ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.has-bench
	$(BIN)/ftls bench $(ARGS)

# Reruns them in place, at full size. FTLS_DATA is the folder with the UCI files. learned_weights needs PyTorch.
notebooks: $(VENV)/.has-notebooks
	$(BIN)/pip install --quiet --disable-pip-version-check torch
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
