# Every target makes the virtual environment it needs, at the versions in constraints.txt.
# ARGS goes to the target's program: make demo ARGS="--loss nce", make benchmarks ARGS=losses.
PYTHON ?= python3
VENV ?= .venv
ARGS ?=

RUN := $(VENV)/bin/python -m
WORKERS ?= $(shell [ "$$(getconf _NPROCESSORS_ONLN)" -ge 2 ] && echo auto || echo 0)
# Each test worker has a core, so more threads would only compete.
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test lint benchmarks
# Targets share one environment, and benchmarks need the machine to themselves.
.NOTPARALLEL:

demo: $(VENV)/.installed-examples
	$(RUN) examples.language_model $(ARGS)

test: $(VENV)/.installed-test
	$(ONE_THREAD) $(RUN) pytest --numprocesses $(WORKERS) --maxprocesses 8 $(ARGS)

# mypy reads the types of what the examples and benchmarks import.
lint: $(VENV)/.installed-test $(VENV)/.installed-lint
	$(RUN) ruff check
	$(RUN) ruff format --check
	$(RUN) mypy

benchmarks: $(VENV)/.installed-benchmarks
	$(RUN) benchmarks $(ARGS)

# One stamp for each extra of pyproject.toml.
$(VENV)/.installed-%: pyproject.toml constraints.txt | $(VENV)/bin/pip
	$(RUN) pip install --constraint constraints.txt --editable ".[$*]"
	touch $@

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("torchsamp needs Python 3.11 or later; name one with PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
