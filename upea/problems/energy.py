"""The energy levels of a Hamiltonian that a state overlaps."""

import math
from dataclasses import replace
from functools import cache, cached_property
from typing import Literal

from qiskit import QuantumCircuit

from upea.classical.branches import Branches, Prepared, branches_of
from upea.classical.moments import Moments, moments_of
from upea.errors import InputError
from upea.evolution.base import Evolution, RunContext, fingerprint
from upea.evolution.choice import choose_evolution
from upea.evolution.layered_steps import Lattice, LayeredSteps
from upea.evolution.options import EvolutionName, EvolutionOptions
from upea.evolution.system import DEFAULT_BITS, ScaledSystem
from upea.inputs.hamiltonians import Hamiltonian, ReadOperator, read_operator
from upea.inputs.hamiltonians.molecules import ActiveSpace
from upea.inputs.operands import State, amplitudes_of, determinants_of, state_circuit, state_on
from upea.problems import hints
from upea.problems.base import Problem

_NO_REFERENCE = (
    "no reference state was found. It must have all qubits alike, be left alone by every term "
    "of H, as when H keeps the number of particles, and not overlap the state: use reference=False"
)


class EnergyProblem(Problem):
    """Energies, from the phases of U = exp(-iτ(H - centre)).

    It takes the arguments of `estimate_energy`, without the options.

    Example:
        >>> problem = upea.EnergyProblem("X + Z", "0")
        >>> upea.Experiment(problem).run().quantity.kind
        'energy'
    """

    default_bits = DEFAULT_BITS
    smaller = "fewer qubits or terms"

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        state: State | None = None,
        *,
        active_space: ActiveSpace | None = None,
        energy_range: tuple[float, float] | None = None,
        evolution: EvolutionName = "auto",
        order: int | None = None,
        steps: int | None = None,
        tolerance: float | None = None,
        taper: bool | Literal["auto"] = "auto",
        extrapolate: bool | Literal["auto"] = "auto",
        reference: bool | Literal["auto"] = "auto",
    ) -> None:
        super().__init__(notes := list[str]())
        read = read_operator(hamiltonian, notes, active_space, may_rotate=state is None)
        has_own_state = state is not None
        if read.molecule:
            known = hints.lowest_known(read.molecule, read.operator, has_own_state)
            self.lowest_determinant, self.lower_state = known.energy, known.warning
            self.smaller = "fewer terms, as an active_space of 2 or 3 orbitals has"
            if state is None:
                state = read.molecule.hartree_fock()
                notes += hints.symmetry_hint(read.molecule)
                if mixture := hints.better_start(read.molecule, known):
                    state, self.remarks = mixture, (hints.MIXED_START.format(len(mixture)),)
        prepared = None if state is None else state_circuit(state, notes, read.operator.num_qubits)
        operator = read.on(getattr(prepared, "num_qubits", None))
        prepared = state_on(prepared, operator.num_qubits, notes)
        determinants = (determinants_of(state) or [None])[0]
        self.mean_energy = hints.mean_energy(operator, prepared, determinants)
        notes += [hints.NO_STATE] if state is None else hints.reversal_hint(operator, prepared)
        if read.molecule:
            notes += hints.sector_hints(read.molecule, prepared, determinants)
        switches = taper, extrapolate, reference
        self._options = EvolutionOptions(evolution, order, steps, tolerance, *switches)
        self.needs_ladder = (
            "reference" if reference is True else "extrapolate" * (extrapolate is True)
        )
        # In a Hubbard model's own orbitals, its default state is no basis state.
        self._as_given = read.unrotated or ReadOperator(operator)
        self._read, self._has_own_state = read, has_own_state
        self._state = Prepared(prepared, amplitudes_of(state, operator.num_qubits))
        self._against_reference = cache(self._steps_against_reference)
        self._system = ScaledSystem(
            operator,
            prepared,
            determinants,
            None if energy_range is None else self._check_range(energy_range),
            fingerprint(operator.paulis.to_labels(), operator.coeffs, prepared),
            order or 2,
            remarks=(hints.ROTATED,) if read.is_rotated else (),
        )

    def evolution(self, context: RunContext) -> Evolution:
        if context.reference or self._options.reference is True:
            return self._against_reference(context.on_a_line)
        return choose_evolution(self._system, self._options, context)

    @property
    def may_use_reference(self) -> bool:
        return self._options.may_use_reference and self._lattice.is_local and bool(self._references)

    @cached_property
    def _lattice(self) -> Lattice:
        given = Lattice.of(self._as_given.operator, self._as_given.molecule)
        keeps_orbitals = given.chain or not self._read.is_rotated
        return given if keeps_orbitals else Lattice.of(self._read.operator)

    @cached_property
    def _references(self) -> list[tuple[QuantumCircuit, float]]:
        return self._lattice.references() if self._lattice.layers else []

    def _steps_against_reference(self, on_a_line: bool) -> LayeredSteps:
        lattice, refusal = self._lattice, InputError(_NO_REFERENCE)
        found: list[tuple[Branches, float]] = []
        state = lattice.state(self._state if self._has_own_state or not lattice.chain else None)
        for circuit, energy in self._references:
            if found and "h" in circuit.count_ops():
                break  # one along Z will do, and another may take long to join with the state
            try:
                couplers = lattice.couplers if on_a_line else None
                branches = branches_of(Prepared(circuit), state, couplers)
            except InputError as error:
                refusal = error
                continue
            # A part of the state along the reference would be lost, and its level with it.
            found += [(branches, energy)] * (branches.overlap < 1e-9)
        if not found:
            raise refusal
        branches, energy = min(found, key=lambda each: each[0].circuit.num_nonlocal_gates())
        quantity = replace(self._system, hamiltonian=lattice.hamiltonian).quantity
        earlier = () if lattice.chain else self._system.remarks
        remark = f"measured against a reference state of energy {energy:.8g}, with no control"
        return LayeredSteps.of(lattice, branches, quantity, energy, remarks=(*earlier, remark))

    def exact_evolution(self) -> Evolution:
        return choose_evolution(self._system, EvolutionOptions("exact"), RunContext())

    @cached_property
    def moments(self) -> Moments | None:
        return moments_of(self._system.hamiltonian, self._system.state, self._system.determinants)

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
