"""The energy levels of a Hamiltonian that a state overlaps."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Floats
from upea.classical.symmetries import system_of
from upea.classical.trotter_error import Shift, TrotterError
from upea.errors import InputError, TooLargeError
from upea.inputs.hamiltonians import Hamiltonian, read_operator
from upea.inputs.hamiltonians.molecules import ActiveSpace
from upea.inputs.states import State, circuit_for, determinants_of, state_circuit, state_on
from upea.problems.base import ANY_SPAN, Problem, Venue, fingerprint
from upea.problems.evolution_options import Evolution, EvolutionOptions
from upea.problems.evolutions import ExactEvolution, TrotterEvolution
from upea.problems.hints import (
    NO_STATE,
    ROTATED,
    mean_energy,
    reversal_hint,
    second_level,
    sector_hints,
    symmetry_hint,
)
from upea.problems.stepped import MAX_STEPPED_TERMS, SteppedEnergy
from upea.records.schema import LINEAR_RANGE, Quantity
from upea.records.tables import Settings
from upea.synthesis.blocks import MAX_MATRIX_QUBITS, Block, decomposed_length
from upea.synthesis.evolution.tapering import System, tapered
from upea.synthesis.evolution.trotter import ProductFormula
from upea.synthesis.evolution.walks import MAX_WALK_QUBITS
from upea.synthesis.sizes import Size

# With more terms, building a step only to count its gates takes too long.
_FEW_TERMS = 64
_MAX_GUESSED_STEPS = 64
# Enough powers for a heavy level to be exact.
_SCORING_SPAN = 2**11


class EnergyProblem(Problem):
    """Energies, from the phases of U = exp(-iτ(H - centre)).

    A molecule's `active_space` is (electrons, orbitals), and its state Hartree-Fock's by default,
    in rotated orbitals if the file's do not serve. A given state refers to the file's orbitals.
    `energy_range` is the span that the state's levels lie in; by default, one that all must.
    `evolution="auto"` is exact on noiseless simulators, unless `order`, `steps` (in
    each U) or `tolerance` (on the Trotter error, in H's units) ask for a product formula. The
    default formula has order 2, and a tolerance of twice the statistical error.
    `taper` drops the qubits that symmetries fix, and `extrapolate` has a ladder run several step
    sizes and fit the levels at size 0. "auto" does both on a noisy backend.
    """

    default_bits = 6
    smaller = "fewer terms, as a molecule has in an active_space of 2 or 3 orbitals"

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
        taper: bool | Literal["auto"] = "auto",
        extrapolate: bool | Literal["auto"] = "auto",
    ) -> None:
        notes: list[str] = []
        read = read_operator(hamiltonian, notes, active_space, may_rotate=state is None)
        if state is None and read.molecule:
            state = read.molecule.hartree_fock()
            notes += symmetry_hint(read.molecule)
        prepared = None if state is None else state_circuit(state, notes, read.operator.num_qubits)
        operator = read.on(getattr(prepared, "num_qubits", None))
        super().__init__(operator.num_qubits, notes)
        prepared = state_on(prepared, self.num_qubits, notes)
        self.mean_energy = mean_energy(operator, prepared)
        notes += [NO_STATE] if state is None else reversal_hint(operator, prepared)
        if read.molecule:
            notes += sector_hints(read.molecule, prepared)
            self.lowest_determinant = read.molecule.lowest_determinant
            self.remarks = (ROTATED,) * read.is_rotated
        self._options = EvolutionOptions(evolution, order, steps, tolerance, taper, extrapolate)
        self._evolution, self._tolerance = self._options.kind, tolerance
        self._range = None if energy_range is None else self._check_range(energy_range)
        self.needs_ladder, self._is_outline = extrapolate is True, False
        self._is_fenced = False
        self._identity = fingerprint(operator.paulis.to_labels(), operator.coeffs, prepared)
        self._adapted: dict[object, Problem] = {}
        found = determinants_of(state)
        self._take(operator, prepared, found and System(operator, found[0]))

    def _take(self, operator: SparsePauliOp, state: QuantumCircuit, system: System | None) -> None:
        self._hamiltonian, self._state, self._system = operator, state, system
        self.num_qubits = operator.num_qubits
        paulis, coefficients = operator.paulis, operator.coeffs.real
        acts = (paulis.x | paulis.z).any(axis=1)
        self._constant, norm = coefficients[~acts].sum(), np.abs(coefficients[acts]).sum()
        traceless = SparsePauliOp(paulis, coefficients * acts)
        self._formula = ProductFormula(traceless, self._options.order or 2)
        low, high = self._range or (self._constant - norm, self._constant + norm)
        self._centre, self._span = float(low + high) / 2, float(high - low) / LINEAR_RANGE
        self._time = 2 * math.pi / (self._span or 1)
        self._error = TrotterError(self._formula, self._state, self._time)
        self._sizes: dict[bool, Size] = {}

    def adapted(self, venue: Venue) -> Problem:
        if venue not in self._adapted:
            options, noisy = self._options, not venue.noiseless
            tapers = noisy if options.taper == "auto" else options.taper
            problem = self._tapered if tapers else self
            steps = self.needs_ladder or (noisy and options.kind != "exact")
            steps = steps and venue.ladder and problem._formula.order == 2
            self._adapted[venue] = problem._stepped(venue.on_a_line) if steps else problem
        return self._adapted[venue]

    def variants(self, like: Quantity) -> Iterator[Problem]:
        # Older records do not state their steps, and were never tapered.
        counts = [like.trotter_steps] if like.system else range(1, _MAX_GUESSED_STEPS + 1)
        for taper in dict.fromkeys([self._options.taper, False, True]):
            for steps in dict.fromkeys([self._options.steps, *counts]):
                with contextlib.suppress(InputError):
                    problem = self._copy()
                    problem._options = replace(
                        self._options,
                        taper=taper,
                        steps=steps,
                        tolerance=None if steps else self._options.tolerance,
                    )
                    problem._evolution = problem._options.kind
                    yield problem
            if like.system not in (None, self._identity) or like.kind != "energy":
                return

    @cached_property
    def _tapered(self) -> EnergyProblem:
        system = self._system or system_of(self._hamiltonian, self._state)
        if system is None and self._options.taper is True:
            raise InputError(
                "this state is too large to find its symmetries: give it as a label, a Clifford "
                "circuit or a dict of labels, or use taper=False"
            )
        smaller = system and tapered(system)
        if smaller is None or (qubits := smaller.hamiltonian.num_qubits) >= self.num_qubits:
            return self
        state = circuit_for(smaller.state, qubits)
        longer = decomposed_length(state) > 2 * decomposed_length(self._state) + _FEW_TERMS
        if longer and self._options.taper == "auto":
            return self
        problem = self._copy()
        problem._take(smaller.hamiltonian, state, smaller)
        problem.dropped_qubits = self.num_qubits - qubits
        problem.remarks = (*self.remarks, f"{self.num_qubits} qubits tapered to {qubits}")
        return problem

    def _stepped(self, on_a_line: bool) -> Problem:
        """Return the problem as steps that share their gates, if it is small enough for that."""
        terms = np.count_nonzero(self._formula.hamiltonian.coeffs)
        if not 0 < terms <= MAX_STEPPED_TERMS or self.num_qubits >= MAX_WALK_QUBITS:
            if self.needs_ladder and terms:
                raise TooLargeError(
                    f"extrapolating is limited to {MAX_STEPPED_TERMS} terms on "
                    f"{MAX_WALK_QUBITS - 1} qubits, and this has {terms:,} on {self.num_qubits}"
                )
            return self
        # A state that was given as a circuit keeps its basis, and so that circuit.
        free = self._system if self.dropped_qubits else None
        quantity = Quantity(
            kind="energy",
            mapping="linear",
            scale=-self._span,
            shift=self._centre,
            system=self._identity,
        )
        given = free or (self._hamiltonian, self._state)
        return SteppedEnergy(self, given, quantity, self._centring_phase, self._options, on_a_line)

    def _copy(self) -> EnergyProblem:
        """Return a copy that has worked nothing out yet."""
        problem = copy.copy(self)
        for name, member in vars(EnergyProblem).items():
            if isinstance(member, cached_property):
                vars(problem).pop(name, None)
        problem._adapted = {}
        return problem

    def resolved(self, *, noiseless: bool, phase_error: float, shortcut: bool) -> EnergyProblem:
        problem = self._copy()
        if self._evolution == "exact" and not noiseless:
            raise InputError("exact evolution is a shortcut for noiseless simulators: use trotter")
        if self._evolution == "auto":
            exact = noiseless and (shortcut or self.num_qubits < MAX_MATRIX_QUBITS)
            problem._evolution = "exact" if exact else "trotter"
        problem.powers = "matrix" if problem._evolution == "exact" else "repeated"
        problem._is_fenced = not noiseless and self.num_qubits == 1
        problem._tolerance = self._tolerance or 2 * phase_error * (self._span or 1)
        return problem

    def companion(self) -> tuple[float, float] | None:
        found = second_level(self._hamiltonian, self._state)
        return found and (found[0], -found[1] / (self._span or 1))

    def outlined(self) -> EnergyProblem:
        problem = copy.copy(self)
        problem._evolution, problem.powers = "trotter", "repeated"
        problem._is_outline = len(self._hamiltonian) > _FEW_TERMS
        if problem._is_outline or self._evolution != "trotter":
            vars(problem).pop("_unitary", None)
        return problem

    @cached_property
    def steps(self) -> int:
        """The number of Trotter steps in one U."""
        assert self._options.steps or self._tolerance, "call resolved first"
        if self._tolerance == math.inf:  # the fewest that any plan has, without solving anything
            return self._options.steps or 1
        return self._options.steps or self._error.steps_for(self._tolerance or 0)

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
            **shift.as_fields(),
            fingerprint=fingerprint(labels, self._hamiltonian.coeffs, self._state, formula),
            system=self._identity,
            trotter_steps=None if exact else self.steps,
        )

    @property
    def value_per_turn(self) -> float:
        return self._span

    def preparation(self) -> QuantumCircuit:
        return self._state

    def spectrum(self, span: int = ANY_SPAN) -> tuple[Floats, Floats]:
        return self._unitary.spectrum(span)

    def intended_spectrum(self) -> tuple[Floats, Floats]:
        return self._exact.spectrum(_SCORING_SPAN)

    def controlled_power(self, k: int) -> list[Block]:
        return self._unitary.controlled_power(k)

    def whole_power(self, power: int) -> list[Block]:
        return self._unitary.whole_power(power)

    @property
    def has_power_angles(self) -> bool:
        return self._evolution == "exact"

    def power_angles(self, settings: Settings) -> dict[str, Floats]:
        return self._exact.eigenbasis.angles(settings.power) if self.has_power_angles else {}

    @property
    def _centring_phase(self) -> float:
        return float(self._time * (self._centre - self._constant) / (2 * math.pi))

    @cached_property
    def _exact(self) -> ExactEvolution:
        return ExactEvolution(self._formula, self._state, self._time, self._centring_phase)

    @cached_property
    def _unitary(self) -> ExactEvolution | TrotterEvolution:
        if self._evolution == "exact":
            return self._exact
        sizes = self._sizes if self._is_outline else None
        return TrotterEvolution(self._exact, self.steps, self._is_fenced, sizes)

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
