"""A short circuit for a sum of a few basis states.

Backwards, two of them are brought one bit apart and merged, under as few controls as tell them from
the rest (Gleinig and Hoefler, "An efficient algorithm for sparse quantum state preparation").
"""

import itertools
from collections import Counter

import numpy as np
from qiskit import QuantumCircuit

from upea.synthesis.controls import controlled
from upea.synthesis.hamiltonians.tapering import Determinants


def determinant_circuit(state: Determinants, qubits: int) -> QuantumCircuit:
    """Return a circuit that prepares the state, once normalised, up to a phase."""
    undoing, basis = merged(state, qubits)
    for qubit in ones(basis):
        undoing.x(qubit)
    return undoing.inverse()


def merged(
    state: Determinants, qubits: int, spared: int | None = None
) -> tuple[QuantumCircuit, int]:
    """Return a circuit that makes one basis state of the state, and that one.

    With `spared=0`, the circuit leaves all zeros alone.
    """
    undoing, state = QuantumCircuit(qubits), dict(state)
    while len(state) > 1:
        low, high = min(itertools.combinations(state, 2), key=lambda x: _distance(x[0] ^ x[1]))
        target, *others = ones(low ^ high)
        for other in others:
            undoing.cx(target, other)
        flips = sum(1 << other for other in others)
        state = {s ^ flips * (s >> target & 1): amplitude for s, amplitude in state.items()}
        low = high if low >> target & 1 else low
        pair = np.array([state[low], state.pop(low | 1 << target)])
        state[low] = size = float(np.linalg.norm(pair))
        merge, wires = QuantumCircuit(1), [target]
        merge.unitary(np.array([pair.conj(), [-pair[1], pair[0]]]) / size, 0)
        others = [*state, *([] if spared is None else [spared])]
        rivals = [(each ^ low) & ~(1 << target) for each in others if each != low]
        while rivals:
            control = Counter(qubit for each in rivals for qubit in ones(each)).most_common(1)[0][0]
            merge, wires = controlled(merge, on=low >> control & 1), [control, *wires]
            rivals = [each for each in rivals if not each >> control & 1]
        undoing.compose(merge, wires, inplace=True)
    return undoing, next(iter(state))


def _distance(flips: int) -> tuple[int, int]:
    """Return how many bits differ, and how far apart they lie."""
    return flips.bit_count(), flips.bit_length() - (flips & -flips).bit_length()


def ones(mask: int) -> list[int]:
    """Return the qubits that are 1 in a basis state."""
    return [qubit for qubit in range(mask.bit_length()) if mask >> qubit & 1]
