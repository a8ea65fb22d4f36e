"""Copies side by side: their places, their record, and what their scatter shows."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeLagosV2

import upea
from tests.support import (
    CIRCUITS,
    SIGMAS,
    assert_covers,
    assert_near,
    holds,
    phase_gate,
    warns_of,
    write,
    z_score,
)
from upea.execution.devices.fidelity import coupled_pairs
from upea.execution.simulators.device import fake_device
from upea.inference.warning_texts import WarningText
from upea.records.tables import Counts

PHASE = upea.PhaseProblem(phase_gate(0.3), "1")
DEVICE = {"backend": "realistic_kingston", "seed": 1}


@pytest.mark.long_cases(
    "problem1-options1-0.3",
    "problem2-options2-0.64",
    "problem3-options3--1.137306",
    "problem4-options4-2",
)
@pytest.mark.parametrize(
    ("problem", "options", "truth"),
    [
        (PHASE, {"bits": 2}, 0.3),
        (PHASE, {"ladder": True, "depth": 8}, 0.3),
        (upea.AmplitudeProblem([0.6, 0.8], 0), {"ladder": True}, 0.64),
        (upea.EnergyProblem(CIRCUITS / "h2.fcidump"), {"depth": 20, "ladder": True}, -1.137306),
        (upea.GapProblem("ZI + 2 IZ", "11", "01"), {"depth": 12}, 2),
    ],
)
def test_copies_share_their_shots_and_shrink_the_error(problem, options, truth):
    alone, nine = (
        upea.analyze(upea.Experiment(problem, copies=n, shots=1024, **DEVICE, **options).run())
        for n in (1, 9)
    )
    assert_near(nine, truth, stderr_below=0.6 * alone.stderr)
    assert (nine.record.shots, len(nine.copies), alone.copies) == (1024, 9, None)


@pytest.mark.long
def test_copies_lie_apart_best_first_and_the_dry_run_names_them():
    experiment = upea.Experiment(PHASE, bits=2, copies="auto", **DEVICE)
    preview, owner = experiment.preview(), {}
    for number, place in enumerate(preview.places):
        assert owner.keys().isdisjoint(place)
        owner |= dict.fromkeys(place, number)
    pairs = [
        pair for pair in coupled_pairs(fake_device("kingston").target) if owner.keys() >= set(pair)
    ]
    assert len(preview.places) > 20 and all(owner[a] == owner[b] for a, b in pairs)
    alone = upea.Experiment(PHASE, bits=2, **DEVICE)
    assert experiment.transpiled.num_parameters == alone.transpiled.num_parameters
    assert (
        preview.qpu_seconds == pytest.approx(alone.preview().qpu_seconds)
        and 4 < preview.qpu_seconds < 5
    )
    assert 'copies="auto"' in alone.preview().advice


def test_a_precision_takes_copies_only_where_they_save_time():
    def copies(precision, **more):
        return upea.Experiment(PHASE, bits=2, precision=precision, **DEVICE, **more).plan.copies

    assert (copies(3e-3), copies(3e-4), copies(3e-4, copies=1)) == (1, "auto", 1)


def test_a_layout_places_one_copy_or_bounds_several():
    assert upea.Experiment(PHASE, bits=1, layout=[21, 22], **DEVICE).preview().places == ((21, 22),)
    places = upea.Experiment(PHASE, bits=1, layout=range(8), copies=2, **DEVICE).preview().places
    assert len(places) == 2 and np.max(places) < 8


def test_they_are_saved_extended_pooled_and_drawn():
    options = {"ladder": True, "depth": 8, "shots": 512, **DEVICE}
    first = upea.estimate_phase(phase_gate(0.3), "1", copies=4, out="run.json", **options)
    more = upea.estimate_phase(phase_gate(0.3), "1", extend="run.json", seed=2)
    assert (more.record.shots, len(more.copies)) == (1024, 4) and more.stderr < first.stderr
    single = upea.Experiment(PHASE, **options | {"seed": 3}).run()
    assert len(upea.analyze([more.record, single]).copies) == 5
    assert len(more.plot().child_axes) == 2
    plt.close("all")


def test_aers_own_model_of_a_device_runs_them_too():
    backend = AerSimulator.from_backend(FakeLagosV2())
    found = upea.estimate_amplitude(
        [0.6, 0.8], 0, ladder=True, depth=2, copies=2, shots=512, backend=backend, seed=1
    )
    assert_near(found, 0.64, stderr_below=0.05)


@pytest.fixture(scope="module")
def record():
    return upea.Experiment(PHASE, ladder=True, depth=4, copies=12, shots=512, **DEVICE).run()


def redrawn(record, shifts, rng):
    """Analyse outcomes from theory, in which each copy has a phase of its own."""
    settings = record.settings
    row, copy = (each.ravel() for each in np.indices((len(settings), len(shifts))))
    turns = settings.power[row] * (0.3 + shifts[copy]) + settings.offset[row]
    ones = rng.binomial(settings.shots[row], 0.5 - 0.45 * np.cos(2 * np.pi * turns))
    outcomes, counts = np.repeat([1, 0], len(row)), np.append(ones, settings.shots[row] - ones)
    return upea.analyze(
        replace(record, counts=Counts.tally(np.tile(row, 2), outcomes, counts, 1, np.tile(copy, 2)))
    )


def test_a_lone_bad_copy_is_set_aside_and_named(record):
    found = redrawn(record, 0.04 * (np.arange(12) == 5), np.random.default_rng(1))
    assert found.copies.used.tolist() == [n != 5 for n in range(12)]
    assert " ".join(map(str, found.copies.qubits[5])) in found.warnings[-1]
    assert_near(found, 0.3, stderr_below=1.2e-3)


@pytest.mark.long
def test_the_interval_holds_a_scatter_that_no_model_has(record):
    rng = np.random.default_rng(2)
    found = [redrawn(record, rng.normal(0, 0.008, 12), rng) for _ in range(14)]
    errors = np.array([each.value - 0.3 for each in found])
    assert_covers([holds(each, 0.3) for each in found], 0.92)
    assert z_score(errors) < SIGMAS and all(
        warns_of(each, WarningText.COPIES_DISAGREE) for each in found[:3]
    )
    # The control: the copies' own errors alone would be far too small.
    assert np.std(errors) > 1.8 * np.median(found[0].copies.stderr) / np.sqrt(12)


def test_a_place_far_worse_than_it_states_costs_only_its_share():
    options = {"ladder": True, "copies": 6, "shots": 1024, "seed": 1}
    problem = upea.AmplitudeProblem([0.6, 0.8], 0)
    (bad,), *_ = upea.Experiment(problem, backend="fake_kingston", **options)._compiled.places
    write(
        "backends.yaml",
        f"backends: {{x: {{kind: fake, device: kingston, stale_qubits: {{{bad}: 150}}}}}}",
    )
    assert_near(
        upea.analyze(upea.Experiment(problem, backend="x", **options).run()),
        0.64,
        stderr_below=1e-3,
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"backend": "aer"}, "needs a chip"),
        ({"backend": "depolarizing"}, "needs a chip"),
        ({"copies": 100}, "copies fit"),
        ({"iterative": True}, "middle of the circuit"),
        ({"copies": 0}, "copies"),
    ],
)
def test_what_cannot_have_copies_says_why(options, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.Experiment(PHASE, **{"copies": "auto", "bits": 2, **DEVICE} | options).run()
