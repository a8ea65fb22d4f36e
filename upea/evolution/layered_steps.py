"""Trotter steps with no control, between two states in superposition.

The shots that pass the check follow conj(g_a(t))·g_b(t), so the levels are the second state's
less the first's. If the first is an eigenstate of known energy, they are energies.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from upea.arrays import Floats
from upea.classical.branches import Branches
from upea.errors import InputError
from upea.evolution.base import Control, Evolution, StepSizes, fingerprint
from upea.evolution.lattice import Lattice
from upea.records.schema import Quantity
from upea.records.tables import Settings
from upea.synthesis.blocks import Block
from upea.synthesis.hamiltonians.layers import TIME, step_circuit

_ORDERS = np.array([2, 4, 6])


@dataclass(frozen=True, eq=False, kw_only=True)
class LayeredSteps(Evolution):
    """A power k in n steps takes n steps of U^(k/n). The quantity is measured from `origin`."""

    entering: QuantumCircuit
    step: QuantumCircuit
    leaving: QuantumCircuit
    origin: float
    is_branched: bool = True

    @classmethod
    def of(
        cls,
        lattice: Lattice,
        branches: Branches,
        quantity: Quantity,
        origin: float,
        *,
        error_share: float = 1.0,
        remarks: tuple[str, ...] = (),
    ) -> LayeredSteps:
        """`error_share` is the part of a level's Trotter error that the quantity may keep."""
        step = branches.pivot_first(step_circuit(lattice.layers, lattice.qubits))
        branching = branches.pivot_first(branches.circuit)
        # Part of the offset comes first. What the evolution takes from one state to the other then
        # turns at other rates with the offset than the signal does, and averages out.
        entering, leaving = QuantumCircuit(lattice.qubits), branching.inverse()
        entering.rz(Parameter("early_offset"), 0)
        entering.compose(branching, inplace=True)
        leaving.rz(Parameter("centring"), 0)
        entering.barrier()
        step.barrier()
        time, scales = 2 * math.pi / quantity.value_per_turn, lattice.scales
        shifts = error_share * scales.errors * time**_ORDERS / quantity.value_per_turn
        return cls(
            state=QuantumCircuit(lattice.qubits - 1),
            quantity=quantity.model_copy(
                update={"fingerprint": fingerprint(quantity.system, origin)}
            ),
            default_bits=7,
            step_sizes=StepSizes(scales.longest / time, False, True, shifts),
            remarks=(*remarks, f"{step.num_nonlocal_gates()} two-qubit gates in a Trotter step"),
            entering=entering,
            step=step,
            leaving=leaving,
            origin=origin,
        )

    def blocks(self, size: int, control: Control) -> list[Block]:
        return [Block(self.entering, (0,)), Block(self.step, (0,), size), Block(self.leaving, (0,))]

    def angles(self, settings: Settings) -> dict[str, Floats]:
        span = self.quantity.value_per_turn
        centring = (self.quantity.shift - self.origin) / span * settings.power % 1
        return {
            "early_offset": -2 * np.pi * settings.offset,
            "centring": 2 * np.pi * (centring + settings.offset),
            TIME.name: 2 * np.pi / span * settings.power / settings.steps,
        }

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        raise InputError("steps of many sizes have no one spectrum to sample: use aer")
