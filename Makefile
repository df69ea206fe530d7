PYTHON ?= python3
PINNED_TORCH := 2.13.0
TORCH ?= $(PINNED_TORCH)
# Another version of torch gets an environment of its own.
VENV ?= .venv$(addprefix -,$(filter-out $(PINNED_TORCH),$(TORCH)))
DEVICE ?= cpu
SUITES ?=
BIN := $(VENV)/bin

# Expands to "yes" if the Python $(1) has the package $(2).
has = $(shell $(1) -c "import importlib.util as u; u.find_spec('$(2)') and print('yes')" 2>/dev/null)

# A machine with a GPU often has no network, a torch that was built for it, and a time limit. So
# for a device, $(PYTHON) is used as it is if it has torch, unless TORCH or VENV asks for another.
ifeq ($(DEVICE),cpu)
WORKERS ?= 2
else
MINUTES ?= 9
WORKERS ?= auto --maxprocesses 8
ifeq ($(origin TORCH) $(origin VENV),file file)
HAS_OWN_TORCH := $(call has,$(PYTHON),torch)
endif
endif

ifdef HAS_OWN_TORCH
RUN := $(PYTHON)
export PYTHONPATH := $(CURDIR)$(addprefix :,$(PYTHONPATH))
else
RUN := $(BIN)/python
test quick coverage: $(VENV)/.dev
bench: $(VENV)/.bench
endif

OPTIONS = --device $(DEVICE) $(addprefix --minutes ,$(MINUTES))
PARALLEL = $(if $(call has,$(RUN),xdist),-n $(WORKERS) --dist loadgroup)

.DEFAULT_GOAL := demo
.PHONY: demo test quick coverage lint docs dist bench

demo: $(VENV)/.examples
	$(BIN)/python examples/digits_demo.py

test:
	$(RUN) -m pytest -q $(PARALLEL) $(OPTIONS)

quick:
	$(RUN) -m pytest -q $(PARALLEL) $(OPTIONS) --quick

coverage:
	$(RUN) -m pytest -q $(PARALLEL) $(OPTIONS) --cov --cov-report=term --cov-report=html

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Material's notice about MkDocs 2 does not concern us, since setup.cfg keeps to version 1.
docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" mkdocs build

# The README's links on the package's page lead to this commit, in the GitHub repository that this
# clone came from. See setup.py.
ORIGIN = $(shell git config remote.origin.url | sed 's|^git@github.com:|https://github.com/|')
TORCHQN_FILES_URL ?= $(addsuffix /blob/$(shell git rev-parse HEAD),$(filter https://github.com/%,$(ORIGIN:.git=)))

dist: $(VENV)/.dev
	TORCHQN_FILES_URL=$(TORCHQN_FILES_URL) $(BIN)/python -m build

bench:
	$(RUN) -m benchmarks $(OPTIONS) $(SUITES)

# Each stamp stands for one extra of setup.cfg. The chosen torch goes in first, so that no
# other package pulls in a different one.
$(addprefix $(VENV)/., examples docs dev bench): $(VENV)/.%: setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q torch==$(TORCH)
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
