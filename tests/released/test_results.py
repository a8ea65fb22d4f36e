"""Seeded calls and stored records give what they gave at commit f4f413c."""

import json
from importlib import metadata

import pytest

import upea
from tests.released.calls import CALLS, name_of, run, summary
from tests.support import STORED

RESULTS = json.loads((STORED / "released_results.json").read_text())


def assert_same(found, expected):
    value, stderr, *ends = expected["numbers"]
    assert found["numbers"][:2] == pytest.approx([value, stderr], rel=1e-6)
    # The ends lie between tied nodes, which NumPy sorts differently from one CPU to another.
    assert found["numbers"][2:] == pytest.approx(ends, abs=0.01 * stderr)
    assert found | {"numbers": None} == expected | {"numbers": None}


@pytest.mark.parametrize("call", CALLS, ids=name_of)
def test_a_seeded_call_is_unchanged(call):
    if any(metadata.version(name) != version for name, version in RESULTS["versions"].items()):
        pytest.skip("other versions of the libraries draw other random numbers")
    assert_same(summary(run(call)), RESULTS[name_of(call)])


@pytest.mark.parametrize("path", sorted(STORED.glob("*_v1.json")), ids=lambda path: path.stem)
def test_a_stored_record_gives_the_same_estimate(path):
    assert_same(summary(upea.analyze(path)), RESULTS[path.name])
