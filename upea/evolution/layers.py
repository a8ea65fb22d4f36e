"""Trotter steps in layers with no control, acting on a superposition of two states a and b.

With g(t) = ⟨ψ|exp(-iHt)|ψ⟩ for each state, the signal is conj(g_a(t))·g_b(t). So its frequencies
are the levels of b minus the levels of a. That is a gap, or an energy if a is a *reference state*:
an eigenstate whose energy is known exactly. A power k in n steps takes n steps of U^(k/n).
"""

import math
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from upea.arrays import Floats
from upea.errors import InputError
from upea.evolution.base import Control, RunContext, StepSizes, fingerprint
from upea.evolution.lattice import Lattice, LatticeSource
from upea.evolution.system import EnergySystem, GapSystem
from upea.evolution.trotter import ERROR_ORDERS, TrotterSteps, VariableStep
from upea.formatting import counted, significant
from upea.records.schema import Quantity
from upea.records.tables import Settings
from upea.states.branches import ORTHOGONAL, Branches, Prepared, branches_of
from upea.synthesis.hamiltonians.layers import TIME, least_commuting_first, step_circuit
from upea.synthesis.hamiltonians.units import one_norm_of

# Two low levels share most of their Trotter error, which cancels in their gap. What is left was
# found in simulations to be the error of about this many sites.
_DIFFERING_SITES = 4
# Without noise, a ladder's default depth is set by 2 to this power.
_DEFAULT_BITS = 7

_NO_REFERENCE = (
    "no reference state was found. A reference state must have every qubit in the same state, be "
    "an eigenstate of every term of H (as the empty state is if H conserves the number of "
    "particles), and be orthogonal to your state. Use reference=False"
)


def layers_against_reference(system: EnergySystem, context: RunContext) -> TrotterSteps | None:
    """Return steps that measure an energy against a reference state.

    Unless the user insists, they apply only to a ladder on a noisy backend, and only if H has a
    reference state and no term on more than two qubits.
    """
    source = system.lattice_source if context.may_renumber else system.lattice_source.as_numbered
    if system.options.reference is not True:
        may_pay = context.for_ladder and (not context.noiseless or context.saved is not None)
        if not (may_pay and system.options.allows_reference):
            return None
        if not (source.lattice.is_local and source.lattice.references):
            return None
    return _against_reference(system, source, context.on_a_line)


def layers_between_states(system: GapSystem, context: RunContext) -> TrotterSteps:
    """Return steps that measure the gap between the levels of two states."""
    return _between_states(system, context.on_a_line)


@lru_cache(maxsize=16)
def _against_reference(
    system: EnergySystem, source: LatticeSource, on_a_line: bool
) -> TrotterSteps:
    lattice = source.lattice
    branches, energy = _cheapest_reference(source, on_a_line)
    quantity = replace(system, hamiltonian=lattice.hamiltonian).quantity
    # A Hubbard chain runs in its own orbitals, so a remark that they were rotated would be wrong.
    remarks = () if lattice.chain else system.remarks
    energy_text = significant(energy, quantity.value_per_turn, 8)
    remark = (
        f"The energy is measured relative to a reference state of energy {energy_text}, so the "
        "evolution needs no control qubit."
    )
    is_fitted = source.fitted_to is not None
    return _layered_steps(
        lattice, branches, quantity, energy, is_fitted=is_fitted, remarks=(*remarks, remark)
    )


@lru_cache(maxsize=16)
def _between_states(system: GapSystem, on_a_line: bool) -> TrotterSteps:
    lattice = system.lattice
    branches = branches_of(*system.states, lattice.couplers if on_a_line else None)
    error_share = min(1.0, _DIFFERING_SITES / lattice.qubits)
    return _layered_steps(
        lattice, branches, system.quantity, 0.0, is_fitted=system.is_fitted, error_share=error_share
    )


def _cheapest_reference(source: LatticeSource, on_a_line: bool) -> tuple[Branches, float]:
    """Return the shortest circuit that branches into a reference and the start state.

    The second value is that reference's energy.
    """
    lattice, refusal = source.lattice, InputError(_NO_REFERENCE)
    couplers = lattice.couplers if on_a_line else None
    usable: list[tuple[Branches, float]] = []
    for circuit, energy in lattice.references:
        if usable and "h" in circuit.count_ops():
            break  # one along Z will do, and one along X or Y may take long to join with the state
        try:
            branches = branches_of(Prepared(circuit), source.start, couplers)
        except InputError as error:
            refusal = error
            continue
        # Any part of the start state along the reference would be lost, and its level with it.
        if branches.overlap < ORTHOGONAL:
            usable.append((branches, energy))
    if not usable:
        raise refusal
    return min(usable, key=lambda pair: pair[0].circuit.num_nonlocal_gates())


def _layered_steps(
    lattice: Lattice,
    branches: Branches,
    quantity: Quantity,
    first_energy: float,
    *,
    is_fitted: bool,
    error_share: float = 1.0,
    remarks: tuple[str, ...] = (),
) -> TrotterSteps:
    """Return a lattice's steps between the two states that `branches` prepares.

    `first_energy` is added to every difference of levels: it is the reference's energy, or 0 for
    a gap. `error_share` is the part of one level's Trotter error that the difference keeps.

    Steps A·B have the levels of the symmetric A/2·B·A/2, but their eigenstates are rotated by A/2.
    States that are fitted to H's eigenstates would lose much of their weight to that rotation. So
    with `is_fitted`, half a layer before the steps and half a layer after them undo it.
    """
    time_unit = 1 / one_norm_of(lattice.hamiltonian)
    layers = lattice.layers
    if is_fitted and not lattice.chain:
        layers = least_commuting_first(layers, lattice.qubits)
    step = branches.pivot_first(step_circuit(layers, lattice.qubits, time_unit))
    branching = branches.pivot_first(branches.circuit)
    # The offset θ is applied as -θ before the steps and 2θ after them. The signal sees θ in all.
    # Amplitude that H moves from one state to the other sees other multiples, and averages out.
    entering, leaving = QuantumCircuit(lattice.qubits), branching.inverse()
    entering.rz(Parameter("early_offset"), 0)
    entering.compose(branching, inplace=True)
    if is_fitted and len(layers) > 1:
        half_layer = branches.pivot_first(step_circuit(layers[:1], lattice.qubits, time_unit / 2))
        entering.compose(half_layer.inverse(), inplace=True)
        leaving = half_layer.compose(leaving)
    leaving.rz(Parameter("centring"), 0)
    entering.barrier()
    step.barrier()
    time, scales = 2 * math.pi / quantity.value_per_turn, lattice.scales
    sizes = StepSizes(
        largest=scales.longest / time,
        is_fixed=False,
        extrapolates=True,
        errors=error_share * scales.errors * time**ERROR_ORDERS / quantity.value_per_turn,
    )
    return TrotterSteps(
        # The measured qubit is one of the lattice's own, and `entering` prepares all of them.
        state=QuantumCircuit(lattice.qubits - 1),
        quantity=quantity,
        control=Control.BRANCHES,
        default_bits=_DEFAULT_BITS,
        remarks=(
            *remarks,
            f"A Trotter step has {counted(step.num_nonlocal_gates(), 'two-qubit gate')}.",
        ),
        gates=VariableStep(
            entering=entering,
            step=step,
            leaving=leaving,
            sizes=sizes,
            parameter_values=partial(_parameter_values, quantity, first_energy, time / time_unit),
            identity=fingerprint(quantity.system, first_energy),
        ),
        error_model=None,
    )


def _parameter_values(
    quantity: Quantity, first_energy: float, duration: float, settings: Settings
) -> dict[str, Floats]:
    """Return each setting's step time, and its two rotations of the measured qubit in radians.

    The form adds the offset once itself, so the two here are -θ and +θ. The second rotation also
    gives phase 0 to the middle of the quantity's range. `duration` is the time of one U, in the
    unit of the step's parameter.
    """
    centring = (quantity.shift - first_energy) / quantity.value_per_turn * settings.power % 1
    return {
        "early_offset": -2 * np.pi * settings.offset,
        "centring": 2 * np.pi * (centring + settings.offset),
        TIME.name: duration * settings.power / settings.steps,
    }
