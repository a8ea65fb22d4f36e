"""A Hamiltonian and a state, scaled so that every level has a phase of its own."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.classical.symmetries import needs_a_vector, system_of
from upea.classical.trotter_error import TrotterError
from upea.evolution.base import fingerprint
from upea.inputs.operands import circuit_for
from upea.records.schema import LINEAR_RANGE, Quantity
from upea.synthesis.hamiltonians.tapering import Determinants, System, tapered
from upea.synthesis.hamiltonians.trotter import ProductFormula

DEFAULT_BITS = 6


@dataclass(frozen=True, eq=False)
class ScaledSystem:
    """U = exp(2πi·centring - i·time·H), where H lacks its constant.

    `determinants` is the state as a sum of basis states, if that is known. `identity` is the
    fingerprint of the problem as given. `order` is that of its product formula.
    """

    hamiltonian: SparsePauliOp
    state: QuantumCircuit
    determinants: Determinants | None
    energy_range: tuple[float, float] | None
    identity: str
    order: int
    dropped_qubits: int = 0
    remarks: tuple[str, ...] = ()

    @cached_property
    def formula(self) -> ProductFormula:
        paulis, coefficients = self.hamiltonian.paulis, self.hamiltonian.coeffs.real
        acts = (paulis.x | paulis.z).any(axis=1)
        return ProductFormula(SparsePauliOp(paulis, coefficients * acts), self.order)

    @cached_property
    def quantity(self) -> Quantity:
        """By default the range is one that all levels must lie in."""
        norm = np.abs(self.formula.hamiltonian.coeffs[~self._is_constant]).sum()
        low, high = self.energy_range or (self._constant - norm, self._constant + norm)
        scale, centre = -float(high - low) / LINEAR_RANGE, float(low + high) / 2
        fields: dict[str, Any] = {"scale": scale, "shift": centre, "system": self.identity}
        return Quantity(kind="energy", mapping="linear", **fields)

    @property
    def time(self) -> float:
        return 2 * math.pi / self.quantity.value_per_turn

    @property
    def centring(self) -> float:
        """The phase that brings the middle of the range to 0."""
        return self.time * (self.quantity.shift - self._constant) / (2 * math.pi)

    @cached_property
    def trotter_error(self) -> TrotterError:
        return TrotterError(self.formula, self.state, self.time)

    @cached_property
    def tapered(self) -> ScaledSystem | None:
        """The system without the qubits that symmetries fix, or None if those cannot be found."""
        given = self.determinants and System(self.hamiltonian, self.determinants)
        if not (system := given or system_of(self.hamiltonian, self.state)):
            return None
        smaller = tapered(system)
        if (qubits := smaller.hamiltonian.num_qubits) >= self.state.num_qubits:
            return self
        by_vector = not given and needs_a_vector(self.state)
        remark = f"{self.state.num_qubits} qubits tapered to {qubits}"
        remark += ", by symmetries of the state vector" if by_vector else ""
        return replace(
            self,
            hamiltonian=smaller.hamiltonian,
            state=circuit_for(smaller.state, qubits),
            determinants=smaller.state,
            dropped_qubits=self.state.num_qubits - qubits,
            remarks=(*self.remarks, remark),
        )

    def fingerprint(self, formula: tuple[int, int] | None) -> str:
        """Return the hash of this system under a formula's (order, steps), or under none."""
        labels = self.hamiltonian.paulis.to_labels()
        return fingerprint(labels, self.hamiltonian.coeffs, self.state, formula)

    def evolution_fields(self) -> dict[str, Any]:
        """Return the fields that every evolution of this system has."""
        shared = "state", "quantity", "dropped_qubits", "remarks"
        return {name: getattr(self, name) for name in shared} | {"default_bits": DEFAULT_BITS}

    @property
    def _is_constant(self) -> Any:
        return ~(self.hamiltonian.paulis.x | self.hamiltonian.paulis.z).any(axis=1)

    @property
    def _constant(self) -> float:
        return float(self.hamiltonian.coeffs.real[self._is_constant].sum())
