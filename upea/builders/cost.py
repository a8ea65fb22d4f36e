"""The size of a circuit, found from its distinct blocks without writing out their repeats."""

from __future__ import annotations

from functools import cache

from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import InverseCancellation, Optimize1qGatesDecomposition
from qiskit.transpiler.preset_passmanagers import generate_translation_passmanager

from upea.builders.circuits import Stages, build_circuit, stages_of, width_of
from upea.problems.base import Problem
from upea.record import Cost, Protocol

# Past this many gates, decomposing a block only to count it takes longer than the run.
_MAX_COUNTED_GATES = 20_000


def length(stages: Stages, *, decomposed: bool) -> int:
    """Return the number of gates, as written or (roughly) once `decomposed` for a device."""
    size = decomposed_length if decomposed else len
    return sum(size(block.circuit) * block.repeats for stage in stages for block in stage)


def decomposed_length(circuit: QuantumCircuit) -> int:
    """Return roughly how many one- and two-qubit gates a circuit becomes."""
    total = 0
    for item in circuit.data:
        width = len(item.qubits)
        sizes = {"unitary": 4**width // 2, "diagonal": 2 ** (width + 1)}
        total += sizes.get(item.name, 1 if width < 3 else 3 * width**2)
    return total


def measured_cost(circuit: QuantumCircuit) -> tuple[int, int]:
    """Return the depth and the two-qubit gates of a circuit that is already decomposed."""
    pairs = sum(len(item.qubits) == 2 and item.name != "barrier" for item in circuit.data)
    return circuit.depth(), pairs


def logical_cost(problem: Problem, protocol: Protocol, *, mirror: bool, gates: bool = True) -> Cost:
    """Return the cost in CX and one-qubit gates, with U repeated and every pair of qubits coupled.

    The depth is that of the blocks run one after another. Powers of a matrix have no gate count.
    """
    rounds = max(1, protocol.chained_rounds)
    cost = Cost(
        qubits=width_of(problem, protocol),
        unitary_calls=rounds * problem.unitary_calls(protocol.bits),
    )
    if not gates or problem.powers == "matrix":
        return cost
    stages = stages_of(problem, protocol)
    frame = build_circuit(problem, protocol, [[] for _ in stages], mirror=mirror)
    parts = {id(frame): (frame, 1)}
    for block in (block for stage in stages for block in stage):
        earlier = parts.get(id(block.circuit), (None, 0))[1]
        parts[id(block.circuit)] = block.circuit, earlier + rounds * block.repeats
    if any(decomposed_length(circuit) > _MAX_COUNTED_GATES for circuit, _ in parts.values()):
        return cost
    sizes = [(measured_cost(_decomposer().run(part)), times) for part, times in parts.values()]
    depth, pairs = (sum(size[index] * times for size, times in sizes) for index in range(2))
    return cost.model_copy(update={"depth": depth, "two_qubit_gates": pairs})


@cache
def _decomposer() -> PassManager:
    # A preset manager would load every installed plugin, and IBM's takes over a second.
    basis = ["u", "cx", "if_else"]
    manager = generate_translation_passmanager(None, basis, qubits_initially_zero=False)
    manager.append([Optimize1qGatesDecomposition(basis), InverseCancellation([CXGate()])] * 2)
    return manager
