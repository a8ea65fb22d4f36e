"""The samples of version 4 open whole."""

import json

import pytest

import upea
from tests.records.test_record import is_part
from tests.support import STORED, assert_near


@pytest.mark.parametrize(("name", "truth"), [("billed", 0.3), ("singlet", -38.35787)])
def test_a_sample_opens_whole(name, truth):
    path = STORED / f"{name}_v4.json"
    stored = json.loads(path.read_text(encoding="utf-8"))
    assert is_part(stored | {"version": 6}, upea.Record.load(path).to_dict())
    assert_near(upea.analyze(path), truth)


def test_what_version_4_added_is_read():
    (job,) = upea.Record.load(STORED / "billed_v4.json").jobs
    assert job.billed_seconds == pytest.approx(2.016)
    assert "MS2=2" in upea.analyze(STORED / "singlet_v4.json").warnings[-1]
