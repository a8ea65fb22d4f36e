"""Route a short circuit several ways, and keep the way that needs the fewest native gates.

Sabre counts swaps, but a swap beside a gate on the same pair is nearly free. Luck in that is
worth a tenth of a short circuit's two-qubit gates.
"""

from __future__ import annotations

from typing import Any

from qiskit.circuit import Gate
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator
from qiskit.synthesis import two_qubit_cnot_decompose
from qiskit.transpiler import PassManager, PropertySet, Target, TransformationPass
from qiskit.transpiler.passes import BarrierBeforeFinalMeasurements, ConsolidateBlocks, SabreLayout

_ROUTINGS = 8
_SABRE_TRIALS = 4
# The preset routing stage removes the barrier that has this label.
_ROUTING_BARRIER = "qiskit.transpiler.internal.routing.protection.barrier"


def best_routing(target: Target, seed: int) -> PassManager:
    """Return a layout stage, which routes too."""
    return PassManager([BarrierBeforeFinalMeasurements(_ROUTING_BARRIER), _BestSabre(target, seed)])


class _BestSabre(TransformationPass):  # type: ignore[misc]
    def __init__(self, target: Target, seed: int) -> None:
        super().__init__()
        self._target, self._seed = target, seed

    def run(self, dag: Any) -> Any:
        sabre = SabreLayout(
            self._target, max_iterations=2, swap_trials=_SABRE_TRIALS, layout_trials=_SABRE_TRIALS
        )

        with_matrices = dag.copy_empty_like()
        with_matrices.compose(dag)
        for node in with_matrices.two_qubit_ops():  # or each routing would work them out anew
            if node.matrix is None and isinstance(node.op, Gate) and not node.is_parameterized():
                with_matrices.substitute_node(node, UnitaryGate(Operator(node.op)))

        def cost(seed: int) -> int:
            sabre.seed, sabre.property_set = seed, PropertySet()
            # A pass that has met control flow keeps that block's qubits, so each run has its own.
            merge = ConsolidateBlocks(force_consolidate=True)
            return _gates_and_layers(merge.run(sabre.run(with_matrices)))

        sabre.seed = min(range(self._seed, self._seed + _ROUTINGS), key=cost)
        sabre.property_set = self.property_set
        return sabre.run(dag)


def _gates_and_layers(dag: Any) -> int:
    """Count the two-qubit gates, and their layers, for which the other qubits wait."""
    gates, fronts = 0, dict.fromkeys(dag.qubits, 0)
    for node in dag.topological_op_nodes():
        if len(node.qargs) == 2 and not node.is_directive():
            matrix = node.matrix
            needed = 2 if matrix is None else two_qubit_cnot_decompose.num_basis_gates(matrix)
            gates += needed
            front = max(fronts[qubit] for qubit in node.qargs) + needed
            fronts.update(dict.fromkeys(node.qargs, front))
    return gates + max(fronts.values())
