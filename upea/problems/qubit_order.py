"""Warnings that a start state seems to be written in another tool's order of qubits.

OpenFermion, PennyLane, Cirq and QuSpin put qubit 0 first, where Qiskit puts it last. Qiskit Nature,
ffsim and PySCF list a molecule's orbitals with spin up before those with spin down, where upea
takes each orbital's two spins in turn. A state in such an order is valid, and so gives a precise
value for the wrong level.

Nothing here enters an estimate. The time taken is polynomial in the size of the state as given.
A *determinant* is one basis state of a molecule: a choice of occupied spin orbitals.
"""

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Floats
from upea.classical.moments import moments_of
from upea.inputs.hamiltonians.molecules import Molecule, label_of
from upea.problems.hints import mean_energy
from upea.states.branches import Prepared
from upea.synthesis.controls import gates_of

# These are judgements, which trade needless warnings against missed ones.
# A state is suspect if its reverse is lower by this share of H's one-norm.
_FAR_LOWER = 0.1
# A superposition is suspect if its reverse has under this share of its variance of energy.
_FAR_SHARPER = 0.01
# If the reverse is also far lower, under this share is enough.
_SHARPER = 0.15
# Energies that differ by less than this share of the largest integral count as equal.
_SAME_ENERGY = 1e-6


def order_hint(
    hamiltonian: SparsePauliOp,
    state: Prepared,
    molecule: Molecule | None,
    *,
    may_be_excited: bool = False,
) -> list[str]:
    """Warn if the state makes more sense in another order of qubits.

    With `may_be_excited`, a lower energy in the reverse order is not taken as a sign of that.
    """
    label = _heaviest_label(state)
    if molecule is not None and label is not None:
        hint = _spin_order_hint(molecule, label)
        if hint:
            return hint
    if state.amplitudes is not None and len(state.amplitudes) > 1:
        return _superposition_hint(hamiltonian, state, may_be_excited)
    if label is None or may_be_excited:
        return []
    given_mean = mean_energy(hamiltonian, state.circuit)
    reversed_mean = mean_energy(hamiltonian, state.circuit.reverse_bits())
    if given_mean is None or reversed_mean is None:
        return []
    if given_mean - reversed_mean <= _FAR_LOWER * _one_norm(hamiltonian):
        return []
    return [
        f"The state's mean energy is {given_mean:.6g}, and that of the reversed label "
        f"{label[::-1]} is {reversed_mean:.6g}. A label's rightmost character is qubit 0: if you "
        f"meant OpenFermion's or PennyLane's order, use {label[::-1]}."
    ]


def _heaviest_label(state: Prepared) -> str | None:
    """Return the bit string of the basis state that holds most of the state, if one is known to."""
    qubits = state.circuit.num_qubits
    if state.amplitudes:
        basis, amplitude = max(state.amplitudes.items(), key=lambda item: abs(item[1]))
        return f"{basis:0{qubits}b}" if abs(amplitude) ** 2 > 1 / 2 else None
    if state.circuit.count_ops().keys() != {"x"}:
        return None
    basis = 0
    for _, (qubit,) in gates_of(state.circuit, range(qubits)):
        basis ^= 1 << qubit
    return f"{basis:0{qubits}b}"


def _one_norm(hamiltonian: SparsePauliOp) -> float:
    """Return the sum of the coefficients' magnitudes, without the constant term."""
    is_acting = (hamiltonian.paulis.x | hamiltonian.paulis.z).any(axis=1)
    return float(np.abs(hamiltonian.coeffs[is_acting]).sum())


def _superposition_hint(
    hamiltonian: SparsePauliOp, state: Prepared, may_be_excited: bool
) -> list[str]:
    """Warn if a vector or a dict would be closer to an eigenstate with its qubits reversed.

    The measure is the variance of the energy, which is 0 for an eigenstate. It must either fall
    very far, or fall far while the mean energy does too. So an excited eigenstate never warns.
    """
    assert state.amplitudes is not None
    qubits = hamiltonian.num_qubits
    mirrored = {int(f"{x:0{qubits}b}"[::-1], 2): value for x, value in state.amplitudes.items()}
    given = moments_of(hamiltonian, state.circuit, state.amplitudes)
    reverse = moments_of(hamiltonian, state.circuit.reverse_bits(), mirrored) if given else None
    if given is None or reverse is None:
        return []
    is_far_lower = given.mean - reverse.mean > _FAR_LOWER * _one_norm(hamiltonian)
    largest_share = _SHARPER if is_far_lower and not may_be_excited else _FAR_SHARPER
    if reverse.variance >= largest_share * given.variance:
        return []
    return [
        f"The state's mean energy is {given.mean:.6g}. With its qubits reversed it is closer to an "
        f"eigenstate, and has the mean energy {reverse.mean:.6g}. Qubit 0 is a label's rightmost "
        "character, and the lowest bit of a vector's index: if you meant OpenFermion's or "
        "PennyLane's order, reverse each label, or use Statevector(vector).reverse_qargs()."
    ]


def _spin_order_hint(molecule: Molecule, label: str) -> list[str]:
    """Warn if a determinant is not the molecule's lowest, but would be so in another order.

    A determinant with other numbers of electrons than the molecule's gets no warning here, since
    the check on its sector gives one.
    """
    bits = np.array([float(bit) for bit in reversed(label)])
    given = bits.reshape(-1, 2).T
    integrals = molecule.integrals
    lowest = integrals.energy(molecule.filling)
    tolerance = _SAME_ENERGY * integrals.scale

    def has_the_electrons(filling: Floats) -> bool:
        return tuple(filling.sum(axis=1)) == molecule.target.electrons

    if not has_the_electrons(given) or integrals.energy(given) < lowest + tolerance:
        return []
    readings = {
        "with all spins up first": bits.reshape(2, -1),
        "reversed, with qubit 0 at the left": bits[::-1].reshape(-1, 2).T,
        "reversed and with all spins up first": bits[::-1].reshape(2, -1),
    }
    for order, filling in readings.items():
        if has_the_electrons(filling) and abs(integrals.energy(filling) - lowest) < tolerance:
            return [
                f"The state's determinant {label} is an excited one, but it is the lowest if it is "
                f"read {order}. Check the order of the qubits: from the right, they take each "
                "orbital's two spins in turn, and not all spins up first. In that order, the "
                f"lowest determinant is {label_of(filling)}."
            ]
    return []
