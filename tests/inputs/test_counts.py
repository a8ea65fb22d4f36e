import json

import numpy as np
import pytest

import upea
from tests.support import holds, public_data, write
from upea.inference.checks import NO_OFFSETS

COUNTS = {"001": 30, "010": 580, "011": 260, "100": 50, "000": 20}


@pytest.mark.parametrize(
    ("counts", "options"),
    [
        (COUNTS | {"111": 0}, {}),
        ({f"{key[0]} {key[1:]}": n for key, n in COUNTS.items()}, {}),
        ({hex(int(key, 2)): n for key, n in COUNTS.items()}, {"bits": 3}),
        ({int(key, 2): np.int64(n) for key, n in COUNTS.items()}, {"bits": 3}),
        ({key[::-1]: n for key, n in COUNTS.items()}, {"reverse": True}),
        ({"Counts": COUNTS, "shots": 940}, {}),
        ([{"1": 5}, COUNTS], {"run": 1}),
    ],
)
def test_every_spelling_gives_the_same_estimate(counts, options):
    expected = upea.analyze(COUNTS).value
    assert 2 / 8 < expected < 3 / 8
    assert upea.analyze(counts, **options).value == expected
    assert upea.analyze(write("printed.txt", repr(counts), "utf-16"), **options).value == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"0x1": 5}', "give bits"),
        ("{3: 5}", "give bits"),
        ('{"01": 0.5, "10": 0.5}', "not probabilities"),
        ('{"01": -1}', "whole numbers"),
        ('{"01": 1, "100": 1}', "one length"),
        ('{"01": 1, "01": 2}', "twice"),
        ("{'01': 1, '01': 2}", "twice"),
        ('{"01": 0}', "all zero"),
        ('[{"0": 1}, {"1": 1}]', "give run"),
        ("open('touched', 'w')", "neither JSON"),
        ("[" * 10**5, "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_counts_name_their_cause(text, cause, tmp_path):
    with pytest.raises(upea.InputError, match=cause):
        upea.analyze(write("counts.json", text))
    assert not (tmp_path / "touched").exists()


def test_real_runs_on_ibm_devices():
    path = public_data("ibm_t_gate_counts.json")
    found = [upea.analyze(path, run=run) for run in range(len(json.loads(path.read_text())))]
    assert len(found) == 14
    assert sum(holds(estimate, 1 / 8) for estimate in found) >= 13
    assert np.median([np.ptp(estimate.interval) for estimate in found]) <= 0.2
    assert all(estimate.warnings for estimate in found)
    assert NO_OFFSETS in found[0].warnings
