PYTHON ?= python3
TESTS ?= not slow and not long
VENV := .venv
PEERS := benchmarks/work/venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint wheel benchmark accuracy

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
	$(BIN)/python -m benchmarks.perils
	$(BIN)/python -m benchmarks.renewal
	$(BIN)/python -m benchmarks.monitor

# superglm needs Python 3.12 or later, so the peers have an environment of their own.
accuracy:
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/$(notdir $(BIN))/python -m pip install --quiet --requirement benchmarks/peers.txt
	$(PEERS)/$(notdir $(BIN))/python -m benchmarks.accuracy

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime $(VENV)/.dev $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(INSTALL) ".$(if $(filter runtime,$*),,[$*])"
	@$(BIN)/python -c "open('$@', 'w')"
