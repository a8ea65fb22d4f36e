"""How far a product formula moves the levels that a state overlaps."""

import math
from functools import cached_property
from itertools import islice

import numpy as np
import scipy
from qiskit import QuantumCircuit

from upea.arrays import Complexes, Floats
from upea.classical.krylov import SMALL_MATRIX, lanczos
from upea.classical.sectors import Sector
from upea.classical.step_error import Shift, StepError
from upea.errors import TooLargeError
from upea.synthesis.hamiltonians.trotter import ProductFormula
from upea.synthesis.matrices import diagonalize

# An estimate is reported this much larger than the computed shift.
_MARGIN = 1.5
# With more weight than this, a level is the result's value whatever the others do.
_DOMINANT = 0.6
_VISIBLE = 1e-5
_MAX_ESTIMATED_STATES = 2**18
_RITZ_VECTORS = 48


class TrotterError(StepError):
    """The error of exp(-iH·time) in some number of steps: computed if it can be, else bounded."""

    def __init__(self, formula: ProductFormula, state: QuantumCircuit, time: float) -> None:
        super().__init__(formula, time)
        self._state = state

    def _shift(self, step: float) -> Shift:
        if self._commutator_sum == 0:
            return Shift(0.0)
        sector = self._sector
        # A level's mean under the formula gives its shift only where first order prevails.
        if sector is None or (len(sector.states) > SMALL_MATRIX and self._formula.order == 1):
            return Shift(self._bound(step))
        evolve = sector.evolution([(group, time * step) for group, time in self._formula.turns])
        energies, vectors = self._levels
        if len(sector.states) <= SMALL_MATRIX:
            phases, moved = diagonalize(evolve(np.eye(len(energies), dtype=complex)).T)
            energies = energies[np.abs(vectors.conj().T @ moved).argmax(axis=0)]
            vectors, ratios = moved, np.exp(1j * (2 * np.pi * phases + energies * step))
        else:
            generator = -1j * step * sector.matrix
            exact = scipy.sparse.linalg.expm_multiply(generator, vectors.astype(complex))
            ratios = np.einsum("ij,ji->j", exact.conj(), evolve(vectors.T))
        weights = np.abs(sector.vector.conj() @ vectors) ** 2
        errors = _MARGIN * np.abs(np.angle(ratios)) / step * (weights > _VISIBLE)
        heaviest = np.isclose(energies, energies[weights.argmax()], 0, 1e-9 * np.ptp(energies))
        if weights[heaviest].sum() < _DOMINANT:
            return Shift(float(errors.max()), kind="estimate")
        return Shift(float(errors[heaviest].max()), float(errors.max()), "estimate")

    def _bound(self, step: float) -> float:
        order = self._formula.order
        if order == 1:
            distance = self._commutator_sum * step**2 / 2
        else:
            # Each further commutator gives at most twice the total rotation.
            rotation = 2 * step * sum(abs(angle) for _, angle in self._formula.rotations)
            stages = 5 ** (order // 2 - 1)
            distance = self._commutator_sum * (stages * step) ** 2 * rotation ** (order - 1)
            distance /= math.factorial(order + 1 if order == 2 else order)
        return 2 * math.asin(min(distance / 2, 1)) / step

    @cached_property
    def _sector(self) -> Sector | None:
        formula = self._formula
        try:
            most, groups = _MAX_ESTIMATED_STATES, formula.groups
            return Sector(formula.hamiltonian, self._state, most=most, groups=groups)
        except TooLargeError:
            return None

    @cached_property
    def _levels(self) -> tuple[Floats, Complexes]:
        """H's levels, or in a large sector the state's parts at a few dozen energies."""
        assert self._sector is not None
        matrix, vector = self._sector.matrix, self._sector.vector
        if len(vector) <= SMALL_MATRIX:
            return np.linalg.eigh(matrix.toarray())
        basis, diagonal, beside = zip(*islice(lanczos(matrix, vector), _RITZ_VECTORS), strict=True)
        energies, mixing = scipy.linalg.eigh_tridiagonal(diagonal, beside[:-1])
        seen = mixing[0] ** 2 > _VISIBLE
        return energies[seen], np.transpose(basis) @ mixing[:, seen]

    @cached_property
    def _commutator_sum(self) -> float:
        """Σ ‖[H_i, H_j]‖ over pairs, or a bound on it where there are too many pairs."""
        sizes = np.abs(self._formula.hamiltonian.coeffs)
        if len(sizes) > 4096:
            return float(sizes.sum() ** 2)
        paulis = self._formula.hamiltonian.paulis
        x, z = paulis.x.astype(np.float32), paulis.z.astype(np.float32)
        return float(sizes @ ((x @ z.T + z @ x.T) % 2) @ sizes)
