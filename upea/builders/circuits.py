"""Assemble the circuit round a problem's controlled powers: static, iterative or chained."""

from __future__ import annotations

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit, Parameter, Qubit

from upea.builders.windows import window_circuit
from upea.inference.windows import Window
from upea.problems.base import Block, Problem
from upea.record import Floats, Protocol, Settings

REGISTER = "outcome"

Stages = list[list[Block]]


def stages_of(problem: Problem, protocol: Protocol) -> Stages:
    """Return the controlled powers that stand between one measurement and the next."""
    if protocol.iterative:
        return [problem.controlled_power(k) for k in reversed(range(protocol.bits))]
    return [problem.ladder(protocol.bits)]


def width_of(problem: Problem, protocol: Protocol) -> int:
    """Return the number of qubits, without building anything."""
    return problem.num_qubits + (1 if protocol.iterative else protocol.bits)


def build_circuit(
    problem: Problem, protocol: Protocol, stages: Stages, *, mirror: bool
) -> QuantumCircuit:
    """Return the circuit. Its parameters are in Rz and Rx gates, which every backend can bind."""
    bits, rounds = protocol.bits, max(1, protocol.chained_rounds)
    counting = QuantumRegister(1 if protocol.iterative else bits, "counting")
    system = QuantumRegister(problem.num_qubits, "system")
    outcome = ClassicalRegister(bits * rounds, REGISTER)
    circuit = QuantumCircuit(counting, system, outcome, name=protocol.method)
    state = problem.preparation()
    circuit.compose(state, system[: state.num_qubits], inplace=True)
    for index in range(rounds):
        writer = _Round(circuit, protocol, _suffix(protocol, index), mirror)
        if index:
            circuit.reset(counting)
        if protocol.iterative:
            writer.add_iterative(stages, outcome[index * bits : (index + 1) * bits])
        else:
            writer.add_static(stages[0], outcome[index * bits : (index + 1) * bits])
    return circuit


def parameter_values(circuit: QuantumCircuit, protocol: Protocol, settings: Settings) -> Floats:
    """Return a row for each run of the circuit, with a column for each of its parameters."""
    rounds = max(1, protocol.chained_rounds)
    columns = {}
    for index in range(rounds):
        suffix = _suffix(protocol, index)
        columns[f"mirror{suffix}"] = np.pi * settings.mirror[index::rounds]
        for k in range(protocol.bits):
            columns[f"offset_{k}{suffix}"] = 2 * np.pi * (settings.offset[index::rounds] * 2**k % 1)
    table = np.array([columns[parameter.name] for parameter in circuit.parameters])
    return table.reshape(circuit.num_parameters, len(settings) // rounds).T


def _suffix(protocol: Protocol, index: int) -> str:
    return f"_round_{index}" if protocol.chained_rounds else ""


class _Round:
    """Writes one phase estimation. Counting qubit k controls U^(2^k), and gives bit t - 1 - k."""

    def __init__(self, circuit: QuantumCircuit, protocol: Protocol, suffix: str, mirror: bool):
        self.circuit, self.protocol, self.suffix = circuit, protocol, suffix
        self.counting, self.system = circuit.qregs
        self.mirror = Parameter(f"mirror{suffix}") if mirror else None

    def add_static(self, ladder: list[Block], clbits: list[Clbit]) -> None:
        circuit, bits = self.circuit, self.protocol.bits
        circuit.compose(window_circuit(Window.of(self.protocol)), self.counting, inplace=True)
        self._add_blocks(ladder, list(self.counting))
        # All before this is the same for every setting, so a simulator runs it only once.
        circuit.barrier()
        for k, qubit in enumerate(self.counting):
            self._add_setting(k, qubit)
        order, reach = self.counting[::-1], bits - 1 - self.protocol.approximation_degree
        for bit, qubit in enumerate(order):
            for lower in range(max(0, bit - reach), bit):
                circuit.cp(-np.pi / 2 ** (bit - lower), order[lower], qubit)
            circuit.h(qubit)
        circuit.measure(order, clbits)

    def add_iterative(self, stages: Stages, clbits: list[Clbit]) -> None:
        circuit, bits, qubit = self.circuit, self.protocol.bits, self.counting[0]
        for bit, blocks in enumerate(stages):
            if bit:
                circuit.reset(qubit)
            circuit.h(qubit)
            self._add_blocks(blocks, [qubit] * bits)
            self._add_setting(bits - 1 - bit, qubit)
            # Devices take flat conditions on single bits, with constant angles inside.
            for lower in range(bit):
                with circuit.if_test((clbits[lower], 1)):
                    circuit.rz(-np.pi / 2 ** (bit - lower), qubit)
            circuit.h(qubit)
            circuit.measure(qubit, clbits[bit])

    def _add_blocks(self, blocks: list[Block], controls: list[Qubit]) -> None:
        for block in blocks:
            qubits = [*(controls[k] for k in block.controls), *self.system]
            qubits = qubits[: block.circuit.num_qubits]
            for _ in range(block.repeats if len(block.circuit) else 0):
                self.circuit.compose(block.circuit, qubits, inplace=True, copy=False)

    def _add_setting(self, k: int, qubit: Qubit) -> None:
        if self.protocol.method == "upea":
            self.circuit.rz(Parameter(f"offset_{k}{self.suffix}"), qubit)
        if self.mirror is not None:
            self.circuit.rx(self.mirror, qubit)
