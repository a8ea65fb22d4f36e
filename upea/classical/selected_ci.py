"""A variational energy from a bounded number of basis states, chosen as H couples to them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy
from qiskit.quantum_info import SparsePauliOp

_MAX_STATES, _MAX_PRODUCTS, _MAX_QUBITS, _ROUNDS = 256, 2**20, 62, 4
_NEGLIGIBLE = 1e-10


def selected_energy(hamiltonian: SparsePauliOp, starts: Sequence[int]) -> float:
    """Return the lowest level within the states that matter most, or infinity if H is too large."""
    most = min(_MAX_STATES, _MAX_PRODUCTS // len(hamiltonian))
    if hamiltonian.num_qubits > _MAX_QUBITS or most < 16:
        return math.inf
    paulis, places = hamiltonian.paulis, 1 << np.arange(hamiltonian.num_qubits)
    flips, group = np.unique(paulis.x @ places, return_inverse=True)
    factors = hamiltonian.coeffs * 1j ** (paulis.x & paulis.z).sum(axis=1)
    by_flip = scipy.sparse.csr_array((factors.real, (np.arange(len(group)), group)))
    states, energy = np.unique(starts[: most // 2]), math.inf
    for _ in range(_ROUNDS):
        elements = (1.0 - 2 * (np.bitwise_count(states[:, None] & paulis.z @ places) % 2)) @ by_flip
        column, flip = np.nonzero(np.abs(elements) > _NEGLIGIBLE)
        reached, row = np.unique(
            np.append(states, states[column] ^ flips[flip]), return_inverse=True
        )
        own, row = row[: len(states)], row[len(states) :]
        images = scipy.sparse.csr_array(
            (elements[column, flip], (row, column)), shape=(len(reached), len(states))
        )
        levels, vectors = scipy.linalg.eigh(images[own].toarray(), subset_by_index=(0, 0))
        energy = min(energy, float(levels[0]))
        weights = np.abs(images @ vectors[:, 0])
        # A state's amplitude, and the coupling of a new one, are compared through the largest one.
        weights[own] = np.abs(vectors[:, 0]) * np.abs(elements[:, flips != 0]).max(initial=0) * 8
        if len(reached) == len(states):
            break
        states = np.sort(reached[np.argsort(-weights, kind="stable")[:most]])
    return energy
