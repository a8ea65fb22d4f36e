"""Which qubits a circuit's instructions act on."""

from __future__ import annotations

from collections.abc import Iterator

from qiskit import QuantumCircuit


def instructions(circuit: QuantumCircuit) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yield each instruction's name and qubits, those inside conditions too."""
    index = {qubit: place for place, qubit in enumerate(circuit.qubits)}
    for item in circuit.data:
        qubits = tuple(index[qubit] for qubit in item.qubits)
        if item.is_control_flow():
            for block in item.operation.blocks:
                yield from (
                    (n, tuple(qubits[q] for q in inner)) for n, inner in instructions(block)
                )
        elif item.name != "barrier":
            yield item.name, qubits


def active_qubits(circuit: QuantumCircuit) -> tuple[int, ...]:
    """Return the qubits that anything acts on."""
    return tuple(sorted({qubit for _, qubits in instructions(circuit) for qubit in qubits}))
