"""Separate a Hamiltonian's constant term and its unit of energy from the rest.

    H = constant + unit·H'

Neither the constant nor the unit may decide anything, so a tolerance must never be compared with a
coefficient as the user gave it. Code that has tolerances either works on H', from `normalised`, or
multiplies them by `rounding_scale`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import SparsePauliOp

# A constant brings rounding errors of its own size into the other terms, as when a molecule's core
# is frozen. It counts for at most this many times the largest of them, so that it cannot drown any
# that matter. The constants of real molecules are within this factor.
_MOST_CONSTANT_RATIO = 1e4


class Normalised(NamedTuple):
    """H as `constant` + `unit`·`operator`.

    The operator has H's terms in their order. Its constant term is 0, and its largest coefficient
    has a size from 1/2 to 1. The unit is a power of two, so dividing by it rounds nothing.
    """

    constant: float
    unit: float
    operator: SparsePauliOp


def is_identity_term(hamiltonian: SparsePauliOp) -> NDArray[np.bool_]:
    """Return for each term whether it is a multiple of the identity."""
    return np.asarray(~(hamiltonian.paulis.x | hamiltonian.paulis.z).any(axis=1))


def constant_of(hamiltonian: SparsePauliOp) -> float:
    """Return the coefficient of the identity."""
    return float(hamiltonian.coeffs.real[is_identity_term(hamiltonian)].sum())


def without_constant(hamiltonian: SparsePauliOp) -> SparsePauliOp:
    """Return H with its constant term set to 0. The terms keep their order."""
    coefficients = hamiltonian.coeffs.real * ~is_identity_term(hamiltonian)
    return SparsePauliOp(hamiltonian.paulis, coefficients)


def one_norm_of(hamiltonian: SparsePauliOp) -> float:
    """Return Σ|c| over all terms but the constant. No level is further than this from that."""
    return float(np.abs(hamiltonian.coeffs.real[~is_identity_term(hamiltonian)]).sum())


def normalised(hamiltonian: SparsePauliOp) -> Normalised:
    """Split H into its constant, a unit of energy, and an operator with neither."""
    operator = without_constant(hamiltonian)
    _, exponent = math.frexp(np.abs(operator.coeffs).max())
    unit = math.ldexp(1.0, exponent)
    return Normalised(constant_of(hamiltonian), unit, operator / unit)


def rounding_scale(largest: float, constant: float) -> float:
    """Return the size by which to judge rounding errors in a Hamiltonian's terms.

    `largest` is the size of the largest coefficient other than the `constant`.
    """
    return max(largest, min(abs(constant), _MOST_CONSTANT_RATIO * largest))
