"""A Hamiltonian with its start states, in the shape that the builders of evolutions take.

Energies become phases through U = exp(2πi·centring - i·time·H), where H has lost its constant
term. `time` is short enough that no two levels share a phase. *Tapering* removes the qubits whose
values a symmetry of both H and the state fixes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.classical.commutator_bound import CommutatorBound
from upea.classical.expansion import expanded
from upea.classical.symmetries import needs_a_state_vector, sparse_system_of
from upea.classical.trotter_error import TrotterError
from upea.errors import InputError
from upea.evolution.base import RunContext, fingerprint
from upea.evolution.lattice import Lattice, LatticeSource
from upea.evolution.options import EvolutionOptions
from upea.inputs.operands import superposition_circuit
from upea.records.schema import LINEAR_RANGE, Quantity
from upea.states.branches import Prepared
from upea.synthesis.blocks import decomposed_length
from upea.synthesis.determinants import ones
from upea.synthesis.hamiltonians.ordering import short_order
from upea.synthesis.hamiltonians.tapering import Determinants, System, tapered
from upea.synthesis.hamiltonians.trotter import ProductFormula
from upea.synthesis.hamiltonians.units import (
    constant_of,
    is_identity_term,
    one_norm_of,
    without_constant,
)

DEFAULT_BITS = 6
# Tapering replaces the state's circuit by a new one. Unless the user insists, the new circuit may
# have twice the gates of the old one, plus this many, which is about one short Trotter step.
_SPARE_GATES = 64
# Digits beyond this one differ from machine to machine, after a chemistry program's sums.
_HASHED_DIGITS = 9
# A huge constant term may round the default range of energies by this share of its width at most.
_MOST_RANGE_ROUNDING = 1e-3


def coefficients_hash(hamiltonian: SparsePauliOp) -> str:
    """Return a hash of H's coefficients that is equally selective in every unit of energy."""
    size = one_norm_of(hamiltonian) or abs(constant_of(hamiltonian)) or 1.0
    ratios = np.round(hamiltonian.coeffs.real / size, _HASHED_DIGITS)
    return fingerprint(ratios, f"{size:.{_HASHED_DIGITS}e}")


@dataclass(frozen=True, eq=False)
class EnergySystem:
    """A Hamiltonian, one start state, and the user's options for the evolution."""

    hamiltonian: SparsePauliOp
    state: QuantumCircuit
    # The state as a sum of basis states, if it was given so or has been tapered.
    determinants: Determinants | None
    energy_range: tuple[float, float] | None
    options: EvolutionOptions
    # The fingerprint of the Hamiltonian and the state as the user gave them.
    identity: str
    lattice_source: LatticeSource
    dropped_qubits: int = 0
    remarks: tuple[str, ...] = ()

    @property
    def order(self) -> int:
        """The order of the product formula."""
        return self.options.order or 2

    @cached_property
    def formula(self) -> ProductFormula:
        """The product formula of H, with the constant term set to zero."""
        return ProductFormula(without_constant(self.hamiltonian), self.order)

    @cached_property
    def quantity(self) -> Quantity:
        """The linear map from a phase to an energy.

        By default it covers the constant term ± the sum of the other coefficients' sizes, a range
        that every level must lie in.
        """
        constant, one_norm = constant_of(self.hamiltonian), one_norm_of(self.hamiltonian)
        low, high = self.energy_range or (constant - one_norm, constant + one_norm)
        width, middle = high - low, (low + high) / 2
        if not (
            self.energy_range or math.isclose(width, 2 * one_norm, rel_tol=_MOST_RANGE_ROUNDING)
        ):
            width, middle = 2 * one_norm, constant
        return Quantity(
            kind="energy",
            mapping="linear",
            scale=-width / LINEAR_RANGE,
            shift=middle,
            system=self.identity,
            coefficients=coefficients_hash(self.lattice_source.hamiltonian),
        )

    @property
    def time(self) -> float:
        """The evolution time of one U."""
        return 2 * math.pi / self.quantity.value_per_turn

    @property
    def centring(self) -> float:
        """The phase in turns that U adds, so that the middle of the energy range has phase 0."""
        return self.time * (self.quantity.shift - constant_of(self.hamiltonian)) / (2 * math.pi)

    @cached_property
    def solved_error(self) -> TrotterError:
        """The formula's error, found by diagonalising H. This takes exponential time."""
        return TrotterError(self.formula, self.state, self.time)

    @cached_property
    def bounded_error(self) -> CommutatorBound:
        """A bound on the second-order formula's error, found in polynomial time."""
        return CommutatorBound(self.formula, self.time)

    @cached_property
    def in_basis_states(self) -> System | None:
        """H and the state as a short sum of basis states, or None if no such sum was found."""
        if self.determinants:
            return System(self.hamiltonian, self.determinants)
        return expanded(self.hamiltonian, self.state)

    def tapered_for(self, context: RunContext) -> EnergySystem:
        """Return the system that a controlled evolution should run: tapered, or this one.

        By default, a system is tapered on a noisy backend if its state's circuit stays short.
        """
        if not context.may_taper or self.options.taper is False:
            return self
        if self.options.taper is True:
            return self._tapered_at_any_cost
        if context.noiseless or self._tapered is None:
            return self
        gate_limit = 2 * decomposed_length(self.state) + _SPARE_GATES
        return self._tapered if decomposed_length(self._tapered.state) <= gate_limit else self

    @cached_property
    def along_a_line(self) -> EnergySystem:
        """The system with its qubits renumbered so that terms act on near ones, or this system."""
        order = short_order(self.hamiltonian)
        if order == sorted(order):
            return self
        positions = np.argsort(order).tolist()
        determinants = self.determinants and {
            sum(1 << positions[qubit] for qubit in ones(basis)): amplitude
            for basis, amplitude in self.determinants.items()
        }
        if determinants:
            state = superposition_circuit(determinants, len(order))
        else:
            state = QuantumCircuit(len(order)).compose(self.state, positions)
        return replace(
            self,
            hamiltonian=self.hamiltonian.apply_layout(positions),
            state=state,
            determinants=determinants,
        )

    def with_options(self, options: EvolutionOptions) -> EnergySystem:
        """Return the system under other options. The same options give the same cached object."""
        if options == self.options:
            return self
        if options not in self._variants:
            self._variants[options] = replace(self, options=options)
        return self._variants[options]

    def fingerprint(self, order_and_steps: tuple[int, int] | None) -> str:
        """Return the hash of this system under a product formula, or under exact evolution."""
        return fingerprint(self._labels, self.hamiltonian.coeffs, self.state, order_and_steps)

    @cached_property
    def _labels(self) -> list[str]:
        return list(self.hamiltonian.paulis.to_labels())

    @cached_property
    def _variants(self) -> dict[EvolutionOptions, EnergySystem]:
        return {}

    @cached_property
    def _tapered(self) -> EnergySystem | None:
        """The system tapered by the symmetries that polynomial work finds, if it finds any."""
        known = self.in_basis_states
        return None if known is None else self._tapered_as(known, "")

    @cached_property
    def _tapered_at_any_cost(self) -> EnergySystem:
        """The system for `taper=True`, which may compute the state vector to find symmetries."""
        if self.determinants or not needs_a_state_vector(self.state):
            known, source = self.in_basis_states, ""
        else:
            known = sparse_system_of(self.hamiltonian, self.state)
            source = ", which were found from the state vector"
        if known is None:
            raise InputError(
                "this state is too large for upea to find its symmetries: give it as a label, a "
                "Clifford circuit or a dict of labels, or use taper=False"
            )
        return self._tapered_as(known, source)

    def _tapered_as(self, known: System, source: str) -> EnergySystem:
        """Taper a known expansion of the state. `source` ends the remark that reports it."""
        smaller = tapered(known)
        before, after = self.state.num_qubits, smaller.hamiltonian.num_qubits
        if after >= before:
            return self
        return replace(
            self,
            hamiltonian=smaller.hamiltonian,
            state=superposition_circuit(smaller.state, after),
            determinants=smaller.state,
            dropped_qubits=before - after,
            remarks=(
                *self.remarks,
                f"The Hamiltonian's {before} qubits were tapered to {after} by using "
                f"symmetries{source}.",
            ),
        )


@dataclass(frozen=True, eq=False)
class GapSystem:
    """A Hamiltonian and two states, whose heaviest levels are to be compared."""

    # The Hamiltonian and the states' circuits as the user gave them, and their fingerprint.
    hamiltonian: SparsePauliOp
    circuits: tuple[QuantumCircuit, QuantumCircuit]
    identity: str
    # The same as they are run, which may be tapered or have the qubits in another order.
    lattice: Lattice
    states: tuple[Prepared, Prepared]
    # Whether the states' circuits were fitted to eigenstates of the lattice.
    is_fitted: bool = False
    # Whether they are too long to be joined into one circuit, so that only the shortcut can run.
    needs_shortcut: bool = False

    @cached_property
    def quantity(self) -> Quantity:
        """The linear map from a phase to a gap.

        Every level lies within ±λ of the constant term, where λ is the sum of the other
        coefficients' sizes. So a difference of two levels lies within ±2λ, a range of 4λ.
        """
        hamiltonian = self.lattice.hamiltonian
        one_norm = float(np.abs(hamiltonian.coeffs) @ ~is_identity_term(hamiltonian))
        return Quantity(
            kind="gap",
            mapping="linear",
            scale=-4 * one_norm / LINEAR_RANGE,
            system=self.identity,
            fingerprint=fingerprint(self.identity, 0.0),
            coefficients=coefficients_hash(self.hamiltonian),
        )
