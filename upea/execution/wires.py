"""Which qubits a circuit's instructions act on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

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


def connected_groups(links: Iterable[tuple[int, ...]]) -> list[list[int]]:
    """Return the groups of qubits that a chain of links joins, each in rising order."""
    groups: list[set[int]] = []
    for link in links:
        joined = set(link).union(*(group for group in groups if not group.isdisjoint(link)))
        groups = [group for group in groups if group.isdisjoint(link)] + [joined]
    return sorted(map(sorted, groups))
