"""Seeded calls and stored records give what they gave when they were released."""

import json
from importlib import metadata

import pytest

import upea
from tests.released.calls import CALLS, name_of, run, summary
from tests.support import STORED, assert_near

RESULTS = json.loads((STORED / "released_results.json").read_text())
RESULTS |= json.loads((STORED / "second_release_results.json").read_text())


NOISELESS = ("aer", "exact", "statevector sampler", "aer sampler")
# Decay while waiting has changed what these backends do.
DEVICES = ("fake_kingston", "generic")


def assert_same(found, expected):
    value, stderr, *ends = expected["numbers"]
    assert found["numbers"][:2] == pytest.approx([value, stderr], rel=1e-6)
    # The ends lie between tied nodes, which NumPy sorts differently from one CPU to another.
    assert found["numbers"][2:] == pytest.approx(ends, abs=0.01 * stderr)
    assert found | {"numbers": None} == expected | {"numbers": None}


def assert_same_but_for_the_allowance(estimate, expected):
    """The allowance for noise was once part of stderr, and is now systematic_error."""
    found, (value, stderr, *_) = summary(estimate), expected["numbers"]
    assert estimate.value == pytest.approx(value, rel=1e-6)
    assert estimate.stderr <= 1.05 * stderr
    if estimate.record.runs[0].gate_fidelity == 1:
        assert estimate.systematic_error == 0
    elif estimate.record.runs[0].backend != "readout":
        assert estimate.stderr + estimate.systematic_error >= 0.95 * stderr
    assert found | {"numbers": None} == expected | {"numbers": None}


@pytest.mark.parametrize("call", CALLS, ids=name_of)
def test_a_seeded_call_is_unchanged(call):
    if any(metadata.version(name) != version for name, version in RESULTS["versions"].items()):
        pytest.skip("other versions of the libraries draw other random numbers")
    backend, expected = call[1].get("backend", "aer"), RESULTS[name_of(call)]
    if call[0] == "trotter":  # the interval held a bound on the Trotter error, and now an estimate
        found = summary(run(call))["numbers"]
        assert found[:2] == pytest.approx(expected["numbers"][:2], rel=1e-6)
        assert expected["numbers"][2] < found[2] < found[0] < found[3] < expected["numbers"][3]
    elif backend in NOISELESS and "approximation_degree" not in call[1]:
        assert_same(summary(run(call)), expected)
    elif backend in DEVICES:
        assert_near(run(call), expected["numbers"][0], stderr_below=2 * expected["numbers"][1])
    else:
        assert_same_but_for_the_allowance(run(call, verify=False), expected)


@pytest.mark.parametrize("path", sorted(STORED.glob("*_v1.json")), ids=lambda path: path.stem)
def test_a_stored_record_gives_the_same_estimate(path):
    estimate = upea.analyze(path)
    if estimate.systematic_error > estimate.record.quantity.systematic_error:
        assert_same_but_for_the_allowance(estimate, RESULTS[path.name])
    else:
        assert_same(summary(estimate), RESULTS[path.name])


@pytest.mark.parametrize("name", [name for name in RESULTS if name.endswith("_v2.json")])
def test_a_stored_record_of_version_2_gives_the_same_estimate(name):
    assert_same(summary(upea.analyze(STORED / name)), RESULTS[name])
