"""The lowest state that polynomial effort finds. A molecule's ground level cannot lie above it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from qiskit.quantum_info import SparsePauliOp

from upea.classical.mean_field import low_fillings, unrestricted_energy
from upea.classical.selected_ci import selected_energy
from upea.inputs.hamiltonians.molecules import Molecule, label_of

# As a share of the largest integral. A state must gain more to be named before a plainer one.
_GAIN = 1e-6
_CLOSER = "Leave out the state to start from the mean field, or give one that is closer."
_TOO_FAINT = (
    "The state holds too little of it for these shots and bits: use more, or give a state of "
    "several determinants."
)


class KnownState(NamedTuple):
    """An energy, the state that has it, and how to reach its level."""

    energy: float
    name: str
    advice: str

    @property
    def warning(self) -> str:
        """What to say if the lowest level found lies above it."""
        return (
            f"{self.name} has the energy {self.energy:.8g}, below the lowest level found, so that "
            f"is not the ground level. {self.advice}"
        )


def lowest_known(molecule: Molecule, operator: SparsePauliOp, *, has_own_state: bool) -> KnownState:
    """Compare determinants, an unrestricted mean field, and small mixtures of each spin."""
    best, *others = _candidates(molecule, operator, _CLOSER if has_own_state else _TOO_FAINT)
    for other in others:
        if other.energy < best.energy - _GAIN * molecule.integrals.scale:
            best = other
    return best


def _candidates(molecule: Molecule, operator: SparsePauliOp, advice: str) -> Iterator[KnownState]:
    yield KnownState(molecule.lowest_determinant, "A single determinant", advice)
    up, down = molecule.sought.electrons
    most, last = min(up + down, 2 * molecule.integrals.orbitals - up - down), math.inf
    for spin in range(abs(up - down) + 2, most + 1, 2):
        if (energy := _mixed(molecule.with_spin(spin), operator)) >= last:
            break
        last, name = energy, "triplet" if spin == 2 else f"state with {spin} unpaired electrons"
        asking = f"For it, write MS2={spin} in the file, or give spin={spin}."
        yield KnownState(energy, f"A {name}", asking)
    if molecule.sought.symmetry is None:  # it mixes the irreps, so it bounds only the lowest of all
        energy = unrestricted_energy(molecule.integrals, molecule.filling)
        yield KnownState(energy, "An unrestricted mean field", advice)
    yield KnownState(_mixed(molecule, operator), "A mixture of determinants", advice)


def _mixed(molecule: Molecule, operator: SparsePauliOp) -> float:
    fillings = low_fillings(molecule.integrals, molecule.sought, molecule.filling)
    if not len(fillings):
        return math.inf
    starts = [int(label_of(each), 2) for each in fillings]
    return min(molecule.integrals.energy(fillings[0]), selected_energy(operator, starts))
