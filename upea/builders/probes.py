"""The circuits of a survey: many angles at once, each on its own qubits, in native gates."""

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
    """Return one rung's circuit. `OFFSET` is in radians, and `PARTNER` is π for a partner at 1.

    A phase is taken from 0 to 1 of the first qubit, and that of sx from + to -. The barriers that
    have the `label` keep a partner's flips outside the repeats.
    """
    outcome = ClassicalRegister(len(probes), REGISTER)
    check = ClassicalRegister(len(probes) * (len(probes[0].qubits) - 1), CHECK_REGISTER)
    circuit = QuantumCircuit(QuantumRegister(qubits, "q"), outcome, *[check] * bool(check))
    for probe in probes:
        (qubit, *partner), power = probe.qubits, probe.powers[rung]
        wait = round(probe.seconds / (tick or 1e-9)), "dt" if tick else "ns"
        if probe.operation != "sx":
            _hadamard(circuit, qubit)
        if probe.operation == "cz":
            _turn_about_x(circuit, PARTNER, *partner)
        circuit.barrier(probe.qubits, label=label)
        if probe.operation == "detuning":
            circuit.delay(power * wait[0], qubit, wait[1])
        elif probe.operation == "zz":
            # An echo on both removes their detunings, and leaves half of ζ.
            for _ in range(2):
                circuit.delay(power * wait[0] // 2, probe.qubits, wait[1])
                circuit.x(probe.qubits)
        else:
            gate = SXGate() if probe.operation == "sx" else CZGate()
            repeat = CircuitInstruction(gate, [circuit.qubits[q] for q in sorted(probe.qubits)])
            for _ in range(power):
                circuit._append(repeat)
        circuit.barrier(probe.qubits, label=label)
        if probe.operation == "cz":
            _turn_about_x(circuit, PARTNER, *partner)
        if probe.operation == "sx":
            _hadamard(circuit, qubit)
        circuit.rz(OFFSET, qubit)
        _hadamard(circuit, qubit)
    for probe in probes:
        circuit.measure(probe.qubits[0], outcome[probe.copy_number])
        if check:
            circuit.measure(probe.qubits[1], check[probe.copy_number])
    return circuit


def _hadamard(circuit: QuantumCircuit, qubit: int) -> None:
    circuit.rz(np.pi / 2, qubit)
    circuit.sx(qubit)
    circuit.rz(np.pi / 2, qubit)


def _turn_about_x(circuit: QuantumCircuit, angle: Parameter, qubit: int) -> None:
    _hadamard(circuit, qubit)
    circuit.rz(angle, qubit)
    _hadamard(circuit, qubit)
