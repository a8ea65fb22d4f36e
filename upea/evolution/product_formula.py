"""Trotter steps of one fixed size, controlled gate by gate.

Every power repeats the same U, so this evolution suits a counting register as well as a ladder,
and it serves wherever no other evolution applies.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Complexes, Floats
from upea.classical import krylov
from upea.classical.sectors import Sector
from upea.classical.step_error import StepError
from upea.evolution.base import Control, RunContext
from upea.evolution.system import DEFAULT_BITS, EnergySystem
from upea.evolution.trotter import StepGates, TrotterSteps
from upea.formatting import counted
from upea.synthesis.blocks import Block

# With more terms than this, building a step only to count its gates takes too long.
_MAX_TERMS_TO_BUILD = 64
# Unless the user gives a tolerance, the Trotter error may be this many statistical errors.
_TOLERANCE_IN_STDERRS = 2


def product_formula(system: EnergySystem, context: RunContext) -> TrotterSteps:
    """Return U as the user's number of steps, or as the fewest whose error is within tolerance."""
    system = system.tapered_for(context)
    statistical_error = context.phase_error * system.quantity.value_per_turn
    error_model = _error_model(system, context)
    gates = FixedStep(
        system=system,
        error_model=error_model,
        tolerance=system.options.tolerance or _TOLERANCE_IN_STDERRS * statistical_error,
        has_barriers=not context.noiseless and system.state.num_qubits == 1,
    )
    return TrotterSteps(
        state=system.state,
        quantity=system.quantity,
        default_bits=DEFAULT_BITS,
        dropped_qubits=system.dropped_qubits,
        remarks=system.remarks,
        gates=gates,
        error_model=error_model,
    )


def _error_model(system: EnergySystem, context: RunContext) -> StepError:
    """Return the solved error where exponential work is allowed, and otherwise the bound.

    An extended run keeps the kind of error that its record states.
    """
    if context.saved is not None and system.order == 2:
        solves = context.saved.systematic_kind != "bound" or context.saved.system is None
    else:
        solves = context.may_diagonalise or not system.options.are_default_steps
    return system.solved_error if solves else system.bounded_error


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedStep(StepGates):
    """A step of the system's product formula, of which a fixed number make one U."""

    system: EnergySystem
    error_model: StepError
    # The largest shift of a level to allow, in H's units, if the user gave no number of steps.
    tolerance: float
    # Whether a barrier ends each step. On one qubit a transpiler would otherwise merge them all.
    has_barriers: bool
    # Whether a block gives only its size, and holds no gates.
    is_outline: bool = False
    _step_circuits: dict[bool, QuantumCircuit] = field(default_factory=dict)

    @cached_property
    def steps(self) -> int:
        """The number of steps in one U. Finding it may take long, so that is done when needed."""
        if self.system.options.steps is not None:
            return self.system.options.steps
        return 1 if self.tolerance == math.inf else self.error_model.steps_for(self.tolerance)

    def steps_in_one_power(self, step_size: float) -> int:
        return self.steps

    @property
    def fingerprint(self) -> str:
        return self.system.fingerprint((self.system.order, self.steps))

    @property
    def cost_remarks(self) -> tuple[str, ...]:
        if self.tolerance == math.inf:  # no run is planned with such steps
            return ()
        shift = self.error_model.shift(self.steps)
        return (
            f"The gate counts are for Trotter steps of order {self.system.order}, with "
            f"{counted(self.steps, 'step')} in each U. The Trotter error of {shift.heaviest:.2g} "
            f"comes from {shift.source}.",
        )

    def blocks(self, size: int, control: Control) -> list[Block]:
        formula, blocks = self.system.formula, []
        if self.system.centring:
            centring = QuantumCircuit(1)
            centring.p(2 * math.pi * (self.system.centring * size % 1), 0)
            blocks.append(Block(centring, (0,)))
        # A symmetric step run backwards is its inverse, so reversal needs only half the steps.
        repeats = self.steps * size
        reverses = control is Control.REVERSAL and formula.order > 1 and repeats % 2 == 0
        if reverses:
            repeats //= 2
        if self.is_outline:
            angles = formula.angles(self.system.time / self.steps, reverses)
            outline = Block(QuantumCircuit(), (0,), repeats, formula.size(reverses), angles)
            return [*blocks, outline]
        return [*blocks, Block(self._step_circuit(reverses), (0,), repeats)]

    def _step_circuit(self, reverses: bool) -> QuantumCircuit:
        """Return one controlled step. If it `reverses`, it runs backwards when the control is 0."""
        if reverses not in self._step_circuits:
            circuit = self.system.formula.circuit(self.system.time / self.steps, reverses)
            if self.has_barriers:
                circuit.barrier()
            self._step_circuits[reverses] = circuit
        return self._step_circuits[reverses]

    @property
    def outline(self) -> StepGates:
        return replace(self, is_outline=len(self.system.hamiltonian) > _MAX_TERMS_TO_BUILD)

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        """Diagonalise one step if the state reaches few basis states, or use Krylov's method."""
        system, step_time = self.system, self.system.time / self.steps
        sector = Sector(system.formula.hamiltonian, system.state)
        apply_step = sector.evolution(
            [(group, share * step_time) for group, share in system.formula.exponentials]
        )
        dimension = len(sector.states)
        if dimension <= krylov.SMALL_MATRIX or dimension <= min(span, krylov.MAX_DENSE_MATRIX):
            step_matrix = apply_step(np.eye(dimension, dtype=complex)).T
            phases, weights = krylov.matrix_levels(step_matrix, sector.vector)
            return phases * self.steps + system.centring, weights

        def apply_all_steps(vector: Complexes) -> Complexes:
            for _ in range(self.steps):
                vector = apply_step(vector)
            return vector

        phases, weights = krylov.unitary_levels(apply_all_steps, sector.vector, span)
        return phases + system.centring, weights
