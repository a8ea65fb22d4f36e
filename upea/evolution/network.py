"""Short Trotter steps of any size, whose direction in time one ancilla chooses.

A *network* is an order of H's terms together with CX gates that bring each term in turn onto a
single qubit, where it is one rotation. The ancilla is one more Z in every term, so the step runs
forwards or backwards. A power k in n steps therefore takes n steps of U^(k/2n).
"""

import itertools
import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from upea.arrays import Floats
from upea.classical.step_scales import StepScales, step_scales
from upea.classical.trotter_error import TrotterError
from upea.errors import TooLargeError
from upea.evolution.base import Control, RunContext, StepSizes, fingerprint
from upea.evolution.system import DEFAULT_BITS, EnergySystem
from upea.evolution.trotter import ERROR_ORDERS, TrotterSteps, VariableStep
from upea.formatting import counted
from upea.inputs.operands import superposition_circuit
from upea.records.tables import Settings
from upea.states.branches import routed_backwards
from upea.synthesis.hamiltonians.networks import (
    MAX_WALK_QUBITS,
    Network,
    gates_per_step,
    short_networks,
)
from upea.synthesis.hamiltonians.tapering import System, other_bases
from upea.synthesis.hamiltonians.trotter import ProductFormula
from upea.synthesis.hamiltonians.units import is_identity_term

# One step of more terms has more gates than any device can run.
MAX_TERMS = 600
# The number of bases in which networks are searched for. So many take about a second.
_SEARCHED_BASES = 48
# Only networks with at most this many times the gates of the shortest, plus one, are scored.
_MOST_EXTRA_GATES = 1.25
# A network with this many times the Trotter error scores as badly as one with twice the gates.
# Set from simulations of HeH⁺ and H3⁺ on device models.
_ERROR_RATIO_PER_DOUBLING = 200


class _ScoredNetwork(NamedTuple):
    """A network, the state's circuit in the network's basis, and the likely size of its errors."""

    network: Network
    state: QuantumCircuit
    scales: StepScales


def rotation_network(system: EnergySystem, context: RunContext) -> TrotterSteps | None:
    """Return the steps for a ladder on a noisy backend, or wherever `extrapolate=True` asks."""
    is_demanded = system.options.extrapolate is True
    is_default = not context.noiseless and system.options.kind != "exact"
    if not (context.for_ladder and system.order == 2 and (is_demanded or is_default)):
        return None
    if context.on_a_line and context.may_renumber:
        system = system.along_a_line
    system = system.tapered_for(context)
    terms, qubits = np.count_nonzero(system.formula.hamiltonian.coeffs), system.state.num_qubits
    if not terms:
        return None
    if terms <= MAX_TERMS and qubits < MAX_WALK_QUBITS:
        return _network_steps(system, context.on_a_line)
    if is_demanded:
        raise TooLargeError(
            f"extrapolating is limited to {MAX_TERMS} terms on {MAX_WALK_QUBITS - 1} qubits, and "
            f"this Hamiltonian has {terms:,} on {qubits}: leave out extrapolate, or use a smaller "
            "Hamiltonian"
        )
    return None


@lru_cache(maxsize=16)
def _network_steps(system: EnergySystem, on_a_line: bool) -> TrotterSteps:
    """Search for the best network, and return its steps. The search is slow, so it is cached."""
    options = system.options
    network, state, scales = _best_network(system, on_a_line)
    formula = ProductFormula(network.hamiltonian[network.order], 2, termwise=True)
    solved_error = TrotterError(formula, state, system.time)
    fixed_steps = options.steps
    if options.tolerance is not None:
        fixed_steps = solved_error.steps_for(options.tolerance)
    # Under reversal a step of size s lasts for the time s·time/2, which explains the 2s here.
    sizes = StepSizes(
        largest=2 / fixed_steps if fixed_steps else 2 * scales.longest / system.time,
        is_fixed=fixed_steps is not None,
        extrapolates=options.extrapolates,
        errors=scales.errors * (system.time / 2) ** ERROR_ORDERS / system.quantity.value_per_turn,
    )
    entering, step = network.entering.copy(), network.step.copy()
    leaving = entering.inverse()
    leaving.rz(Parameter("centring"), 0)
    entering.barrier()
    step.barrier()
    term_order = formula.hamiltonian.paulis.to_labels()
    return TrotterSteps(
        state=_routed_on_a_line(state) if on_a_line else state,
        quantity=system.quantity,
        control=Control.REVERSAL,
        default_bits=DEFAULT_BITS,
        dropped_qubits=system.dropped_qubits,
        remarks=(
            *system.remarks,
            f"A Trotter step has {counted(network.two_qubit_gates, 'two-qubit gate')}.",
        ),
        gates=VariableStep(
            entering=entering,
            step=step,
            leaving=leaving,
            sizes=sizes,
            parameter_values=partial(_parameter_values, system, network),
            identity=fingerprint(system.identity, term_order, options.extrapolates),
        ),
        error_model=None if options.extrapolates else solved_error,
    )


def _parameter_values(
    system: EnergySystem, network: Network, settings: Settings
) -> dict[str, Floats]:
    """Return the rotation angles, in radians, that give each setting its power in its steps."""
    centring = 2 * np.pi * (system.centring * settings.power % 1)
    step_times = system.time * settings.power / (2 * settings.steps)
    return {"centring": centring, **network.angles(step_times)}


def _best_network(system: EnergySystem, on_a_line: bool) -> _ScoredNetwork:
    """Return the network with the best balance between its gates and its Trotter error.

    The score is log₂(gates + 1) + log(error)/log(`_ERROR_RATIO_PER_DOUBLING`). The error depends
    on the order of the terms, and is estimated by perturbation theory round the basis state that
    has the most weight in the start state.
    """
    acting = ~is_identity_term(system.hamiltonian)
    hamiltonian = system.hamiltonian[acting]
    # Only a tapered system may change its basis. A circuit that the user gave is kept as it is.
    bases = []
    if system.dropped_qubits and system.determinants:
        bases = other_bases(System(hamiltonian, system.determinants), _SEARCHED_BASES)
    expansion = system.in_basis_states
    expanded_terms, heaviest_state = hamiltonian, None
    if expansion is not None:
        expanded_terms = expansion.hamiltonian[acting]
        heaviest_state = max(expansion.state, key=lambda basis: abs(expansion.state[basis]))

    variants = [basis.hamiltonian for basis in bases] or [hamiltonian]
    networks = sorted(
        short_networks(variants, on_a_line=on_a_line), key=lambda pair: gates_per_step(pair[1])
    )
    gate_limit = _MOST_EXTRA_GATES * gates_per_step(networks[0][1]) + 1
    scored = {}
    for basis_number, network in networks:
        order = tuple(network.order)
        if gates_per_step(network) > gate_limit or order in scored:
            continue
        scales = step_scales(expanded_terms[network.order], heaviest_state)
        error = scales.errors @ scales.longest**ERROR_ORDERS + 1e-300  # keeps the logarithm finite
        score = math.log2(gates_per_step(network) + 1) + math.log(error, _ERROR_RATIO_PER_DOUBLING)
        # Rounding lets the first of two equal scores win on every machine.
        scored[order] = round(score, 9), basis_number, network, scales
    _, basis_number, network, scales = min(scored.values(), key=lambda entry: entry[0])
    state = system.state
    if bases:
        state = superposition_circuit(bases[basis_number].state, hamiltonian.num_qubits)
    return _ScoredNetwork(network, state, scales)


def _routed_on_a_line(state: QuantumCircuit) -> QuantumCircuit:
    """Return a circuit for the same state whose two-qubit gates join only neighbours on a line.

    Routing permutes the qubits. Routing the inverse circuit puts that permutation at the start,
    where all qubits are 0 and their order does not matter.
    """
    if not state.num_nonlocal_gates():
        return state
    line = list(itertools.pairwise(range(state.num_qubits)))
    routed = routed_backwards(state, line, 1, 0)
    return QuantumCircuit(state.num_qubits).compose(routed.inverse())
