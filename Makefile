PYTHON ?= python3
TESTS ?= not slow and not long
VENV := .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint wheel benchmark

demo: $(VENV)/.runtime
	$(BIN)/tariff demo

# Tests start many processes, which would each compile the source where Python is told not to cache it.
test: $(VENV)/.dev
	$(BIN)/python -m compileall -q tariff_models tariff_pipeline
	$(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal -m "$(TESTS)"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(VENV)/.dev
	$(BIN)/python -m tests.check_wheel

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.perils
	$(BIN)/python -m benchmarks.renewal

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime $(VENV)/.dev $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(INSTALL) ".$(if $(filter runtime,$*),,[$*])"
	@$(BIN)/python -c "open('$@', 'w')"
