# Every target sets up what it needs, in $(VENV), from Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start many processes, which are slow to start if each must compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-systems test-kubernetes check bench lowest

demo: $(VENV)/.installed
	$(BIN)/nhpp-dask demo --out out/demo --overwrite

# These start clusters, object stores and databases, break them, and wait for time-outs.
SYSTEMS := tests/databases tests/deploy tests/engine tests/commands/test_stopping.py \
	tests/nightly/test_nightly_faults.py tests/runs/test_parts.py

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -rs -n 2 --dist worksteal $(or $(ONLY),$(addprefix --ignore=,$(SYSTEMS)))

test-systems: $(VENV)/.installed-dev $(VENV)/schemas
	$(BIN)/pytest -q -rs -n 2 --dist worksteal $(or $(ONLY),$(SYSTEMS))

KUBERNETES := etcd kube-apiserver kube-controller-manager kube-scheduler kubectl

# The files in deploy/kubernetes on a real control plane. It needs root, for a network namespace.
test-kubernetes:
	@for program in $(KUBERNETES); do command -v $$program >/dev/null || { \
		echo "$$program is not on the PATH. conda-forge has all that is needed:"; \
		echo "  micromamba create -p ~/kubernetes -c conda-forge kubernetes-server kubernetes-client etcd"; \
		echo '  PATH=~/kubernetes/bin:$$PATH make test-kubernetes'; exit 1; }; done
	$(MAKE) --no-print-directory $(VENV)/.installed-dev $(VENV)/operator/bin/kopf
	$(BIN)/pytest -q -rs $(or $(ONLY),tests/kubernetes)

check: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-dev
	$(BIN)/python -m tests.benchmarks $(ONLY)

# The demo, in an environment of its own with the oldest version of each dependency that pyproject.toml allows.
lowest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/lowest
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest/bin/python --resolution lowest-direct ".[s3,delta,iceberg,databases]"
	$(VENV)/lowest/bin/nhpp-dask demo --out out/lowest --overwrite --workers 2

# The tests need only the operator's schemas. Installed properly, it would slow down every start of `dask`.
$(VENV)/schemas: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --target $@ dask-kubernetes

$(VENV)/operator/bin/kopf: | $(BIN)/python
	$(BIN)/python -m venv $(VENV)/operator
	$(VENV)/operator/bin/pip install --quiet dask-kubernetes

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
