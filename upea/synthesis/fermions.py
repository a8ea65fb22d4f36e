"""A molecule's integrals as Pauli terms, by the Jordan-Wigner mapping.

Qubits 2p and 2p + 1 are orbital p with spin up and with spin down, as in OpenFermion.
"""

import numpy as np
from qiskit.quantum_info import PauliList, SparsePauliOp

from upea.arrays import Floats, Ints

# In hartrees. Integrals that symmetry forbids come out of chemistry programs at about 1e-15.
NEGLIGIBLE = 1e-11


def jordan_wigner(constant: float, one_body: Floats, two_body: Floats) -> SparsePauliOp:
    """Return the operator of real integrals h_pq and (pq|rs).

    With F_pq the Hermitian hop between two orbitals, summed over spin, it is
    Σ (h_pq - Σ_r (pr|rq)/2)·F_pq + Σ (pq|rs)·F_pq·F_rs/2, over pairs p ≥ q and r ≥ s.
    The arrays start with an axis for each spin, of length 1 if both spins are alike.
    """
    left, right = np.tril_indices(one_body.shape[-1])
    hops, factors = _hops(left, right, 2 * one_body.shape[-1])
    single = (one_body - np.einsum("ssprrq->spq", two_body) / 2)[:, left, right]
    double = two_body[:, :, left, right][..., left, right]
    first, second = np.nonzero(np.tril(np.abs(double).max(axis=(0, 1)) > NEGLIGIBLE))
    sizes = double[..., first, second] * np.where(first == second, 0.5, 1.0)
    # Each hop has four terms, two for each spin, so each product has sixteen.
    spins = np.array([0, 0, -1, -1])
    sizes = sizes[spins.repeat(4), np.tile(spins, 4)].T.ravel()
    ours = (4 * first[:, None] + np.arange(16) // 4).ravel()
    theirs = (4 * second[:, None] + np.arange(16) % 4).ravel()
    products = SparsePauliOp(hops[ours].dot(hops[theirs]), sizes * factors[ours] * factors[theirs])
    # The imaginary parts cancel between the two orders.
    products.coeffs = products.coeffs.real.astype(complex)
    singles = SparsePauliOp(hops, single[spins].T.ravel() * factors)
    whole = SparsePauliOp.sum([SparsePauliOp("I" * hops.num_qubits, constant), singles, products])
    return whole.simplify(atol=1e-15, rtol=0).simplify(atol=NEGLIGIBLE / 100, rtol=0)


def _hops(left: Ints, right: Ints, qubits: int) -> tuple[PauliList, Floats]:
    """Return (XZ…ZX + YZ…ZY)/2 for each spin, or (I - Z)/2 within one orbital."""
    high, low = ((2 * each[:, None] + [0, 0, 1, 1]).reshape(-1, 1) for each in (left, right))
    places, is_second = np.arange(qubits), np.arange(len(high))[:, None] % 2 == 1
    ends = (places == high) | (places == low)
    z = ((low < places) & (places < high)) | (ends & is_second)
    factors = np.where((high == low) & is_second, -0.5, 0.5).ravel()
    return PauliList.from_symplectic(z, ends & (high != low)), factors
