"""The Pauli terms of a dense or sparse matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
from qiskit.quantum_info import Operator

from upea.errors import InputError
from upea.inputs.hamiltonians.terms import Terms, check_term_count
from upea.synthesis.matrices import as_numbers

# The rows, times the sets of bits that the entries flip.
MAX_TRANSFORMED = 2**26
_ROUNDING = 1e-13


def matrix_terms(source: Any) -> Terms:
    """Return the terms, by one Walsh-Hadamard transform for each set of flipped bits."""
    if not scipy.sparse.issparse(source):
        source = as_numbers(
            source.data if isinstance(source, Operator) else source, "a Hamiltonian"
        )
    size = source.shape[0]
    if source.shape != (size, size) or size < 2 or size & (size - 1):
        raise InputError(
            f"a Hamiltonian's matrix must be square, of size 2, 4, 8..., not {source.shape}"
        )
    matrix = scipy.sparse.coo_array(source, dtype=complex, copy=True)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise InputError("the Hamiltonian holds NaN or infinity")
    qubits, flips = size.bit_length() - 1, matrix.row ^ matrix.col
    distinct = np.unique(flips).tolist()
    if max(1, len(distinct)) * size > MAX_TRANSFORMED:
        raise InputError("the matrix is too large to expand in Paulis: give its Pauli terms")
    terms: Terms = [("I" * qubits, 0)]
    for flip in distinct:
        values = np.zeros(size, complex)
        values[matrix.col[flips == flip]] = matrix.data[flips == flip]
        for qubit in range(qubits):
            low, high = values.reshape(-1, 2, 2**qubit).transpose(1, 0, 2)
            low[:], high[:] = (low + high) / 2, (low - high) / 2
        kept = np.flatnonzero(np.abs(values) > _ROUNDING * np.abs(matrix.data).max())
        check_term_count(len(terms) + len(kept))
        for signs in kept.tolist():
            letters = ("IXZY"[(flip >> q & 1) + 2 * (signs >> q & 1)] for q in range(qubits))
            terms.append(
                ("".join(letters)[::-1], values[signs] * (-1j) ** (flip & signs).bit_count())
            )
    return terms
