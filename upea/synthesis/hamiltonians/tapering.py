"""Qubit tapering: remove the qubits whose values a Hamiltonian's Z2 symmetries fix.

A basis state is an integer whose bit q is qubit q. A Pauli string's *flip* is the bit mask of the
qubits where it has X or Y. From one basis state, a Hamiltonian reaches only those that differ from
it by a XOR of its terms' flips. These flips span a vector space modulo 2, and one qubit for each
vector in a basis of that space is enough. Every term stays a single Pauli string (Bravyi, Gambetta,
Mezzacapo and Temme, "Tapering off qubits to simulate fermionic Hamiltonians").
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, PauliList, SparsePauliOp

from upea.synthesis.hamiltonians.units import constant_of, rounding_scale, without_constant

# A sparse state: the amplitude of each basis state in it.
Determinants = dict[int, complex]

# Past this many qubits times terms, the Pauli strings are not shortened, as trying every CX gate
# would take noticeable time. The value is empirical.
_MAX_SHORTENED_SIZE = 2**14
# A coefficient below this fraction of the largest is a rounding error, left by terms that cancel.
_NEGLIGIBLE_COEFFICIENT = 1e-14


@dataclass(frozen=True, eq=False)
class System:
    """A Hamiltonian, and an initial state as a superposition of basis states."""

    hamiltonian: SparsePauliOp
    state: Determinants

    def with_cx(self, control: int, target: int) -> System:
        """Return the system with its Hamiltonian conjugated by a CX, and its state to match."""
        gate = QuantumCircuit(self.hamiltonian.num_qubits)
        gate.cx(control, target)
        state = {
            basis_state ^ ((basis_state >> control & 1) << target): amplitude
            for basis_state, amplitude in self.state.items()
        }
        return System(conjugated(self.hamiltonian, gate), state)


def conjugated(hamiltonian: SparsePauliOp, clifford: QuantumCircuit | Clifford) -> SparsePauliOp:
    """Return C†·H·C for a Clifford C, with the terms in their original order."""
    return SparsePauliOp(hamiltonian.paulis.evolve(clifford), hamiltonian.coeffs)


def as_integers(bits: NDArray[np.bool_]) -> list[int]:
    """Return each row of a Boolean matrix as a Python integer, in which column q is bit q."""
    rows = np.packbits(bits, axis=1, bitorder="little")
    return [int.from_bytes(row.tobytes(), "little") for row in rows]


def eliminated(vectors: Iterable[int]) -> Iterator[tuple[int, int]]:
    """Run Gaussian elimination modulo 2 on bit masks, and yield (remainder, combination) for each.

    The remainder is what is left of the vector after reduction by the earlier ones. It is 0 exactly
    if the vector depends linearly on them, and no two other remainders have the same highest bit.
    The combination is a mask of the input vectors, by index, whose XOR is the remainder.
    """
    # The (remainder, combination) of each independent vector, by the remainder's bit length.
    pivots: dict[int, tuple[int, int]] = {}
    for index, vector in enumerate(vectors):
        remainder, combination = vector, 1 << index
        while remainder.bit_length() in pivots:
            pivot_remainder, pivot_combination = pivots[remainder.bit_length()]
            remainder ^= pivot_remainder
            combination ^= pivot_combination
        if remainder:
            pivots[remainder.bit_length()] = remainder, combination
        yield remainder, combination


def basis_of(vectors: Sequence[int]) -> list[int]:
    """Return a basis of the span of bit masks modulo 2: each that is independent of the earlier."""
    reductions = zip(vectors, eliminated(vectors), strict=True)
    return [vector for vector, (remainder, _) in reductions if remainder]


def tapered(system: System) -> System:
    """Return an equivalent system on the fewest qubits, with the same energies and overlaps.

    The *origin* is the state's basis state of largest amplitude, and becomes all zeros. A new qubit
    being 1 means that the corresponding vector in a basis of the flips is XORed into the origin.
    """
    paulis = system.hamiltonian.paulis
    x_masks, z_masks = as_integers(paulis.x), as_integers(paulis.z)
    origin = max(system.state, key=lambda basis_state: abs(system.state[basis_state]))
    flips = {*x_masks, *(basis_state ^ origin for basis_state in system.state)} - {0}
    if not flips:
        # The state is an eigenstate. One qubit is kept all the same, so that its energy can be
        # measured, and if possible a qubit that some term acts on.
        lowest_bit = max(z_masks) & -max(z_masks)
        flips = {lowest_bit or 1}
    basis = basis_of(sorted(flips, key=lambda flip: (flip.bit_count(), flip)))
    coordinates = _coordinates([0, *flips], basis)

    # A term has an X part on the new qubits whose vectors add up to its flip, and a Z part on
    # those whose vectors change the sign of its old Z part.
    new_qubits = range(len(basis))
    x = np.array([[coordinates[mask] >> q & 1 for q in new_qubits] for mask in x_masks], bool)
    z = np.array([[(mask & vector).bit_count() & 1 for vector in basis] for mask in z_masks], bool)

    # Since Y = i·X·Z, each two Y that a string loses or gains give a factor of -1. So does each
    # qubit of the old Z part that is 1 in the origin.
    lost_y = (paulis.x & paulis.z).sum(axis=1) - (x & z).sum(axis=1)
    minus_signs = lost_y // 2 + np.array([(mask & origin).bit_count() for mask in z_masks])
    coefficients = system.hamiltonian.coeffs * (1 - 2 * (minus_signs % 2))

    hamiltonian = SparsePauliOp(PauliList.from_symplectic(z, x), coefficients)
    largest = np.abs(without_constant(system.hamiltonian).coeffs).max()
    threshold = _NEGLIGIBLE_COEFFICIENT * rounding_scale(largest, constant_of(system.hamiltonian))
    state = {
        coordinates[basis_state ^ origin]: amplitude
        for basis_state, amplitude in system.state.items()
    }
    return _with_shorter_strings(System(hamiltonian.simplify(atol=threshold, rtol=0), state))


def _coordinates(vectors: list[int], basis: list[int]) -> dict[int, int]:
    """Map each vector in the span of `basis` to the mask of the basis vectors whose XOR it is."""
    reductions = list(eliminated([*basis, *vectors]))[len(basis) :]
    # Each combination also has a higher bit for the vector itself, which is cut off.
    basis_bits = 2 ** len(basis) - 1
    return {
        vector: combination & basis_bits
        for vector, (_, combination) in zip(vectors, reductions, strict=True)
    }


def other_bases(system: System, count: int) -> list[System]:
    """Return `count` equivalent systems: this one, and others in bases a few random CX gates away.

    The seed is fixed. A system of one qubit has no other such basis, and is returned alone.
    """
    qubits = system.hamiltonian.num_qubits
    systems = [system]
    if qubits < 2:
        return systems
    rng = np.random.default_rng(0)
    for _ in range(count - 1):
        parent = systems[rng.integers(len(systems))]
        control, target = rng.choice(qubits, 2, replace=False).tolist()
        systems.append(parent.with_cx(control, target))
    return systems


def _with_shorter_strings(system: System) -> System:
    """Return the system in a basis that lowers the total weight of its Pauli strings.

    The weight of a string is its number of letters other than I. The search is greedy: it applies
    the CX gate that saves the most, until none saves anything.
    """
    qubits = system.hamiltonian.num_qubits
    if qubits * len(system.hamiltonian) > _MAX_SHORTENED_SIZE:
        return system
    while True:
        x, z = system.hamiltonian.paulis.x, system.hamiltonian.paulis.z
        # The axes are (term, control, target). A CX XORs the target's z into the control's, and
        # the control's x into the target's.
        control_x, control_z = x[:, :, None], z[:, :, None]
        target_x, target_z = x[:, None], z[:, None]
        control_weights = (control_x | (control_z ^ target_z)).sum(axis=0)
        target_weights = ((control_x ^ target_x) | target_z).sum(axis=0)
        old_weights = (x | z).sum(axis=0)
        savings = old_weights[:, None] + old_weights - control_weights - target_weights
        np.fill_diagonal(savings, 0)
        if savings.max() <= 0:
            return system
        control, target = divmod(int(savings.argmax()), qubits)
        system = system.with_cx(control, target)
