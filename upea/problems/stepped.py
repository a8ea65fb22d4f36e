"""An energy as short Trotter steps of any size, whose direction one ancilla chooses."""

from __future__ import annotations

import copy
import math
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap

from upea.arrays import Floats
from upea.classical.step_scales import StepScales, step_scales
from upea.classical.symmetries import system_of
from upea.classical.trotter_error import TrotterError
from upea.errors import InputError
from upea.inputs.states import circuit_for
from upea.problems.base import ANY_SPAN, Problem, fingerprint
from upea.problems.evolution_options import EvolutionOptions
from upea.records.schema import Quantity
from upea.records.tables import Settings
from upea.synthesis.blocks import Block
from upea.synthesis.evolution.networks import Network, gates_a_step, short_networks
from upea.synthesis.evolution.tapering import System, other_bases
from upea.synthesis.evolution.trotter import ProductFormula

# One step of more terms has more gates than any device can run.
MAX_STEPPED_TERMS = 600
_BASES = 48
# Of two networks, one with this many times the errors is worth as much as one twice as long.
_ERRORS_A_DOUBLING = 200


class SteppedEnergy(Problem):
    """A power k in n steps takes n steps of k/2n of U, forwards or backwards.

    `source` is the problem that it stands for. `given` is its system, if the basis may be chosen,
    or else its Hamiltonian and the circuit of its state.
    """

    default_bits = 6

    def __init__(
        self,
        source: Problem,
        given: System | tuple[SparsePauliOp, QuantumCircuit],
        quantity: Quantity,
        centring: float,
        options: EvolutionOptions,
        on_a_line: bool,
    ) -> None:
        super().__init__(source.num_qubits, source.notes)
        self.mean_energy, self.dropped_qubits = source.mean_energy, source.dropped_qubits
        self.lowest_determinant = source.lowest_determinant
        self._source, self._quantity, self._centring = source, quantity, centring
        self._options, self._time = options, 2 * math.pi / abs(quantity.scale)
        self.smaller = source.smaller
        self.extrapolates = options.extrapolates
        self._network, self._state, self._scales = _best_network(given, on_a_line)
        self._routed = _on_a_line(self._state) if on_a_line else self._state
        gates = self._network.two_qubit_gates
        self.remarks = (*source.remarks, f"{gates} two-qubit gates in a Trotter step")

    @property
    def quantity(self) -> Quantity:
        order = self._formula.hamiltonian.paulis.to_labels()
        mark = fingerprint(self._quantity.system, order, self.extrapolates)
        return self._quantity.model_copy(update={"fingerprint": mark})

    @property
    def value_per_turn(self) -> float:
        return abs(self._quantity.scale)

    @property
    def longest_stride(self) -> float:
        """The most powers of U that a step may stand for, both directions together."""
        steps = self._options.steps
        if self._options.tolerance is not None:
            steps = self._error.steps_for(self._options.tolerance)
        return 2 / steps if steps else 2 * self._scales.longest / self._time

    @property
    def has_fixed_steps(self) -> bool:
        """Whether the user chose the size of the steps."""
        return self._options.steps is not None or self._options.tolerance is not None

    @property
    def step_errors(self) -> Floats:
        """The likely shifts of a phase, by the stride's powers 2, 4 and 6."""
        halves = (self._time / 2) ** np.array([2, 4, 6])
        return np.asarray(self._scales.errors * halves / self.value_per_turn)

    def with_stride(self, stride: float) -> SteppedEnergy:
        """Return the problem with the Trotter error of steps that long, if they do not vary."""
        problem = copy.copy(self)
        if not self.extrapolates:
            shift = self._error.shift(round(2 / stride))
            changes = shift.as_fields() | {"trotter_steps": round(2 / stride)}
            problem._quantity = self._quantity.model_copy(update=changes)
        return problem

    def preparation(self) -> QuantumCircuit:
        return self._routed

    def controlled_power(self, k: int) -> list[Block]:
        raise InputError("these steps serve a ladder, and no counting register")

    def spectrum(self, span: int = ANY_SPAN) -> tuple[Floats, Floats]:
        raise InputError("steps of many sizes have no one spectrum to sample: use aer")

    def intended_spectrum(self) -> tuple[Floats, Floats]:
        return self._source.intended_spectrum()

    def companion(self) -> tuple[float, float] | None:
        return self._source.companion()

    def whole_power(self, power: int) -> list[Block]:
        """Return so many steps. Barriers keep a transpiler from merging them."""
        entering, step, leaving = self._parts
        return [Block(entering, (0,)), Block(step, (0,), power), Block(leaving, (0,))]

    def power_angles(self, settings: Settings) -> dict[str, Floats]:
        centring = 2 * np.pi * (self._centring * settings.power % 1)
        times = self._time * settings.power / (2 * settings.steps)
        return {"centring": centring, **self._network.angles(times)}

    @cached_property
    def _parts(self) -> tuple[QuantumCircuit, QuantumCircuit, QuantumCircuit]:
        entering, step = self._network.entering.copy(), self._network.step.copy()
        leaving = entering.inverse()
        leaving.rz(Parameter("centring"), 0)
        entering.barrier()
        step.barrier()
        return entering, step, leaving

    @cached_property
    def _formula(self) -> ProductFormula:
        return ProductFormula(self._network.hamiltonian[self._network.order], 2, termwise=True)

    @cached_property
    def _error(self) -> TrotterError:
        return TrotterError(self._formula, self._state, self._time)


def _best_network(
    given: System | tuple[SparsePauliOp, QuantumCircuit], on_a_line: bool
) -> tuple[Network, QuantumCircuit, StepScales]:
    """Weigh each network's gates against the error that its order of terms gives."""
    hamiltonian = given.hamiltonian if isinstance(given, System) else given[0]
    hamiltonian = hamiltonian[(hamiltonian.paulis.x | hamiltonian.paulis.z).any(axis=1)]
    if isinstance(given, System):
        systems = other_bases(System(hamiltonian, given.state), _BASES)
        variants, seen = [each.hamiltonian for each in systems], systems[0]
    else:
        variants, seen = [hamiltonian], system_of(hamiltonian, given[1])  # type: ignore[assignment]
    origin = max(seen.state, key=lambda each: abs(seen.state[each])) if seen else None
    found = sorted(short_networks(variants, on_a_line=on_a_line), key=lambda x: gates_a_step(x[1]))
    fewest, scored = gates_a_step(found[0][1]), {}
    for number, network in found:
        if gates_a_step(network) <= 1.25 * fewest + 1 and tuple(network.order) not in scored:
            scales = step_scales((seen.hamiltonian if seen else hamiltonian)[network.order], origin)
            errors = scales.errors @ scales.longest ** np.array([2, 4, 6]) + 1e-300
            score = math.log2(gates_a_step(network) + 1) + math.log(errors, _ERRORS_A_DOUBLING)
            scored[tuple(network.order)] = score, number, network, scales
    _, number, network, scales = min(scored.values(), key=lambda each: round(each[0], 9))
    if isinstance(given, System):
        return network, circuit_for(systems[number].state, hamiltonian.num_qubits), scales
    return network, given[1], scales


def _on_a_line(state: QuantumCircuit) -> QuantumCircuit:
    """Route the state backwards, so that it ends in place. All zeros are the same in any order."""
    if not state.num_nonlocal_gates():
        return state
    routed = transpile(
        state.inverse(),
        coupling_map=CouplingMap.from_line(state.num_qubits),
        basis_gates=["u", "cx"],
        initial_layout=list(range(state.num_qubits)),
        optimization_level=1,
        seed_transpiler=0,
        qubits_initially_zero=False,
    )
    return QuantumCircuit(state.num_qubits).compose(routed.inverse())
