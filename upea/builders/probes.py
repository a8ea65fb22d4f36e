"""The circuits of a survey of a device: many angles at once, in the device's own gates.

A *probe* measures one quantity on one qubit or on a coupled pair, by repeating a gate or a wait.
The pair's second qubit is its *partner*. A *rung* is one of the numbers of repeats that are run.

A *mirrored* rung measures the negated phase. Every circuit swaps the two states whose phase it
measures exactly once: a mirrored one after the repeats, and any other before them, where the swap
changes nothing. Both kinds thus have the same pulses, whose errors add the same constant phase.
"""

from collections.abc import Sequence

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import CircuitInstruction, Parameter
from qiskit.circuit.library import CZGate, SXGate

from upea.builders.circuits import CHECK_REGISTER, REGISTER
from upea.records.schema import Probe

OFFSET, PARTNER = Parameter("offset"), Parameter("partner")


def survey_circuit(
    probes: Sequence[Probe], rung: int, qubits: int, tick: float | None, label: str
) -> QuantumCircuit:
    """Return the circuit in which every probe runs its repeats for one rung.

    It measures the phase between |0⟩ and |1⟩ of each probe's first qubit, or for sx between |+⟩
    and |-⟩, plus the parameter `OFFSET` in radians. `PARTNER` is π to hold a CZ's partner at 1, or
    else 0. `tick` is the device's unit of time in seconds. Barriers with the `label` enclose the
    repeats, so that scheduling moves nothing into them.
    """
    outcome = ClassicalRegister(len(probes), REGISTER)
    check = ClassicalRegister(len(probes) * (len(probes[0].qubits) - 1), CHECK_REGISTER)
    circuit = QuantumCircuit(QuantumRegister(qubits, "q"), outcome)
    if check:
        circuit.add_register(check)
    for probe in probes:
        (qubit, *partner), power = probe.qubits, probe.powers[rung]
        duration, unit = round(probe.seconds / (tick or 1e-9)), "dt" if tick else "ns"
        if probe.operation != "sx":
            _hadamard(circuit, qubit)
        if not probe.mirrored[rung]:
            _swap_states(circuit, probe)
        if probe.operation == "cz":
            _rotate_about_x(circuit, PARTNER, *partner)
        circuit.barrier(probe.qubits, label=label)
        if probe.operation == "detuning":
            circuit.delay(power * duration, qubit, unit)
        elif probe.operation == "zz":
            # An echo on both removes their detunings, and leaves half of their ZZ rate.
            # Each half of the wait includes its pulse, during which ZZ goes on acting.
            pulse_duration = round(probe.gate_seconds / (tick or 1e-9))
            for _ in range(2):
                circuit.delay(power * duration // 2 - pulse_duration, probe.qubits, unit)
                circuit.x(probe.qubits)
        else:
            gate = SXGate() if probe.operation == "sx" else CZGate()
            repeat = CircuitInstruction(gate, [circuit.qubits[q] for q in sorted(probe.qubits)])
            for _ in range(power):
                circuit._append(repeat)
        circuit.barrier(probe.qubits, label=label)
        if probe.mirrored[rung]:
            _swap_states(circuit, probe)
        if probe.operation == "cz":
            _rotate_about_x(circuit, PARTNER, *partner)
        if probe.operation == "sx":
            _hadamard(circuit, qubit)
        circuit.rz(OFFSET, qubit)
        _hadamard(circuit, qubit)
    for probe in probes:
        circuit.measure(probe.qubits[0], outcome[probe.copy_number])
        if check:
            circuit.measure(probe.qubits[1], check[probe.copy_number])
    return circuit


def _swap_states(circuit: QuantumCircuit, probe: Probe) -> None:
    """Swap the two states whose phase a probe measures: |+⟩ and |-⟩ for sx, or else |0⟩ and |1⟩."""
    if probe.operation == "sx":
        circuit.rz(np.pi, probe.qubits[0])
    else:
        circuit.x(probe.qubits[0])


def _hadamard(circuit: QuantumCircuit, qubit: int) -> None:
    circuit.rz(np.pi / 2, qubit)
    circuit.sx(qubit)
    circuit.rz(np.pi / 2, qubit)


def _rotate_about_x(circuit: QuantumCircuit, angle: Parameter, qubit: int) -> None:
    _hadamard(circuit, qubit)
    circuit.rz(angle, qubit)
    _hadamard(circuit, qubit)
