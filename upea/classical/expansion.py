"""Write a state's circuit as a short sum of basis states, in a time that is polynomial.

Tapering and the sizing of Trotter steps both need such a sum. No state vector is made: a Clifford
circuit is moved into the Hamiltonian, and any other circuit is followed gate by gate for as long
as it reaches few basis states. So the number of qubits does not matter.

A Pauli string is held as one integer: its X bits, and above them its Z bits.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator, SparsePauliOp
from qiskit.synthesis import synth_circuit_from_stabilizers

from upea.errors import TooLargeError
from upea.synthesis.controls import Step, gates_of
from upea.synthesis.hamiltonians.tapering import (
    Determinants,
    System,
    as_integers,
    basis_of,
    conjugated,
    eliminated,
)

# A state with more amplitudes would take more gates to prepare again than tapering could save.
MAX_AMPLITUDES = 256
# Amplitudes times gates. So many take about a second.
_MAX_WORK = 2**19
# Two amplitudes that differ by less than this count as equal.
_TOLERANCE = 1e-9
# The most work in simulating a sparse state, as amplitudes times gates. It takes a few seconds.
_MAX_SIMULATION_WORK = 2**21
# The widest gate that is simulated. Its dense matrix has 4^8 entries.
_MAX_GATE_QUBITS = 8
# An amplitude, or a difference of amplitudes, below this value is taken for a rounding error.
NEGLIGIBLE_AMPLITUDE = 1e-7


def expanded(hamiltonian: SparsePauliOp, state: QuantumCircuit) -> System | None:
    """Return H and the state in a basis where the state has few amplitudes, or else None.

    The terms of H keep their order. In the new basis, every Pauli symmetry that H and the state
    share is a product of Z, which is the kind that tapering removes.
    """
    with contextlib.suppress(QiskitError):
        return System(conjugated(hamiltonian, Clifford(state)), {0: 1})
    amplitudes = followed({0: 1}, state)
    if amplitudes is None:
        return None
    qubits = hamiltonian.num_qubits
    symmetries = _commuting_products(basis_of(list(_stabilisers(amplitudes, qubits))), hamiltonian)
    if any(symmetry % 2**qubits for symmetry in symmetries):  # one of them flips a bit
        labels = [pauli_label(symmetry, qubits) for symmetry in symmetries]
        rotation = synth_circuit_from_stabilizers(labels, allow_underconstrained=True)
        rotated = followed(amplitudes, rotation.inverse())
        if rotated is not None:
            return System(conjugated(hamiltonian, rotation), rotated)
    return System(hamiltonian, amplitudes)


def followed(amplitudes: Determinants, circuit: QuantumCircuit) -> Determinants | None:
    """Return the amplitudes after a circuit, or None if they become too many on the way."""
    work = 0
    for gate in gates_of(circuit, range(circuit.num_qubits)):
        try:
            amplitudes = evolved(amplitudes, [gate])
        except TooLargeError:
            return None
        work += len(amplitudes)
        if len(amplitudes) > MAX_AMPLITUDES or work > _MAX_WORK:
            return None
    phase = np.exp(1j * float(circuit.global_phase))
    return {basis: complex(phase * amplitudes[basis]) for basis in sorted(amplitudes)}


def evolved(state: Determinants, steps: Iterable[Step]) -> Determinants:
    """Return a sparse state after these gates. Raise `TooLargeError` if that takes too long."""
    work = 0
    for operation, qubits in steps:
        work += len(state)
        if work > _MAX_SIMULATION_WORK or len(qubits) > _MAX_GATE_QUBITS:
            raise TooLargeError(
                "The two states differ too much for upea to find a circuit that prepares them in "
                "superposition. Give simpler states, or give them as circuits that differ only in "
                "their first few gates."
            )
        matrix = Operator(operation).data
        mask = sum(1 << qubit for qubit in qubits)
        # A pattern is a row or column index of the matrix, with its bits on the gate's qubits.
        patterns = [_bits_on_qubits(index, qubits) for index in range(len(matrix))]
        outputs_of = {
            pattern: [(row, entry) for row, entry in zip(patterns, column, strict=True) if entry]
            for pattern, column in zip(patterns, matrix.T.tolist(), strict=True)
        }
        image: Determinants = defaultdict(complex)
        for basis, amplitude in state.items():
            for pattern, entry in outputs_of[basis & mask]:
                image[(basis & ~mask) | pattern] += entry * amplitude
        state = {
            basis: amplitude
            for basis, amplitude in image.items()
            if abs(amplitude) > NEGLIGIBLE_AMPLITUDE
        }
    return state


def _bits_on_qubits(index: int, qubits: Sequence[int]) -> int:
    """Return the basis state that has bit i of `index` on `qubits[i]`, and 0 on other qubits."""
    return sum((index >> bit & 1) << qubit for bit, qubit in enumerate(qubits))


def _stabilisers(amplitudes: Determinants, qubits: int) -> Iterator[int]:
    """Yield Pauli strings that generate all those of which the state is an eigenstate.

    The string with bits (x, z) is one if ψ(b ⊕ x) = c·(-1)^(z·b)·ψ(b) for every b. For a given x,
    that is a system of linear equations for z, modulo 2.
    """
    states = list(amplitudes)
    values = np.array(list(amplitudes.values()))
    first = states[0]
    # Bit n of column q says whether the n-th basis state differs from the first on qubit q.
    columns = [
        sum(((basis ^ first) >> qubit & 1) << n for n, basis in enumerate(states))
        for qubit in range(qubits)
    ]
    for remainder, z in eliminated(columns):
        if not remainder:
            yield z << qubits
    for x in (basis ^ first for basis in states[1:]):
        flipped = np.array([amplitudes.get(basis ^ x, 0) for basis in states])
        heaviest = np.abs(values).argmax()
        expected = values * flipped[heaviest] / values[heaviest]
        has_minus = np.abs(flipped + expected) < _TOLERANCE
        has_plus = np.abs(flipped - expected) < _TOLERANCE
        if not (flipped.all() and (has_plus | has_minus).all()):
            continue
        signs = sum(1 << n for n in np.flatnonzero(has_minus != has_minus[0]).tolist())
        *_, (remainder, combination) = eliminated([*columns, signs])
        if not remainder:
            yield x | (combination % 2**qubits) << qubits


def _commuting_products(generators: list[int], hamiltonian: SparsePauliOp) -> list[int]:
    """Return independent products of these Pauli strings that commute with every term of H."""
    # Two strings anticommute if one's X bits meet the other's Z bits an odd number of times.
    swapped = as_integers(np.column_stack([hamiltonian.paulis.z, hamiltonian.paulis.x]))
    clashes = [
        sum(((generator & term).bit_count() % 2) << n for n, term in enumerate(swapped))
        for generator in generators
    ]
    products = []
    for remainder, combination in eliminated(clashes):
        if not remainder:
            product = 0
            for n, generator in enumerate(generators):
                if combination >> n & 1:
                    product ^= generator
            products.append(product)
    return products


def pauli_label(string: int, qubits: int) -> str:
    """Return Qiskit's label of the Pauli string with x in the low bits and z in the high bits."""
    x, z = string, string >> qubits
    return "".join("IXZY"[(x >> q & 1) + 2 * (z >> q & 1)] for q in reversed(range(qubits)))
