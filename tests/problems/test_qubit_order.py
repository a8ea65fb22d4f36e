"""A state in another tool's order, or in another tool's basis, does not pass in silence."""

import itertools

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

import upea
from tests.support import random_pauli_sum
from upea.inputs.hamiltonians import read_operator
from upea.inputs.operands import amplitudes_of, state_circuit
from upea.problems.qubit_order import order_hint
from upea.states.branches import Prepared

PAIR = "1.0 [Z0] - 0.6 [Z1] + 0.2 [X0 X1]"
QUBIT_0_FIRST = np.array([0, -0.06226, 1, 0]) / np.hypot(1, 0.06226)


def warns(hamiltonian, state, molecule=None):
    qubits = hamiltonian.num_qubits
    amplitudes = amplitudes_of(state, qubits)
    # The hints read a superposition from its amplitudes, so its long circuit is not needed.
    circuit = state_circuit(state if isinstance(state, str) else "0" * qubits, [])
    return bool(order_hint(hamiltonian, Prepared(circuit, amplitudes), molecule))


def test_a_reversed_vector_warns_in_every_form():
    np.save("state.npy", QUBIT_0_FIRST)
    forms = QUBIT_0_FIRST, Statevector(QUBIT_0_FIRST), {"01": -0.06226, "10": 1}, "state.npy"
    for state in forms:
        (note,) = upea.EnergyProblem(PAIR, state).notes
        assert "reversed" in note
        assert "-1.6124" in note
    assert "reversed" in upea.GapProblem(PAIR, QUBIT_0_FIRST, "00").notes[0]
    assert not upea.EnergyProblem(PAIR, Statevector(QUBIT_0_FIRST).reverse_qargs()).notes


def test_how_often_vectors_warn():
    rng = np.random.default_rng(0)
    right, wrong = [], []
    for _ in range(60):
        qubits = int(rng.integers(2, 6))
        hamiltonian = random_pauli_sum(rng, qubits, 3 * qubits)
        vectors = np.linalg.eigh(hamiltonian.to_matrix())[1].T
        for vector in (vectors[0], vectors[rng.integers(1, 2**qubits)]):
            noise = rng.normal(size=2**qubits)
            rough = vector + 0.3 * noise / np.linalg.norm(noise)
            assert not warns(hamiltonian, vector)
            right.append(warns(hamiltonian, rough))
            wrong.append(warns(hamiltonian, Statevector(vector).reverse_qargs()))
    assert np.mean(right) <= 0.05
    assert np.mean(wrong) >= 0.95


def test_a_superposition_of_two_levels_seldom_warns():
    rng = np.random.default_rng(1)
    warned = []
    for _ in range(200):
        hamiltonian = random_pauli_sum(rng, 2, 4)
        vectors = np.linalg.eigh(hamiltonian.to_matrix())[1].T
        warned.append(warns(hamiltonian, rng.choice(vectors, 2, replace=False).sum(axis=0)))
    assert np.mean(warned) <= 0.05


def chain(orbitals, electrons):
    """Return a molecule whose orbitals rise in energy, with no two determinants alike."""
    return {
        "one_body": np.diag(np.arange(orbitals) ** 1.3 - 8.0),
        "two_body": 0.3 * np.einsum("pq,rs->pqrs", np.eye(orbitals), np.eye(orbitals)),
        "electrons": electrons,
    }


@pytest.mark.parametrize(
    ("orbitals", "electrons", "state", "lowest"),
    [
        (4, 4, "00110011", "00001111"),
        (4, 4, "11001100", "00001111"),
        (4, 4, "11110000", "00001111"),
        (4, 4, {"00110011": 0.98, "01010101": -0.2}, "00001111"),
        (6, 4, "000011000011", "000000001111"),
        (4, 3, "00010011", "00000111"),
    ],
)
def test_all_spins_up_first_warns(orbitals, electrons, state, lowest):
    notes = upea.EnergyProblem(chain(orbitals, electrons), state).notes
    assert any("spins up first" in note and lowest in note for note in notes)


def test_how_often_determinants_warn_of_their_spins():
    read = read_operator(chain(4, 4), [])
    warned = []
    for up, down in itertools.product(itertools.combinations(range(4), 2), repeat=2):
        basis = sum(4**p for p in up) + sum(2 * 4**p for p in down)
        state = Prepared(state_circuit(f"{basis:08b}", []))
        if order_hint(read.operator, state, read.molecule, may_be_excited=True):
            warned.append(f"{basis:08b}")
    assert sorted(warned) == ["00110011", "11001100", "11110000"]  # 3 of the sector's 36


def test_amplitudes_of_a_sector_are_not_taken_for_occupations():
    hamiltonian = "ZZZZ + 0.3 IIIZ"
    for state in (np.array([1, 0, 0, 0], complex), [0j, 1 + 0j, 0j, 0j]):
        with pytest.raises(upea.InputError, match="fixed particle number"):
            upea.EnergyProblem(hamiltonian, state)
    assert "occupations" in upea.EnergyProblem(hamiltonian, np.array([1.0, 0, 0, 0])).notes[0]
    for state, label in (([1, 0, 0, 0], "0001"), (np.array([1.0, 1, 0, 0]), "0011")):
        assert upea.EnergyProblem(hamiltonian, state) == upea.EnergyProblem(hamiltonian, label)
