"""A state's first three moments of energy, in a time that is polynomial in the terms.

No state vector is made, so the number of qubits does not matter. H is carried back through the
state's circuit, until it acts on a few basis states.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator, SparsePauliOp

from upea.arrays import Complexes
from upea.synthesis.controls import steps_of
from upea.synthesis.hamiltonians.tapering import Determinants, System, conjugated

# Terms that the gates act on, and basis states times terms: each takes about a second.
_MAX_CARRIED, _MAX_PRODUCTS = 2**19, 2**24
# A gate costs as much as so many terms, however few there are.
_TERMS_A_GATE = 2**9


class Moments(NamedTuple):
    """⟨H⟩, and the second and third moments about it."""

    mean: float
    variance: float
    third: float

    def second_level(self) -> tuple[float, float]:
        """Return the weight and the gap of the lighter of two levels that have these moments."""
        skew = self.third / (self.variance or 1)
        gap = math.hypot(skew, 2 * math.sqrt(self.variance))
        return ((1 - abs(skew) / gap) / 2, math.copysign(gap, skew)) if gap else (0.0, 0.0)


def moments_of(
    hamiltonian: SparsePauliOp, state: QuantumCircuit, determinants: Determinants | None
) -> Moments | None:
    """Return the moments, unless a deep circuit or very many terms would make that slow."""
    system = System(hamiltonian, determinants) if determinants else _carried(hamiltonian, state)
    if system is None or len(system.state) * len(system.hamiltonian) > _MAX_PRODUCTS / 64:
        return None
    qubits = range(hamiltonian.num_qubits)
    bits = np.array([[each >> qubit & 1 for qubit in qubits] for each in system.state], bool)
    amplitudes = np.array(list(system.state.values()), complex)
    # A basis state is known by a random linear hash of its bits, so a flip is one XOR.
    codes = np.random.default_rng(0).integers(2**63, size=len(qubits))
    keys, flips = (np.bitwise_xor.reduce(x * codes, 1) for x in (bits, system.hamiltonian.paulis.x))
    images = _images(system.hamiltonian, bits, amplitudes)
    every = np.append(keys, keys[:, None] ^ flips)
    reached, first, place = np.unique(every, return_index=True, return_inverse=True)
    if len(reached) * len(flips) > _MAX_PRODUCTS:
        return None
    rest = np.zeros(len(reached), complex)
    np.add.at(rest, place[len(keys) :], images.ravel())
    mean = float(np.vdot(amplitudes, rest[place[: len(keys)]]).real)
    rest[place[: len(keys)]] -= mean * amplitudes
    variance = float(np.vdot(rest, rest).real)
    if variance < (1e-9 * np.abs(hamiltonian.coeffs).sum()) ** 2:
        return Moments(mean, 0.0, 0.0)
    flipped = (bits[:, None] ^ system.hamiltonian.paulis.x).reshape(-1, len(qubits))
    images = _images(system.hamiltonian, np.vstack([bits, flipped])[first], rest)
    targets = reached[:, None] ^ flips
    found = reached.searchsorted(targets) % len(reached)
    raw = np.sum(rest[found].conj() * images, where=reached[found] == targets)
    return Moments(mean, variance, float(raw.real) - mean * variance)


def _images(
    hamiltonian: SparsePauliOp, bits: NDArray[np.bool_], amplitudes: Complexes
) -> Complexes:
    """Return the amplitude that each term (columns) makes of each basis state's (rows)."""
    x, z = hamiltonian.paulis.x, hamiltonian.paulis.z
    signs = 1 - 2 * (bits.astype(np.float32) @ z.T % 2)
    factors = hamiltonian.coeffs * 1j ** (x & z).sum(axis=1)
    return np.asarray(amplitudes[:, None] * signs * factors)


def _carried(hamiltonian: SparsePauliOp, state: QuantumCircuit) -> System | None:
    """Return V†·H·V for the state's circuit V, on all zeros."""
    with contextlib.suppress(QiskitError):
        return System(conjugated(hamiltonian, Clifford(state)), {0: 1})
    work = 0
    for operation, qubits in reversed(steps_of(state, range(state.num_qubits))):
        met = (hamiltonian.paulis.x | hamiltonian.paulis.z)[:, qubits].any(axis=1)
        work += _TERMS_A_GATE + int(met.sum()) * 4 ** len(qubits)
        if work > _MAX_CARRIED or len(qubits) > 3:
            return None
        if met.any():
            gate = SparsePauliOp.from_operator(Operator(operation), 1e-12, 0)
            half = hamiltonian[met].dot(gate, qubits).simplify(1e-12, 0)
            moved = half.compose(gate.adjoint(), qubits).simplify(1e-12, 0)
            hamiltonian = moved if met.all() else hamiltonian[~met] + moved
    return System(hamiltonian, {0: 1})
