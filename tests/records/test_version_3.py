"""The samples of version 3 open whole, and give the values that they gave when they were made."""

import json

import pytest

import upea
from tests.support import STORED

VALUES = json.loads((STORED / "version_3_values.json").read_text())


@pytest.mark.parametrize("name", VALUES)
def test_a_sample_opens_whole(name):
    path, (value, stderr) = STORED / f"{name}_v3.json", VALUES[name]
    record, stored = upea.Record.load(path), json.loads(path.read_text())
    assert record.shots == sum(stored["counts"]["count"])
    assert len(record.runs) == len(stored["runs"])
    assert upea.analyze(record).value == pytest.approx(value, abs=stderr / 4)
