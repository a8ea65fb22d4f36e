"""Unitary matrices: checking a user's matrix, diagonalising one, and raising one to powers.

Phases are in turns, so an eigenphase φ stands for the eigenvalue exp(2πi·φ). In the checks, `role`
is what messages call the input, and `notes` is a list to which warnings for the user are appended.
"""

import numpy as np
import scipy
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator

from upea.arrays import Complexes, Floats
from upea.errors import InputError, TooLargeError

# The most qubits of a dense matrix. At 11 it takes 64 MiB, and each further qubit makes
# diagonalising it eight times slower.
MAX_UNITARY_QUBITS = 11
# The most qubits in a state's label or a Pauli string. It is a round number that bounds the work.
MAX_WIDTH = 512
# A singular value or a norm further than this from 1 is refused. The value is chosen to let through
# entries that were rounded to two or three decimals.
ROUNDING_LIMIT = 1e-2
# A singular value or a norm further than this from 1 is corrected with a warning. The value is
# chosen to pass over the rounding of single-precision numbers in silence.
WARNING_THRESHOLD = 1e-6
# Each squaring doubles a matrix's distance from unitary. Correcting it after this many squarings
# keeps that distance within about 2^6 rounding errors, at the cost of two more products.
_SQUARINGS_PER_CORRECTION = 6


def as_numbers(values: object, role: str) -> Complexes:
    """Return a user's vector or matrix as a complex array.

    Raise `InputError` unless its entries are finite numbers and its length is a power of two.
    """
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
        raise InputError(f"{role} holds NaN or infinity: every entry must be a finite number")
    if len(array) < 2 or len(array).bit_count() != 1:
        raise InputError(
            f"{role} has size {len(array)}, which is not a power of two (2, 4, 8...): for n qubits "
            "it must have size 2^n"
        )
    return array.astype(complex)


def nearest_unitary(values: object, notes: list[str]) -> Complexes:
    """Return the unitary nearest to a user's matrix, whose entries may have been rounded.

    That is the matrix with every singular value set to 1. A matrix that is too far from unitary
    for rounding to explain it is refused.
    """
    matrix = as_numbers(values, "the unitary")
    if matrix.shape != (len(matrix), len(matrix)):
        raise InputError(f"the unitary must be a square matrix, but has shape {matrix.shape}")
    require_width(len(matrix).bit_length() - 1, MAX_UNITARY_QUBITS, "a unitary as a matrix")
    left, singular_values, right = np.linalg.svd(matrix)
    distance = np.abs(singular_values - 1).max()
    if distance > ROUNDING_LIMIT:
        raise InputError(
            f"the matrix is not unitary: a singular value is {distance:.3g} away from 1. Check "
            "its entries. If it is a Hamiltonian, use estimate_energy"
        )
    if distance > WARNING_THRESHOLD:
        notes.append(
            f"The matrix is {distance:.1e} away from unitary, so the nearest unitary was used. "
            "Its phases are no more precise than its entries: give more digits if you need more "
            "precision."
        )
    return np.asarray(left @ right)


def require_width(qubits: int, limit: int, what: str) -> None:
    """Raise `TooLargeError` if `qubits` exceeds `limit`. `what` names the thing that is limited."""
    if qubits > limit:
        raise TooLargeError(
            f"{what} is limited to {limit} qubits, and this has {qubits}. Use fewer qubits"
        )


def matrix_of(circuit: QuantumCircuit) -> Complexes:
    """Return the matrix of a circuit that has passed through `flatten`."""
    require_width(circuit.num_qubits, MAX_UNITARY_QUBITS, "computing a circuit's matrix")
    return np.asarray(Operator(circuit).data)


def diagonalize(unitary: Complexes) -> tuple[Floats, Complexes]:
    """Return a unitary's eigenphases, from -1/2 to 1/2 turn, and its eigenvectors as columns.

    The Schur decomposition gives orthonormal eigenvectors even for degenerate eigenvalues, which
    `numpy.linalg.eig` does not.
    """
    is_diagonal = not np.any(unitary - np.diag(np.diag(unitary)))
    if is_diagonal:  # a common case, in which importing SciPy's linear algebra is saved
        return np.angle(np.diag(unitary)) / (2 * np.pi), np.eye(len(unitary), dtype=complex)
    triangle, vectors = scipy.linalg.schur(unitary, output="complex")
    return np.angle(np.diag(triangle)) / (2 * np.pi), vectors


def walsh_hadamard(values: Floats | Complexes) -> None:
    """Apply the Walsh-Hadamard transform in place, along the last axis of a contiguous array.

    Entry s becomes the mean over j of (-1)^popcount(s & j)·values[j]. If the values are the
    diagonal of a matrix, entry s is then the coefficient of the product of Z on the qubits in s.
    """
    for bit in range(values.shape[-1].bit_length() - 1):
        # Views of the entries in whose index this bit is 0, and of those in which it is 1.
        low, high = values.reshape(-1, 2, 2**bit).transpose(1, 0, 2)
        low[:], high[:] = (low + high) / 2, (low - high) / 2


def unitary_circuit(matrix: Complexes) -> QuantumCircuit:
    """Return a circuit that consists of one `UnitaryGate`. The matrix is not checked."""
    circuit = QuantumCircuit(len(matrix).bit_length() - 1)
    circuit.append(UnitaryGate(matrix, check_input=False), circuit.qubits)
    return circuit


class MatrixPowers:
    """Computes powers of a circuit's matrix U by repeated squaring, and keeps the squares."""

    def __init__(self, circuit: QuantumCircuit) -> None:
        # Entry k is U^(2^k).
        self._squares = [matrix_of(circuit)]

    def __call__(self, exponent: int) -> Complexes:
        """Return U to the power of a positive integer."""
        while len(self._squares) < exponent.bit_length():
            square = self._squares[-1] @ self._squares[-1]
            if len(self._squares) % _SQUARINGS_PER_CORRECTION == 0:
                # One Newton-Schulz step towards the nearest unitary: M·(3 - M†·M)/2.
                square = 1.5 * square - 0.5 * square @ (square.conj().T @ square)
            self._squares.append(square)
        factors = [square for bit, square in enumerate(self._squares) if exponent >> bit & 1]
        return factors[0] if len(factors) == 1 else np.asarray(np.linalg.multi_dot(factors))
