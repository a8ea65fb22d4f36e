"""Results as services and libraries save them, and tables of shares."""

import base64
import json
import zlib

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import RuntimeEncoder

import upea
from tests.support import assert_near, count_table, public_data, write
from upea.inputs.outcomes import read_records


@pytest.mark.parametrize(
    ("name", "truth", "warns"),
    [
        ("runtime_result.json", 0.3, False),
        ("rest_samples.json", 0.3, False),
        ("result_to_dict.json", 0.3, False),
        ("braket_results.json", 0.3, True),
        ("rows_of_bits.json", 0.3, True),
        ("quasi_probabilities.json", 0.3, True),
        ("expectation_values.csv", 0.8, False),
        ("probability_column.csv", 0.137, False),
    ],
)
def test_files_as_people_hold_them(name, truth, warns):
    estimate = upea.analyze(public_data(f"reports/{name}"))
    assert_near(estimate, truth)
    assert bool(estimate.warnings) == warns


def two_registers(angle):
    circuit = QuantumCircuit(11)
    circuit.add_register(
        phase := ClassicalRegister(10, "phase"), flag := ClassicalRegister(1, "flag")
    )
    circuit.x([0, 9, 10])
    circuit.rx(angle, 1)
    circuit.measure(range(11), [*phase, *flag])
    return circuit


def outcomes(data, register):
    return [each.counts.outcome.tolist() for each in read_records(data, register=register)]


def test_each_setting_of_a_samplers_result_is_a_run():
    pub = two_registers(Parameter("a")), [[0], [np.pi]]
    result = StatevectorSampler(seed=1).run([pub], shots=8).result()
    saved = write("result.json", json.dumps(result, cls=RuntimeEncoder))
    assert outcomes(result, "phase") == outcomes(saved, "phase") == [[513], [515]]
    with pytest.raises(upea.InputError, match="which register"):
        upea.analyze(saved)


def test_a_backends_result_keeps_its_registers():
    result = AerSimulator().run([two_registers(0), two_registers(np.pi)], shots=8).result()
    assert outcomes(result, 0) == outcomes(result.to_dict(), 0) == [[513], [515]]
    assert outcomes(result, 1) == [[1], [1]]


def test_brakets_probabilities_list_the_first_qubit_first():
    saved = {"measuredQubits": [0, 1, 2], "taskMetadata": {"shots": 100}}
    saved["measurementProbabilities"] = {"001": 0.9, "011": 0.1}
    assert count_table(read_records(saved)[0])[0].tolist() == [0, 90, 0, 10, 0, 0, 0, 0]


def packed(content):
    array = {"__value__": base64.b64encode(zlib.compress(content)).decode()}
    fields = {"c": {"__value__": {"array": array, "num_bits": 4}}}
    return {
        "__type__": "SamplerPubResult",
        "__value__": {"data": {"__value__": {"fields": fields}}},
    }


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lambda: packed(bytes(2**26 + 1)), "past 64 MiB"),
        (lambda: packed(b"no array"), "damaged"),
        (lambda: {"results": []}, "1 to 4,096 runs"),
        (lambda: {"results": [{"data": {"c": {"samples": ["0x10"], "num_bits": 4}}}]}, "not fit"),
        (lambda: {"measuredQubits": [1, 0], "measurements": [[0, 1]]}, "ambiguous"),
        (lambda: [[0, 1], [1]], "same number of bits"),
        (
            lambda: {"times": [1, 2], "shots": 10, "cos": [0.8, 0.2], "sin": [0.4, 0.6]},
            "could hold",
        ),
        (lambda: {"powers": [1, 2], "offsets": 0, "p0": [0.8, 0.2]}, "shots beside"),
        (lambda: {"powers": [1, 2], "offsets": 0, "shots": 9, "p0": [1.2, 0.2]}, "from 0 to 1"),
        (lambda: {"powers": [1, 2**26], "shots": 99, "cos": [9, 50], "sin": [30, 5]}, "in between"),
    ],
)
def test_what_cannot_be_read_says_why(data, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.analyze(data())


def table(times, seed):
    chances = (1 + np.exp(-0.8j * np.array(times)).view(float).reshape(-1, 2).T) / 2
    cos, sin = np.random.default_rng(seed).binomial(1000, chances)
    return {"times": times, "shots": 1000, "cos": cos, "sin": sin}


@pytest.mark.parametrize("times", [[0.1, 0.2, 0.4], [1, 2, 3], [0.25, 0.5, 1.75]])
def test_tables_of_other_times_are_pooled(times):
    first, second = (upea.analyze(table(x, n)) for n, x in enumerate(([0.1, 0.2, 0.3], times)))
    pooled = upea.analyze([first.record, second.record])
    assert_near(pooled, 0.8, stderr_below=first.stderr)
    assert pooled.record.shots == 12_000


def test_probabilities_and_expectation_values_give_the_same_counts():
    counts = table([1, 2, 3], 0)
    chances = {f"p0 {part}": counts[part] / 1000 for part in ("cos", "sin")}
    means = {f"expectation {part}": counts[part] / 500 - 1 for part in ("cos", "sin")}
    for shares in (chances, means):
        (record,) = read_records({"times": [1, 2, 3], "shots": 1000} | shares)
        assert record.counts == read_records(counts)[0].counts


@pytest.mark.parametrize("kind", [int, float, str])
def test_rows_of_bits_are_one_run_however_the_bits_are_typed(kind):
    rows = [[kind(bit) for bit in row] for row in [(0, 1, 0)] * 30 + [(0, 1, 1)] * 10]
    (record,) = read_records(write("rows.json", json.dumps(rows)))
    assert (record.counts.outcome.tolist(), record.counts.count.tolist()) == ([2, 3], [30, 10])
