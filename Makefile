PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
PYTEST := $(BIN)/pytest --quiet
# These packages must have full branch coverage from their own tests.
PURE := tests/protocol tests/rules tests/audit
LOCK := uv pip compile --quiet --universal --python-version 3.11 --generate-hashes --no-header --no-annotate

# See docs/images.md.
IMAGE ?= keyturn
TAG ?= dev
BUILD ?= $(if $(shell command -v buildah),buildah build --layers,docker build)
BUILD_FLAGS = $(if $(BASE_IMAGE),--build-arg BASE_IMAGE=$(BASE_IMAGE)) \
	$(if $(WHEELS),--build-context wheels=$(WHEELS) --build-arg PIP_NO_INDEX=1)
ENGINE ?= $(if $(filter docker,$(BUILD)),docker,podman)

.PHONY: demo test test-pure simulate fuzz bench kills scripts kernel-test systemd-test lint format lock image image-test

demo: .venv/.runtime
	@$(BIN)/keyturn demo

# The tests start hundreds of processes, and without bytecode each would compile the source again.
test: export PYTHONDONTWRITEBYTECODE =
test: .venv/.dev
	$(BIN)/python -m compileall -q src
	@$(MAKE) --no-print-directory --old-file=.venv/.dev --jobs=2 lint test-pure
	$(PYTEST) --numprocesses 4 --dist loadfile --no-loadscope-reorder \
		$(addprefix --ignore=,$(PURE)) $(ARGS)

test-pure: .venv/.dev
	$(PYTEST) $(PURE) --cov $(ARGS)

# The simulation at length. `make test` runs a few of its seeds.
simulate: .venv/.dev
	$(BIN)/python -m tests.simulation 0 10000

# 500 commands on each store, while agents, runners and the control plane are killed. Linux only.
kills: .venv/.dev
	$(BIN)/python -m tests.kills $(ARGS)

# Twenty ordinary scripts, fifty times each under CPU load, against a direct run. ARGS=3 runs 3 rounds.
scripts: .venv/.dev
	$(BIN)/python -m tests.scripts $(ARGS)

# The confinement's tests on Linux 5.10 and 6.1, in QEMU, on Debian. tests/kernels/plan.py lists them.
kernel-test: .venv/.dev
	$(BIN)/python -m tests.kernels $(ARGS)

# The units of deploy/systemd under a real systemd, in the same way.
systemd-test: .venv/.dev
	$(BIN)/python -m tests.kernels.systemd $(ARGS)

# Coverage-guided fuzzing of each parser, on Linux. ARGS="TARGET SECONDS" picks one.
fuzz: .venv/.fuzz
	$(BIN)/python -m tests.fuzz $(ARGS)

# About 25 minutes, on Linux, as root. SALT_PYTHON names the Python of a venv that has Salt.
bench: .venv/.dev
	$(BIN)/python -m tests.benchmarks $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

format: .venv/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/python -m tests.support.reference

image:
	$(BUILD) $(BUILD_FLAGS) --target agent --tag $(IMAGE)-agent:$(TAG) .
	$(BUILD) $(BUILD_FLAGS) --target runner --tag $(IMAGE)-runner:$(TAG) .

image-test: image
	ENGINE='$(ENGINE)' tests/image/check.sh $(IMAGE)-agent:$(TAG) $(IMAGE)-runner:$(TAG)

# Needs uv. The lock files hold names, versions and hashes, and no URL.
lock:
	$(LOCK) pyproject.toml --all-extras -o requirements.txt
	$(LOCK) --group build -c requirements.txt -o requirements-build.txt
	$(LOCK) --group dev -c requirements.txt -c requirements-build.txt -o requirements-dev.txt
	$(LOCK) --group aws -o .ci/aws-requirements.txt
	$(LOCK) --group fuzz -o tests/fuzz/requirements.txt

.venv/.runtime: pyproject.toml requirements.txt requirements-build.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Keyturn needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	@echo "Installing the locked dependencies in .venv (once, about a minute)"
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(PIP) install --require-hashes -r requirements.txt -r requirements-build.txt
	@$(PIP) install --no-deps --no-build-isolation --editable .
	@touch $@

.venv/.dev: .venv/.runtime requirements-dev.txt
	@$(PIP) install --require-hashes -r requirements-dev.txt
	@touch $@

.venv/.fuzz: .venv/.dev tests/fuzz/requirements.txt
	@$(PIP) install --require-hashes -r tests/fuzz/requirements.txt
	@touch $@
