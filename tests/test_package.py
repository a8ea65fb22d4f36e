import os
import subprocess
import sys
import zipfile
from pathlib import Path

import yaml
from hatchling.builders.wheel import WheelBuilder
from packaging.version import Version

import upea
from tests.support import ROOT


def test_the_wheel_works_outside_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall("site")
    assert Path("site/upea/py.typed").exists()
    script = "import upea.cli; print(upea.__file__); upea.cli.main(['backends'])"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    shown = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert shown.startswith(str(tmp_path))
    assert "fake_kingston" in shown


def test_the_version_is_newer_than_that_of_every_stored_release():
    records = [upea.Record.load(path) for path in ROOT.glob("tests/stored/*_release/*_v*.json")]
    released = [Version(run.versions["upea"]) for record in records for run in record.runs]
    assert Version(upea.__version__) > max(released)


def test_the_citation_has_the_packages_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == upea.__version__
