"""The pieces that every form's circuit is made of."""

from __future__ import annotations

import math
from collections.abc import Sequence

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Qubit

from upea.evolution.base import Evolution
from upea.records.schema import Check
from upea.synthesis.blocks import Block

REGISTER = "outcome"
CHECK_REGISTER = "check"


def add_blocks(
    circuit: QuantumCircuit, blocks: list[Block], controls: Sequence[Qubit] = ()
) -> None:
    """Write out blocks on the circuit's last register, the system."""
    for block in blocks:
        qubits = [*(controls[k] for k in block.controls), *circuit.qregs[-1]]
        qubits = qubits[: block.circuit.num_qubits]
        for _ in range(block.repeats if len(block.circuit) else 0):
            circuit.compose(block.circuit, qubits, inplace=True, copy=False)


def add_inverse_fourier(circuit: QuantumCircuit, qubits: Sequence[Qubit], reach: int) -> None:
    """Append the inverse QFT without swaps, and with no rotation of qubits further than `reach`."""
    for bit, qubit in enumerate(qubits):
        for lower in range(max(0, bit - reach), bit):
            circuit.cp(-math.pi / 2 ** (bit - lower), qubits[lower], qubit)
        circuit.h(qubit)


def checked_qubits(evolution: Evolution, check: Check | None) -> range:
    """Return the system's qubits that must read 0 for a shot to pass."""
    first = evolution.state.num_qubits if check == "work" else 0
    return range(first, evolution.num_qubits if check else 0)


def undo_preparation(circuit: QuantumCircuit, evolution: Evolution, check: Check | None) -> None:
    """Take an unharmed eigenstate back to all zeros, if the check is on the state."""
    if check == "state":
        state = evolution.state
        circuit.compose(state.inverse(), circuit.qregs[-1][: state.num_qubits], inplace=True)


def measure_check(circuit: QuantumCircuit, evolution: Evolution, check: Check | None) -> None:
    """Measure the checked qubits into a register of their own."""
    if qubits := checked_qubits(evolution, check):
        register = ClassicalRegister(len(qubits), CHECK_REGISTER)
        circuit.add_register(register)
        circuit.measure([circuit.qregs[-1][qubit] for qubit in qubits], register)
