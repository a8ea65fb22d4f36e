"""A short circuit for a sum of a few basis states.

Backwards, two of them are brought one bit apart and merged, under as few controls as tell them from
the rest (Gleinig and Hoefler, "An efficient algorithm for sparse quantum state preparation").
"""

from __future__ import annotations

import itertools
from collections import Counter

import numpy as np
from qiskit import QuantumCircuit

from upea.synthesis.controls import controlled
from upea.synthesis.hamiltonians.tapering import Determinants


def determinant_circuit(state: Determinants, qubits: int) -> QuantumCircuit:
    """Return a circuit that prepares the state, once normalised, up to a phase."""
    undoing, state = QuantumCircuit(qubits), dict(state)
    while len(state) > 1:
        low, high = min(itertools.combinations(state, 2), key=lambda x: (x[0] ^ x[1]).bit_count())
        target, *others = _ones(low ^ high)
        for other in others:
            undoing.cx(target, other)
        flips = sum(1 << other for other in others)
        state = {s ^ flips * (s >> target & 1): amplitude for s, amplitude in state.items()}
        low = high if low >> target & 1 else low
        pair = np.array([state[low], state.pop(low | 1 << target)])
        state[low] = size = float(np.linalg.norm(pair))
        merge, wires = QuantumCircuit(1), [target]
        merge.unitary(np.array([pair.conj(), [-pair[1], pair[0]]]) / size, 0)
        rivals = [(each ^ low) & ~(1 << target) for each in state if each != low]
        while rivals:
            control = Counter(qubit for each in rivals for qubit in _ones(each)).most_common(1)[0][
                0
            ]
            merge, wires = controlled(merge, on=low >> control & 1), [control, *wires]
            rivals = [each for each in rivals if not each >> control & 1]
        undoing.compose(merge, wires, inplace=True)
    for qubit in _ones(next(iter(state))):
        undoing.x(qubit)
    return undoing.inverse()


def _ones(mask: int) -> list[int]:
    return [qubit for qubit in range(mask.bit_length()) if mask >> qubit & 1]
