"""The size of a circuit, found from its distinct blocks without writing out their repeats."""

from __future__ import annotations

from functools import cache

from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import InverseCancellation, Optimize1qGatesDecomposition
from qiskit.transpiler.preset_passmanagers import generate_translation_passmanager

from upea.builders.plan import Plan
from upea.records.schema import Cost
from upea.synthesis.blocks import decomposed_length

# Past this many gates, decomposing a block only to count it takes longer than the run.
_MAX_COUNTED_GATES = 20_000


def measured_cost(circuit: QuantumCircuit) -> tuple[int, int]:
    """Return the depth and the two-qubit gates of a circuit that is already decomposed."""
    pairs = sum(len(item.qubits) == 2 and item.name != "barrier" for item in circuit.data)
    return circuit.depth(), pairs


def logical_cost(plan: Plan, *, gates: bool = True) -> Cost:
    """Return the deepest circuit's cost in CX and one-qubit gates, with every pair coupled.

    U is repeated, and the depth is that of the blocks run one after another. Powers of a matrix
    have no gate count.
    """
    problem, form, power = plan.problem, plan.form, int(plan.settings.power.max())
    rounds = form.rounds
    cost = Cost(qubits=plan.qubits, unitary_calls=form.calls(problem, power))
    if not gates or problem.powers == "matrix":
        return cost
    stages = form.stages(problem, power)
    frame = form.circuit(problem, [[] for _ in stages], mirror=plan.mirrored, check=plan.check)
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
