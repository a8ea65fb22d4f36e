"""Drop the qubits that symmetries fix.

From a basis state, a Hamiltonian reaches only that state plus sums of its terms' bit flips. One
qubit for each flip of a basis of those is enough, and every term stays one Pauli string (Bravyi,
Gambetta, Mezzacapo and Temme, "Tapering off qubits to simulate fermionic Hamiltonians").
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, PauliList, SparsePauliOp

# Amplitudes by basis state, whose bit q is qubit q.
Determinants = dict[int, complex]

# Past this many qubits times terms, trying every change of basis takes more than a moment.
_MAX_IMPROVED = 2**14


@dataclass(frozen=True, eq=False)
class System:
    """A Hamiltonian, and a state as a sum of basis states."""

    hamiltonian: SparsePauliOp
    state: Determinants

    def with_cx(self, control: int, target: int) -> System:
        """Return the same system, in the basis that a CX gate leads to."""
        gate = QuantumCircuit(self.hamiltonian.num_qubits)
        gate.cx(control, target)
        state = {s ^ (s >> control & 1) << target: a for s, a in self.state.items()}
        return System(conjugated(self.hamiltonian, gate), state)


def conjugated(hamiltonian: SparsePauliOp, clifford: QuantumCircuit | Clifford) -> SparsePauliOp:
    """Return C†·H·C, term by term."""
    return SparsePauliOp(hamiltonian.paulis.evolve(clifford), hamiltonian.coeffs)


def as_integers(bits: NDArray[np.bool_]) -> list[int]:
    """Return each row as a number, of any width."""
    rows = np.packbits(bits, axis=1, bitorder="little")
    return [int.from_bytes(row.tobytes(), "little") for row in rows]


def eliminated(vectors: Iterable[int]) -> Iterator[tuple[int, int]]:
    """Yield what is left of each vector modulo 2 beside the earlier, and which add up to that."""
    pivots: dict[int, tuple[int, int]] = {}
    for index, left in enumerate(vectors):
        parts = 1 << index
        while left.bit_length() in pivots:
            left, parts = left ^ pivots[left.bit_length()][0], parts ^ pivots[left.bit_length()][1]
        if left:
            pivots[left.bit_length()] = left, parts
        yield left, parts


def basis_of(vectors: Sequence[int]) -> list[int]:
    """Return the first independent vectors."""
    return [each for each, (left, _) in zip(vectors, eliminated(vectors), strict=True) if left]


def tapered(system: System) -> System:
    """Return the system on the fewest qubits. Its heaviest basis state becomes all zeros."""
    paulis = system.hamiltonian.paulis
    flips, signs = as_integers(paulis.x), as_integers(paulis.z)
    origin = max(system.state, key=lambda each: abs(system.state[each]))
    moves = {*flips, *(each ^ origin for each in system.state)} - {0}
    # Even an eigenstate's energy is to be measured, so one qubit stays.
    moves = moves or {max(signs) & -max(signs) or 1}
    basis = basis_of(sorted(moves, key=lambda flip: (flip.bit_count(), flip)))
    parts = list(eliminated([*basis, 0, *moves]))[len(basis) :]
    sums = {each: own % 2 ** len(basis) for each, (_, own) in zip([0, *moves], parts, strict=True)}
    x = np.array([[sums[flip] >> q & 1 for q in range(len(basis))] for flip in flips], bool)
    z = np.array([[(sign & each).bit_count() & 1 for each in basis] for sign in signs], bool)
    # Each Y is i·X·Z, and the origin's ones give a sign.
    turns = (paulis.x & paulis.z).sum(axis=1) - (x & z).sum(axis=1)
    halves = turns // 2 + np.array([(sign & origin).bit_count() for sign in signs])
    sizes = system.hamiltonian.coeffs * (1 - 2 * (halves % 2))
    reduced = SparsePauliOp(PauliList.from_symplectic(z, x), sizes)
    least = 1e-14 * np.abs(reduced.coeffs).max()
    state = {sums[each ^ origin]: amplitude for each, amplitude in system.state.items()}
    return _lightest(System(reduced.simplify(atol=least, rtol=0), state))


def other_bases(system: System, count: int) -> list[System]:
    """Return the system, and seeded variants of it that differ by a few CX gates."""
    rng, qubits, found = np.random.default_rng(0), system.hamiltonian.num_qubits, [system]
    for _ in range(count - 1 if qubits > 1 else 0):
        source = found[rng.integers(len(found))]
        found.append(source.with_cx(*rng.choice(qubits, 2, replace=False).tolist()))
    return found


def _lightest(system: System) -> System:
    """Change the basis, one CX at a time, while that shortens the strings."""
    qubits = system.hamiltonian.num_qubits
    while qubits * len(system.hamiltonian) <= _MAX_IMPROVED:
        x, z = system.hamiltonian.paulis.x, system.hamiltonian.paulis.z
        weights = (x | z).sum(axis=0)
        controls = (x[:, :, None] | z[:, :, None] ^ z[:, None]).sum(axis=0)
        targets = (x[:, :, None] ^ x[:, None] | z[:, None]).sum(axis=0)
        gains = (weights[:, None] + weights - controls - targets) * ~np.eye(qubits, dtype=bool)
        if gains.max() <= 0:
            break
        system = system.with_cx(*divmod(int(gains.argmax()), qubits))
    return system
