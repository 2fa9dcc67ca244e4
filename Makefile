PYTHON ?= python3
# Each interpreter gets an environment of its own: make test PYTHON=python3.13
VENV ?= .venv$(if $(filter-out python3,$(PYTHON)),-$(shell $(PYTHON) -c "import platform; print(platform.python_version())"))
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-full lint bench notebooks docs

demo: $(VENV)/.has-base
	$(BIN)/python -m jaxssm

PYTEST := $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

test: $(VENV)/.has-test
	$(PYTEST)

test-slow: $(VENV)/.has-test
	$(PYTEST) --full --timeout=900 -m slow

test-full: $(VENV)/.has-test
	$(PYTEST) --full --timeout=900

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

bench: $(VENV)/.has-bench
	$(BIN)/python -m pip install --quiet --no-deps particles  # It runs on NumPy 2, but pins 1.
	$(BIN)/python -m benchmarks.first_answer
	$(BIN)/python -m benchmarks
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.limits
	$(BIN)/python -m benchmarks.starts
	$(BIN)/python -m benchmarks.coverage

# Pass SAVE=1 to store the new outputs. Without conftest.py, JAX keeps its usual settings.
notebooks: $(VENV)/.has-dev
	$(BIN)/python -m pytest --numprocesses=2 --noconftest tests/notebooks.py

docs: $(VENV)/.has-dev
	$(BIN)/python -m pytest --numprocesses=2 --full tests/manual.py
	$(BIN)/mkdocs build --strict --quiet

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that a target installs only what it needs, and only once.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
