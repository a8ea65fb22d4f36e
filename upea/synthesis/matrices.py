"""Unitary matrices: checked, diagonalised and raised to powers."""

import numpy as np
import scipy
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator

from upea.arrays import Complexes, Floats
from upea.errors import InputError, TooLargeError

MAX_UNITARY_QUBITS = 11
# Of a label or a Pauli word.
MAX_WIDTH = 512
ROUNDING_LIMIT = 1e-2
VISIBLE_CHANGE = 1e-6


def as_numbers(values: object, role: str) -> Complexes:
    """Return a finite complex array whose length is a power of two."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufc" or array.ndim == 0:
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(
            f"cannot use this {type(values).__name__} as {role}: give a circuit, the path of a "
            "file, or an array of numbers with rows of one length"
        ) from None
    if not np.all(np.isfinite(array)):
        raise InputError(f"{role} holds NaN or infinity")
    if len(array) < 2 or len(array) & (len(array) - 1):
        raise InputError(f"{role} has size {len(array)}, which is not a power of two (2, 4, 8...)")
    return array.astype(complex)


def nearest_unitary(values: object, notes: list[str]) -> Complexes:
    """Return the unitary that a rounded matrix stands for."""
    matrix = as_numbers(values, "the unitary")
    if matrix.shape != (len(matrix), len(matrix)):
        raise InputError(f"the unitary must be a square matrix, but has shape {matrix.shape}")
    require_width(len(matrix).bit_length() - 1, MAX_UNITARY_QUBITS, "a unitary as a matrix")
    left, stretches, right = np.linalg.svd(matrix)
    distance = np.abs(stretches - 1).max()
    if distance > ROUNDING_LIMIT:
        raise InputError(
            f"the matrix is not unitary: a singular value is {distance:.3g} away from 1. "
            "For a Hamiltonian, use estimate_energy"
        )
    if distance > VISIBLE_CHANGE:
        notes.append(
            f"The matrix is {distance:.1e} away from unitary, so the nearest unitary was used. "
            "Its phases are no more precise than the digits given."
        )
    return np.asarray(left @ right)


def require_width(qubits: int, limit: int, what: str) -> None:
    """Refuse a classical computation on too many qubits."""
    if qubits > limit:
        raise TooLargeError(f"{what} is limited to {limit} qubits, and this has {qubits}")


def matrix_of(circuit: QuantumCircuit) -> Complexes:
    """Return the matrix of a flattened circuit."""
    require_width(circuit.num_qubits, MAX_UNITARY_QUBITS, "computing a circuit's matrix")
    return np.asarray(Operator(circuit).data)


def diagonalize(unitary: Complexes) -> tuple[Floats, Complexes]:
    """Return eigenphases in turns, and eigenvectors that are orthonormal even if degenerate."""
    if not np.any(unitary - np.diag(np.diag(unitary))):  # common, and needs no SciPy
        return np.angle(np.diag(unitary)) / (2 * np.pi), np.eye(len(unitary), dtype=complex)
    triangle, vectors = scipy.linalg.schur(unitary, output="complex")
    return np.angle(np.diag(triangle)) / (2 * np.pi), vectors


def walsh_hadamard(values: Floats | Complexes) -> None:
    """Replace values, along the last axis, by their mean under each parity's signs."""
    for bit in range(values.shape[-1].bit_length() - 1):
        low, high = values.reshape(-1, 2, 2**bit).transpose(1, 0, 2)
        low[:], high[:] = (low + high) / 2, (low - high) / 2


def unitary_circuit(matrix: Complexes) -> QuantumCircuit:
    """Return a circuit of one matrix gate."""
    circuit = QuantumCircuit(len(matrix).bit_length() - 1)
    circuit.append(UnitaryGate(matrix, check_input=False), circuit.qubits)
    return circuit


class MatrixPowers:
    """Powers of a circuit's matrix, by squaring."""

    def __init__(self, circuit: QuantumCircuit) -> None:
        self._squares = [matrix_of(circuit)]

    def __call__(self, exponent: int) -> Complexes:
        while len(self._squares) < exponent.bit_length():
            square = self._squares[-1] @ self._squares[-1]
            if len(self._squares) % 6 == 0:
                # Each squaring doubles the distance from unitary; this Newton step removes it.
                square = 1.5 * square - 0.5 * square @ (square.conj().T @ square)
            self._squares.append(square)
        factors = [square for bit, square in enumerate(self._squares) if exponent >> bit & 1]
        return factors[0] if len(factors) == 1 else np.asarray(np.linalg.multi_dot(factors))
