"""Many problems in one submission: each gets its own answer, from one record."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2

import upea
from tests.support import STORED, assert_covers, assert_near, holds, long, phase_gate, write
from upea.execution import timetable
from upea.records.scans import member_records

KINGSTON = {"backend": "realistic_kingston", "seed": 1}
# Seven places of two qubits fit here, or five of three.
REGION = [*range(40, 56), 58, 59, *range(69, 76)]
MIXED = {
    "phase": (upea.PhaseProblem(phase_gate(0.3), "1"), 0.3),
    "count": (upea.CountProblem("a | b"), 3),
    "energy": (upea.EnergyProblem("Z + 0.75 X", "1"), -1.25),
    "amplitude": (upea.AmplitudeProblem([0.6, 0.8], 0), 0.64),
    "mean": (upea.ExpectationProblem("ZZ + 0.5 XI", "00"), 1),
    "gap": (upea.GapProblem("XX + YY + ZZ", {"01": 1, "10": -1}, "11"), 4),
}


def phases(values):
    return {value: upea.PhaseProblem(phase_gate(value), "1") for value in values}


def scan_of_phases(values=(0.1, 0.3, 0.7), **options):
    return upea.estimate_many(phases(values), **{"shots": 256, "seed": 1} | options)


@pytest.mark.parametrize(
    "options",
    [
        {"seed": 1},
        long({**KINGSTON, "ladder": True, "depth": 4}),
        {**KINGSTON, "ladder": True, "depth": 4, "copies": "auto", "layout": REGION},
    ],
    ids=["aer", "in turn", "side by side"],
)
def test_problems_of_mixed_kinds_get_their_own_answers_from_one_file(options):
    problems = {label: problem for label, (problem, _) in MIXED.items()}
    result = upea.estimate_many(problems, shots=512, out="scan.json", **options)
    for label, (_, truth) in MIXED.items():
        assert_near(result[label], truth, stderr_below=0.1)
        assert result[label].record.shots == 512
    assert list(result.table.label) == list(result) == list(MIXED)
    pd.testing.assert_frame_equal(upea.collect("scan.json").table, result.table)
    assert [path.name for path in Path().glob("*.json")] == ["scan.json"]


def test_a_list_is_indexed_by_position():
    result = upea.estimate_many(list(phases([0.1, 0.3]).values()), seed=1, out="scan.json")
    again = upea.analyze("scan.json", confidence=0.5)
    assert [round(each.value, 2) for each in again] == [0.1, 0.3]
    assert again[-1].confidence == 0.5 and result[:1] == [result[0]]
    assert result.record.shots == 2 * 4096 and not result.record.missing_shots
    assert list(result.table) == ["label", "value", "stderr", "low", "high", "warnings"]


LABELS = st.one_of(st.text(max_size=4), st.integers(-9, 9), st.floats(-9, 9), st.just((1, "a")))


@settings(max_examples=10)
@given(labels=st.lists(LABELS, min_size=1, max_size=3, unique=True))
def test_labels_survive_the_file(labels):
    problems = dict.fromkeys(labels, MIXED["phase"][0])
    record = upea.Scan(problems, shots=4, backend="exact", seed=1).run()
    again = upea.analyze(json.loads(json.dumps(record.to_dict())))
    assert list(again) == labels and list(map(type, again)) == list(map(type, labels))


def test_numpys_labels_are_plain_numbers_on_the_plot_and_text_stays_text():
    values = np.array([0.1, 0.3])
    result = scan_of_phases(values)
    assert_near(result[values[1]], 0.3)
    assert list(upea.estimate_many(pd.Series(phases(values)), shots=4)) == [0.1, 0.3]
    assert list(result.plot().lines[0].get_xdata()) == [0.1, 0.3]
    problem = MIXED["phase"][0]
    texts = upea.estimate_many({"=1+1": problem, "$x^$ <b>": problem}, shots=16, seed=1)
    texts.plot().figure.canvas.draw()
    plt.close("all")
    assert "<b>" not in texts._repr_html_()
    texts.save_table("scan.csv")
    assert not any(line.startswith("=") for line in Path("scan.csv").read_text().splitlines())
    assert len({each.record.runs[0].seed for each in texts.values()}) == 2  # each has its own seed


def test_a_curve_of_energies_does_not_jump_between_levels_of_equal_weight():
    problems = [upea.EnergyProblem("X", "0")] * 8
    result = upea.estimate_many(problems, shots=512, seed=1)
    assert {round(each.value) for each in result} == {-1, 1}
    assert (result.table.value.round() == -1).all()
    upper = upea.estimate_many([upea.EnergyProblem("X + Z", "0")], seed=1)
    assert upper.table.value[0] > 0 and "lowest" in upper.warnings[0]


@pytest.mark.parametrize(
    ("problems", "options", "words"),
    [
        ([], {}, "no problems"),
        (MIXED["phase"][0], {}, "list of problems"),
        ({MIXED["phase"][0]}, {}, "list of problems"),
        ({None: MIXED["phase"][0]}, {}, "cannot label"),
        ({"a": MIXED["phase"][0], "b": "text"}, {}, "problem 'b': expected a problem"),
        ({"a": MIXED["phase"][0], "b": MIXED["gap"][0]}, {"bits": 3}, "problem 'b'"),
        ([MIXED["phase"][0]] * 2001, {}, "at most 2,000"),
        ([MIXED["phase"][0]], {"qpu_seconds": 10}, "estimate of the QPU time"),
        ([MIXED["phase"][0]], {"copies": "auto", "iterative": True, **KINGSTON}, "copies"),
        ([MIXED["phase"][0]], {"extend": STORED / "gap_v5.json"}, "single problem"),
    ],
)
def test_what_cannot_run_is_named_first(problems, options, words):
    with pytest.raises(upea.InputError, match=words):
        upea.estimate_many(problems, out="scan.json", **options)
    assert not Path("scan.json").exists()


@pytest.mark.parametrize(
    "options", [{}, {**KINGSTON, "bits": 2, "copies": "auto", "layout": REGION}]
)
def test_a_scan_is_extended(options):
    first = scan_of_phases(out="scan.json", **options)
    longer = upea.estimate_many(
        phases(first), extend="scan.json", shots=768, seed=1, confidence=0.9
    )
    assert upea.Record.load("scan.json") == longer.record
    for label, estimate in longer.items():
        assert estimate.record.shots == 1024 and estimate.stderr < 0.75 * first[label].stderr
        assert estimate.confidence == 0.9
        assert_near(estimate, label)
    with pytest.raises(upea.InputError, match="same labels"):
        upea.estimate_many(phases([0.1, 0.3]), extend="scan.json")
    swapped = dict(zip(first, phases([0.1, 0.4, 0.7]).values(), strict=True))
    with pytest.raises(upea.InputError, match=r"problem 0\.3: .* another problem"):
        upea.estimate_many(swapped, extend="scan.json")
    with pytest.raises(upea.InputError, match="estimate_many"):
        upea.estimate_phase(phase_gate(0.1), "1", extend="scan.json")


def test_each_problem_visits_several_places_with_every_depth():
    options = {"ladder": True, "depth": 3, "merge": False, "copies": "auto", "layout": REGION}
    scan = upea.Scan(
        list(phases((np.arange(12) + 0.3) / 13).values()), shots=1024, **options, **KINGSTON
    )
    places = {}
    for program, slots in zip(scan._compiled.programs, scan._timetable.slots, strict=True):
        assert len({qubit for place in program.places for qubit in place}) == 2 * len(slots)
        for slot, place in zip(slots, program.places, strict=True):
            for power in scan._members[slot.member].plan.settings.power[list(slot.rows)]:
                places.setdefault((slot.member, power), set()).add(frozenset(place))
    assert min(map(len, places.values())) >= 4
    assert all(own == places[member, 1] for (member, _), own in places.items())
    preview = scan.preview()
    assert preview.jobs == 1 and 2 * 1024 <= preview.shots <= 3.5 * 1024


@pytest.mark.long
def test_a_bad_place_draws_no_feature_into_a_curve(monkeypatch):
    """Without the twirl, a detuned qubit shifts the phase of whatever runs on it."""
    entry = {"kind": "fake", "device": "kingston", "detuning_khz": 300, "error_seed": 1}
    write("backends.yaml", yaml.dump({"backends": {"lab": entry}}))
    options = {"backend": "lab", "bits": 2, "twirl": False, "decouple": False, "shots": 4096}

    def scatter():
        problems = [MIXED["phase"][0]] * 6
        result = upea.estimate_many(problems, copies="auto", layout=REGION, seed=1, **options)
        return result.table.value.std() / result.table.stderr.mean(), result.table.value.std()

    _, moving = scatter()
    monkeypatch.setattr(timetable, "_FEWEST_SHIFTS", 1)
    monkeypatch.setattr(timetable, "_INSTRUCTIONS", 0)
    in_errors, fixed = scatter()
    assert in_errors > 2 and moving < fixed / 2


@pytest.mark.long
def test_the_intervals_of_a_large_scan_cover():
    values = (np.arange(30) + 0.5) / 30
    result = scan_of_phases(values, bits=2, copies="auto", layout=REGION, **KINGSTON)
    assert_covers([holds(result[value], value) for value in values], 0.92)
    assert (result.table.stderr < 0.02).all()
    assert np.mean([holds(result[a], b) for a, b in zip(values, values[::-1], strict=True)]) < 0.2


@pytest.mark.long
def test_an_angle_keeps_its_own_qubits_and_its_times_beside_problems_that_move():
    problems = [upea.AngleProblem("sx", 3), MIXED["phase"][0], MIXED["amplitude"][0]]
    result = upea.estimate_many(
        problems, shots=2048, depth=8, ladder=True, copies="auto", **KINGSTON
    )
    for estimate, truth in zip(result, (np.pi / 2, 0.3, 0.64), strict=True):
        assert_near(estimate, truth)
    assert result[0].record.counts.time.any() and not result[1].record.counts.time.any()


@pytest.mark.parametrize("wrap", [lambda backend: backend, lambda x: BackendSamplerV2(backend=x)])
def test_another_providers_backend_runs_a_scan(wrap):
    backend = GenericBackendV2(7, coupling_map=[[n, n + 1] for n in range(6)], seed=1)
    options = {"bits": 1, "shots": 64, "twirl": False, "offsets": 4, "copies": "auto"}
    result = scan_of_phases((0.1, 0.6), backend=wrap(backend), **options)
    for label, estimate in result.items():
        assert_near(estimate, label, stderr_below=0.1)


@pytest.mark.parametrize(
    "damage",
    [
        lambda scan: scan["slots"].pop(),
        lambda scan: scan["slots"][0][0].update(member=9),
        lambda scan: scan["slots"][0][0]["rows"].__setitem__(0, 10**6),
        lambda scan: scan["members"][0].update(record={}),
        lambda scan: scan["members"][0].update(label=scan["members"][1]["label"]),
    ],
)
def test_a_damaged_scan_is_refused(damage):
    content = json.loads((STORED / "scan_v6.json").read_text())
    damage(content["runs"][0]["scan"])
    with pytest.raises(upea.InputError, match=r"damaged|cannot be read"):
        upea.analyze(content)


def test_the_stored_scan_opens():
    result = upea.analyze(STORED / "scan_v6.json")
    assert_near(result["phase"], 0.3)
    assert_near(result["amplitude"], 0.64, stderr_below=0.05)
    assert [each.shots for each in member_records(result.record).values()] == [64, 64]
