import json

import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector

import upea
from tests.support import CIRCUITS, assert_near, closed_form, exact_outcomes, public_data, write
from upea.inputs.hamiltonians import read_hamiltonian

CHEMICAL_ACCURACY = 1.6e-3


def operator(**terms):
    return SparsePauliOp.from_list(list(terms.items()))


@pytest.mark.parametrize("evolution", ["exact", "trotter"])
@pytest.mark.parametrize(
    ("terms", "state", "levels"),
    [
        ({"Z": 1}, "1", [-1]),
        ({"Z": 1}, "0", [1]),
        ({"I": 5, "Z": 0.5}, "1", [4.5]),
        ({"I": 3}, "0", [3]),
        ({"X": 1, "Z": 1}, "0", [-(2**0.5), 2**0.5]),
        ({"X": 0.5, "Z": 1}, "+", [-(1.25**0.5), 1.25**0.5]),
        ({"X": 0.5, "Y": 1, "Z": 1}, "0", [-1.5, 1.5]),
        ({"ZI": 1e-9, "IZ": 3e-9}, "01", [-2e-9]),
    ],
)
def test_known_levels(terms, state, levels, evolution):
    estimate = upea.estimate_energy(operator(**terms), state, evolution=evolution, seed=1)
    found = sorted(estimate.components, key=lambda level: level.value)
    assert len(found) == len(levels)
    for level, truth in zip(found, levels, strict=True):
        assert abs(level.value - truth) <= 4 * level.stderr + estimate.systematic_error
        assert level.stderr + estimate.systematic_error < 3e-3 * abs(truth)
    assert estimate.lowest == found[0]


def test_the_value_is_the_heaviest_level():
    estimate = upea.estimate_energy(operator(X=1, Z=1), "0", seed=1)
    assert_near(estimate, 2**0.5)
    weight = np.cos(np.pi / 8) ** 2
    assert abs(estimate.components[0].weight - weight) < 4 * np.sqrt(weight * (1 - weight) / 4096)


@pytest.mark.parametrize(
    ("name", "state", "options", "truth"),
    [
        ("h2_0.7414.txt", "0011", {}, -1.13727017),
        ("h2_0.7414.txt", "0011", {"evolution": "trotter"}, -1.13727017),
        ("lih_1.45_active.txt", "000011", {"bits": 8}, -7.87958474),
    ],
)
def test_public_molecules(name, state, options, truth):
    estimate = upea.estimate_energy(public_data(name), state, seed=1, **options)
    assert_near(estimate, truth, stderr_below=5e-4)
    assert abs(estimate.value - truth) < CHEMICAL_ACCURACY


@pytest.mark.parametrize(
    ("name", "state", "truth"), [("h2.txt", "0011", -1.137306), ("ising.csv", "+++", -3.493959)]
)
def test_the_examples(name, state, truth):
    matrix = read_hamiltonian(CIRCUITS / name, None).to_matrix()
    assert np.linalg.eigvalsh(matrix)[0] == pytest.approx(truth, abs=1e-6)
    assert_near(upea.estimate_energy(CIRCUITS / name, state, seed=1), truth, stderr_below=2e-3)


def test_a_tighter_range_gives_a_smaller_error():
    wide = upea.estimate_energy(operator(ZI=3, IZ=3, XX=0.1), "01", seed=1)
    tight = upea.estimate_energy(operator(ZI=3, IZ=3, XX=0.1), "01", energy_range=(-1, 1), seed=1)
    assert_near(tight.lowest, -0.1, stderr_below=wide.stderr / 3)


@pytest.mark.parametrize(("order", "steps"), [(1, 1), (1, 4), (2, 1), (4, 1)])
def test_trotter_error_is_reported_and_counted_in_the_interval(order, steps):
    hamiltonian = operator(ZI=1.0, IZ=0.6, XX=0.7, XI=0.4)
    energies, vectors = np.linalg.eigh(hamiltonian.to_matrix())
    estimate = upea.estimate_energy(hamiltonian, vectors[:, 0], order=order, steps=steps, seed=1)
    error = abs(estimate.value - energies[0])
    assert estimate.interval[0] <= energies[0] <= estimate.interval[1]
    assert error < estimate.systematic_error < abs(energies[0]) / (steps * order)
    if (order, steps) == (1, 1):
        assert error > 10 * estimate.stderr


def test_a_tolerance_chooses_the_steps():
    loose, tight = (
        upea.estimate_energy(operator(X=1, Z=1), "0", tolerance=tolerance, seed=1)
        for tolerance in (0.05, 1e-4)
    )
    assert tight.systematic_error <= 1e-4 < loose.systematic_error <= 0.05


@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_trotter_circuit_has_the_spectrum_that_it_claims(order):
    problem = upea.EnergyProblem(operator(ZI=1.0, XY=0.7, IX=0.4, II=2), "0+", order=order, steps=2)
    plan = upea.Experiment(problem, bits=3, shots=2, seed=1, backend="readout").plan
    for row in range(2):
        expected = closed_form(plan, row, *plan.spectrum)
        np.testing.assert_allclose(exact_outcomes(plan.bound(row)), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("hamiltonian", "options", "cause"),
    [
        (operator(ZZ=1, XY=0.5j), {}, "not Hermitian.*XY"),
        (operator(Z=np.nan), {}, "finite"),
        (SparsePauliOp(["Z"], np.array([Parameter("a")])), {}, "unbound"),
        (3.5, {}, "SparsePauliOp"),
        (np.triu(np.ones((2, 2))), {}, "not Hermitian"),
        (operator(Z=1), {"energy_range": (1, -1)}, "lower first"),
        (operator(Z=1), {"order": 3}, "order"),
        (operator(Z=1), {"steps": 2, "tolerance": 0.1}, "not both"),
        (operator(Z=1), {"evolution": "exact", "backend": "fake_fez"}, "noiseless"),
    ],
)
def test_bad_input_names_its_cause(hamiltonian, options, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.estimate_energy(hamiltonian, **options)


@pytest.mark.parametrize(
    "text",
    [
        "-0.5 [] +\n0.25 [Z0] +\n(1.5+0j) [X0 Y1]",
        "# comment\n-0.5 II\n\n+ 0.25 * iz\n1.5e0 YX",
        "-0.5 II + 0.25 IZ + 1.5 YX",
        'Pauli,Coefficient\n"II",-0.5\nIZ,0.25\nYX,1\nYX,0.5',
        "label;value\nII;-0,5\nIZ;0,25\nYX;1,5",
        json.dumps({"II": -0.5, "IZ": 0.25, "YX": 1.5}),
        "// comment\n" + json.dumps([["II", -0.5], ["IZ", 0.25], [1.5, "YX"]]),
    ],
)
def test_every_file_form_gives_the_same_operator(text):
    assert read_hamiltonian(write("h.txt", text), None) == operator(II=-0.5, IZ=0.25, YX=1.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.5 [X0] +", "cut short"),
        ("0.5 [0^ 1]", "fermion"),
        ("0.5 XX\n0.5 Z", "qubits"),
        ("0.5 XQ", "line 1"),
        ("0.5 [X0]\n0.5 Z", "mixes"),
        ("X;1,500", "ambiguous"),
        ('{"X": 1, "X": 2}', "twice"),
        ('{"terms": [["X", 1]], "nuclear": 0.7}', "other keys"),
    ],
)
def test_broken_files(text, cause):
    with pytest.raises(upea.InputError, match=cause):
        read_hamiltonian(write("h.txt", text), None)


@pytest.mark.parametrize(
    ("state", "mean", "hint"),
    [
        ("0011", -1.117, None),
        ([1, 1, 0, 0], -1.117, None),
        ("1100", 0.4746, "use 0011"),
        (None, 0.72, "No state"),
    ],
)
def test_the_states_mean_energy_and_its_hints(state, mean, hint):
    estimate = upea.estimate_energy(CIRCUITS / "h2.txt", state, seed=1)
    assert estimate.record.runs[0].mean_energy == pytest.approx(mean, abs=1e-3)
    assert "mean energy" in str(estimate)
    assert [hint in text for text in estimate.warnings] == [True] * bool(hint)
    assert (estimate.value > 0) == bool(hint)


@pytest.mark.parametrize("state", ["+l1", "r-0", np.sqrt(np.arange(8) / 28)])
def test_the_mean_energy_of_any_state(state):
    hamiltonian = operator(XYZ=0.3, IYI=1.1, XII=-0.7, YXZ=0.2, IIZ=0.5)
    vector = Statevector.from_label(state) if isinstance(state, str) else Statevector(state)
    expected = vector.expectation_value(hamiltonian).real
    assert upea.EnergyProblem(hamiltonian, state).mean_energy(may_simulate=True) == pytest.approx(
        expected
    )


def test_four_numbers_are_a_vector_for_two_qubits():
    assert upea.EnergyProblem("ZI + 2 IZ", [0, 1, 0, 0]).mean_energy(
        may_simulate=True
    ) == pytest.approx(-1)
    with pytest.raises(upea.InputError, match="normalise"):
        upea.EnergyProblem("ZI + 2 IZ", [1, 1, 0, 0])
