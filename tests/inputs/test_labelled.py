"""Dicts, Series, DataFrames and tables are read by their labels, and never by position."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Operator, Statevector, random_unitary

import upea
from tests.support import assert_near, write
from upea.inputs.hamiltonians import read_operator
from upea.inputs.operands import state_circuit, unitary_circuit_of
from upea.inputs.outcomes import read_records

LABELS = ["00", "01", "10", "11"]
VALUES = [0.0, 1.5, 4.0, -2.0]
CHANCES = [0.1, 0.2, 0.7, 0.0]
MEAN = 3.1
SHOTS = pd.Series(["10"] * 7 + ["01"] * 2 + ["00"])


def mean_of(observable, state=None, **more):
    problem = upea.ExpectationProblem(observable, state, **more)
    assert not problem.notes
    return problem.true_value()


@pytest.mark.parametrize(
    "probabilities",
    [
        SHOTS.value_counts(normalize=True),
        SHOTS.value_counts(normalize=True).to_dict(),
        SHOTS.value_counts(normalize=True).to_frame(),
        SHOTS.to_frame().value_counts(normalize=True),
        SHOTS.map(lambda bits: int(bits, 2)).value_counts(normalize=True),
        SHOTS.astype(int).value_counts(normalize=True),  # the leading zeros are lost
        {2: 0.7, 0: 0.1, 1: 0.2},
        pd.Series(CHANCES),
    ],
)
def test_probabilities_by_label(probabilities):
    assert mean_of(VALUES, probabilities=probabilities) == pytest.approx(MEAN)
    assert mean_of("ZI + 2 IZ", probabilities=probabilities) == pytest.approx(-0.4 + 2 * 0.6)


def test_a_run_on_value_counts():
    probabilities = SHOTS.value_counts(normalize=True)
    estimate = upea.estimate_expectation(
        lambda bits: VALUES[int(bits, 2)], probabilities=probabilities, backend="exact", seed=1
    )
    assert_near(estimate, MEAN)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.permutations(range(4)), st.permutations(range(4)))
def test_the_order_of_the_rows_changes_nothing(first, second):
    values = pd.Series(VALUES, LABELS).iloc[first]
    chances = pd.Series(CHANCES, LABELS).iloc[second]
    assert mean_of(values, probabilities=chances) == pytest.approx(MEAN)
    assert mean_of(values.to_dict(), np.sqrt(chances)) == pytest.approx(MEAN)

    matrix = random_unitary(4, seed=1).data
    frame = pd.DataFrame(matrix, LABELS, LABELS).iloc[first, second]
    assert Operator(unitary_circuit_of(frame, "U", [])[0]) == Operator(matrix)
    hermitian = matrix + matrix.conj().T
    frame = pd.DataFrame(hermitian).iloc[first, second]
    assert read_operator(frame, []).operator.to_matrix() == pytest.approx(hermitian)


def test_other_labels_match_values_with_probabilities():
    payoff = pd.Series({95.0: 0.0, 100.0: 2.0, 105.0: 7.0})
    chances = pd.Series({105.0: 0.75, 100.0: 0.25})
    assert mean_of(payoff, probabilities=chances) == pytest.approx(5.75)


@pytest.mark.parametrize(
    ("observable", "probabilities", "word"),
    [
        ([1, 2], pd.Series({"up": 0.25, "down": 0.75}), "by position"),
        (VALUES, pd.Series(CHANCES).iloc[::-1], "read as basis states"),
        (lambda bits: bits.count("0"), {0: 0.5, 2: 0.5}, "how many qubits"),
    ],
)
def test_a_reading_that_is_a_guess_warns(observable, probabilities, word):
    (note,) = upea.ExpectationProblem(observable, probabilities=probabilities).notes
    assert word in note


@pytest.mark.parametrize(
    ("observable", "probabilities", "cause"),
    [
        (VALUES, {"0": 0.5, "11": 0.5}, "differ in length"),
        (VALUES, pd.Series([0.5, 0.5], ["01", "01"]), "twice"),
        (VALUES, {1: 0.5, 4: 0.5}, "no basis state of 2"),
        (list(range(16)), {0: 0.5, 10: 0.5}, "leading zeros"),
        (VALUES, {(0, 1): 1.0}, "bit strings"),
        ({"00": 1, "11": 2}, CHANCES, "01 has no value"),
        ({"0": 1, "1": 2}, CHANCES, "for 1 qubit"),
        (pd.Series({"a": 1, "b": 2}), pd.Series({"a": 0.5, "c": 0.5}), "different or repeated"),
    ],
)
def test_unclear_labels_are_refused(observable, probabilities, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.ExpectationProblem(observable, probabilities=probabilities)


def test_pauli_labels_make_an_operator():
    terms = pd.Series({"IZ": 2.0, "ZI": 1.0, "XX": 0.5, "II": 0.25})
    for observable in (terms, terms.to_frame(), terms.reset_index()):
        assert mean_of(observable, "01") == pytest.approx(-0.75)


@pytest.mark.parametrize(
    "text",
    [
        "state,value\n11,-2\n00,0\n10,4\n01,1.5\n",
        "Payoff of run 2\nvalue;bits;note\n-2;11;last\n0;00;\n4;10;\n1,5;01;\n",
        "state,value\n0,0\n1,1.5\n10,4\n11,-2\n",
        ",state,value\n0,3,-2\n1,0,0\n2,2,4\n3,1,1.5\n",
        "|10> 4\n|11> -2\n|00> 0\n|01> 1.5\n",
        "10,4\n11,-2\n00,0\n01,1.5\n",
        "x,y\n3,-2\n2,4\n1,1.5\n0,0\n",
        '{"11": -2, "10": 4, "01": 1.5, "00": 0}',
        '{"3": -2, "2": 4, "1": 1.5, "0": 0}',
        pd.Series(VALUES, LABELS).iloc[::-1].to_csv(),
        "3.0e+00 -2.0e+00\n0.0e+00 0.0e+00\n2.0e+00 4.0e+00\n1.0e+00 1.5e+00\n",
        "0,0\n1,5\n4,0\n-2,0\n",
        "[0, 1.5, 4, -2]",
        "value\n0\n1.5\n4\n-2\n",
    ],
)
def test_a_function_in_a_file(text):
    assert mean_of(write("f.txt", text), probabilities=CHANCES) == pytest.approx(MEAN)


@pytest.mark.parametrize(
    ("text", "mean"),
    [("0,1\n1,3\n", 2.5), ("state,value\n0,1\n1,3\n", 2), ("index,pauli,value\n0,X,2\n1,Z,3\n", 2)],
)
def test_a_table_is_told_from_a_matrix_and_from_terms(text, mean):
    assert mean_of(write("f.txt", text), "+") == pytest.approx(mean)


@pytest.mark.parametrize(
    "text",
    [
        '{"10": 0.6, "01": "0.8j"}',
        '{"10": [0.6, 0], "01": [0, 0.8]}',
        '{"10": {"real": 3}, "01": {"real": 0, "imag": 4}}',
        "state = {'10': 0.6, '01': 0.8j}",
        "state,amplitude\n10,0.6\n01,0.8j\n",
        "|11>,0\n|10>,0.6\n|01>,0.8j\n|00>,0\n",
        "state,amplitude\n10,0.6\n1,0.8j\n",
        pd.Series([0, 0.8j, 0.6, 0]).to_csv(),
    ],
)
def test_a_state_by_label_in_a_file(text):
    circuit = state_circuit(write("state.txt", text), [], 2)
    assert Statevector(circuit).equiv([0, 0.8j, 0.6, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("state,value\n3,\n0,\n2,\n1,\n", "no values"),
        ("11\n00\n10\n01\n", "no values"),
        ("state;value\n3;7\n0;5\n2;1.400\n1;2\n", "thousands"),
        ("0,5\n1,5\n2,5\n3,5\n", "comma is ambiguous"),
        ("state,value\n00,1\n01,2\n01,3\n11,4\n", "twice"),
    ],
)
def test_an_unclear_table_is_refused(text, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.ExpectationProblem(write("f.csv", text), "++")


def test_a_saved_dict_gives_the_same_problem():
    singlet = {"01": 1, "10": -1}
    path = write("singlet.json", json.dumps(singlet))
    assert upea.EnergyProblem("XX + ZZ", path) == upea.EnergyProblem("XX + ZZ", singlet)
    assert upea.GapProblem("XX + ZZ", path, "00") == upea.GapProblem("XX + ZZ", singlet, "00")


@pytest.mark.parametrize(
    "table",
    [
        pd.Series([1, 0, 1, 1], LABELS[::-1]),
        pd.Series([True, True, False, True]),
        {"00": True, "01": True, "10": False, "11": True},
        pd.Series(["11", "00", "01"], [5, 2, 9]),
    ],
)
def test_a_truth_table_marks_its_true_labels(table):
    assert upea.CountProblem(table, variables=2) == upea.CountProblem([0, 1, 3], variables=2)
    problem = upea.AmplitudeProblem(np.sqrt(CHANCES), [0, 1], good=table)
    assert problem.true_value() == pytest.approx(0.3)


def content(data, **options):
    (record,) = read_records(data, **options)
    counts = record.counts
    powers = record.settings.power[counts.setting]
    return sorted(zip(powers, counts.outcome, counts.count, strict=True))


def test_counts_by_label():
    counts = SHOTS.value_counts()
    table = counts.rename_axis("outcome")
    for data in (counts, SHOTS, {"counts": counts}, table.reset_index(), table.to_frame()):
        assert content(data) == content({"00": 1, "01": 2, "10": 7})
    with pytest.raises(upea.InputError, match="shots or counts"):
        content(pd.Series([1, 2, 7, 0]), bits=2)
    with pytest.raises(upea.InputError, match="leading zeros"):
        content(SHOTS.astype(int).value_counts(), bits=4)


def test_columns_by_label():
    frame = pd.DataFrame({"powers": [0, 1, 2, 4], "shots": 100, "good": [30, 97, 6, 77]})
    shuffled = frame.iloc[[2, 0, 3, 1]]
    as_json = write("frame.json", frame.to_json())
    for data in (frame.set_index("powers"), frame.to_dict(), dict(shuffled.items()), as_json):
        assert content(data) == content(frame)
    by_power = shuffled.set_index("powers")["good"]
    for powers, good in ((frame["powers"], shuffled["good"]), ([0, 1, 2, 4], by_power)):
        with pytest.raises(upea.InputError, match="another order"):
            content({"powers": powers, "shots": 100, "good": good})
