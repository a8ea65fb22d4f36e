"""Circuits that prepare most of one or two classically known states, in several lengths.

A *target* is such a state. A *cut* has a circuit for each target, and keeps a known *weight* of it:
the squared overlap. A longer cut keeps more, but its gates add to every shot's noise, and leave
less room for Trotter steps. So a few cuts are offered, each the best for some rate of errors, and
the backend's own forecast chooses among them.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp

from upea.arrays import Ints
from upea.classical.moments import Moments, moments_of
from upea.inputs.operands import MAX_DETERMINANTS, superposition_circuit
from upea.states.branches import Prepared
from upea.states.charges import Charges, frame_circuit, in_frame, ladder_size
from upea.states.determinants import DeterminantSpace
from upea.states.fitting import fitted_circuits
from upea.states.following import state_after
from upea.states.mps import MatrixProduct
from upea.states.network import Pair
from upea.synthesis.blocks import decomposed_size
from upea.synthesis.determinants import ones
from upea.synthesis.hamiltonians.tapering import Determinants
from upea.synthesis.hamiltonians.units import constant_of, without_constant

if TYPE_CHECKING:
    from upea.states.dmrg import Solver

# The numbers in this block are empirical. The first was set from simulations of spin chains.
# The factor in `stray_bias`.
_STRAY_BIAS = 0.15
# The statistical error of a typical run, in the same unit, if its state cost nothing.
_TYPICAL_ERROR = 0.04
# The share of the signal that one CZ gate costs: first on a typical device, and then on others.
_GATE_LOSSES = (0.002, 0.008, 0.0005, 0.0001, 0.0)
# Where gates are free, a cut keeps this weight if the limits on its size allow it. A ladder cannot
# tell a larger loss from a blend of two close levels, and would often widen its interval and warn.
_NEARLY_WHOLE = 0.9995
# With less weight than this, circuits of another shape are tried too.
_POOR_WEIGHT = 0.5
# The sizes of cuts that are tried.
_BOND_DIMENSIONS = (1, 2, 4, 8, 16, 32)
_DETERMINANT_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# Routing a determinant's gates along a line about doubles them.
_ROUTING_FACTOR = 2
# Amplitudes whose sizes are closer than this ratio are partners under a symmetry, such as spin.
_PARTNER_RATIO = 0.999
# The weight of a circuit that was not fitted here must be known to within this.
_MOST_LOST_WEIGHT = 1e-4
# A charge is kept by the circuits if its sector holds this much of each target.
_DEFINITE_CHARGE = 0.99
# The third moment of H takes about a second with this many ladder terms, or entries in a tensor.
_MOST_LADDER_TERMS = 2**13
_MOST_MOMENT_ENTRIES = 2**21
# Coefficients are rounded to this many decimals, as the later ones depend on the unit of energy.
_COEFFICIENT_DECIMALS = 12
# Two solutions of one problem by the same program agree to about this many decimals.
_DIGEST_DECIMALS = 3


@dataclass(frozen=True, eq=False)
class Cut:
    """A circuit for each target, and the weight of the target that each keeps."""

    # Unique among one problem's cuts, and the same on every machine.
    name: str
    # The words for its size, such as "4 determinants".
    size: str
    states: tuple[Prepared, ...]
    weights: tuple[float, ...]
    # The CZ gates of the preparation, with an allowance for routing and waiting.
    cost: float
    # Gives each state's mean energy, and its moments if those are quick to find.
    describe: Callable[[], list[tuple[float, Moments | None]]]

    @cached_property
    def energies(self) -> list[tuple[float, Moments | None]]:
        return self.describe()

    def typical_error(self, gate_loss: float) -> float:
        """Return the logarithm of a typical run's error, which runs the circuit both ways."""
        weight = max(math.prod(self.weights), 1e-9)
        statistical = math.log(_TYPICAL_ERROR / weight) + 2 * gate_loss * self.cost
        bias = math.log(max(stray_bias(weight), 1e-9))
        return float(np.logaddexp(2 * statistical, 2 * bias)) / 2


def stray_bias(weight: float) -> float:
    """Return the bias of a level that has this weight, times the time of the longest evolution.

    The rest of the weight makes the signal's phase ripple by about (1 - weight)/weight radians.
    Most of that averages out over the times of a run, or is fitted as further levels.
    """
    return _STRAY_BIAS * (1 - weight) / max(weight, 1e-9)


class Targets(ABC):
    """One state for an energy, or two for a gap, on the qubits of a Hamiltonian."""

    # Whether the circuits of `cuts` act on H's own bonds, and differ only in their first X gates.
    is_fitted = False

    @property
    @abstractmethod
    def means_and_variances(self) -> list[tuple[float, float | None]]:
        """Each target's mean energy, and the variance of its energy if that is quick to find."""

    @property
    @abstractmethod
    def are_apart(self) -> bool:
        """Whether the targets differ in a charge of H, so that the evolution cannot mix them."""

    @abstractmethod
    def digest(self) -> list[object]:
        """Return rounded numbers that identify the targets, whatever their phases and gauges."""

    @property
    @abstractmethod
    def whole(self) -> Cut:
        """The cut for a simulator on which gates cost nothing."""

    @abstractmethod
    def _all_cuts(self) -> list[Cut]: ...

    @cached_property
    def cuts(self) -> list[Cut]:
        """The cuts that are worth ranking on a device. The first suits a typical one."""
        offered = self._all_cuts()
        best = (min(offered, key=lambda cut: round(cut.typical_error(x), 3)) for x in _GATE_LOSSES)
        return list(dict.fromkeys(best))


class Line:
    """A Hamiltonian as a matrix-product state sees it.

    Its qubits are in the `order` of the state's tensors, and it is in the frame of its `charges`.
    It has lost its `constant`, and is divided by its `unit`, which is its largest coefficient.
    """

    def __init__(
        self, hamiltonian: SparsePauliOp, order: Sequence[int], counts: Ints | None = None
    ) -> None:
        """`counts` are the charges to use, indexed [count, qubit of H], if they are known."""
        self.order = list(order)
        self.constant, self.unit, scaled = unit_free(hamiltonian)
        ordered = scaled.apply_layout(np.argsort(order).tolist())
        if counts is None:
            self.charges = Charges.in_best_frame(ordered)
        else:
            self.charges = Charges.with_counts(ordered, counts[:, self.order])
        self.hamiltonian = in_frame(ordered, self.charges.frame)

    def in_frame(self, state: MatrixProduct) -> MatrixProduct:
        """Return a state along the line, given in the basis of Z, in the frame's basis."""
        matrix = Operator(frame_circuit(self.charges.frame, 1)).adjoint().data
        return state.rotated([matrix] * state.qubits)

    def prepared(self, circuit: QuantumCircuit) -> Prepared:
        """Return a circuit along the line and in the frame as one on H's own qubits."""
        placed = QuantumCircuit(len(self.order)).compose(circuit, self.order)
        return Prepared(placed.compose(frame_circuit(self.charges.frame, len(self.order))))

    def energy_of(self, state: MatrixProduct) -> tuple[float, Moments | None]:
        """Return a state's mean energy in H's own unit, and its moments if they are quick."""
        solver = self._solver
        if solver is not None:
            entries = state.bond_dimension**2 * solver.operator_bond_dimension**3
            if entries <= _MOST_MOMENT_ENTRIES:
                mean, variance, third = solver.moments(state)
                mean = self.constant + self.unit * mean
                return mean, Moments(mean, self.unit**2 * variance, self.unit**3 * third)
        return self.constant + self.unit * state.mean_of(self.hamiltonian), None

    def mean_and_variance(self, state: MatrixProduct) -> tuple[float, float | None]:
        """Return those of a state's energy in H's own unit. The variance is None if it is slow."""
        solver = self._solver
        mean = self.constant + self.unit * state.mean_of(self.hamiltonian)
        if solver is None:
            return mean, None
        if (state.bond_dimension * solver.operator_bond_dimension) ** 2 > _MOST_MOMENT_ENTRIES:
            return mean, None
        return mean, self.unit**2 * solver.mean_and_variance(state)[1]

    @cached_property
    def _solver(self) -> Solver | None:
        if len(self.order) < 2 or ladder_size(self.hamiltonian) > _MOST_LADDER_TERMS:
            return None
        from upea.states.dmrg import Solver

        return Solver(self.hamiltonian, self.charges.only([False] * len(self.charges.weights)))


def unit_free(hamiltonian: SparsePauliOp) -> tuple[float, float, SparsePauliOp]:
    """Return H's constant, its largest other coefficient, and H without either.

    The last is the same in every unit of energy, so a search finds the same state in all of them.
    """
    coefficients = without_constant(hamiltonian).coeffs.real
    unit = float(np.abs(coefficients).max()) or 1.0
    rounded = np.round(coefficients / unit, _COEFFICIENT_DECIMALS)
    return constant_of(hamiltonian), unit, SparsePauliOp(hamiltonian.paulis, rounded)


class MatrixProductTargets(Targets):
    """Matrix-product states along a `line` and in its frame. `bonds` join H's own qubits."""

    is_fitted = True

    def __init__(
        self,
        line: Line,
        states: Sequence[MatrixProduct],
        bonds: Sequence[Pair],
        rivals: Sequence[QuantumCircuit] = (),
    ) -> None:
        """`rivals` are other circuits for a single target, on H's qubits, that may do better."""
        self._line, self._states, self._bonds, self._rivals = line, states, bonds, rivals

    @cached_property
    def means_and_variances(self) -> list[tuple[float, float | None]]:
        return [self._line.mean_and_variance(state) for state in self._states]

    @property
    def are_apart(self) -> bool:
        charges = self._kept_charges
        return len({charges.sector_of(state.likely_basis_state()) for state in self._states}) > 1

    def digest(self) -> list[object]:
        means = [state.mean_of(self._line.hamiltonian) for state in self._states]
        occupations = [state.occupations() for state in self._states]
        return [np.round(means, _DIGEST_DECIMALS), np.round(occupations, _DIGEST_DECIMALS)]

    @cached_property
    def whole(self) -> Cut:
        for bond_dimension in _BOND_DIMENSIONS:
            states = [target.truncated(bond_dimension) for target in self._states]
            weights = tuple(x.weight_on(y) for x, y in zip(states, self._states, strict=True))
            if math.prod(weights) >= _NEARLY_WHOLE:
                break
        size = f"bond dimension {max(state.bond_dimension for state in states)}"
        circuits = tuple(self._line.prepared(state.circuit()) for state in states)
        return Cut(size, size, circuits, weights, 0.0, partial(self._energies_of, states))

    def _all_cuts(self) -> list[Cut]:
        line, qubits = self._line, self._states[0].qubits
        is_product = len(self._states) == 1 and self._states[0].bond_dimension == 1
        if is_product or qubits == 1:
            return [self.whole]
        positions = np.argsort(line.order).tolist()
        ends = [(positions[a], positions[b]) for a, b in self._bonds]
        bonds, neighbours = sorted((min(x), max(x)) for x in ends), list(pairwise(range(qubits)))
        fits = fitted_circuits(self._states, self._kept_charges, bonds)
        # If many bonds reach far along the line, only very shallow circuits can be fitted on them.
        if bonds != neighbours and not any(fit.weight > _POOR_WEIGHT for fit in fits):
            along_line = fitted_circuits(self._states, self._kept_charges, neighbours)
            fits += [fit._replace(name=f"{fit.name} along the line") for fit in along_line]
        cuts = [
            Cut(
                fit.name,
                f"a circuit of {fit.cz_gates} two-qubit gates",
                tuple(map(line.prepared, fit.circuits)),
                fit.weights,
                fit.cost,
                partial(self._energies_after, fit.circuits),
            )
            for fit in fits
        ]
        return [*cuts, *filter(None, map(self._rival_cut, range(len(self._rivals))))]

    def _rival_cut(self, number: int) -> Cut | None:
        circuit, positions = self._rivals[number], np.argsort(self._line.order).tolist()
        state = state_after(circuit, positions, _MOST_LOST_WEIGHT)
        if state is None:
            return None
        state = self._line.in_frame(state)
        gates = decomposed_size(circuit)[1]
        return Cut(
            f"rival {number}",
            f"a circuit of {gates} two-qubit gates",
            (Prepared(circuit),),
            (state.weight_on(self._states[0]),),
            gates,
            partial(self._energies_of, [state]),
        )

    @cached_property
    def _kept_charges(self) -> Charges:
        """Return those of H's charges of which every target has a definite value.

        For such a charge Q, exp(iαQ) only multiplies the state by a phase. A parity needs α = π.
        For a count, α = 1 moves every other value by a good part of a turn.
        """
        charges = self._line.charges

        def is_definite(weights: Ints, angle: float) -> bool:
            phases = [np.diag([1, np.exp(1j * angle * weight)]) for weight in weights]
            return all(x.weight_on(x.rotated(phases)) > _DEFINITE_CHARGE for x in self._states)

        pairs = zip(charges.weights, charges.is_parity, strict=True)
        return charges.only([is_definite(x, np.pi if is_parity else 1) for x, is_parity in pairs])

    def _energies_of(self, states: Sequence[MatrixProduct]) -> list[tuple[float, Moments | None]]:
        return [self._line.energy_of(state) for state in states]

    def _energies_after(self, circuits: list[QuantumCircuit]) -> list[tuple[float, Moments | None]]:
        states = [state_after(circuit, range(circuit.num_qubits)) for circuit in circuits]
        assert None not in states  # the fitted circuits are far shorter than the limit
        return self._energies_of([state for state in states if state is not None])


class DeterminantTargets(Targets):
    """Sums of determinants. Each is part of a state of norm 1, whose other parts are too light."""

    def __init__(self, hamiltonian: SparsePauliOp, states: Sequence[Determinants]) -> None:
        self._hamiltonian = hamiltonian
        self._states = [dict(sorted(state.items(), key=_by_falling_size)) for state in states]

    @cached_property
    def means_and_variances(self) -> list[tuple[float, float | None]]:
        space = DeterminantSpace(self._hamiltonian)
        return [space.mean_and_variance(state) for state in self._states]

    @property
    def are_apart(self) -> bool:
        charges = Charges.of(unit_free(self._hamiltonian)[2])
        first, *others = (
            {*map(charges.sector_of, _leading(x, MAX_DETERMINANTS))} for x in self._states
        )
        return all(first.isdisjoint(other) for other in others)

    def digest(self) -> list[object]:
        states = [_leading(state, MAX_DETERMINANTS) for state in self._states]
        sizes = [np.abs(list(state.values())).round(_DIGEST_DECIMALS) for state in states]
        return [*(next(iter(state)) for state in states), *sizes]

    @cached_property
    def whole(self) -> Cut:
        share = _NEARLY_WHOLE ** (1 / len(self._states))
        weights = (np.cumsum(np.abs(list(state.values())) ** 2) for state in self._states)
        counts = [min(int(x.searchsorted(share)) + 1, MAX_DETERMINANTS) for x in weights]
        return self._cut([_leading(x, n) for x, n in zip(self._states, counts, strict=True)])

    def _all_cuts(self) -> list[Cut]:
        choices = ([_leading(state, n) for state in self._states] for n in _DETERMINANT_COUNTS)
        distinct = {tuple(map(len, parts)): parts for parts in choices}
        # Two states on the same single determinant would be the same state.
        usable = [x for x in distinct.values() if len(x) == 1 or len(x[0].keys() | x[1]) > 1]
        return [self._cut(parts) for parts in usable]

    def _cut(self, parts: list[Determinants]) -> Cut:
        qubits, states = self._hamiltonian.num_qubits, [_normalised(part) for part in parts]
        circuits = [superposition_circuit(state, qubits) for state in states]
        counts = " and ".join(str(len(part)) for part in parts)
        size = f"{counts} determinant{'' if counts == '1' else 's'}"
        return Cut(
            size,
            size,
            tuple(map(Prepared, circuits, states)),
            tuple(min(1.0, _weight(part)) for part in parts),
            _ROUTING_FACTOR * sum(map(_rough_cost, parts)),
            partial(self._energies_of, states),
        )

    def _energies_of(self, states: list[Determinants]) -> list[tuple[float, Moments | None]]:
        space, unused = DeterminantSpace(self._hamiltonian), QuantumCircuit()
        return [
            (space.mean_and_variance(state)[0], moments_of(self._hamiltonian, unused, state))
            for state in states
        ]


def _by_falling_size(item: tuple[int, complex]) -> tuple[float, int]:
    basis, amplitude = item
    return -round(abs(amplitude), 7), basis


def _leading(state: Determinants, count: int) -> Determinants:
    """Return the first `count` determinants, and any partners of the last, up to the limit.

    Leaving out a partner would mix in states of another spin.
    """
    sizes = np.abs(list(state.values()))
    least = max(_PARTNER_RATIO * sizes[:count][-1], 1e-7)
    return dict(list(state.items())[: min(int(np.sum(sizes >= least)), MAX_DETERMINANTS)])


def _rough_cost(state: Determinants) -> float:
    """Return about how many CX gates prepare a sum of determinants.

    Each further determinant takes one for each bit in which it differs from the first, and a
    rotation whose controls tell it from all the others.
    """
    first = next(iter(state))
    controls = math.log2(len(state)) if len(state) > 2 else 0
    return sum(len(ones(basis ^ first)) + 2 * controls for basis in state if basis != first)


def _weight(state: Determinants) -> float:
    return float(np.linalg.norm(list(state.values())) ** 2)


def _normalised(state: Determinants) -> Determinants:
    norm = math.sqrt(_weight(state))
    return {basis: amplitude / norm for basis, amplitude in state.items()}
