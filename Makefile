PYTHON ?= python3
PINNED_TORCH := 2.13.0
TORCH ?= $(PINNED_TORCH)
# Another version of torch gets an environment of its own.
VENV ?= .venv$(addprefix -,$(filter-out $(PINNED_TORCH),$(TORCH)))
DEVICE ?= cpu
SUITES ?=
BIN := $(VENV)/bin

.PHONY: demo test lint bench

demo: $(VENV)/.examples
	$(BIN)/python examples/digits_demo.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --device $(DEVICE)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks --device $(DEVICE) $(SUITES)

# Each stamp stands for one extra of setup.cfg. The chosen torch goes in first, so that no
# other package pulls in a different one.
$(addprefix $(VENV)/., examples dev bench): $(VENV)/.%: setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q torch==$(TORCH)
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
