"""A short circuit that prepares a superposition of a few computational basis states.

Such a state is a dict from basis states to amplitudes. A basis state is an integer whose bit q is
qubit q. For a molecule it is a Slater determinant, which gives this file its name.

The circuit is found backwards. CX gates make two of the basis states differ in one qubit only, and
a rotation of that qubit merges them into one. The rotation gets enough controls to leave the other
basis states alone. This repeats until one basis state is left (Gleinig and Hoefler, "An efficient
algorithm for sparse quantum state preparation").
"""

import itertools
from collections import Counter

import numpy as np
from qiskit import QuantumCircuit

from upea.synthesis.controls import controlled
from upea.synthesis.hamiltonians.tapering import Determinants


def determinant_circuit(state: Determinants, qubits: int) -> QuantumCircuit:
    """Return a circuit that prepares the normalised state from all zeros, up to a global phase."""
    unpreparation, basis_state = merged(state, qubits)
    for qubit in ones(basis_state):
        unpreparation.x(qubit)
    return unpreparation.inverse()


def merged(
    state: Determinants, qubits: int, spared: int | None = None
) -> tuple[QuantumCircuit, int]:
    """Return a circuit that maps `state` to a single basis state, and that basis state.

    With `spared=0`, the circuit also maps the all-zeros state to itself. No other basis state can
    be spared, because the CX gates would change it.
    """
    circuit = QuantumCircuit(qubits)
    state = dict(state)
    while len(state) > 1:
        first, second = min(itertools.combinations(state, 2), key=_merge_cost)

        # After these CX gates, the two basis states differ in the qubit `pivot` only.
        pivot, *other_qubits = ones(first ^ second)
        for qubit in other_qubits:
            circuit.cx(pivot, qubit)
        flipped = sum(1 << qubit for qubit in other_qubits)
        state = {
            basis ^ flipped if basis >> pivot & 1 else basis: amplitude
            for basis, amplitude in state.items()
        }

        # The rotation moves all the amplitude to the one of the two whose pivot is 0.
        survivor = second if first >> pivot & 1 else first
        amplitudes = np.array([state[survivor], state.pop(survivor | 1 << pivot)])
        norm = float(np.linalg.norm(amplitudes))
        state[survivor] = norm
        rotation = QuantumCircuit(1)
        rotation.unitary(np.array([amplitudes.conj(), [-amplitudes[1], amplitudes[0]]]) / norm, 0)

        bystanders = list(state) if spared is None else [*state, spared]
        wires = [pivot]
        for control in _distinguishing_qubits(survivor, bystanders, pivot):
            rotation = controlled(rotation, on=survivor >> control & 1)
            wires = [control, *wires]
        circuit.compose(rotation, wires, inplace=True)
    return circuit, next(iter(state))


def _merge_cost(pair: tuple[int, int]) -> tuple[int, int]:
    """Return the number of qubits in which two basis states differ, and how far those spread.

    The spread is the highest such qubit's index minus the lowest's. The number sets the count of
    CX gates, and the spread breaks ties in favour of gates between nearby qubits.
    """
    difference = pair[0] ^ pair[1]
    lowest_bit = difference & -difference
    return difference.bit_count(), difference.bit_length() - lowest_bit.bit_length()


def _distinguishing_qubits(basis_state: int, others: list[int], pivot: int) -> list[int]:
    """Return a few qubits, `pivot` excluded, whose values tell `basis_state` from all `others`.

    The choice is greedy: each qubit is the one that rules out most of the remaining states.
    """
    differences = [(each ^ basis_state) & ~(1 << pivot) for each in others if each != basis_state]
    chosen = []
    while differences:
        counts = Counter(qubit for each in differences for qubit in ones(each))
        best_qubit, _ = counts.most_common(1)[0]
        chosen.append(best_qubit)
        differences = [each for each in differences if not each >> best_qubit & 1]
    return chosen


def ones(mask: int) -> list[int]:
    """Return the positions of the 1 bits in an integer: the qubits that are 1 in a basis state."""
    return [qubit for qubit in range(mask.bit_length()) if mask >> qubit & 1]
