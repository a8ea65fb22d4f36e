"""What polynomial effort tells of a state, and of lower ones. None of it enters an estimate."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector

from upea.classical.mean_field import low_fillings, unrestricted_energy
from upea.classical.moments import moments_of
from upea.classical.sectors import selected_level
from upea.inputs.hamiltonians.molecules import Molecule, label_of
from upea.synthesis.controls import steps_of
from upea.synthesis.hamiltonians.tapering import Determinants

NO_STATE = (
    "No state was given, so all qubits start in 0, which may not overlap the level that you want. "
    "Give a state, such as the Hartree-Fock one."
)
_NOT_SYMMETRIC = (
    "The lowest determinant is not totally symmetric, and was used as the file asks for no other: "
    "many programs write ISYM=1 regardless. If that was meant, give a state that has it."
)
ROTATED = "the orbitals were rotated to Hartree-Fock's, which keeps the levels"
MIXED_START = "the mean field lacks the lowest state known, so the start is {} of its determinants"
# Terms times amplitudes: about a second.
_MAX_WORK = 2**28
# A reversed label is suspect if it is lower by this share of the coefficients' total size.
_FAR_LOWER = 0.1
_OTHER_SECTOR = 0.05
# As a share of the largest integral. A state must gain more to be named before a plainer one.
_GAIN = 1e-6
# With less of the lowest state, a run would rarely list its level. Another start holds the second.
_FAINT, _LEADING, _MOST_DETERMINANTS = 0.02, 0.7, 16
_CLOSER = "Leave out the state to start from the mean field, or give one that is closer."
_TOO_FAINT = (
    "The state holds too little of it for these shots and bits: use more, or give a state of "
    "several determinants."
)


def mean_energy(
    hamiltonian: SparsePauliOp, state: QuantumCircuit, determinants: Determinants | None = None
) -> float | None:
    """Return ⟨ψ|H|ψ⟩, unless that would take long. A product state may have any width."""
    if state.num_nonlocal_gates():
        if moments := moments_of(hamiltonian, state, determinants):
            return moments.mean
        if 2**state.num_qubits * (len(hamiltonian) + 16 * len(state)) > _MAX_WORK:
            return None
        return float(Statevector(state).expectation_value(hamiltonian).real)
    vectors = np.tile([1 + 0j, 0], (state.num_qubits, 1))
    for operation, (qubit,) in steps_of(state, range(state.num_qubits)):
        vectors[qubit] = Operator(operation).data @ vectors[qubit]
    across = 2 * vectors[:, 0].conj() * vectors[:, 1]
    along = np.abs(vectors) ** 2 @ [1, -1]
    means = np.column_stack([np.ones(len(along)), across.real, along, across.imag])
    letters = hamiltonian.paulis.x + 2 * hamiltonian.paulis.z.astype(np.int8)
    products = np.ones(len(hamiltonian))
    for own, letter in zip(means, letters.T, strict=True):
        products *= own[letter]
    return float(hamiltonian.coeffs.real @ products)


def reversal_hint(hamiltonian: SparsePauliOp, state: QuantumCircuit) -> list[str]:
    """Warn if a basis state would lie far lower with its qubits the other way round."""
    if state.count_ops().keys() != {"x"}:
        return []
    given, turned = (mean_energy(hamiltonian, each) for each in (state, state.reverse_bits()))
    acts = (hamiltonian.paulis.x | hamiltonian.paulis.z).any(axis=1)
    assert given is not None and turned is not None
    if given - turned <= _FAR_LOWER * np.abs(hamiltonian.coeffs[acts]).sum():
        return []
    flips = Counter(qubit for _, (qubit,) in steps_of(state, range(state.num_qubits)))
    label = "".join(str(flips[qubit] % 2) for qubit in range(state.num_qubits))
    return [
        f"The state's mean energy is {given:.6g}, and that of the reversed label {label} is "
        f"{turned:.6g}. A label's rightmost character is qubit 0: if you meant OpenFermion's or "
        f"PennyLane's order, use {label}."
    ]


def symmetry_hint(molecule: Molecule) -> list[str]:
    """Warn if the default state lacks the symmetry 1, which a file may have meant."""
    if molecule.sought.symmetry is not None or not molecule.symmetry:
        return []
    return [_NOT_SYMMETRIC]


def sector_hints(
    molecule: Molecule, state: QuantumCircuit, determinants: Determinants | None
) -> list[str]:
    """Warn if a state has other electrons, another spin or another symmetry than its file."""
    qubits, sought = state.num_qubits, molecule.sought

    def mean(*groups: ArrayLike) -> float:
        terms = [("Z" * np.size(each), np.ravel(each).tolist(), 1) for each in groups]
        found = mean_energy(SparsePauliOp.from_sparse_list(terms, qubits), state, determinants)
        return math.nan if found is None else found

    up, down = ((qubits / 2 - mean(*range(spin, qubits, 2))) / 2 for spin in (0, 1))
    if abs(up - sought.electrons[0]) + abs(down - sought.electrons[1]) > _OTHER_SECTOR:
        has_number = abs(up + down - sum(sought.electrons)) < _OTHER_SECTOR
        name = "spin" if has_number else "particle number"
        return [
            f"The state's {name} is not the file's: it has {up:.3g} electrons up and {down:.3g} "
            "down, for {} and {}. From the right, qubits take each orbital's two spins in turn, "
            "and not all spins up first. ".format(*sought.electrons)
            + f"The file's lowest determinant is {label_of(molecule.filling)}."
        ]
    for bit in (1, 2, 4) if sought.symmetry else ():
        parity = mean(np.flatnonzero(sought.irreps.repeat(2) & bit))
        if abs(parity - (-1 if (sought.symmetry or 0) & bit else 1)) > _OTHER_SECTOR:
            return ["The state does not have the symmetry that the file's ISYM asks for."]
    return []


class KnownState(NamedTuple):
    """An energy, the state that has it, how to reach its level, and any amplitudes."""

    energy: float
    name: str
    advice: str
    amplitudes: Determinants | None = None

    @property
    def warning(self) -> str:
        """What to say if a run finds no level so low."""
        text = f"{self.name} has the energy {self.energy:.8g}, below the lowest level found"
        return f"{text}, so that is not the ground level. {self.advice}"


def lowest_known(molecule: Molecule, operator: SparsePauliOp, is_own: bool) -> KnownState:
    """Return the lowest state found, with advice for a state that `is_own` or the default."""
    best, *others = _candidates(molecule, operator, _CLOSER if is_own else _TOO_FAINT)
    for other in others:
        if other.energy < best.energy - _GAIN * molecule.integrals.scale:
            best = other
    return best


def better_start(molecule: Molecule, known: KnownState) -> dict[str, complex] | None:
    """Return a mixture's leading determinants, if the mean field has next to none of it."""
    amplitudes, qubits = known.amplitudes, 2 * molecule.integrals.orbitals
    if not amplitudes or abs(amplitudes.get(int(label_of(molecule.filling), 2), 0)) ** 2 > _FAINT:
        return None
    heaviest = sorted(amplitudes, key=lambda basis: -abs(amplitudes[basis]))[:_MOST_DETERMINANTS]
    weights = np.cumsum([abs(amplitudes[basis]) ** 2 for basis in heaviest])
    leading = heaviest[: weights.searchsorted(_LEADING) + 1]
    return {f"{basis:0{qubits}b}": amplitudes[basis] for basis in leading}


def _candidates(molecule: Molecule, operator: SparsePauliOp, advice: str) -> Iterator[KnownState]:
    yield KnownState(molecule.lowest_determinant, "A single determinant", advice)
    up, down = molecule.sought.electrons
    most, last = min(up + down, 2 * molecule.integrals.orbitals - up - down), math.inf
    for spin in range(abs(up - down) + 2, most + 1, 2):
        if (energy := _mixed(molecule.with_spin(spin), operator)[0]) >= last:
            break
        last, name = energy, "triplet" if spin == 2 else f"state with {spin} unpaired electrons"
        asking = f"For it, write MS2={spin} in the file, or give spin={spin}."
        yield KnownState(energy, f"A {name}", asking)
    if molecule.sought.symmetry is None:  # it mixes the irreps, so it bounds only the lowest of all
        energy = unrestricted_energy(molecule.integrals, molecule.filling)
        yield KnownState(energy, "An unrestricted mean field", advice)
    energy, amplitudes = _mixed(molecule, operator)
    yield KnownState(energy, "A mixture of determinants", advice, amplitudes)


def _mixed(molecule: Molecule, operator: SparsePauliOp) -> tuple[float, Determinants]:
    fillings = low_fillings(molecule.integrals, molecule.sought, molecule.filling)
    if not len(fillings):
        return math.inf, {}
    energy, amplitudes = selected_level(operator, [int(label_of(each), 2) for each in fillings])
    return min(molecule.integrals.energy(fillings[0]), energy), amplitudes
