PYTHON ?= python3
BIN := .venv/bin
INSTALL = $(BIN)/uv pip install --quiet --python $(BIN)/python $(1) || $(BIN)/pip install --quiet $(1)

# Without cached bytecode, every process that a test starts would compile Qiskit again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test lint notebooks benchmarks pins

demo: .venv/ready
	$(BIN)/upea phase circuits/phase_gate.qasm --state 1 --compare

test: .venv/ready
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal --quiet

# All but the slower statistical tests, the notebooks, the studies and IBM's stand-in.
quick: .venv/ready
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal --quiet \
		$(addprefix tests/,builders cli evolution inputs problems records released reports sizing \
		synthesis execution/devices inference/test_checks.py test_analysis.py test_docs.py)

lint: .venv/ready
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

notebooks: .venv/ready
	$(call INSTALL,--constraint requirements-dev.txt ipywidgets jupyterlab)
	$(BIN)/jupyter lab notebooks

benchmarks: .venv/ready
	$(BIN)/python -m benchmarks

pins: .venv/ready
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --upgrade \
		--no-annotate --no-header --quiet --output-file requirements-dev.txt

# uv is much faster; pip is the fallback, since only it reads a pip.conf.
.venv/ready: requirements-dev.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check uv
	$(call INSTALL,--requirement requirements-dev.txt --editable .)
	touch $@
