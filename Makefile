PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# For a smaller install without CUDA: make demo TORCH_BACKEND=cpu
TORCH_BACKEND ?=
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --constraints requirements.lock \
	$(if $(TORCH_BACKEND),--torch-backend $(TORCH_BACKEND))

# Public data, and Knative's Service CRD as a path or URL. docs/contributing.md says where to get both.
DATA_DIR ?= data
KNATIVE_CRD ?= https://raw.githubusercontent.com/knative/serving/main/config/core/300-resources/service.yaml
# More arguments for the node's tests, such as TESTS='-m "not full"' for the slice that CI runs.
TESTS ?=
# Where tests/cluster/install.sh puts conda-forge's programs.
TOOLS := $(or $(APODOTIKO_CACHE),$(or $(XDG_CACHE_HOME),$(HOME)/.cache)/apodotiko)/tools/bin

BUILDER ?= $(firstword $(foreach tool,docker podman buildah,$(shell $(tool) info >/dev/null 2>&1 && echo $(tool))))
REPOSITORY ?= dev.local/apodotiko
TAG ?= $(shell sed -n 's/^appVersion: //p' charts/apodotiko/Chart.yaml)
BASE_IMAGE ?= python:3.11-slim
# The client's torch: cpu or cuda. CUDA, such as 12.6, chooses another CUDA, and the newest torch built for it.
CUDA ?=
TORCH ?= $(if $(CUDA),cuda,cpu)
BUILD_FLAGS ?=

export AWS_EC2_METADATA_DISABLED := true
# The tests start hundreds of processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test lint docs generate lock test-node cluster-up cluster-images cluster-down test-cluster e2e \
	images chaos test-system test-data test-hub audit-privacy bench-strategies bench-tables bench-exact bench

demo: $(VENV)/.train
	rm -rf runs/demo
	$(BIN)/apodotiko demo

install: $(VENV)/.dev

# Threads that spin while they wait take a core from the other tests.
test: install
	OMP_WAIT_POLICY=PASSIVE OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python -m scripts.generate --check

docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

generate: install
	$(BIN)/python -m scripts.generate

lock: $(BIN)/uv
	$(BIN)/uv pip compile --quiet pyproject.toml --all-extras --group dev --group peers --universal --python-version 3.11 \
		--no-header --no-annotate --output-file requirements.lock

test-node: install
	trap '$(MAKE) cluster-down' EXIT; $(MAKE) cluster-up && $(MAKE) test-cluster

cluster-up: install
	tests/cluster/install.sh
	BIN=$(BIN) tests/cluster/images/build.sh
	$(BIN)/python -m tests.cluster.rig up --knative-crd $(KNATIVE_CRD) --data-dir $(DATA_DIR)

cluster-images: install
	BIN=$(BIN) tests/cluster/images/build.sh
	$(BIN)/python -m tests.cluster.rig images

cluster-down: install
	$(BIN)/python -m tests.cluster.rig down

test-cluster: install
	$(BIN)/pytest -q --durations=10 tests/cluster --ignore tests/cluster/test_huge_model.py $(TESTS)

test-system: install
	PATH="$$PATH:$(TOOLS)" $(BIN)/pytest -q tests/system

test-data: install
	$(BIN)/pytest -q tests/real_data --data-dir $(DATA_DIR)

test-hub: install
	$(BIN)/pytest -q -s tests/hub --data-dir $(DATA_DIR)

e2e: install
	$(BIN)/pytest -q tests/cluster/test_end_to_end.py --existing-cluster --data-dir $(DATA_DIR)

chaos: install
	$(BIN)/pytest -q --campaign tests/apodotiko/driver/test_crash_schedules.py tests/apodotiko/driver/test_long_runs.py \
		tests/apodotiko/driver/test_secure_schedules.py \
		tests/cluster/test_faults.py tests/cluster/test_huge_model.py

images:
	$(if $(BUILDER),,$(error none of docker, podman and buildah works here))
	set -e; for image in operator:operator aggregator:aggregator-image client:client-image; do \
		$(BUILDER) build $(BUILD_FLAGS) --file $${image#*:}/Dockerfile --tag $(REPOSITORY)/$${image%:*}:$(TAG) \
			--build-arg BASE_IMAGE=$(BASE_IMAGE) --build-arg TORCH=$(TORCH) --build-arg CUDA=$(CUDA) .; \
	done

audit-privacy: install
	$(BIN)/python -m benchmarks.audit
	$(BIN)/python -m benchmarks.tables

bench-strategies: install
	$(BIN)/python -m benchmarks.strategies --data-dir $(DATA_DIR) $(PARTS)
	$(BIN)/python -m benchmarks.tables

bench-tables: install
	$(BIN)/python -m benchmarks.table_models --data-dir $(DATA_DIR)

bench-exact: install
	$(BIN)/python -m benchmarks.exact_models --data-dir $(DATA_DIR)
	$(BIN)/python -m benchmarks.tables

bench: install
	$(INSTALL) --group peers
	$(BIN)/python -m benchmarks.wall_clock --data-dir $(DATA_DIR) $(PARTS)
	$(BIN)/python -m benchmarks.tables

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint requirements.lock uv

$(VENV)/.train: pyproject.toml requirements.lock | $(BIN)/uv
	$(INSTALL) --editable '.[train]'
	touch $@

$(VENV)/.dev: pyproject.toml requirements.lock | $(BIN)/uv
	$(INSTALL) --editable . --requirements pyproject.toml --all-extras --group dev
	touch $@ $(VENV)/.train
