import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import AncillaRegister, QuantumCircuit, QuantumRegister

import upea
from tests.support import (
    CIRCUITS,
    FORMULA,
    circuit_of,
    closed_form,
    exact_outcomes,
    holds,
    public_data,
    write,
)


def assert_counts(oracle, truth, **options):
    estimate = upea.count(oracle, **{"bits": 5, "seed": 1, **options})
    assert estimate.nearest_integer == truth
    assert abs(estimate.value - truth) <= 4 * estimate.stderr + 1e-12
    assert estimate.interval[1] - estimate.interval[0] < 0.5
    return estimate


@pytest.mark.long_cases("p cnf 2 0-4")
@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("p cnf 3 1 / 1 2 0", 6),
        ("p cnf 3 1 / 1 2 / 3 0", 7),
        ("p cnf 2 2 / 1 0 2 0", 1),
        ("p cnf 2 1 / 1 2 0 / % / 0", 3),
        ("p cnf 2 0", 4),
        ("p cnf 2 2 / 1 2 0 / 0", 0),
        ("p cnf 2 1200" + " / 1 2 0" * 1200, 3),
        ("c note / P CNF 2 2 /  / 1 -1 0 c always true / c 2 0 / -2 -2 0", 2),
    ],
    ids=lambda value: str(value)[:30],
)
def test_dimacs(text, truth):
    assert_counts(write("f.cnf", text.replace(" / ", "\n")), truth)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 0", "header"),
        ("p cnf 2 2 / 1 2 0", "promises 2 clauses"),
        ("p cnf 2 1 / 1 3 0", "line 2.*2 variables"),
        ("p cnf 2 1 / 1 x 0", "not a literal"),
        ("p cnf 2 1 / p cnf 2 1 / 1 0", "second header"),
        ("p cnf 9999 1 / 1 0", "limits"),
    ],
)
def test_broken_dimacs(text, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.CountProblem(write("f.cnf", text.replace(" / ", "\n")))


@pytest.mark.parametrize(
    ("oracle", "variables", "truth"),
    [
        ({"11"}, None, 1),
        ([3], 2, 1),
        (set(), 3, 0),
        (lambda x: x % 3 == 0, 4, 6),
        ("a & c", ["a", "b", "c"], 2),
        ("a and b and c", None, 1),
        ("a AND b", None, 1),
        ("!a", None, 1),
        ("a && b", None, 1),
        ("a & 1", None, 1),
        ("   a | b", None, 3),
        ("a | b & c", None, 5),
        ("x | ~x", None, 2),
        ("x & ~x", None, 0),
        (FORMULA, None, 4),
        (CIRCUITS / "formula.cnf", None, 4),
    ],
)
@pytest.mark.parametrize("backend", ["aer", "exact"])
def test_expressions_sets_and_predicates(oracle, variables, truth, backend):
    assert_counts(oracle, truth, variables=variables, backend=backend)


@pytest.mark.long_cases("16-0", "4096-0")
@pytest.mark.parametrize("truth", [0, 4])
@pytest.mark.parametrize("shots", [1, 3, 16, 4096])
def test_intervals_hold_at_both_ends(truth, shots):
    found = [
        upea.count(set(range(truth)), variables=2, shots=shots, backend="exact", seed=seed)
        for seed in range(20)
    ]
    assert sum(holds(estimate, truth) for estimate in found) >= 17
    assert not any(holds(estimate, 4 - truth) for estimate in found)


@pytest.mark.parametrize(
    ("oracle", "cause"),
    [
        ("open('touched', 'w')", "cannot parse"),
        ("a &", "cannot parse"),
        ("a | b and c", "ambiguous"),
        ("(" * 500 + "a" + ")" * 500, "nested"),
        ("a | " * 100_000 + "a", "limited"),
        ([3], "variables=n"),
        (lambda x: True, "variables=n"),
        (3.5, "cannot count"),
        ("missing.cnf", "cannot read"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_oracles_name_their_cause(oracle, cause, tmp_path):
    with pytest.raises(upea.InputError, match=cause):
        upea.count(oracle)
    assert not list(tmp_path.iterdir())


def test_an_oracle_with_a_work_qubit():
    steps = [("ccx", 0, 1, 2), ("z", 2), ("ccx", 0, 1, 2)]
    assert_counts(circuit_of(3, *steps), 1, variables=2)
    declared = QuantumCircuit(QuantumRegister(2), AncillaRegister(1)).compose(circuit_of(3, *steps))
    assert assert_counts(declared, 1).record.quantity.scale == 4
    with pytest.raises(upea.InputError, match="work qubits"):
        upea.count(circuit_of(3, *steps[:2]), variables=2)


def test_a_bit_flip_oracle():
    assert_counts(circuit_of(3, ("ccx", 1, 2, 0)), 1, flag_qubit=0)
    assert_counts(CIRCUITS / "oracle.qasm", 5, flag_qubit=3)
    with pytest.raises(upea.InputError, match="flag_qubit"):
        upea.count(circuit_of(3, ("ccx", 1, 2, 0)))


def test_a_stray_global_phase_is_refused():
    with pytest.raises(upea.InputError, match="global phase"):
        upea.count(circuit_of(2, ("cz", 0, 1), global_phase=0.3))


def joined(operator, left, right):
    rule = {"&": np.logical_and, "|": np.logical_or, "^": np.logical_xor}[operator]
    return f"({left[0]} {operator} {right[0]})", rule(left[1], right[1])


FORMULAS = st.recursive(
    st.sampled_from([(name, np.arange(16) >> k & 1) for k, name in enumerate("abcd")]),
    lambda inner: (
        inner.map(lambda part: (f"~{part[0]}", np.logical_not(part[1])))
        | st.builds(joined, st.sampled_from("&|^"), inner, inner)
    ),
    max_leaves=8,
)


@given(FORMULAS)
def test_any_formulas_circuit_turns_by_its_count(formula):
    text, table = formula
    problem = upea.CountProblem(text, variables=list("abcd"))
    plan = upea.Experiment(problem, bits=2, shots=1, seed=0, backend="readout").plan
    phase = np.arcsin(np.sqrt(np.mean(table))) / np.pi
    expected = closed_form(plan, 0, [phase, -phase], [0.5, 0.5])
    np.testing.assert_allclose(exact_outcomes(plan.bound()), expected, atol=1e-9)


def test_a_formula_too_large_for_a_truth_table_gets_work_qubits():
    text = "p cnf 13 3\n1 -2 3 4 5 0\n-6 7 8 9 -1 0\n10 11 -12 13 0\n"
    plan = upea.Experiment(upea.CountProblem(write("f.cnf", text)), bits=1, shots=1, seed=0).plan
    assert plan.qubits > 14
    phase = np.arcsin(np.sqrt(15 / 16 * 15 / 16)) / np.pi
    expected = closed_form(plan, 0, [phase, -phase], [0.5, 0.5])
    np.testing.assert_allclose(exact_outcomes(plan.bound()), expected, atol=1e-9)


def test_eight_variables_at_circuit_level():
    estimate = upea.count(CIRCUITS / "sat8.cnf", bits=5, seed=1)
    assert estimate.nearest_integer == 19
    assert estimate.cost.qubits >= 13


@pytest.mark.parametrize(
    ("name", "truth"), [("uf20-01", 8), ("uf20-02", 29), ("uf20-03", 1), ("quinn", 9)]
)
def test_public_formulas(name, truth):
    assert_counts(public_data(f"{name}.cnf"), truth, bits=14, backend="exact")


def test_too_few_bits_to_tell_the_count_from_zero():
    def warnings(bits):
        return upea.count({5}, variables=20, bits=bits, backend="exact", seed=1).warnings

    assert any("bits" in text and "0" in text for text in warnings(3))
    assert not warnings(12)


def test_a_formulas_gates_on_a_device():
    preview = upea.Experiment(upea.CountProblem(FORMULA), backend="fake_fez", seed=1).preview()
    assert 100 < preview.cost.two_qubit_gates <= 800
