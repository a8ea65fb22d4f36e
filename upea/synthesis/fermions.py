"""The Jordan-Wigner mapping from a molecule's integrals to a sum of Pauli strings.

Qubits 2p and 2p + 1 are orbital p with spin up and with spin down, as in OpenFermion.

For one spin, the *hopping operator* F_pq is a†_p·a_q + a†_q·a_p if p > q, and a†_p·a_p if p = q.
Either maps to two Pauli strings, so an orbital pair has four strings: two for each spin.
"""

import numpy as np
from qiskit.quantum_info import PauliList, SparsePauliOp

from upea.arrays import Floats, Ints

# Pauli coefficients are dropped below this share of a negligible integral. It is well under 1,
# because one integral is shared out among up to 16 Pauli strings.
_NEGLIGIBLE_COEFFICIENT = 1e-2
# The rounding error of a typical coefficient, in the same unit.
_ROUNDING_ERROR = 1e-4

_STRINGS_PER_PAIR = 4
# For each of a pair's four strings, its index on a spin axis of the integrals. Spin down is -1, so
# that the same index serves restricted integrals, whose spin axes have length 1.
_SPIN_OF_STRING = np.array([0, 0, -1, -1])


def jordan_wigner(
    constant: float, one_body: Floats, two_body: Floats, negligible: float
) -> SparsePauliOp:
    """Return the qubit Hamiltonian of real integrals h_pq and (pq|rs), in chemists' notation.

        H = constant + Σ (h_pq - Σ_r (pr|rq)/2)·F_pq + Σ (pq|rs)·F_pq·F_rs/2

    The outer sums run over the spins and over the orbital pairs p ≥ q and r ≥ s. With n orbitals,
    `one_body` has the shape (spins, n, n) and `two_body` (spins, spins, n, n, n, n). Here `spins`
    is 1 if both spins have the same orbitals, and otherwise 2. Integrals below the size
    `negligible` count as zero.
    """
    orbitals = one_body.shape[-1]
    higher, lower = np.tril_indices(orbitals)
    strings, weights = _hopping_strings(higher, lower, 2 * orbitals)

    # Shape (spins, pairs).
    effective_one_body = (one_body - np.einsum("ssprrq->spq", two_body) / 2)[:, higher, lower]
    one_body_terms = SparsePauliOp(strings, effective_one_body[_SPIN_OF_STRING].T.ravel() * weights)
    pair_integrals = two_body[:, :, higher, lower][..., higher, lower]
    two_body_terms = _two_body_terms(pair_integrals, strings, weights, negligible)

    constant_term = SparsePauliOp("I" * strings.num_qubits, constant)
    total = SparsePauliOp.sum([constant_term, one_body_terms, two_body_terms])
    # Equal strings are added up first, so that the larger threshold applies to their totals.
    total = total.simplify(atol=_ROUNDING_ERROR * negligible, rtol=0)
    return total.simplify(atol=_NEGLIGIBLE_COEFFICIENT * negligible, rtol=0)


def _two_body_terms(
    pair_integrals: Floats, strings: PauliList, weights: Floats, negligible: float
) -> SparsePauliOp:
    """Return Σ (pq|rs)·F_pq·F_rs/2 as Pauli strings, in which equal strings are not yet added up.

    `pair_integrals` holds (pq|rs) in the shape (spins, spins, pairs, pairs). `strings` and
    `weights` are the hopping operators of those orbital pairs, from `_hopping_strings`.
    """
    # Two different pairs are taken in one order only, which stands for both and cancels the 1/2.
    is_significant = np.abs(pair_integrals).max(axis=(0, 1)) > negligible
    first_pair, second_pair = np.nonzero(np.tril(is_significant))
    integrals = pair_integrals[..., first_pair, second_pair]
    integrals = integrals * np.where(first_pair == second_pair, 0.5, 1.0)

    # Each of the first pair's four strings is multiplied by each of the second pair's.
    first_offset, second_offset = np.divmod(np.arange(_STRINGS_PER_PAIR**2), _STRINGS_PER_PAIR)
    first = (_STRINGS_PER_PAIR * first_pair[:, None] + first_offset).ravel()
    second = (_STRINGS_PER_PAIR * second_pair[:, None] + second_offset).ravel()
    integrals = integrals[_SPIN_OF_STRING[first_offset], _SPIN_OF_STRING[second_offset]].T.ravel()
    coefficients = integrals * weights[first] * weights[second]
    products = SparsePauliOp(strings[first].dot(strings[second]), coefficients)
    # The imaginary parts would cancel against those of the product in the other order.
    products.coeffs = products.coeffs.real.astype(complex)
    return products


def _hopping_strings(higher: Ints, lower: Ints, qubits: int) -> tuple[PauliList, Floats]:
    """Return the Pauli strings of F_pq, and their weights, for each p = higher[i], q = lower[i].

    F_pq is (XZ…ZX + YZ…ZY)/2 if p > q, and (I - Z)/2 if p = q. Each pair has four consecutive
    entries in the result: those two strings for spin up, and then for spin down.
    """
    spin_offsets = [0, 0, 1, 1]
    # Columns with a row for each string.
    high_qubit = (2 * higher[:, None] + spin_offsets).reshape(-1, 1)
    low_qubit = (2 * lower[:, None] + spin_offsets).reshape(-1, 1)
    is_second_string = np.arange(len(high_qubit))[:, None] % 2 == 1

    qubit = np.arange(qubits)
    is_end = (qubit == high_qubit) | (qubit == low_qubit)
    is_between = (low_qubit < qubit) & (qubit < high_qubit)
    x = is_end & (high_qubit != low_qubit)
    z = is_between | (is_end & is_second_string)
    weights = np.where((high_qubit == low_qubit) & is_second_string, -0.5, 0.5).ravel()
    return PauliList.from_symplectic(z, x), weights
