"""Every test runs in a scratch home and directory, with no account and no network."""

import atexit
import os
import runpy
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

GUARD = Path(__file__).with_name("guard")
runpy.run_path(str(GUARD / "sitecustomize.py"))

if "UPEA_TEST_HOME" not in os.environ:  # parallel workers share the first process's
    os.environ["UPEA_TEST_HOME"] = tempfile.mkdtemp(prefix="upea-tests-")
    atexit.register(shutil.rmtree, os.environ["UPEA_TEST_HOME"], ignore_errors=True)
for name in list(os.environ):
    if name.startswith("QISKIT_IBM") or name.lower().endswith("_proxy"):
        del os.environ[name]
os.environ.update(
    HOME=os.environ["UPEA_TEST_HOME"],
    USERPROFILE=os.environ["UPEA_TEST_HOME"],
    UPEA_CACHE=str(Path(os.environ["UPEA_TEST_HOME"], "cache")),
    PYTHONPATH=os.pathsep.join([str(GUARD), str(GUARD.parents[1])]),
    MPLBACKEND="agg",
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Give the mark `long` to each case whose id a test lists in its mark `long_cases`."""
    for item in items:
        listed = item.get_closest_marker("long_cases")
        if listed and item.callspec.id in listed.args:
            item.add_marker(pytest.mark.long)


@pytest.fixture(autouse=True)
def scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
