"""Short Trotter steps of any size, whose direction in time one ancilla chooses."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from upea.arrays import Floats
from upea.classical.branches import routed_backwards
from upea.classical.step_scales import StepScales, step_scales
from upea.classical.symmetries import needs_a_vector, system_of
from upea.classical.trotter_error import TrotterError
from upea.errors import TooLargeError
from upea.evolution.base import Control, Evolution, RunContext, StepSizes, fingerprint
from upea.evolution.options import EvolutionOptions
from upea.evolution.system import ScaledSystem
from upea.inputs.operands import circuit_for
from upea.records.schema import Quantity
from upea.records.tables import Settings
from upea.synthesis.blocks import Block
from upea.synthesis.hamiltonians.networks import (
    MAX_WALK_QUBITS,
    Network,
    gates_a_step,
    short_networks,
)
from upea.synthesis.hamiltonians.tapering import System, other_bases
from upea.synthesis.hamiltonians.trotter import ProductFormula

# One step of more terms has more gates than any device can run.
MAX_TERMS = 600
# So many bases are searched in about a second.
_BASES = 48
# Of two networks, one with this many times the errors is worth as much as one twice as long.
# Set from simulations of HeH⁺ and H3⁺ on device models.
_ERRORS_A_DOUBLING = 200
_ORDERS = np.array([2, 4, 6])


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkSteps(Evolution):
    """A power k in n steps takes n steps of U^(k/2n), forwards or backwards."""

    system: ScaledSystem
    network: Network
    formula: ProductFormula
    trotter_error: TrotterError
    step_sizes: StepSizes

    @staticmethod
    def chosen(
        system: ScaledSystem, options: EvolutionOptions, context: RunContext
    ) -> Evolution | None:
        """Return the steps for a ladder on a noisy backend, or wherever they are asked for."""
        insists = options.extrapolate is True
        wanted = insists or (not context.noiseless and options.kind != "exact")
        terms, qubits = np.count_nonzero(system.formula.hamiltonian.coeffs), system.state.num_qubits
        if not (wanted and context.ladder and system.order == 2 and terms):
            return None
        if terms <= MAX_TERMS and qubits < MAX_WALK_QUBITS:
            return _searched(system, options, context.on_a_line)
        if insists:
            raise TooLargeError(
                f"extrapolating is limited to {MAX_TERMS} terms on {MAX_WALK_QUBITS - 1} qubits, "
                f"and this has {terms:,} on {qubits}"
            )
        return None

    def blocks(self, size: int, control: Control) -> list[Block]:
        entering, step, leaving = self._parts
        return [Block(entering, (0,)), Block(step, (0,), size), Block(leaving, (0,))]

    def angles(self, settings: Settings) -> dict[str, Floats]:
        centring = 2 * np.pi * (self.system.centring * settings.power % 1)
        times = self.system.time * settings.power / (2 * settings.steps)
        return {"centring": centring, **self.network.angles(times)}

    def recorded(self, step_size: float = 0.0) -> Quantity:
        extrapolates = self.step_sizes.extrapolates
        order = self.formula.hamiltonian.paulis.to_labels()
        changes = {"fingerprint": fingerprint(self.system.identity, order, extrapolates)}
        if step_size and not extrapolates:
            changes |= self.trotter_error.quantity_fields(round(2 / step_size))
        return self.quantity.model_copy(update=changes)

    @cached_property
    def _parts(self) -> tuple[QuantumCircuit, QuantumCircuit, QuantumCircuit]:
        """Barriers keep a transpiler from merging the steps."""
        entering, step = self.network.entering.copy(), self.network.step.copy()
        leaving = entering.inverse()
        leaving.rz(Parameter("centring"), 0)
        entering.barrier()
        step.barrier()
        return entering, step, leaving


@lru_cache(maxsize=16)
def _searched(system: ScaledSystem, options: EvolutionOptions, on_a_line: bool) -> NetworkSteps:
    network, state, scales = _best_network(system, on_a_line)
    formula = ProductFormula(network.hamiltonian[network.order], 2, termwise=True)
    error = TrotterError(formula, state, system.time)
    steps = options.steps or (options.tolerance and error.steps_for(options.tolerance))
    largest = 2 / steps if steps else 2 * scales.longest / system.time
    shifts = scales.errors * (system.time / 2) ** _ORDERS / system.quantity.value_per_turn
    fields = system.evolution_fields() | {"state": _on_a_line(state) if on_a_line else state}
    fields["remarks"] += (f"{network.two_qubit_gates} two-qubit gates in a Trotter step",)
    if not system.determinants and needs_a_vector(system.state):
        fields["remarks"] += ("the steps were sized round the state vector's largest amplitude",)
    sizes = StepSizes(largest, bool(steps), options.extrapolates, shifts)
    fields |= {"system": system, "network": network, "formula": formula}
    return NetworkSteps(**fields, trotter_error=error, step_sizes=sizes)


def _best_network(
    system: ScaledSystem, on_a_line: bool
) -> tuple[Network, QuantumCircuit, StepScales]:
    """Weigh each network's gates against the error that its order of terms gives."""
    hamiltonian = system.hamiltonian
    hamiltonian = hamiltonian[(hamiltonian.paulis.x | hamiltonian.paulis.z).any(axis=1)]
    # Only a tapered system may change its basis: a user's circuit for the state is kept.
    free = system.determinants if system.dropped_qubits else None
    bases = other_bases(System(hamiltonian, free), _BASES) if free else []
    variants = [each.hamiltonian for each in bases] or [hamiltonian]
    seen = bases[0] if bases else system.determinants and System(hamiltonian, system.determinants)
    seen = seen or system_of(hamiltonian, system.state)
    origin = max(seen.state, key=lambda each: abs(seen.state[each])) if seen else None
    found = sorted(short_networks(variants, on_a_line=on_a_line), key=lambda x: gates_a_step(x[1]))
    fewest, scored = gates_a_step(found[0][1]), {}
    for number, network in found:
        if gates_a_step(network) <= 1.25 * fewest + 1 and tuple(network.order) not in scored:
            scales = step_scales((seen.hamiltonian if seen else hamiltonian)[network.order], origin)
            errors = scales.errors @ scales.longest**_ORDERS + 1e-300
            score = math.log2(gates_a_step(network) + 1) + math.log(errors, _ERRORS_A_DOUBLING)
            scored[tuple(network.order)] = score, number, network, scales
    _, number, network, scales = min(scored.values(), key=lambda each: round(each[0], 9))
    state = circuit_for(bases[number].state, hamiltonian.num_qubits) if bases else system.state
    return network, state, scales


def _on_a_line(state: QuantumCircuit) -> QuantumCircuit:
    """Route the state backwards, so that it ends in place. All zeros are the same in any order."""
    if not state.num_nonlocal_gates():
        return state
    routed = routed_backwards(state, list(itertools.pairwise(range(state.num_qubits))), 1, 0)
    return QuantumCircuit(state.num_qubits).compose(routed.inverse())
