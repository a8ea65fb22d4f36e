"""The energy levels of a Hamiltonian that a state overlaps."""

import math
from collections.abc import Hashable
from functools import cached_property, partial
from typing import Literal

from upea.classical.mixture import Mixture, mixture_of_energies
from upea.classical.moments import Moments, moments_of
from upea.errors import InputError
from upea.evolution.base import Evolution, RunContext, fingerprint
from upea.evolution.catalog import alternative_evolutions, default_evolution
from upea.evolution.lattice import LatticeSource
from upea.evolution.options import EvolutionName, EvolutionOptions
from upea.evolution.system import DEFAULT_BITS, EnergySystem
from upea.formatting import counted
from upea.inputs.hamiltonians import Hamiltonian, ReadOperator, read_operator
from upea.inputs.hamiltonians.molecules import ActiveSpace
from upea.inputs.operands import (
    State,
    amplitudes_of,
    asks_for_search,
    determinants_of,
    read_state,
    state_circuit,
    state_on,
)
from upea.problems import hints
from upea.problems.base import Problem
from upea.problems.qubit_order import order_hint
from upea.problems.starts import CutEvolutions, Starts, read_for_search
from upea.states.branches import Prepared
from upea.states.cuts import Cut
from upea.states.following import followed_mean
from upea.states.held import is_held

_SMALLER_MOLECULE = "fewer terms, such as an active_space of 2 or 3 orbitals"


class EnergyProblem(Problem):
    """The problem of estimating energies, from the phases of U = exp(-iτ(H - centre)).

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
        options = EvolutionOptions(
            evolution=evolution,
            order=order,
            steps=steps,
            tolerance=tolerance,
            taper=taper,
            extrapolate=extrapolate,
            reference=reference,
        )
        if reference is True:
            self.needs_ladder = "reference=True"
        elif extrapolate is True:
            self.needs_ladder = "extrapolate=True"

        notes: list[str] = []
        is_searched = asks_for_search(state)
        if is_searched:
            read = read_for_search(hamiltonian, notes, active_space)
        else:
            read = read_operator(hamiltonian, notes, active_space, may_rotate=state is None)
        span = None if energy_range is None else _checked_range(energy_range)
        width = counted(read.operator.num_qubits, "qubit")
        self.description = f"an energy of a Hamiltonian on {width}"
        self._cuts: CutEvolutions | None = None
        if is_searched or is_held(state):
            self._start_from_cuts(read, state, span, options, notes)
        else:
            self._start_from_state(read, state, span, options, notes)
        if span is not None:
            notes += hints.range_hint(self.mean_energy(may_simulate=True), *span)
        super().__init__(notes)

    def _start_from_state(
        self,
        read: ReadOperator,
        state: State | None,
        span: tuple[float, float] | None,
        options: EvolutionOptions,
        notes: list[str],
    ) -> None:
        """Set up the system of a state that is prepared whole, or of a molecule's default."""
        is_users_state = state is not None
        if read.molecule:
            state = self._describe_molecule(read, state, notes)
        if state is not None:
            state = read_state(state, notes, read.operator.num_qubits)
        circuit = None if state is None else state_circuit(state, notes, read.operator.num_qubits)
        operator = read.on(None if circuit is None else circuit.num_qubits)
        circuit = state_on(circuit, operator.num_qubits, notes)
        as_dict = determinants_of(state)
        determinants = None if as_dict is None else as_dict[0]
        prepared = Prepared(circuit, amplitudes_of(state, operator.num_qubits))
        self._system = EnergySystem(
            hamiltonian=operator,
            state=circuit,
            determinants=determinants,
            energy_range=span,
            options=options,
            identity=fingerprint(operator.paulis.to_labels(), operator.coeffs, circuit),
            lattice_source=LatticeSource(read, operator, prepared, is_users_state),
            remarks=(hints.ROTATED,) if read.is_rotated else (),
        )
        if state is None:
            notes.append(hints.NO_STATE)
        elif is_users_state:
            notes += order_hint(operator, prepared, read.molecule)
        if read.molecule:
            notes += hints.sector_hints(read.molecule, circuit, determinants)

    def _start_from_cuts(
        self,
        read: ReadOperator,
        state: State | None,
        span: tuple[float, float] | None,
        options: EvolutionOptions,
        notes: list[str],
    ) -> None:
        """Set up a system for each cut of a state that is found, or is too long to prepare."""
        if is_held(state):
            starts = Starts.given(read, [state], notes)
        else:
            starts = Starts.found(read, "ground", notes)
        if read.molecule:
            self.smaller = _SMALLER_MOLECULE
            if not (is_held(state) or starts.origin.targets.is_fitted):
                known = hints.lowest_known(read.molecule, read.operator, is_users_state=False)
                self.lowest_determinant, self.lower_state = known.energy, known.warning
        self._cuts = CutEvolutions(
            starts,
            partial(_system_of_cut, read, starts, span, options),
            partial(_takes_whole, options),
        )
        self._system = _system_of_cut(read, starts, span, options, starts.origin.targets.whole)
        self.remarks = starts.remarks

    def _describe_molecule(
        self, read: ReadOperator, state: State | None, notes: list[str]
    ) -> State:
        """Note the molecule's lowest known state, and return the user's state or the default."""
        molecule = read.molecule
        assert molecule is not None
        known = hints.lowest_known(molecule, read.operator, is_users_state=state is not None)
        self.lowest_determinant, self.lower_state = known.energy, known.warning
        self.smaller = _SMALLER_MOLECULE
        if state is not None:
            return state
        hartree_fock = molecule.hartree_fock()
        selection = molecule.selection
        if selection is not None and selection.state:
            if list(selection.state) == [hartree_fock]:
                return hartree_fock
            # The user asked for this level, so it is no news that other states lie below it.
            self.lowest_determinant = self.lower_state = None
            self.remarks = (hints.SELECTED_START.format(selection.settings),)
            return selection.state
        notes += hints.symmetry_hint(molecule) + hints.selection_hint(molecule)
        mixture = hints.better_start(molecule, known)
        if mixture is None:
            return hartree_fock
        self.remarks = (hints.MIXED_START.format(len(mixture)),)
        return mixture

    def evolution(self, context: RunContext) -> Evolution:
        if self._cuts is not None:
            return self._cuts.default(context)
        return default_evolution(self._system, context)

    def alternative_evolutions(self, context: RunContext) -> dict[str, Evolution]:
        if self._cuts is not None:
            return self._cuts.alternatives(context)
        return alternative_evolutions(self._system, context)

    def exact_evolution(self) -> Evolution:
        if self._system.options.evolution == "qubitization":
            return self.evolution(RunContext())
        return default_evolution(self._system.with_options(EvolutionOptions("exact")), RunContext())

    def mean_energy(self, *, may_simulate: bool) -> float | None:
        if self._polynomial_mean is not None or not may_simulate:
            return self._polynomial_mean
        return hints.simulated_mean_energy(self._system.hamiltonian, self._system.state)

    @cached_property
    def _polynomial_mean(self) -> float | None:
        system = self._system
        mean = hints.mean_energy(system.hamiltonian, system.state, system.determinants)
        if mean is None:
            return followed_mean(system.hamiltonian, system.lattice_source.state)
        return mean

    @cached_property
    def moments(self) -> Moments | None:
        return moments_of(self._system.hamiltonian, self._system.state, self._system.determinants)

    @cached_property
    def mixture(self) -> Mixture:
        return mixture_of_energies(self.moments, self._system.hamiltonian.num_qubits)

    @property
    def _key(self) -> Hashable:
        # The fingerprint rounds the coefficients, which would make all tiny Hamiltonians equal.
        system = self._system
        coefficients = tuple(system.hamiltonian.coeffs.tolist())
        is_users_state = system.lattice_source.is_users_state
        return system.identity, coefficients, system.energy_range, system.options, is_users_state


def _system_of_cut(
    read: ReadOperator,
    starts: Starts,
    span: tuple[float, float] | None,
    options: EvolutionOptions,
    cut: Cut,
) -> EnergySystem:
    (prepared,), is_fitted = cut.states, starts.origin.targets.is_fitted
    lattice = starts.placement.lattice if is_fitted else None
    # A state in rotated orbitals cannot run on the lattice of the file's own.
    source = ReadOperator(starts.hamiltonian) if read.is_rotated else read
    return EnergySystem(
        hamiltonian=starts.hamiltonian,
        state=prepared.circuit,
        determinants=prepared.amplitudes,
        energy_range=span,
        options=options,
        identity=starts.identity_of(cut),
        lattice_source=LatticeSource(source, starts.hamiltonian, prepared, True, fitted_to=lattice),
        remarks=(hints.ROTATED,) if read.is_rotated else (),
    )


def _takes_whole(options: EvolutionOptions, context: RunContext) -> bool:
    """Return whether a noiseless run can take a state's long circuit. A reference cannot."""
    return options.reference is not True


def _checked_range(energy_range: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = map(float, energy_range)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError("energy_range must be two finite numbers, the lower first")
    return low, high
