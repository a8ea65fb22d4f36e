"""The default start state of a Hubbard chain: its mean field, prepared by Givens rotations."""

import numpy as np

from upea.inputs.hamiltonians.molecules import Molecule
from upea.states.branches import Prepared
from upea.synthesis.hamiltonians import hubbard

# Each round of the mean field mixes in only this share of the new Fock matrix, so that it cannot
# oscillate. After all the rounds, less than 1e-9 of the starting matrix is left.
_MEAN_FIELD_MIXING = 0.1
_MEAN_FIELD_ROUNDS = 200


def mean_field_state(chain: Molecule) -> Prepared:
    """Return the restricted Hartree-Fock determinant of a Hubbard chain, in the basis of sites."""
    integrals, electrons = chain.integrals, chain.target.electrons
    fock = integrals.one_body[0]
    for _ in range(_MEAN_FIELD_ROUNDS):
        orbitals = np.linalg.eigh(fock)[1].T
        densities = np.array([orbitals[:count].T @ orbitals[:count] for count in electrons])
        new_fock = integrals.fock(densities).mean(axis=0)
        fock = (1 - _MEAN_FIELD_MIXING) * fock + _MEAN_FIELD_MIXING * new_fock
    return Prepared(hubbard.determinant(*(orbitals[:count] for count in electrons)))
