"""`check_device` passes sound devices, names the fault of others, and says what it left out."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit.library import RZGate
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import upea
from benchmarks import faulty_backends as faults
from tests.support import phase_gate
from upea.applications import check
from upea.applications.check_circuits import CheckDesign
from upea.cli import main
from upea.execution.catalog import FakeEntry
from upea.execution.simulators import device, trajectories
from upea.execution.simulators.device import fake_device
from upea.inference.known_answers import read_check
from upea.inference.verdicts import findings
from upea.records.tables import Counts

ERRORS = {"readout errors", "one-qubit errors", "two-qubit errors"}
REPEATS = {"one-qubit repeats", "two-qubit repeats"}
FEW_PHASES = (check._Size(patterns=4, lines=4, phases=1, repeats=4),)


@pytest.fixture(autouse=True)
def smaller(request, monkeypatch):
    """Most of a check's time goes into its phases, so only the long tests have them all."""
    if not request.node.get_closest_marker("long"):
        monkeypatch.setattr(check, "_SIZES", FEW_PHASES)


def model(name="lima", **keys):
    rough = {"detuning_khz": 5, "zz_khz": 3, "cz_phase_mrad": 10, "pulse_error": 0.004}
    return FakeEntry(kind="fake", device=name, **rough | keys)


def named(report, verdict):
    return set(report.table.test[report.table.verdict == verdict])


@cache
def planned():
    return upea.DeviceCheck(model(), seed=1)


@cache
def sound_record():
    return planned().run()


def failures_with(misreport):
    """Return the failed findings, if the device had changed each of its outcomes in this way."""
    record = sound_record()
    counts = record.counts
    changed = np.array([misreport(outcome, record.bits) for outcome in range(2**record.bits)])
    counts = Counts.tally(counts.setting, changed[counts.outcome], counts.count, counts.passed)
    outcomes, _ = read_check(replace(record, counts=counts))
    return {x.test: x.finding for x in findings(outcomes, [], None) if x.verdict == "failed"}


def edited(record, change):
    content = json.loads(json.dumps(record.to_dict()))
    change(content["runs"][0]["scan"])
    return upea.Record.from_dict(content)


@pytest.mark.parametrize("gate", ["cz", "ecr", "cx"])
def test_each_circuit_has_its_answer_with_certainty(gate):
    one_way = [[1, 0], [1, 2]]
    backend = GenericBackendV2(3, [gate, "rz", "sx", "x"], coupling_map=one_way, seed=1)
    design = CheckDesign(backend.target, scale=30)  # large errors keep the circuits short
    circuits = list(design.circuits(design.lines(1), 1, np.random.default_rng(1)))
    assert len({each.known.kind for each in circuits}) == 6
    for circuit, values, known, _ in circuits:
        gates = circuit.remove_final_measurements(inplace=False)
        for row, answer in zip(values, known.answers, strict=True):
            state = Statevector(gates.assign_parameters(row))
            assert state.probabilities(known.qubits)[answer] == pytest.approx(1)


def test_a_sound_device_passes_and_its_file_gives_the_same_report():
    report = upea.analyze(sound_record())
    assert report.passed is True and not report.warnings
    assert named(report, "not tested") == {"billed time"}
    assert list(report.table) == ["test", "verdict", "value", "finding", "advice"]
    report.record.save("check.json")
    assert upea.analyze("check.json").to_dict() == report.to_dict()
    assert str(upea.collect("check.json")) == str(report)


@pytest.mark.long_cases("0.1")
@pytest.mark.parametrize("staleness", [0.1, 3, 5])
def test_errors_are_measured_against_the_stated_ones(staleness):
    report = upea.check_device(model(staleness=staleness), seed=2)
    failures = ERRORS if staleness == 5 else set()
    assert named(report, "failed") <= failures and report.passed == (not failures)
    rows = report.table[report.table.test.isin(ERRORS)]
    stderrs = rows.finding.str.extract(r"± ([\d.]+)")[0].astype(float)
    assert ((rows.value - staleness).abs() < 4 * stderrs).all()
    assert ("worse than it reports" in str(report)) == bool(failures)
    assert ("what to do" in str(report)) == (staleness > 1)


@pytest.mark.long
def test_a_noise_scale_is_stated_and_one_broken_qubit_is_only_named():
    report = upea.check_device(model(stale_qubits={0: 8.6}), noise_scale=2.25, seed=3)
    assert "readout errors" in named(report, "passed")
    assert "broken: 0." in report.warnings[0]


@pytest.mark.parametrize(
    ("rewrite", "test", "cause"),
    [
        (faults.merge_pulses, "one-qubit repeats", "sx gates are merged"),
        (faults.cancel_x, "one-qubit repeats", "Repeated x gates are merged"),
        (faults.cancel_pairs, "two-qubit repeats", "two-qubit gates are merged"),
    ],
)
def test_merged_repeats_are_named(rewrite, test, cause, monkeypatch):
    steps = device.noisy_steps
    monkeypatch.setattr(device, "noisy_steps", lambda x, *rest: steps(rewrite(x, None), *rest))
    report = upea.analyze(planned().run())
    assert not report.passed and named(report, "failed") == {test}
    assert cause in str(report) and "verbatim" in str(report)


@pytest.mark.parametrize(("fixed", "parameters"), [(1, -1), (-1, 1), (-1, -1)])
def test_negated_rotations_are_named(fixed, parameters, monkeypatch):
    def with_signs(circuit, *rest):
        circuit = circuit.copy()
        for index, item in enumerate(circuit.data):
            if item.name == "rz" and not item.is_parameterized():
                circuit.data[index] = item.replace(operation=RZGate(fixed * item.params[0]))
        return steps(circuit, *rest)

    steps, sample = device.noisy_steps, trajectories.sample_bits
    monkeypatch.setattr(device, "noisy_steps", with_signs)
    monkeypatch.setattr(
        trajectories, "sample_bits", lambda x, angles, *rest: sample(x, parameters * angles, *rest)
    )
    assert named(upea.analyze(planned().run()), "failed") == {"signs"}


@given(st.permutations(range(5)), st.integers(0, 31))
def test_any_permutation_and_inversion_is_named(order, mask):
    def misreport(outcome, width):
        return sum((outcome >> source & 1) << bit for bit, source in enumerate(order)) ^ mask

    expected = {"bit order": list(order) != sorted(order), "bit values": mask != 0}
    assert failures_with(misreport).keys() == {test for test in expected if expected[test]}


@pytest.mark.parametrize(
    ("misreport", "test", "cause"),
    [
        (faults.invert_all, "bit values", "All bits are inverted"),
        (faults.invert_one, "bit values", "bits of an outcome are inverted: 1."),
        (faults.reverse, "bit order", "reversed"),
        (faults.swap_two, "bit order", "measured into bit 1 came back as bit 0"),
        (lambda outcome, width: outcome & 15, "bit order", "Bit 4 of an outcome is lost"),
        (lambda outcome, width: 0, "bit values", "noise or constant bits"),
    ],
)
def test_the_words_tell_faults_of_the_bits_apart(misreport, test, cause):
    failures = failures_with(misreport)
    assert list(failures) == [test] and cause in failures[test]


def test_coverage_fails_on_more_misses_than_chance_gives():
    outcomes, ((phase, record),) = read_check(sound_record())
    estimate = upea.analyze(record)
    hit, miss = (estimate.value, estimate), (phase + 0.1, estimate)
    for misses, verdict in (0, "passed"), (4, "passed"), (5, "failed"):
        found = findings(outcomes, [miss] * misses + [hit] * (20 - misses), None)
        assert {x.test: x.verdict for x in found}["coverage"] == verdict


def test_a_run_that_was_cut_short_does_not_pass():
    record = sound_record()
    counts = record.counts.take(record.settings.circuit[record.counts.setting] < 6)
    unfinished = (record.runs[0].model_copy(update={"finished": False}),)
    report = upea.analyze(replace(record, counts=counts, runs=unfinished))
    assert not report.passed and not named(report, "failed")
    assert "incomplete" in str(report) and "shots are missing" in report.warnings[0]


def noise_on(*gates):
    noise = NoiseModel(basis_gates=["rz", "sx", "x", "cx"])
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.05, 0.95]]))
    for gate in gates:
        error = depolarizing_error(0.01, 2) if gate == "cx" else depolarizing_error(0.001, 1)
        noise.add_all_qubit_quantum_error(error, gate)
    return noise


def provider(noise, factor=1, **keys):
    lima = fake_device("lima")
    return faults.Faulty(lima, stated=faults.understated(lima.target, factor), noise=noise, **keys)


LIMITED = {
    "no noise": (lambda: "aer", REPEATS | ERRORS),
    "one qubit": (
        lambda: fake_device("armonk"),
        {"bit order", "two-qubit repeats", "two-qubit errors", "coverage"},
    ),
    "two qubits": (lambda: GenericBackendV2(2, seed=1), set()),
    "no chip": (lambda: "combined", set()),
    "a bare sampler": (StatevectorSampler, REPEATS | ERRORS),
    "no stated errors": (lambda: provider(noise_on("sx", "x", "cx"), factor=0), ERRORS),
    "perfect gates": (lambda: provider(noise_on()), REPEATS),
    "perfect couplers": (lambda: provider(noise_on("sx", "x")), {"two-qubit repeats"}),
}


@pytest.mark.long_cases(*list(LIMITED)[2:])
@pytest.mark.parametrize("name", LIMITED)
def test_what_a_backend_does_not_allow_is_not_tested(name):
    backend, untested = LIMITED[name]
    report = upea.check_device(backend(), seed=4)
    assert report.passed and named(report, "not tested") == {*untested, "billed time"}


@pytest.mark.long
def test_merged_pairs_are_found_without_stated_errors():
    backend = provider(noise_on("sx", "x", "cx"), factor=0, rewrite=faults.cancel_pairs)
    assert named(upea.check_device(backend, seed=5), "failed") == {"two-qubit repeats"}


@pytest.mark.long
def test_a_compiler_that_optimises_everything_is_found():
    backend = faults.Faulty(fake_device("lima"), rewrite=faults.optimise)
    assert named(upea.check_device(backend, seed=5), "failed") == REPEATS


@pytest.mark.long
def test_negating_every_rz_changes_nothing_on_a_device_with_cz():
    chip = GenericBackendV2(3, ["cz", "rz", "sx", "x"], seed=1)
    backend = faults.Faulty(chip, rewrite=faults.negate_rz, noise=NoiseModel())
    estimate = upea.estimate_phase(phase_gate(0.3), "1", backend=backend, bits=2, shots=512, seed=1)
    assert abs(estimate.value - 0.3) < 4 * estimate.stderr < 0.05
    assert upea.check_device(backend, seed=6).passed


@pytest.mark.long
@pytest.mark.parametrize(("name", "qubits"), [("kingston", 150), ("berlin", 24)])
def test_a_whole_chip_takes_one_job_of_at_most_15_seconds(name, qubits):
    planned = upea.DeviceCheck(model(name), seed=7)
    preview, report = planned.preview(), upea.analyze(planned.run())
    assert preview.qpu_seconds <= 15 and preview.jobs == 1
    assert report.passed and report.record.shots == preview.shots
    circuits = report.record.runs[0].scan.known.circuits
    assert len({qubit for each in circuits for qubit in each.qubits}) >= qubits


def test_bad_input_is_refused():
    with pytest.raises(upea.InputError, match="and not shots"):
        upea.check_device("aer", shots=100)
    with pytest.raises(upea.InputError, match="runs no circuits"):
        upea.check_device("exact")
    with pytest.raises(upea.InputError, match="no T count"):
        planned().preview(t_count=True)
    record = sound_record()
    with pytest.raises(upea.InputError, match="do not apply"):
        upea.analyze(record, estimator="mle")
    again = replace(record, runs=(record.runs[0].model_copy(update={"seed": "2"}),))
    with pytest.raises(upea.InputError, match="cannot be pooled"):
        upea.analyze([record, again])
    for change in (
        lambda scan: scan.update(known=None),
        lambda scan: scan["known"]["phases"].append(0.5),
        lambda scan: scan["known"]["circuits"][0]["answers"].pop(),
        lambda scan: scan["known"]["circuits"][0]["stated"].pop(),
    ):
        with pytest.raises(upea.InputError, match="damaged"):
            upea.analyze(edited(record, change))


def test_the_command_saves_its_report_and_exits_with_1_on_a_failure(capsys):
    Path("own.yaml").write_text("backends: {stale: {kind: fake, device: lima, staleness: 8}}")
    command = ["check", "--backend", "stale", "--backends", str(Path("own.yaml").resolve())]
    assert main([*command, "--dry-run"]) == 0
    assert "QPU time" in capsys.readouterr().out
    assert main([*command, "--seed", "1", "--json", "--out", "run.json", "--table", "t.csv"]) == 1
    assert json.loads(capsys.readouterr().out)["passed"] is False
    assert "failed" in set(pd.read_csv("t.csv").verdict)
    assert "own.yaml" not in Path("run.json").read_text()
    assert main(["analyze", "run.json", "--plot", "check.png"]) == 2
