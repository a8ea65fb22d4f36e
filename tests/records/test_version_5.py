"""The samples of version 5 open whole, and those of a sweep's log of version 2 are resumed."""

import json
import shutil

import numpy as np
import pytest

import upea
from tests.records.test_record import is_part
from tests.support import SIGMAS, STORED, assert_near
from upea.studies.sweeps.trial_log import TrialLog

SWEEP = {"shots": 512, "repeats": 2, "workers": 1}


def opened(name):
    path = STORED / f"{name}_v5.json"
    stored = json.loads(path.read_text(encoding="utf-8"))
    assert is_part(stored | {"version": 6}, upea.Record.load(path).to_dict())
    return upea.analyze(path)


@pytest.mark.parametrize(
    ("name", "truth"), [("copies", 0.3), ("angle", 1.01 * np.pi / 2), ("gap", 4), ("mean", 3)]
)
def test_a_sample_opens_whole(name, truth):
    assert_near(estimate := opened(name), truth)
    assert name != "copies" or len(estimate.copies) == 3


def test_a_survey_opens_whole():
    table = opened("survey").table.set_index("quantity")
    assert abs(table.value["zz"] - 20) < SIGMAS * table.stderr["zz"] < 10


def test_a_log_of_version_2_is_read(tmp_path, monkeypatch):
    path = shutil.copy(STORED / "trials_v2.jsonl", tmp_path / "trials.jsonl")
    text = path.read_text()
    stored = [json.loads(line) for line in text.splitlines()]
    assert list(TrialLog(text).trials.values()) == stored
    assert [trial["covered"] for trial in stored] == [True, True, None, None]
    # The ladder's two trials are resumed.
    with monkeypatch.context() as patch:
        patch.setattr("upea.studies.sweeps.grid.run_trials", None)
        ladder = upea.studies.sweep(methods=["ladder"], out=tmp_path, **SWEEP).iloc[0]
    assert ladder.bias == np.mean([trial["error"] for trial in stored[:2]])
    assert (ladder.total_calls, ladder.coverage) == (5826, 1)
    # The rival's two stay in the file. Its schedule has changed since, so it runs again.
    table = upea.studies.sweep(methods=["ladder", "rpe"], out=tmp_path, **SWEEP)
    assert path.read_text().startswith(text)
    added = [json.loads(line) for line in path.read_text().removeprefix(text).splitlines()]
    assert len(added) == 2 and table.bias[1] == np.mean([trial["error"] for trial in added])
    assert (table.total_calls > 0).all() and table.coverage.isna().tolist() == [False, True]
