"""`estimate_resources`: read a Hamiltonian, and give it a budget by each method that applies."""

import math
import sys
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.classical.centred_integrals import CentredIntegrals, PauliSummary
from upea.classical.double_factorisation import DoubleFactorisation
from upea.classical.mean_field import best_filling, unrestricted_energy
from upea.errors import InputError
from upea.inputs.hamiltonians import Hamiltonian, read_content
from upea.inputs.hamiltonians.molecules import ActiveSpace, Molecule, label_of
from upea.inputs.operands import state_circuit
from upea.options import checked
from upea.resources.digits import rounding_error
from upea.resources.methods import Goal, Row, factorised_row, pauli_row, trotter_row
from upea.resources.result import Resources
from upea.resources.schedule import best_schedule
from upea.synthesis.hamiltonians.units import constant_of, is_identity_term, one_norm_of

# The window's tails are computed accurately enough for an overlap, a confidence or a chance of
# failure down to this size.
_SMALLEST_CHANCE = 1e-9
# The input's own rounding may take at most this share of the error.
_LARGEST_INPUT_SHARE = 0.5
# Sums of floating-point numbers are trusted to this many units of their last binary digit.
_ROUNDED_DIGITS = 16
# For more orbitals, the search for an unrestricted mean field takes over a few seconds.
_MOST_RELAXED_ORBITALS = 32

_UNRESTRICTED = (
    "The double factorisation needs the same orbitals for both spins, but these orbitals are "
    "unrestricted. The budget is therefore that of the Pauli sum."
)
_SELECTION_IGNORED = (
    "The budget is for the lowest level that the initial state has any weight on, whatever the "
    "PySCF object's {} selects. The budget is valid for the selected level only if the state has "
    "no weight on any lower level."
)


class _Request(BaseModel):
    """The numbers that the user asks for, checked."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, strict=True)

    error: Annotated[float, Field(gt=0)]
    confidence: Annotated[float, Field(ge=_SMALLEST_CHANCE, le=1 - _SMALLEST_CHANCE)]
    overlap: Annotated[float, Field(le=1)]

    @field_validator("overlap")
    @classmethod
    def _reaches_the_ground_level(cls, overlap: float) -> float:
        if overlap < _SMALLEST_CHANCE:
            raise ValueError(
                "a state with no weight on the ground level never gives its energy. Give that "
                f"weight, the squared overlap, from {_SMALLEST_CHANCE:g} to 1"
            )
        return overlap


class _Comparison(NamedTuple):
    """The methods' budgets, with the one to report first, and what to say about them."""

    rows: list[Row]
    notes: list[str]


def estimate_resources(
    hamiltonian: Hamiltonian,
    *,
    error: float,
    confidence: float = 0.95,
    overlap: float = 1.0,
    active_space: ActiveSpace | None = None,
) -> Resources:
    """Estimate what a fault-tolerant machine needs to find the ground energy by qubitization.

    Args:
        hamiltonian: A molecule's integrals or a sum of Pauli terms, as for `estimate_energy`.
        error: The energy must lie within this distance of the ground level, in the unit of H.
        confidence: The least probability with which it must do so.
        overlap: The least weight (squared overlap) of the initial state on the ground level.
        active_space: For a molecule, the number of active electrons, and the number or the indices
            of the active orbitals.

    Returns:
        The budget: `one_norm`, `steps` in one run, `repeats`, `total_steps`, `toffolis` and
        `logical_qubits`. Its `table` compares methods, and shows how each divides the error.

    Example:
        >>> budget = upea.estimate_resources("X + Z", error=0.01, overlap=0.5)
        >>> budget.one_norm, budget.repeats
        (2.0, 5)
    """
    request = checked(_Request, {"error": error, "confidence": confidence, "overlap": overlap})
    warnings: list[str] = []
    content = read_content(hamiltonian, warnings, active_space)
    if isinstance(content, Molecule):
        if content.selection is not None:
            warnings.append(_SELECTION_IGNORED.format(content.selection.settings))
        comparison = _for_molecule(content, active_space, request)
    else:
        operator = content.operator
        size = one_norm_of(operator) + abs(constant_of(operator))
        comparison = _for_operator(operator, None, _goal(request, size))
    return Resources(
        error=request.error,
        confidence=request.confidence,
        overlap=request.overlap,
        warnings=tuple(dict.fromkeys(warnings)),
        notes=tuple(comparison.notes),
        _rows=tuple(comparison.rows),
    )


def _goal(request: _Request, size: float, input_error: float = 0.0) -> Goal:
    """Return the goal, or refuse an error that the input cannot define. `size` bounds |H|."""
    input_error = max(input_error, _ROUNDED_DIGITS * sys.float_info.epsilon * size)
    if input_error > _LARGEST_INPUT_SHARE * request.error:
        raise InputError(
            f"an error of {request.error:.2g} is below what the Hamiltonian's digits allow: their "
            f"rounding alone may shift the energy by {input_error:.2g}. Ask for an error above "
            f"{input_error / _LARGEST_INPUT_SHARE:.2g}, or give the numbers with more digits"
        )
    return Goal(request.error, input_error, best_schedule(request.overlap, request.confidence))


def _for_molecule(
    whole: Molecule, active_space: ActiveSpace | None, request: _Request
) -> _Comparison:
    """Compare the double factorisation and the Pauli sum, shifted and not, and Trotter steps."""
    size = abs(whole.integrals.constant) + whole.integrals.orbitals * whole.integrals.scale
    goal = _goal(request, size, rounding_error(whole))
    molecule = whole
    if active_space is not None:
        molecule = whole.with_orbitals_for(active_space).within(active_space)
    goal = replace(goal, ceiling=_ceiling(molecule))
    state = state_circuit(label_of(molecule.filling), [])
    if len(molecule.integrals.one_body) > 1:
        rows, notes = _for_operator(molecule.operator(), state, goal)
        return _Comparison(rows, [_UNRESTRICTED, *notes])

    electrons, qubits = sum(molecule.target.electrons), 2 * molecule.integrals.orbitals
    integrals = CentredIntegrals.of(molecule.integrals)
    factorisation = DoubleFactorisation.of(integrals)
    factorised = [
        factorised_row("double factorisation, shifted", factorisation.shifted(electrons), goal),
        factorised_row("double factorisation", factorisation, goal),
    ]
    rows = [
        *sorted(factorised, key=lambda row: row.toffolis),
        pauli_row(
            "Pauli sum, shifted", integrals.shifted_for_paulis(electrons).paulis, qubits, goal
        ),
        pauli_row("Pauli sum", integrals.paulis, qubits, goal),
    ]
    try:
        operator = molecule.operator()
    except InputError:
        return _Comparison(
            rows,
            [
                "Trotter steps are left out of the comparison, because there are too many Pauli "
                "terms to count their gates."
            ],
        )
    return _with_trotter(rows, operator, state, goal)


def _for_operator(operator: SparsePauliOp, state: QuantumCircuit | None, goal: Goal) -> _Comparison:
    """Compare the walk of a sum of Pauli strings with its Trotter steps."""
    terms = int(np.count_nonzero(operator.coeffs[~is_identity_term(operator)]))
    paulis = PauliSummary(constant_of(operator), terms, one_norm_of(operator))
    rows = [pauli_row("Pauli sum", paulis, operator.num_qubits, goal)]
    return _with_trotter(rows, operator, state, goal)


def _with_trotter(
    rows: list[Row], operator: SparsePauliOp, state: QuantumCircuit | None, goal: Goal
) -> _Comparison:
    """Add the budget of Trotter steps, or a note on why there is none."""
    if not one_norm_of(operator):
        raise InputError(
            f"the Hamiltonian is the constant {constant_of(operator):g}, so there is no energy to "
            "estimate: give one with at least one Pauli term"
        )
    try:
        row, note = trotter_row(operator, state, goal)
    except InputError:
        return _Comparison(
            rows,
            ["Trotter steps are left out of the comparison, because they cannot reach this error."],
        )
    return _Comparison([*rows, row], [note])


def _ceiling(molecule: Molecule) -> float:
    """Return an upper bound on the ground energy: the lowest that a search finds for a determinant.

    An unrestricted mean field may break the spatial symmetry, so it is not tried if the file
    demands one.
    """
    integrals, target = molecule.integrals, molecule.target
    if molecule.selection is not None:  # the level meant may lie above that determinant
        return math.inf
    fillings = np.array([molecule.filling, best_filling(integrals, target, paired=False)])
    if target.symmetry is not None:
        fillings = fillings[target.symmetries(fillings) == target.symmetry]
    energy = float(integrals.energies(fillings).min(initial=math.inf))
    if target.symmetry is None and integrals.orbitals <= _MOST_RELAXED_ORBITALS:
        energy = min(energy, unrestricted_energy(integrals, molecule.filling))
    return energy
