"""Share a tolerated error between its sources, for each method of encoding a Hamiltonian.

The errors of an encoding shift the ground level by fixed amounts, so they are added up, and phase
estimation gets what is left. Each method tries many ways to share, and keeps that of the fewest
Toffoli gates. The shifts are estimates, since rigorous bounds would be far too large:

- Truncation is allowed a multiple of the Frobenius norm of what it removes from the two-electron
  integrals, as in the "incoherent" scheme of von Burg and others (2021).
- The errors from rounding many coefficients or angles are independent. They are allowed twice a
  standard deviation that no state exceeds.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.builders.cost import t_count_of_rotations
from upea.classical.centred_integrals import PauliSummary
from upea.classical.commutator_bound import CommutatorBound
from upea.classical.double_factorisation import DoubleFactorisation
from upea.classical.step_error import StepError
from upea.classical.trotter_error import TrotterError
from upea.records.schema import LINEAR_RANGE
from upea.resources.schedule import Schedule
from upea.resources.step_costs import StepCost, factorised_step, pauli_step, phase_qubits
from upea.synthesis.hamiltonians.trotter import ProductFormula
from upea.synthesis.hamiltonians.units import constant_of, one_norm_of, without_constant

# Rounding to a grid has a standard deviation of 1/√12 of its spacing, and two of those are allowed.
_ROUNDING_ALLOWANCE = 2 / math.sqrt(12)
# In molecules that can be solved, truncation shifted the level by up to twice the norm removed.
TRUNCATION_ALLOWANCE = 3
# No source of error other than phase estimation gets more than this share.
_LARGEST_SHARE = 0.3
# The shares that are tried for truncation, and the bits that are tried beyond the fewest allowed.
_TRUNCATION_SHARES = np.geomspace(1e-3, _LARGEST_SHARE, 24)
_EXTRA_BITS = 9
_FEWEST_BITS = 3
# A second-order formula is cheapest if its own error takes a third of the whole.
_TROTTER_SHARE = 1 / 3
# Its error is found by solving H only up to this many basis states, which takes about a second.
_MOST_SOLVED_STATES = 2**11
# One Toffoli gate's magic state can be turned into two T states (Gidney and Fowler, 2019).
_T_GATES_A_TOFFOLI = 2
# Any angle that is no multiple of π/4 takes about as many T gates as this one.
_GENERIC_ANGLE = 1.0


class Row(NamedTuple):
    """One method's budget. `Resources.table` describes each field."""

    method: str
    one_norm: float
    steps: int
    repeats: int
    total_steps: int
    toffolis_per_step: int
    toffolis: int
    logical_qubits: int
    phase_estimation_error: float
    input_error: float
    truncation_error: float = 0.0
    coefficient_error: float = 0.0
    rotation_error: float = 0.0
    trotter_error: float = 0.0
    coefficient_bits: int = 0
    rotation_bits: int = 0
    centre: float = 0.0
    slope: float = 1.0


class Rounding(NamedTuple):
    """The bits to which some numbers are rounded, and the error that is allowed for that."""

    bits: int
    error: float


@dataclass(frozen=True)
class Goal:
    """What every method must achieve, and what is known of the ground energy."""

    error: float
    # The part of `error` that the integrals' own rounding takes.
    input_error: float
    schedule: Schedule
    # An upper bound on the ground energy.
    ceiling: float = math.inf

    @property
    def available(self) -> float:
        """The error that a method may share out."""
        return self.error - self.input_error

    def roundings(self, error_at_no_bits: float) -> list[Rounding]:
        """Return the numbers of bits worth trying, for an error that halves with each bit."""
        excess = error_at_no_bits / (_LARGEST_SHARE * self.available)
        fewest = math.ceil(math.log2(max(excess, 2**_FEWEST_BITS)))
        all_bits = range(fewest, fewest + _EXTRA_BITS)
        return [Rounding(bits, error_at_no_bits / 2**bits) for bits in all_bits]

    def walk(
        self,
        method: str,
        *,
        one_norm: float,
        centre: float,
        step: StepCost,
        coefficients: Rounding,
        rotations: Rounding | None = None,
        truncation_error: float = 0.0,
    ) -> Row:
        """Return the budget of a walk with these errors, whose energies are centre + λ·cos θ.

        An error in θ changes the energy by λ·sin θ times as much. The `slope` sin θ falls towards
        the bottom of the range, so its value at the ceiling holds for the ground level too.
        """
        rotations = rotations or Rounding(0, 0.0)
        tolerance = self.available - truncation_error - coefficients.error - rotations.error
        half_range = max(one_norm, tolerance)
        lowest_cosine = tolerance / half_range - 1
        cosine = min(max((self.ceiling + self.error - centre) / half_range, lowest_cosine), 0)
        slope = math.sqrt(1 - cosine**2)
        steps = self.schedule.calls(tolerance / (half_range * slope)) if one_norm else 1
        total_steps = steps * self.schedule.repeats
        return Row(
            method=method,
            one_norm=one_norm,
            steps=steps,
            repeats=self.schedule.repeats,
            total_steps=total_steps,
            toffolis_per_step=step.toffolis,
            toffolis=total_steps * step.toffolis,
            logical_qubits=step.qubits + phase_qubits(steps),
            phase_estimation_error=tolerance,
            input_error=self.input_error,
            truncation_error=truncation_error,
            coefficient_error=coefficients.error,
            rotation_error=rotations.error,
            coefficient_bits=coefficients.bits,
            rotation_bits=rotations.bits,
            centre=centre,
            slope=slope,
        )


def pauli_row(method: str, paulis: PauliSummary, qubits: int, goal: Goal) -> Row:
    """Return the budget of a sum of Pauli strings, from which no term is dropped.

    Alias sampling with b bits rounds each of the L coefficients to a multiple of λ/(L·2^b).
    """
    terms = max(paulis.terms, 1)
    rows = (
        goal.walk(
            method,
            one_norm=paulis.one_norm,
            centre=paulis.constant,
            step=pauli_step(qubits, terms, rounding.bits),
            coefficients=rounding,
        )
        for rounding in goal.roundings(_ROUNDING_ALLOWANCE * paulis.one_norm / math.sqrt(terms))
    )
    return min(rows, key=lambda row: row.toffolis)


def factorised_row(method: str, whole: DoubleFactorisation, goal: Goal) -> Row:
    """Return the budget of a double factorisation, at its best truncation."""
    norms = _TRUNCATION_SHARES * goal.available / TRUNCATION_ALLOWANCE
    rows = (_truncated_row(method, whole.truncated(norm), goal) for norm in norms)
    return min(rows, key=lambda row: row.toffolis)


def _truncated_row(method: str, factorisation: DoubleFactorisation, goal: Goal) -> Row:
    """Return the budget of one truncation, with the best bits for its coefficients and angles."""
    orbitals, one_norm, centre = (
        factorisation.orbitals,
        factorisation.one_norm,
        factorisation.centre,
    )
    is_kept = factorisation.ranks > 0
    ranks, norms = factorisation.ranks[is_kept], factorisation.factor_norms[is_kept]
    one_body, eigenvectors = factorisation.one_body_eigenvalues, int(ranks.sum())

    # Alias sampling rounds the weights of the factors, and the eigenvalues within each. A change of
    # a factor's operator changes half of its square by at most its norm times as much.
    coefficient_spread = math.hypot(
        one_norm / math.sqrt(len(ranks) + 1),
        np.abs(one_body).sum() / math.sqrt(orbitals),
        *(norms**2 / np.sqrt(ranks)),
    )
    # The angles are rounded to parts of a full turn. Together they turn an eigenvector in
    # orthogonal directions, which changes its term by up to twice its eigenvalue for each radian.
    squares = (factorisation.eigenvalues[is_kept] ** 2).sum(axis=1)
    rotation_spread = 2 * math.pi * 2 * math.hypot(*one_body, *(norms * np.sqrt(squares)))

    roundings = itertools.product(
        goal.roundings(_ROUNDING_ALLOWANCE * coefficient_spread),
        goal.roundings(_ROUNDING_ALLOWANCE * rotation_spread),
    )
    rows = (
        goal.walk(
            method,
            one_norm=one_norm,
            centre=centre,
            step=factorised_step(
                orbitals, len(ranks), eigenvectors, coefficients.bits, angles.bits
            ),
            coefficients=coefficients,
            rotations=angles,
            truncation_error=TRUNCATION_ALLOWANCE * factorisation.discarded_norm,
        )
        for coefficients, angles in roundings
    )
    return min(rows, key=lambda row: row.toffolis)


def trotter_row(
    hamiltonian: SparsePauliOp, state: QuantumCircuit | None, goal: Goal
) -> tuple[Row, str]:
    """Return the budget of upea's own second-order steps, and a note on what their number rests on.

    As in a run, one U lasts for so short a time that no two levels share a phase.
    """
    one_norm = one_norm_of(hamiltonian)
    time = math.pi * LINEAR_RANGE / one_norm
    formula = ProductFormula(without_constant(hamiltonian), 2)
    model: StepError = CommutatorBound(formula, time)
    if state is not None:
        model = TrotterError(formula, state, time, _MOST_SOLVED_STATES)
    steps_in_u = model.steps_for(_TROTTER_SHARE * goal.available)
    shift = model.shift(steps_in_u)
    tolerance = goal.available - shift.heaviest
    calls = goal.schedule.calls(tolerance * time)
    steps, rotations = calls * steps_in_u, int(np.count_nonzero(formula.angles(time, True)))
    t_gates = t_count_of_rotations(steps * rotations, [_GENERIC_ANGLE]) // steps
    toffolis_per_step = math.ceil(t_gates / _T_GATES_A_TOFFOLI)
    total_steps = steps * goal.schedule.repeats
    row = Row(
        method="Trotter steps",
        one_norm=one_norm,
        steps=steps,
        repeats=goal.schedule.repeats,
        total_steps=total_steps,
        toffolis_per_step=toffolis_per_step,
        toffolis=total_steps * toffolis_per_step,
        logical_qubits=hamiltonian.num_qubits + phase_qubits(calls),
        phase_estimation_error=tolerance,
        input_error=goal.input_error,
        trotter_error=shift.heaviest,
        centre=constant_of(hamiltonian),
    )
    note = (
        f"A Trotter step has {rotations:,} rotations, which take {t_gates:,} T gates, and "
        f"{_T_GATES_A_TOFFOLI} T gates count as one Toffoli gate. The Trotter error comes from "
        f"{shift.source}."
    )
    return row, note
