PYTHON ?= python3
# The ends of the range of Python versions that pyproject.toml claims.
OLDEST_PYTHON ?= 3.11
NEWEST_PYTHON ?= 3.14
BIN := .venv/bin
PYTEST_FLAGS = --numprocesses auto --maxprocesses 4 --dist worksteal --quiet
# Several old wheels each bring their own OpenMP library, and glibc then has no room for PySCF's.
MORE_STATIC_TLS = GLIBC_TUNABLES=glibc.rtld.optional_static_tls=65536
INSTALL = $(BIN)/uv pip install --quiet --python $(BIN)/python $(1) || $(BIN)/pip install --quiet $(1)

# Without cached bytecode, every process that a test starts would compile Qiskit again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test lint docs notebooks benchmarks pins
.PHONY: versions versions-oldest versions-newest

demo: .venv/ready
	$(BIN)/upea phase circuits/phase_gate.qasm --state 1 --compare

test: .venv/ready
	$(BIN)/pytest $(PYTEST_FLAGS)

# All but the slower statistical tests, the notebooks, the studies and IBM's stand-in.
quick: .venv/ready
	$(BIN)/pytest $(PYTEST_FLAGS) \
		$(addprefix tests/,builders cli evolution inputs problems records released reports sizing \
		synthesis execution/devices inference/test_checks.py test_analysis.py test_docs.py)

lint: .venv/ready
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Building from scratch is what makes Sphinx repeat its warnings, and drop pages that are gone.
docs: .venv/ready
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees \
		. build/site
	@echo "Open build/site/index.html"

notebooks: .venv/ready
	$(call INSTALL,--constraint requirements-dev.txt ipywidgets jupyterlab)
	$(BIN)/jupyter lab notebooks

benchmarks: .venv/ready
	$(BIN)/python -m benchmarks

versions: versions-oldest versions-newest

# uv finds each Python on the PATH, or downloads it. The first install takes upea's own dependencies
# at the given end of their ranges, and the second adds the test tools without changing those.
versions-oldest: VERSION_PYTHON = $(OLDEST_PYTHON)
versions-oldest: RESOLUTION = lowest-direct
versions-newest: VERSION_PYTHON = $(NEWEST_PYTHON)
versions-newest: RESOLUTION = highest
versions-oldest versions-newest: .venv/ready
	$(BIN)/uv venv --quiet --clear --python $(VERSION_PYTHON) build/$@
	$(BIN)/uv pip compile pyproject.toml --quiet --extra dask --python build/$@ \
		--resolution $(RESOLUTION) --output-file build/$@/dependencies.txt
	$(BIN)/uv pip install --quiet --python build/$@ --constraint build/$@/dependencies.txt \
		--editable ".[test]"
	$(MORE_STATIC_TLS) build/$@/bin/pytest $(PYTEST_FLAGS)

pins: .venv/ready
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --upgrade \
		--no-annotate --no-header --quiet --output-file requirements-dev.txt

# uv is much faster; pip is the fallback, since only it reads a pip.conf.
.venv/ready: requirements-dev.txt pyproject.toml upea/__init__.py
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check uv
	$(call INSTALL,--requirement requirements-dev.txt --editable .)
	touch $@
