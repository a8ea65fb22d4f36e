"""Evolutions of a Hamiltonian with no Trotter error, which only a noiseless simulator can run.

They diagonalise H, or apply Krylov's method to it, so their cost is exponential in the qubits.
The *shortcut* is the simulation of the system alone, in place of the whole circuit.
"""

import math
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Complexes, Floats
from upea.classical import krylov
from upea.classical.sectors import Sector
from upea.errors import InputError
from upea.evolution.base import Control, Evolution, RunContext
from upea.evolution.diagonalised import Diagonalised
from upea.evolution.exact_branches import ExactBranches
from upea.evolution.layers import layers_between_states
from upea.evolution.product_formula import product_formula
from upea.evolution.system import DEFAULT_BITS, EnergySystem, GapSystem
from upea.synthesis.blocks import MAX_MATRIX_QUBITS
from upea.synthesis.matrices import require_width

# With more qubits, or more two-qubit gates in a step, simulating a gap's steps takes minutes.
_MOST_SIMULATED_QUBITS = 8
_MOST_SIMULATED_GATES = 32
# Exact powers cost nothing, so a gap's shortcut goes as deep as 2 to this power by default.
_GAP_DEFAULT_BITS = 11


def exact_evolution(system: EnergySystem, context: RunContext) -> Evolution | None:
    """Return exp(-iHt) itself if it is asked for, or by default if the simulator can afford it."""
    kind = system.options.kind
    if kind == "exact" and not context.noiseless:
        raise InputError(
            'exact evolution is a shortcut for noiseless simulators: use evolution="trotter"'
        )
    if kind == "exact" and not context.may_merge:
        raise InputError(
            "exact evolution computes the powers of U, which merge=False forbids: leave out one "
            "of the two options"
        )
    if kind == "trotter" or not context.noiseless:
        return None
    tapered = system.tapered_for(context)
    fits_a_matrix = context.may_merge and tapered.state.num_qubits < MAX_MATRIX_QUBITS
    if kind == "auto" and not (context.allows_shortcut or fits_a_matrix):
        return None
    return Exact(
        state=tapered.state,
        quantity=tapered.quantity,
        default_bits=DEFAULT_BITS,
        powers="matrix",
        dropped_qubits=tapered.dropped_qubits,
        remarks=tapered.remarks,
        system=tapered,
        trotter_steps=product_formula(system, context),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Exact(Diagonalised):
    """exp(-iHt) from H's eigenvectors. Gates are counted for the steps that a device would run."""

    system: EnergySystem
    trotter_steps: Evolution

    @property
    def fingerprint(self) -> str:
        return self.system.fingerprint(None)

    @property
    def on_a_device(self) -> Evolution:
        return self.trotter_steps

    @property
    def outline(self) -> Evolution:
        return self.trotter_steps.outline

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        sector = Sector(self.system.formula.hamiltonian, self.state)
        longest_time = self.system.time * span
        energies, weights = krylov.hermitian_levels(sector.matrix, sector.vector, longest_time)
        return self._phases(energies), weights

    def _eigensystem(self) -> tuple[Floats, Complexes]:
        what = 'a circuit of exact evolution, unlike one of evolution="trotter",'
        require_width(self.num_qubits, MAX_MATRIX_QUBITS - 1, what)
        energies, vectors = np.linalg.eigh(self.system.formula.hamiltonian.to_matrix())
        return self._phases(energies), vectors

    def _phases(self, energies: Floats) -> Floats:
        """Return U's phases in turns, for levels of H without its constant term."""
        return self.system.centring - self.system.time * energies / (2 * math.pi)


def exact_branches(system: GapSystem, context: RunContext) -> Evolution | None:
    """Return a gap's shortcut if it is demanded, or if it is allowed and the steps are slow."""
    if not context.allows_shortcut:
        return None
    if not (context.requires_shortcut or system.needs_shortcut):
        _, step, _ = layers_between_states(system, context).blocks(1, Control.BRANCHES)
        is_slow = (
            system.lattice.qubits > _MOST_SIMULATED_QUBITS
            or step.circuit.num_nonlocal_gates() > _MOST_SIMULATED_GATES
        )
        if not is_slow:
            return None
    return ExactBranches(
        state=QuantumCircuit(system.hamiltonian.num_qubits - 1),
        quantity=system.quantity,
        control=Control.BRANCHES,
        default_bits=_GAP_DEFAULT_BITS,
        powers="matrix",
        system=system,
    )
