"""Warnings about an energy's start state, and a search for states that lie below it.

Nothing here enters an estimate. All of it takes polynomial time, except `simulated_mean_energy`.
A *determinant* is one basis state of a molecule: a choice of occupied spin orbitals.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector

from upea.classical.mean_field import low_fillings, unrestricted_energy
from upea.classical.moments import moments_of
from upea.formatting import significant
from upea.inputs.hamiltonians.molecules import Molecule, label_of, leading_determinants
from upea.states.determinants import DeterminantSpace
from upea.synthesis.controls import gates_of
from upea.synthesis.hamiltonians.tapering import Determinants

NO_STATE = (
    "No state was given, so all qubits start in 0, which may not overlap the level that you want. "
    'Give a state, such as the Hartree-Fock state, or give "auto" to let upea search for the '
    "ground state."
)
_NOT_SYMMETRIC = (
    "The initial state is the lowest determinant, which is not totally symmetric. The file's "
    "ISYM=1 was not treated as a requirement, since many programs write it regardless. If you do "
    "want a totally symmetric level, give a state with that symmetry."
)
ROTATED = (
    "The orbitals were rotated to the Hartree-Fock orbitals, which does not change the levels."
)
MIXED_START = (
    "The mean-field state barely overlaps the lowest known state, so the initial state is made "
    "from {} determinants of that lowest state."
)
SELECTED_START = (
    "The initial state is made from the leading determinants of the PySCF object's own solution, "
    "which respects the object's {}."
)
_USE_A_CLOSER_STATE = (
    "Leave out the state to start from the mean field, or give a state that is closer to the "
    "ground state."
)
_USE_MORE_SHOTS = (
    "The initial state has too little weight on the ground level for this run to find it. Use more "
    "shots or bits, or give a state of several determinants."
)

# Amplitudes times terms that take about a second. A gate costs as much as 16 terms.
_MAX_WORK = 2**28
_TERMS_A_GATE = 16
# The next three are judgements, which trade needless warnings against missed ones.
# A mean number of electrons, or a mean parity, further than this from its target is another sector.
_OTHER_SECTOR = 0.05
# A state is named in place of a simpler one only if lower by this share of the largest integral.
_LEAST_GAIN = 1e-6
# With less weight than this on the lowest state, a run would rarely list its level.
_TOO_LITTLE_WEIGHT = 0.02


def mean_energy(
    hamiltonian: SparsePauliOp, state: QuantumCircuit, determinants: Determinants | None = None
) -> float | None:
    """Return ⟨ψ|H|ψ⟩ in polynomial time, or None if the state's circuit is too deep for that."""
    if not state.num_nonlocal_gates():
        return _product_state_mean(hamiltonian, state)
    moments = moments_of(hamiltonian, state, determinants)
    return None if moments is None else moments.mean


def simulated_mean_energy(hamiltonian: SparsePauliOp, state: QuantumCircuit) -> float | None:
    """Return ⟨ψ|H|ψ⟩ from the state vector, or None if that would take over about a second."""
    if 2**state.num_qubits * (len(hamiltonian) + _TERMS_A_GATE * len(state)) > _MAX_WORK:
        return None
    return float(Statevector(state).expectation_value(hamiltonian).real)


def _product_state_mean(hamiltonian: SparsePauliOp, state: QuantumCircuit) -> float:
    """Return ⟨H⟩ in a product state, where a string's mean is the product of its letters' means."""
    vectors = np.tile([1 + 0j, 0], (state.num_qubits, 1))
    for operation, (qubit,) in gates_of(state, range(state.num_qubits)):
        vectors[qubit] = Operator(operation).data @ vectors[qubit]
    x_plus_iy = 2 * vectors[:, 0].conj() * vectors[:, 1]
    z = np.abs(vectors) ** 2 @ [1, -1]
    # The columns are I, X, Z and Y, so that a letter's index is its X bit plus twice its Z bit.
    letter_means = np.column_stack([np.ones(len(z)), x_plus_iy.real, z, x_plus_iy.imag])
    letters = hamiltonian.paulis.x + 2 * hamiltonian.paulis.z.astype(np.int8)
    term_means = np.ones(len(hamiltonian))
    for qubit_means, qubit_letters in zip(letter_means, letters.T, strict=True):
        term_means *= qubit_means[qubit_letters]
    return float(hamiltonian.coeffs.real @ term_means)


def range_hint(mean: float | None, low: float, high: float) -> list[str]:
    """Warn if the state's mean energy lies outside the range that the user promised."""
    if mean is None or low <= mean <= high:
        return []
    return [
        f"The state's mean energy, {significant(mean, high - low)}, lies outside energy_range. A "
        "level outside the range wraps around and shows up at a false energy inside it, so widen "
        "the range."
    ]


def selection_hint(molecule: Molecule) -> list[str]:
    """Warn if a PySCF object's settings select a state that could not be used as the start."""
    selection = molecule.selection
    if selection is None or selection.state:
        return []
    return [
        f"The initial state does not respect the PySCF object's {selection.settings}, so the level "
        f"found may differ from the object's own. That is because {selection.obstacle}."
    ]


def symmetry_hint(molecule: Molecule) -> list[str]:
    """Warn if the default state is not totally symmetric, which a file's ISYM=1 may have meant."""
    if molecule.target.symmetry is not None or not molecule.symmetry:
        return []
    return [_NOT_SYMMETRIC]


def sector_hints(
    molecule: Molecule, state: QuantumCircuit, determinants: Determinants | None
) -> list[str]:
    """Warn if a state has another particle number, spin or spatial symmetry than its file."""
    qubits, target = state.num_qubits, molecule.target

    def mean_of_parities(*groups: ArrayLike) -> float:
        """Return the sum over the groups of ⟨Z…Z⟩ on each group's qubits, or NaN if unknown."""
        terms = [("Z" * np.size(group), np.ravel(group).tolist(), 1) for group in groups]
        mean = mean_energy(SparsePauliOp.from_sparse_list(terms, qubits), state, determinants)
        return math.nan if mean is None else mean

    # An orbital's occupation is (1 - Z)/2. The even qubits are spin up, and the odd ones spin down.
    up, down = ((qubits / 2 - mean_of_parities(*range(spin, qubits, 2))) / 2 for spin in (0, 1))
    target_up, target_down = target.electrons
    if abs(up - target_up) + abs(down - target_down) > _OTHER_SECTOR:
        has_right_number = abs(up + down - target_up - target_down) < _OTHER_SECTOR
        name = "spin" if has_right_number else "particle number"
        return [
            f"The state's {name} differs from the file's: the state has {up:.3g} electrons up and "
            f"{down:.3g} down, where the file has {target_up} and {target_down}. Check the order "
            "of the qubits: from the right, they take each orbital's two spins in turn, and not "
            f"all spins up first. The file's lowest determinant is {label_of(molecule.filling)}."
        ]
    if not target.symmetry:
        return []
    # Each of the three bits of an irreducible representation's number is a parity.
    for bit in (1, 2, 4):
        parity = mean_of_parities(np.flatnonzero(target.irreps.repeat(2) & bit))
        if abs(parity - (-1 if target.symmetry & bit else 1)) > _OTHER_SECTOR:
            return [
                "The state does not have the symmetry that the file's ISYM asks for, so it will "
                "give other levels. Leave out the state to start from one that has it."
            ]
    return []


class KnownState(NamedTuple):
    """A state that a classical method found. Its energy is an upper bound on the ground level."""

    energy: float
    # The words for the state, and for how a run could reach its level.
    name: str
    advice: str
    amplitudes: Determinants | None = None

    @property
    def warning(self) -> str:
        """What to say if a run finds no level as low as this state."""
        return (
            f"{self.name} has the energy {self.energy:.8g}, below the lowest level found, so that "
            f"level is not the ground level. {self.advice}"
        )


def lowest_known(molecule: Molecule, operator: SparsePauliOp, is_users_state: bool) -> KnownState:
    """Return the lowest of the states that are quick to find. Of equal ones, the simplest wins."""
    advice = _USE_A_CLOSER_STATE if is_users_state else _USE_MORE_SHOTS
    best, *others = _known_states(molecule, operator, advice)
    for other in others:
        if other.energy < best.energy - _LEAST_GAIN * molecule.integrals.scale:
            best = other
    return best


def better_start(molecule: Molecule, known: KnownState) -> dict[str, complex] | None:
    """Return the known state's leading determinants, if Hartree-Fock's barely overlaps it."""
    amplitudes, qubits = known.amplitudes, 2 * molecule.integrals.orbitals
    hartree_fock = int(label_of(molecule.filling), 2)
    if not amplitudes or abs(amplitudes.get(hartree_fock, 0)) ** 2 > _TOO_LITTLE_WEIGHT:
        return None
    return leading_determinants({f"{basis:0{qubits}b}": x for basis, x in amplitudes.items()})


def _known_states(molecule: Molecule, operator: SparsePauliOp, advice: str) -> Iterator[KnownState]:
    """Yield the states that are quick to find, the simplest first."""
    yield KnownState(molecule.lowest_determinant, "A single determinant", advice)
    # Try higher spins, for as long as their energy falls.
    up, down = molecule.target.electrons
    most_unpaired = min(up + down, 2 * molecule.integrals.orbitals - up - down)
    previous_energy = math.inf
    for unpaired in range(abs(up - down) + 2, most_unpaired + 1, 2):
        energy, _ = _lowest_mixture(molecule.with_spin(unpaired), operator)
        if energy >= previous_energy:
            break
        previous_energy = energy
        name = "A triplet" if unpaired == 2 else f"A state with {unpaired} unpaired electrons"
        yield KnownState(
            energy,
            name,
            f"To measure it, write MS2={unpaired} in the file, or give spin={unpaired}.",
        )
    # An unrestricted mean field mixes the symmetries, so it bounds only the lowest level of all.
    if molecule.target.symmetry is None:
        energy = unrestricted_energy(molecule.integrals, molecule.filling)
        yield KnownState(energy, "An unrestricted mean field", advice)
    energy, amplitudes = _lowest_mixture(molecule, operator)
    yield KnownState(energy, "A mixture of determinants", advice, amplitudes)


def _lowest_mixture(molecule: Molecule, operator: SparsePauliOp) -> tuple[float, Determinants]:
    """Return the lowest energy among mixtures of a limited set of determinants, and its state."""
    fillings = low_fillings(molecule.integrals, molecule.target, molecule.filling)
    if not len(fillings) or not DeterminantSpace.can_select(operator):
        return math.inf, {}
    starts = [int(label_of(each), 2) for each in fillings]
    ((energy, _, amplitudes),) = DeterminantSpace(operator).lowest_states(starts, 1)
    return min(molecule.integrals.energy(fillings[0]), energy), amplitudes
