"""The same work in qiskit-algorithms, set up as its tutorials do. This never imports upea."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit.library import PhaseOracleGate, grover_operator
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_algorithms import PhaseEstimation


@cache
def transpiler():
    return generate_preset_pass_manager(1, AerSimulator())


def on_aer(shots=4096, seed=None):
    return {
        "sampler": SamplerV2(default_shots=shots, seed=seed),
        "transpiler": transpiler(),
    }


def estimate_phase(unitary, state, bits, seed=None):
    return PhaseEstimation(bits, **on_aer(seed=seed)).estimate(unitary, state)


def phase_gate(turns=0.3):
    unitary, state = QuantumCircuit(1), QuantumCircuit(1)
    unitary.p(2 * np.pi * turns, 0)
    state.x(0)
    return unitary, state


def two_layers():
    unitary, angles = QuantumCircuit(3), iter(np.random.default_rng(0).uniform(0, 6, 12))
    for _ in range(2):
        for qubit in range(3):
            unitary.ry(next(angles), qubit)
            unitary.rz(next(angles), qubit)
        unitary.cx([0, 1], [1, 2])
    return unitary, QuantumCircuit(3)


def grover(formula):
    gate = PhaseOracleGate(formula)
    oracle, state = QuantumCircuit(gate.num_qubits), QuantumCircuit(gate.num_qubits)
    oracle.append(gate, oracle.qubits)
    state.h(state.qubits)
    return grover_operator(oracle), state


def rotation(probability):
    circuit = QuantumCircuit(1)
    circuit.ry(2 * np.arcsin(np.sqrt(probability)), 0)
    return circuit
