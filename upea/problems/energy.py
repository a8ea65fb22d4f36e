"""The energy levels of a Hamiltonian that a state overlaps."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from numbers import Integral, Real
from typing import Literal

import numpy as np
import scipy
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Complexes, Floats
from upea.classical.krylov import (
    MAX_DENSE_MATRIX,
    SMALL_MATRIX,
    hermitian_levels,
    matrix_levels,
    unitary_levels,
)
from upea.classical.sectors import Sector
from upea.classical.trotter_error import Shift, TrotterError
from upea.errors import InputError
from upea.inputs.hamiltonians import Hamiltonian, read_operator
from upea.inputs.hamiltonians.molecules import ActiveSpace
from upea.inputs.states import State, state_circuit, state_on
from upea.problems.base import ANY_SPAN, Problem, fingerprint
from upea.problems.hints import NO_STATE, mean_energy, reversal_hint
from upea.records.schema import LINEAR_RANGE, Quantity
from upea.synthesis.blocks import MAX_MATRIX_QUBITS, Block
from upea.synthesis.evolution.trotter import MAX_STEPS, ORDERS, ProductFormula
from upea.synthesis.matrices import (
    require_width,
    unitary_circuit,
)
from upea.synthesis.sizes import Size

Evolution = Literal["auto", "exact", "trotter"]


# With more terms, building a step only to count its gates takes too long.
_FEW_TERMS = 64
# Enough powers for a heavy level to be exact.
_SCORING_SPAN = 2**11


class EnergyProblem(Problem):
    """Energies, from the phases of U = exp(-iτ(H - centre)).

    A molecule's `active_space` is (electrons, orbitals), and its state Hartree-Fock's by default.
    `energy_range` is the span that the state's levels lie in; by default, one that all must.
    `evolution="auto"` is exact on noiseless simulators, unless `order`, `steps` (in
    each U) or `tolerance` (on the Trotter error, in H's units) ask for a product formula. The
    default formula has order 2, and a tolerance of twice the statistical error.
    """

    default_bits = 6

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        state: State | None = None,
        *,
        active_space: ActiveSpace | None = None,
        energy_range: tuple[float, float] | None = None,
        evolution: Evolution = "auto",
        order: int | None = None,
        steps: int | None = None,
        tolerance: float | None = None,
    ) -> None:
        notes: list[str] = []
        read = read_operator(hamiltonian, notes, active_space)
        state = read.state if state is None else state
        prepared = None if state is None else state_circuit(state, notes, read.operator.num_qubits)
        self._hamiltonian = read.on(getattr(prepared, "num_qubits", None))
        super().__init__(self._hamiltonian.num_qubits, notes)
        self._state = state_on(prepared, self.num_qubits, notes)
        self.mean_energy = mean_energy(self._hamiltonian, self._state)
        notes += [NO_STATE] if state is None else reversal_hint(self._hamiltonian, self._state)
        self._evolution = _check_evolution(evolution, order, steps, tolerance)
        self._steps, self._tolerance = steps, tolerance

        paulis, coefficients = self._hamiltonian.paulis, self._hamiltonian.coeffs.real
        acts = (paulis.x | paulis.z).any(axis=1)
        self._constant, norm = coefficients[~acts].sum(), np.abs(coefficients[acts]).sum()
        self._formula = ProductFormula(SparsePauliOp(paulis, coefficients * acts), order or 2)
        low, high = self._constant - norm, self._constant + norm
        if energy_range is not None:
            low, high = self._check_range(energy_range)
        self._centre, self._span = float(low + high) / 2, float(high - low) / LINEAR_RANGE
        self._time = 2 * math.pi / (self._span or 1)
        self._error = TrotterError(self._formula, self._state, self._time)
        self._sizes: dict[bool, Size] = {}
        self._is_outline = False

    def resolved(self, *, noiseless: bool, phase_error: float, shortcut: bool) -> EnergyProblem:
        problem = copy.copy(self)
        if self._evolution == "exact" and not noiseless:
            raise InputError("exact evolution is a shortcut for noiseless simulators: use trotter")
        if self._evolution == "auto":
            exact = noiseless and (shortcut or self.num_qubits < MAX_MATRIX_QUBITS)
            problem._evolution = "exact" if exact else "trotter"
        problem.powers = "matrix" if problem._evolution == "exact" else "repeated"
        problem._tolerance = self._tolerance or 2 * phase_error * (self._span or 1)
        return problem

    def outlined(self) -> EnergyProblem:
        problem = copy.copy(self)
        problem._evolution, problem.powers = "trotter", "repeated"
        problem._is_outline = len(self._hamiltonian) > _FEW_TERMS
        return problem

    @cached_property
    def steps(self) -> int:
        """The number of Trotter steps in one U."""
        assert self._steps or self._tolerance, "call resolved first"
        return self._steps or self._error.steps_for(self._tolerance or 0)

    @cached_property
    def quantity(self) -> Quantity:
        exact = self._evolution == "exact"
        formula = None if exact else (self._formula.order, self.steps)
        shift = Shift(0.0) if exact else self._error.shift(self.steps)
        labels = self._hamiltonian.paulis.to_labels()
        return Quantity(
            kind="energy",
            mapping="linear",
            scale=-self._span,
            shift=self._centre,
            systematic_error=shift.heaviest,
            systematic_elsewhere=shift.elsewhere,
            systematic_kind=shift.kind,
            fingerprint=fingerprint(labels, self._hamiltonian.coeffs, self._state, formula),
        )

    @property
    def value_per_turn(self) -> float:
        return self._span

    def preparation(self) -> QuantumCircuit:
        return self._state

    def spectrum(self, span: int = ANY_SPAN) -> tuple[Floats, Floats]:
        if self._evolution == "exact":
            return self._exact_spectrum(span)
        sector, step = Sector(self._formula.hamiltonian, self._state), self._time / self.steps
        evolve = sector.evolution([(group, time * step) for group, time in self._formula.turns])
        size = len(sector.states)
        if size <= SMALL_MATRIX or size <= min(span, MAX_DENSE_MATRIX):
            phases, weights = matrix_levels(evolve(np.eye(size, dtype=complex)).T, sector.vector)
            return phases * self.steps + self._centring_phase, weights

        def whole(vector: Complexes) -> Complexes:
            for _ in range(self.steps):
                vector = evolve(vector)
            return vector

        phases, weights = unitary_levels(whole, sector.vector, span)
        return phases + self._centring_phase, weights

    def intended_spectrum(self) -> tuple[Floats, Floats]:
        return self._exact_spectrum(_SCORING_SPAN)

    def _exact_spectrum(self, span: int) -> tuple[Floats, Floats]:
        sector = Sector(self._formula.hamiltonian, self._state)
        energies, weights = hermitian_levels(sector.matrix, sector.vector, self._time * span)
        return self._centring_phase - self._time * energies / (2 * math.pi), weights

    def controlled_power(self, k: int) -> list[Block]:
        if self._evolution == "exact":
            return [self._exact_power(k)]
        repeats, blocks = self.steps * 2**k, []
        if self._centring_phase:
            centring = QuantumCircuit(1)
            centring.p(2 * math.pi * (self._centring_phase * 2**k % 1), 0)
            blocks.append(Block(centring, (k,)))
        directional = self._formula.order > 1 and repeats % 2 == 0
        repeats //= 1 + directional
        if not self._is_outline:
            step = self._directional_step if directional else self._controlled_step
            return [*blocks, Block(step, (k,), repeats)]
        if directional not in self._sizes:
            self._sizes[directional] = self._formula.size(directional=directional)
        return [*blocks, Block(QuantumCircuit(), (k,), repeats, self._sizes[directional])]

    def _exact_power(self, k: int) -> Block:
        require_width(
            self.num_qubits,
            MAX_MATRIX_QUBITS - 1,
            "a circuit of exact evolution, in place of trotter,",
        )
        phases, vectors = self._eigensystem
        power = (vectors * np.exp(2j * np.pi * (phases * 2**k % 1))) @ vectors.conj().T
        circuit = QuantumCircuit(self.num_qubits + 1)
        gate = unitary_circuit(scipy.linalg.block_diag(np.eye(len(power)), power))
        return Block(circuit.compose(gate, [*range(1, self.num_qubits + 1), 0]), (k,))

    @property
    def _centring_phase(self) -> float:
        return float(self._time * (self._centre - self._constant) / (2 * math.pi))

    @cached_property
    def _eigensystem(self) -> tuple[Floats, Complexes]:
        energies, vectors = np.linalg.eigh(self._formula.hamiltonian.to_matrix())
        return self._centring_phase - self._time * energies / (2 * math.pi), vectors

    @cached_property
    def _directional_step(self) -> QuantumCircuit:
        return self._formula.circuit(self._time / self.steps, directional=True)

    @cached_property
    def _controlled_step(self) -> QuantumCircuit:
        return self._formula.circuit(self._time / self.steps, directional=False)

    def _check_range(self, energy_range: tuple[float, float]) -> tuple[float, float]:
        try:
            low, high = map(float, energy_range)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError("energy_range must be two finite numbers, the lower first")
        if self.mean_energy is not None and not low <= self.mean_energy <= high:
            self.notes.append(
                f"The state's mean energy, {self.mean_energy:.6g}, lies outside energy_range. A "
                "level outside the range wraps round and shows up at a false energy inside it."
            )
        return low, high


def _check_evolution(
    evolution: Evolution, order: int | None, steps: int | None, tolerance: float | None
) -> Evolution:
    if evolution not in ("auto", "exact", "trotter"):
        raise InputError(f"evolution must be auto, exact or trotter, not {evolution!r}")
    if order is not None and (not isinstance(order, Integral) or order not in ORDERS):
        raise InputError(f"order must be one of {ORDERS}, not {order!r}")
    if steps is not None and not (isinstance(steps, Integral) and 1 <= steps <= MAX_STEPS):
        raise InputError(f"steps must be a whole number from 1 to {MAX_STEPS:,}, not {steps!r}")
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < math.inf):
        raise InputError(f"tolerance must be a positive number, not {tolerance!r}")
    if steps is not None and tolerance is not None:
        raise InputError("give steps or tolerance, not both")
    if (order, steps, tolerance) == (None, None, None):
        return evolution
    if evolution == "exact":
        raise InputError("order, steps and tolerance do not apply to exact evolution")
    return "trotter"
