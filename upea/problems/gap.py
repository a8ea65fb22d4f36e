"""The gap between the heaviest levels of two states, or between the two lowest levels."""

import os
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.classical.mixture import Mixture, mixture_of_energies
from upea.classical.moments import Moments, moments_of
from upea.errors import InputError
from upea.evolution.base import Evolution, RunContext, fingerprint
from upea.evolution.catalog import alternative_evolutions, default_evolution
from upea.evolution.lattice import Lattice
from upea.evolution.system import GapSystem
from upea.formatting import counted
from upea.inputs.hamiltonians import Hamiltonian, ReadOperator, read_operator
from upea.inputs.hamiltonians.molecules import ActiveSpace, Molecule
from upea.inputs.operands import (
    State,
    amplitudes_of,
    asks_for_search,
    read_state,
    state_circuit,
    state_on,
    superposition_circuit,
)
from upea.problems import hints
from upea.problems.base import Problem
from upea.problems.energy import EnergyProblem
from upea.problems.qubit_order import order_hint
from upea.problems.starts import CutEvolutions, Goal, Starts, read_for_search
from upea.states.branches import ORTHOGONAL, OVERLAPPING, Branches, Prepared, branches_of
from upea.states.cuts import Cut
from upea.states.following import followed_mean
from upea.states.held import is_held
from upea.synthesis.hamiltonians.tapering import System, tapered
from upea.synthesis.hamiltonians.units import one_norm_of, without_constant

# Moments of H, in units of its one-norm, that differ by less than this count as equal.
_SAME_MOMENTS = 1e-9

_CONSTANT = "the Hamiltonian is a constant, so it has no gap to measure"
_NOT_APART = (
    "No symmetry was found that separates the two states, so each may overlap the other's level. "
    "The random offsets average out the transitions between the states, but leave some scatter. "
    "The error bar includes that scatter, and more shots hardly reduce it."
)


class GapProblem(Problem):
    """The problem of estimating the dominant level of `other` minus that of `state`.

    Without states, it is the gap between the two lowest levels.

    It takes the arguments of `estimate_gap`, without the options.

    Example:
        >>> problem = upea.GapProblem("ZI + 2 IZ", "11", "01")
        >>> upea.Experiment(problem).run().quantity.kind
        'gap'
    """

    needs_ladder = "a gap"
    smaller = "fewer qubits or terms"

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        state: State | None = None,
        other: State | None = None,
        *,
        active_space: ActiveSpace | None = None,
        singlet_triplet: bool = False,
    ) -> None:
        are_left_out = [each is None or asks_for_search(each) for each in (state, other)]
        if are_left_out[0] != are_left_out[1]:
            raise InputError(
                "a gap needs two states: give both state and other, or give neither, and upea will "
                "search for the two lowest levels"
            )
        if not isinstance(singlet_triplet, bool | np.bool_):
            raise InputError(f"singlet_triplet must be True or False, not {singlet_triplet!r}")
        if singlet_triplet and not any(are_left_out):
            raise InputError("singlet_triplet finds its own states: leave out state and other")
        notes: list[str] = []
        reader = read_for_search if any(are_left_out) else read_operator
        read = reader(hamiltonian, notes, active_space)
        width = counted(read.operator.num_qubits, "qubit")
        self.description = f"a gap of a Hamiltonian on {width}"
        self._cuts: CutEvolutions | None = None
        if any(are_left_out) or is_held(state) or is_held(other):
            if not one_norm_of(read.operator):
                raise InputError(_CONSTANT)
            if any(are_left_out):
                goal: Goal = "singlet and triplet" if singlet_triplet else "two lowest"
                self._start_from_cuts(Starts.found(read, goal, notes))
            else:
                self._start_from_cuts(Starts.given(read, [state, other], notes))
        else:
            self._start_from_states(read, state, other, notes)
        super().__init__(notes)

    def _start_from_cuts(self, starts: Starts) -> None:
        """Set up a system for each cut of states that are found, or are too long to prepare."""
        targets = starts.origin.targets
        self._cuts = CutEvolutions(starts, partial(_system_of_cut, starts), _allows_shortcut)
        self._system = self._system_as_numbered = _system_of_cut(starts, targets.whole)
        self._states_overlap = False
        self.remarks = starts.remarks if targets.are_apart else (*starts.remarks, _NOT_APART)

    def _start_from_states(
        self, read: ReadOperator, state: State, other: State, notes: list[str]
    ) -> None:
        """Set up the system of two states that are prepared whole."""
        contents = [read_state(each, notes, read.operator.num_qubits) for each in (state, other)]
        operator = read.on(state_circuit(contents[0], [], read.operator.num_qubits).num_qubits)
        qubits = operator.num_qubits
        first, second = (
            _prepared(given, content, operator, read.molecule, notes)
            for given, content in zip((state, other), contents, strict=True)
        )
        lattice = Lattice.of(operator, read.molecule)
        self._system = self._system_as_numbered = _gap_system(lattice, first, second)
        if lattice.sites:
            as_numbered = Lattice.of(operator, read.molecule, may_renumber=False)
            self._system_as_numbered = _gap_system(as_numbered, first, second)
        lattice = self._system.lattice
        if lattice.hamiltonian is not operator:
            self.remarks = (
                f"The Hamiltonian's {qubits} qubits were tapered to {lattice.qubits} by using "
                "symmetries.",
            )

        branches = branches_of(*self._system.states, None)
        self._states_overlap = branches.overlap > ORTHOGONAL
        if self._states_overlap:
            notes.append(OVERLAPPING.format(branches.overlap))
        if not lattice.chain and not _are_uncoupled(lattice.hamiltonian, branches):
            self.remarks += (_NOT_APART,)

    def evolution(self, context: RunContext) -> Evolution:
        if self._cuts is not None:
            return self._cuts.default(context)
        return default_evolution(self._system_for(context), context)

    def alternative_evolutions(self, context: RunContext) -> dict[str, Evolution]:
        if self._cuts is not None:
            return self._cuts.alternatives(context)
        return alternative_evolutions(self._system_for(context), context)

    def _system_for(self, context: RunContext) -> GapSystem:
        return self._system if context.may_renumber else self._system_as_numbered

    def true_value(self) -> float:
        hamiltonian = without_constant(self._system.hamiltonian)
        first, second = (
            EnergyProblem(hamiltonian, circuit).true_value() for circuit in self._system.circuits
        )
        return second - first

    def mean_energy(self, *, may_simulate: bool) -> float | None:
        """Return the states' own gap: the mean energy of `other` minus that of `state`."""
        means = self._polynomial_means
        if None in means and may_simulate:
            hamiltonian = without_constant(self._system.hamiltonian)
            means = [hints.simulated_mean_energy(hamiltonian, x) for x in self._system.circuits]
        lower, upper = means
        return None if lower is None or upper is None else upper - lower

    @cached_property
    def _polynomial_means(self) -> list[float | None]:
        first, second = self._moments_of_states
        if first is not None and second is not None:
            return [first.mean, second.mean]
        hamiltonian = without_constant(self._system.hamiltonian)
        return [followed_mean(hamiltonian, Prepared(each)) for each in self._system.circuits]

    @cached_property
    def moments(self) -> Moments | None:
        """The moments of the gap. They are unknown if a part of `other` had to be removed."""
        first, second = self._moments_of_states
        if first is None or second is None or self._states_overlap:
            return None
        return second.difference(first)

    @cached_property
    def mixture(self) -> Mixture:
        qubits = self._system.hamiltonian.num_qubits
        first, second = (mixture_of_energies(each, qubits) for each in self._moments_of_states)
        return first.difference(second)

    @cached_property
    def _moments_of_states(self) -> list[Moments | None]:
        return [moments_of(self._system.hamiltonian, each, None) for each in self._system.circuits]

    @property
    def _key(self) -> Hashable:
        # The fingerprint rounds the coefficients, which would make all tiny Hamiltonians equal.
        system = self._system
        coefficients = tuple(system.hamiltonian.coeffs.tolist())
        return system.identity, coefficients, system.lattice.chain is None, self.remarks


def _gap_system(lattice: Lattice, first: Prepared, second: Prepared) -> GapSystem:
    """Return the system that runs a lattice between two states, tapered if that helps."""
    operator, circuits = lattice.hamiltonian, (first.circuit, second.circuit)
    # Tapering would spoil a lattice's short terms, but it helps where the terms are long.
    if not lattice.is_local and first.amplitudes and second.amplitudes:
        smaller, first, second = _tapered(operator, first, second)
        lattice = Lattice.of(smaller)
    if not lattice.layers:
        raise InputError(_CONSTANT)
    return GapSystem(
        hamiltonian=operator,
        circuits=circuits,
        identity=fingerprint(operator.paulis.to_labels(), operator.coeffs, *circuits),
        lattice=lattice,
        states=(lattice.reordered(first), lattice.reordered(second)),
    )


def _system_of_cut(starts: Starts, cut: Cut) -> GapSystem:
    targets, lattice, (first, second) = starts.origin.targets, starts.placement.lattice, cut.states
    if cut is targets.whole or targets.is_fitted:
        circuits = first.circuit, second.circuit
        return GapSystem(
            hamiltonian=starts.hamiltonian,
            circuits=circuits,
            identity=starts.identity_of(cut),
            lattice=lattice,
            states=(first, second),
            is_fitted=targets.is_fitted,
            needs_shortcut=cut is targets.whole,
        )
    return replace(_gap_system(lattice, first, second), identity=starts.identity_of(cut))


def _allows_shortcut(context: RunContext) -> bool:
    return context.allows_shortcut


def _prepared(
    given: State,
    content: State,
    operator: SparsePauliOp,
    molecule: Molecule | None,
    notes: list[str],
) -> Prepared:
    """Return a state whose `content` has been read, and warn if its qubits seem out of order."""
    qubits = operator.num_qubits
    prepared = Prepared(state_on(content, qubits, notes), amplitudes_of(content, qubits))
    notes += order_hint(operator, prepared, molecule, may_be_excited=True)
    # Stored gaps of vectors in files were not tapered, and their records must stay extendable.
    is_vector_file = isinstance(given, str | os.PathLike) and isinstance(content, np.ndarray)
    return Prepared(prepared.circuit) if is_vector_file else prepared


def _tapered(
    operator: SparsePauliOp, first: Prepared, second: Prepared
) -> tuple[SparsePauliOp, Prepared, Prepared]:
    """Return H and both states without the qubits that a symmetry fixes alike in both."""
    assert first.amplitudes and second.amplitudes
    both = second.amplitudes | first.amplitudes
    system = tapered(System(operator, both))
    new_basis_state = dict(zip(both, system.state, strict=True))

    def reduced(amplitudes: dict[int, complex]) -> Prepared:
        moved = {new_basis_state[basis]: value for basis, value in amplitudes.items()}
        return Prepared(superposition_circuit(moved, system.hamiltonian.num_qubits), moved)

    return system.hamiltonian, reduced(first.amplitudes), reduced(second.amplitudes)


def _are_uncoupled(hamiltonian: SparsePauliOp, branches: Branches) -> bool:
    """Return whether ⟨a|H^n|b⟩ is 0 for n = 1, 2 and 3, where a and b are the two states.

    That holds exactly if the moments of (a + exp(iα)·b)/√2 are the same for three phases α. The
    answer is False if the moments would take too long to find.
    """
    hamiltonian = without_constant(hamiltonian) / one_norm_of(hamiltonian)
    scaled_moments = []
    for phase in (0, np.pi / 2, np.pi):
        circuit = QuantumCircuit(hamiltonian.num_qubits)
        circuit.u(np.pi / 2, phase, 0, branches.pivot)
        moments = moments_of(hamiltonian, circuit.compose(branches.circuit), None)
        if moments is None:
            return False
        scaled_moments.append(moments)
    return bool(np.ptp(scaled_moments, axis=0).max() < _SAME_MOMENTS)
