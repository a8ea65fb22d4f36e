"""States with few amplitudes, on any number of qubits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from qiskit.quantum_info import Operator

from upea.errors import TooLargeError
from upea.synthesis.controls import Step
from upea.synthesis.hamiltonians.tapering import Determinants

# Amplitudes times gates: a few seconds.
_MAX_WORK = 2**21
_MAX_GATE_QUBITS = 8
_NEGLIGIBLE = 1e-7


def evolved(state: Determinants, steps: Iterable[Step]) -> Determinants:
    """Return the state after these gates."""
    work = 0
    for operation, qubits in steps:
        work += len(state)
        if work > _MAX_WORK or len(qubits) > _MAX_GATE_QUBITS:
            raise TooLargeError(
                "the two states differ in too many amplitudes to prepare them together: give "
                "circuits that share their last gates, or simpler states"
            )
        matrix, mask = Operator(operation).data, mask_of(qubits)
        patterns = [spread(index, qubits) for index in range(len(matrix))]
        columns = {
            own: [(other, entry) for other, entry in zip(patterns, column, strict=True) if entry]
            for own, column in zip(patterns, matrix.T.tolist(), strict=True)
        }
        image: Determinants = defaultdict(complex)
        for basis, amplitude in state.items():
            for pattern, entry in columns[basis & mask]:
                image[basis & ~mask | pattern] += entry * amplitude
        state = {basis: value for basis, value in image.items() if abs(value) > _NEGLIGIBLE}
    return state


def factors(state: Determinants) -> list[Determinants]:
    """Cut a state between neighbouring qubits, wherever it is a product. Zeros are left out."""
    found = []
    for qubit in range(max(state).bit_length()):
        low = 2 ** (qubit + 1) - 1
        top = max(state, key=lambda each: abs(state[each]))
        below = {x & low: value for x, value in state.items() if (x ^ top) & ~low == 0}
        above = {x & ~low: value / state[top] for x, value in state.items() if (x ^ top) & low == 0}
        if len(below) * len(above) == len(state) and all(
            abs(value - below.get(x & low, 0) * above.get(x & ~low, 0)) < _NEGLIGIBLE
            for x, value in state.items()
        ):
            found += [normalised(below)] if any(below) else []
            state = normalised(above)
    return found


def normalised(state: Determinants) -> Determinants:
    """Return the state with norm 1."""
    norm = float(np.linalg.norm(list(state.values())))
    return {basis: amplitude / norm for basis, amplitude in state.items()}


def mask_of(qubits: Iterable[int]) -> int:
    """Return the basis state in which just these qubits are 1."""
    return sum(1 << qubit for qubit in qubits)


def spread(index: int, qubits: Sequence[int]) -> int:
    """Return the basis state whose bits on these qubits are those of `index`."""
    return sum((index >> bit & 1) << qubit for bit, qubit in enumerate(qubits))
