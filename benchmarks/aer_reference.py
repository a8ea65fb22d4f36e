"""The device model as a circuit for Aer, to check our simulator against and to time it beside."""

from __future__ import annotations

from collections import defaultdict
from contextlib import nullcontext

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit_aer.noise import depolarizing_error, pauli_error, thermal_relaxation_error

from upea.execution.simulators.device_steps import (
    ALWAYS,
    ANGLE,
    DECAY,
    DIAGONAL_STEP,
    MEASURE,
    ONE_QUBIT,
    PAIR_PHASE,
    PAULI,
    RESET,
)


def aer_circuit(noisy):
    """Return `NoisySteps` as a circuit with Aer's errors in it, and a parameter for each angle."""
    dynamic = bool(np.any(noisy.steps[:, 0] == MEASURE))
    circuit = QuantumCircuit(noisy.qubits + dynamic, len(noisy.readout_errors))
    angles = ParameterVector("angle", int(np.sum(noisy.steps[:, 0] == ANGLE)))
    faults = defaultdict(list)
    for (place, *fault), sizes in zip(noisy.faults.tolist(), noisy.fault_parameters, strict=True):
        faults[place].append((*fault, *sizes))

    def measure(qubit, bit):
        flip = noisy.readout_errors[bit]
        circuit.append(pauli_error([("X", flip), ("I", 1 - flip)]), [qubit])
        circuit.measure(qubit, noisy.bits[bit])

    for place, step in enumerate([*noisy.steps.tolist(), None]):
        for kind, qubit, other, chance, jump, factor in faults[place]:
            if kind == DECAY:
                lost, dephased = chance * jump, chance * (1 - factor)
                t1, t2 = (-1 / np.log1p(-max(share, 1e-15)) for share in (lost, dephased))
                circuit.append(thermal_relaxation_error(t1, min(t2, 2 * t1), 1), [qubit])
            else:
                qubits = [qubit] if kind == PAULI else [qubit, other]
                error = depolarizing_error(chance / (1 - 0.25 ** len(qubits)), len(qubits))
                circuit.append(error, qubits)
        if step is None:
            break
        kind, qubit, other, index, condition = step
        test = (int(noisy.bits[condition >> 1]), condition & 1)
        with nullcontext() if condition == ALWAYS else circuit.if_test(test):
            if kind == MEASURE:
                # A misreading must not flip the qubit itself, so a spare qubit is read.
                circuit.cx(qubit, noisy.qubits)
                measure(noisy.qubits, index)
                circuit.reset(noisy.qubits)
            elif kind == RESET:
                circuit.reset(qubit)
            elif kind == ANGLE:
                circuit.rz(angles[index], qubit)
            elif kind == DIAGONAL_STEP:
                circuit.p(np.angle(noisy.matrices[index, 0]), qubit)
            elif kind == PAIR_PHASE:
                circuit.cp(np.angle(noisy.matrices[index, 0]), qubit, other)
            elif kind == ONE_QUBIT:
                circuit.unitary(noisy.matrices[index, :4].reshape(2, 2), [qubit])
            else:
                circuit.unitary(noisy.matrices[index].reshape(4, 4), [qubit, other])
    for qubit, bit in noisy.final_measurements.tolist():
        measure(qubit, bit)
    return circuit
