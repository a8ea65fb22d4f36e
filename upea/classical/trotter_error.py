"""How far a Trotter product formula shifts the energy levels that a state overlaps.

A level's *weight* is the probability that the state has that energy, and the *heaviest* level is
the one of largest weight. The state's *sector* is the set of basis states that the Hamiltonian H
connects to it. All errors are in H's unit of energy.

The error is found in one of three ways, by the size of the sector:
- A small sector: H and one Trotter step are both diagonalised, and their levels are compared.
- A medium sector: the Lanczos process gives approximate eigenvectors, and first-order perturbation
  theory gives their shifts.
- A large sector: perturbation theory estimates the error, if the state is one basis state that H
  couples only weakly to others. Otherwise the error is bounded through the commutators of H's
  terms. For a molecule, that bound can ask for a thousand times the steps that are needed.

Cost: the first two ways, and the search for the sector that precedes them, are exponential in the
number of qubits. The search gives up at 2^18 basis states. The third way is polynomial.
"""

import math
from functools import cached_property
from itertools import islice

import numpy as np
import scipy
from qiskit import QuantumCircuit

from upea.arrays import Complexes, Floats
from upea.classical.commutator_bound import commutator_sum
from upea.classical.krylov import SMALL_MATRIX, lanczos
from upea.classical.perturbed_shift import Perturbation, perturbation_of
from upea.classical.sectors import Sector, basis_state_of
from upea.classical.step_error import SAFETY_FACTOR, Shift, StepError
from upea.errors import TooLargeError
from upea.synthesis.hamiltonians.trotter import ProductFormula
from upea.synthesis.matrices import diagonalize

# A level with at least this weight is sure to be the one that a run reports. The margin above one
# half is an empirical choice.
_DOMINANT_WEIGHT = 0.6
# A level with less weight than this would hardly ever show in the shots, and is ignored.
_MIN_WEIGHT = 1e-5
# Energies closer than this fraction of the spectrum's width are one degenerate level.
_DEGENERACY_TOLERANCE = 1e-9
# The largest sector in which the shifts are computed, and the Lanczos steps taken in a medium one.
# Both are empirical limits on time and memory: 48 complex vectors of that size take 192 MiB.
_MAX_SECTOR_STATES = 2**18
_LANCZOS_STEPS = 48
# In molecules that can be solved, the true shift was up to 1.7 times that of perturbation theory.
_PERTURBATION_SAFETY_FACTOR = 3


class TrotterError(StepError):
    """The error in a state's energy levels when exp(-iH·time) is split into equal Trotter steps.

    Creating the object computes nothing. Its methods have a cost that is exponential in the number
    of qubits, up to sectors of `max_states` basis states.
    """

    def __init__(
        self,
        formula: ProductFormula,
        state: QuantumCircuit,
        time: float,
        max_states: int = _MAX_SECTOR_STATES,
    ) -> None:
        super().__init__(formula, time)
        self._state = state
        self._max_states = max_states

    def _shift_for_duration(self, duration: float) -> Shift:
        """Return the error for steps of this duration: an estimate if possible, or else a bound."""
        if self._commutator_sum == 0:
            return Shift(0.0)
        sector = self._sector
        # A medium sector relies on first-order perturbation theory, which does not give the leading
        # shift of a formula of order 1.
        if sector is None or (len(sector.states) > SMALL_MATRIX and self._formula.order == 1):
            return self._unsolved_shift(duration)

        energies, vectors, phase_errors = self._phase_errors(sector, duration)
        weights = np.abs(sector.vector.conj() @ vectors) ** 2
        errors = SAFETY_FACTOR * np.abs(phase_errors) / duration
        errors = np.where(weights > _MIN_WEIGHT, errors, 0.0)
        is_heaviest = np.isclose(
            energies,
            energies[weights.argmax()],
            rtol=0,
            atol=_DEGENERACY_TOLERANCE * np.ptp(energies),
        )
        largest_error = float(errors.max())
        if weights[is_heaviest].sum() < _DOMINANT_WEIGHT:
            return Shift(largest_error, kind="estimate")
        return Shift(float(errors[is_heaviest].max()), largest_error, "estimate")

    def _unsolved_shift(self, duration: float) -> Shift:
        """Return the estimate of perturbation theory where it holds, and otherwise the bound.

        The estimate is for the level of the basis state itself, so the others keep the bound. Its
        series in the duration diverges where a gap turns by 2π in one step.
        """
        bound, perturbation = self._commutator_bound(duration), self._perturbation
        if perturbation is None or perturbation.widest_gap * duration > math.pi:
            return Shift(bound)
        estimate = _PERTURBATION_SAFETY_FACTOR * perturbation.coefficient * duration**2
        return Shift(estimate, bound, "perturbative") if estimate < bound else Shift(bound)

    @cached_property
    def _perturbation(self) -> Perturbation | None:
        basis_state = basis_state_of(self._state)
        if basis_state is None or self._formula.order != 2 or self._formula.termwise:
            return None
        return perturbation_of(self._formula, basis_state)

    def _phase_errors(self, sector: Sector, duration: float) -> tuple[Floats, Complexes, Floats]:
        """Return each level's exact energy, its vector as a column, and its phase error.

        The phase error, in radians, is the phase that one Trotter step gives the vector, minus the
        phase that exact evolution gives it.
        """
        trotter_step = sector.evolution(
            [(group, fraction * duration) for group, fraction in self._formula.exponentials]
        )
        energies, vectors = self._eigenpairs
        if len(sector.states) <= SMALL_MATRIX:
            step_matrix = trotter_step(np.eye(len(energies), dtype=complex)).T
            turns, step_vectors = diagonalize(step_matrix)
            # Each eigenvector of the step is matched to the one of H that it overlaps most.
            energies = energies[np.abs(vectors.conj().T @ step_vectors).argmax(axis=0)]
            ratios = np.exp(1j * (2 * np.pi * turns + energies * duration))
            return energies, step_vectors, np.angle(ratios)
        generator = -1j * duration * sector.matrix
        exactly_evolved = scipy.sparse.linalg.expm_multiply(generator, vectors.astype(complex))
        overlaps = np.einsum("ij,ji->j", exactly_evolved.conj(), trotter_step(vectors.T))
        return energies, vectors, np.angle(overlaps)

    def _commutator_bound(self, duration: float) -> float:
        """Return a bound on the shift of any level, for steps of this duration.

        The commutators bound the distance d, in operator norm, between one step and the exact
        evolution. An eigenphase then moves by at most 2·arcsin(d/2), and an energy by that angle
        divided by the duration. At order 1, d = ½·duration²·Σ_(i<j) ‖[H_i, H_j]‖.
        """
        order = self._formula.order
        if order == 1:
            distance = self._commutator_sum * duration**2 / 2
        else:
            # The error of order p consists of commutators nested p deep. Each level of nesting
            # after the first multiplies the norm by at most twice the step's total rotation angle.
            nesting_factor = 2 * duration * sum(abs(angle) for _, angle in self._formula.rotations)
            # A Suzuki formula consists of this many second-order steps.
            stages = 5 ** (order // 2 - 1)
            innermost = self._commutator_sum * (stages * duration) ** 2
            distance = innermost * nesting_factor ** (order - 1)
            distance /= math.factorial(order + 1 if order == 2 else order)
        return 2 * math.asin(min(distance / 2, 1)) / duration

    @cached_property
    def _sector(self) -> Sector | None:
        """The state's sector, or None if it is too large to compute the shifts in it."""
        try:
            return Sector(
                self._formula.hamiltonian,
                self._state,
                max_states=self._max_states,
                groups=self._formula.groups,
            )
        except TooLargeError:
            return None

    @cached_property
    def _eigenpairs(self) -> tuple[Floats, Complexes]:
        """H's eigenvalues on the sector, and its eigenvectors as columns.

        In a medium sector they are approximate: the Ritz pairs of the Lanczos process that starts
        from the state, without those of negligible weight.
        """
        assert self._sector is not None
        matrix, vector = self._sector.matrix, self._sector.vector
        if len(vector) <= SMALL_MATRIX:
            return np.linalg.eigh(matrix.toarray())
        steps = islice(lanczos(matrix, vector), _LANCZOS_STEPS)
        basis, diagonal, off_diagonal = zip(*steps, strict=True)
        energies, coordinates = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal[:-1])
        has_weight = coordinates[0] ** 2 > _MIN_WEIGHT
        return energies[has_weight], np.transpose(basis) @ coordinates[:, has_weight]

    @cached_property
    def _commutator_sum(self) -> float:
        return commutator_sum(self._formula.hamiltonian)
