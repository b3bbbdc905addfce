# Every target makes the virtual environment it needs, at the versions in constraints.txt.
# ARGS goes to the target's program: make demo ARGS="--loss nce", make benchmarks ARGS=losses.
PYTHON ?= python3
VENV ?= .venv
ARGS ?=
DEVICE ?= cuda

RUN := $(VENV)/bin/python -m
WORKERS ?= $(shell [ "$$(getconf _NPROCESSORS_ONLN)" -ge 2 ] && echo auto || echo 0)
# Each test worker has a core, so more threads would only compete.
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := $(ONE_THREAD) $(RUN) pytest --numprocesses $(WORKERS) --maxprocesses 8
# MKL heeds MKL_ENABLE_INSTRUCTIONS only on Intel's CPUs, and MKL_CBWR on all.
PLAIN_KERNELS := ATEN_CPU_CAPABILITY=default MKL_ENABLE_INSTRUCTIONS=SSE4_2 MKL_CBWR=COMPATIBLE
PLAIN_TESTS ?= tests/core/test_roots.py tests/matrices/test_haar.py tests/matrices/test_polar.py \
	tests/distributions/test_multivariate.py tests/promises/test_stored.py \
	tests/contract/test_transforms.py::test_a_singular_matrix_breaks_the_graph_or_gives_nan
PICTURE_EXAMPLES := bayesian_network copula_tails dirichlet_mixture gaussian_process random_matrices small_world

.PHONY: demo test test-plain-kernels test-frameworks lint benchmarks docs pictures gpu-report
# Targets share one environment, and benchmarks need the machine to themselves.
.NOTPARALLEL:

# Set-up prints one line, and its log only if it fails.
demo:
	@$(MAKE) --no-print-directory --question $(VENV)/.installed-examples || { \
		echo "Setting up $(VENV); the first time, this downloads torch and takes a few minutes."; \
		log=$$($(MAKE) --no-print-directory $(VENV)/.installed-examples 2>&1) || \
			{ printf '%s\n' "$$log" >&2; exit 1; }; }
	@$(RUN) examples.language_model $(ARGS)

# The simulated accelerator changes torch for a whole process, so its tests run apart. They run
# even if the others fail.
test: $(VENV)/.installed-test
	status=0; \
	$(PYTEST) $(ARGS) || status=$$?; \
	$(PYTEST) --device simulated $(ARGS) || status=$$?; \
	exit $$status

# Finds tests that lean on one CPU's rounding. PLAIN_TESTS= runs the whole suite that way.
test-plain-kernels: $(VENV)/.installed-test
	$(PLAIN_KERNELS) $(PYTEST) $(PLAIN_TESTS) $(ARGS)

# Real trainers and loaders, which take long to install and import.
test-frameworks: $(VENV)/.installed-frameworks
	$(ONE_THREAD) $(RUN) pytest --numprocesses $(WORKERS) --maxprocesses 4 tests/frameworks $(ARGS)

# mypy reads the types of what the examples and benchmarks import.
lint: $(VENV)/.installed-test $(VENV)/.installed-lint
	$(RUN) ruff check
	$(RUN) ruff format --check
	$(RUN) mypy

benchmarks: $(VENV)/.installed-benchmarks
	$(RUN) benchmarks $(ARGS)

# Looks for a GPU before installing anything. With DEVICE=cpu the same code runs without one.
gpu-report:
	@[ "$(DEVICE)" = cpu ] || nvidia-smi --list-gpus >/dev/null 2>&1 || \
		{ echo "No NVIDIA GPU was found. To try the report without one, add DEVICE=cpu."; exit 1; }
	$(MAKE) $(VENV)/.installed-test
	$(RUN) benchmarks.gpu_report --device $(DEVICE) $(ARGS)

# Built afresh, because an incremental build does not repeat the warnings of unchanged pages.
docs: $(VENV)/.installed-docs
	$(RUN) sphinx --fail-on-warning --fresh-env --doctree-dir build/doctrees docs site $(ARGS)

# Training curves take up to hours to measure, so they are drawn from stored results.
pictures: $(VENV)/.installed-examples
	for name in $(PICTURE_EXAMPLES); do \
		$(RUN) examples.$$name --output docs/images/$$name.png || exit; \
	done
	$(RUN) benchmarks.studies.convergence docs/images/convergence.json --by step --plot docs/images/convergence.png

# One stamp for each extra of pyproject.toml.
$(VENV)/.installed-%: pyproject.toml constraints.txt | $(VENV)/bin/pip
	$(RUN) pip install --constraint constraints.txt --editable ".[$*]"
	touch $@

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("torchsamp needs Python 3.11 or later; name one with PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
