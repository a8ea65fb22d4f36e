"""Route a circuit, and move it to the qubits that suit it by their lifetimes and errors.

Qiskit's own layout looks at gate and readout errors alone, but our circuits wait for long.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import UnitaryGate
from qiskit.converters import dag_to_circuit
from qiskit.quantum_info import Operator
from qiskit.synthesis import two_qubit_cnot_decompose
from qiskit.transpiler import (
    AnalysisPass,
    Layout,
    PassManager,
    PropertySet,
    Target,
    TransformationPass,
)
from qiskit.transpiler.passes import BarrierBeforeFinalMeasurements, ConsolidateBlocks, SabreLayout

from upea.arrays import Floats, Ints
from upea.execution.devices import scheduling
from upea.execution.devices.fidelity import Couplings, dephasing, gate_seconds

_MAX_PLACEMENTS = 5000
_MAX_SEARCH_STEPS = 200_000
# A wide circuit has too many places to list. They are then grown, by the losses of a typical one.
_WAYS_GROWN, _GATES_A_COUPLER, _SECONDS_A_CIRCUIT = 4000, 20, 2e-6

Edges = tuple[tuple[int, ...], ...]
_ROUTINGS = 8
_SABRE_TRIALS = 4
# The preset routing stage removes the barrier that has this label.
_ROUTING_BARRIER = "qiskit.transpiler.internal.routing.protection.barrier"


class BestPlacement(AnalysisPass):  # type: ignore[misc]
    """Sets the `post_layout` that `ApplyLayout` carries out."""

    def __init__(self, target: Target, couplings: Couplings, *, fast_measurements: bool) -> None:
        super().__init__()
        self._target, self._couplings, self._fast = target, couplings, fast_measurements

    def run(self, dag: Any) -> None:
        circuit = dag_to_circuit(dag, copy_operations=False)
        if self._fast:
            circuit = scheduling.with_fast_measurements(circuit, self._target)
        moves = best_moves(circuit, self._target, self._couplings)
        spare = (qubit for qubit in range(circuit.num_qubits) if qubit not in moves.values())
        self.property_set["post_layout"] = Layout(
            {bit: moves[old] if old in moves else next(spare) for old, bit in enumerate(dag.qubits)}
        )


def any_placement(
    target: Target, qubits: int, pairs: set[tuple[int, ...]], allowed: Sequence[int] | None
) -> list[int] | None:
    """Return device qubits that are coupled as `pairs` are. Just enough `allowed` keep order."""
    device = _couplers(target, allowed)
    if any(len(pair) > 2 for pair in pairs):
        return None
    if allowed is not None and len(allowed) == qubits:
        ends = ((allowed[a], allowed[b]) for a, b in pairs)
        return list(allowed) if all(x in device or x[::-1] in device for x in ends) else None
    ways = _ways(target, device, qubits, tuple(sorted(pairs)))
    ways = ways if allowed is None else ways[np.isin(ways, allowed).all(axis=1)]
    return ways[0].tolist() if len(ways) else None


def _couplers(target: Target, allowed: Sequence[int] | None) -> Edges:
    pairs = {qubits for qubits in target.qargs or () if len(qubits or ()) == 2}
    return tuple(sorted(pair for pair in pairs if allowed is None or set(pair) <= set(allowed)))


def best_moves(
    circuit: QuantumCircuit,
    target: Target,
    couplings: Couplings,
    allowed: Sequence[int] | None = None,
) -> dict[int, int]:
    """Return the qubit, among those `allowed`, to which each one in use is best moved."""
    places, readout, gates = placements(circuit, target, couplings, allowed)
    return dict(zip(places[0].tolist(), places[np.argmin(readout + gates)].tolist(), strict=True))


def placements(
    circuit: QuantumCircuit, target: Target, couplings: Couplings, allowed: Sequence[int] | None
) -> tuple[Ints, Floats, Floats]:
    """Return the places that fit a circuit, its own first, with losses in and before readout."""
    events = [event for event in scheduling.timeline(circuit, target) if event.name != "if_else"]
    uses = Counter((event.name, event.qubits) for event in events)
    used = sorted({qubit for _, qubits in uses for qubit in qubits})
    if any(len(qubits) > 2 for _, qubits in uses):
        return np.array([used]), np.zeros(1), np.zeros(1)
    column = {qubit: place for place, qubit in enumerate(used)}
    pairs = {tuple(column[q] for q in qubits) for _, qubits in uses if len(qubits) == 2}
    device = _couplers(target, allowed)
    others = _ways(target, device, len(used), tuple(sorted(pairs)))
    others = others if allowed is None else others[np.isin(others, allowed).all(axis=1)]
    places = np.vstack([used, others])

    losses = {name: _losses(target, name, len(qubits)) for name, qubits in dict(list(uses)).items()}
    readout, total = np.zeros((2, len(places)))
    for (name, qubits), times in uses.items():
        loss = times * losses[name][tuple(places[:, column[qubit]] for qubit in qubits)]
        (readout if name in scheduling.MEASUREMENTS else total)[:] += loss
    t1, t2 = np.array(scheduling.lifetimes(target)).T
    rates = scheduling.tick_of(target) * (0.25 / t1 + 0.5 / t2)
    rates[rates == 0] = rates.max()  # a qubit whose lifetime could not be measured is no good one
    for qubit, ticks, _ in scheduling.waits(events):
        total = total + ticks * rates[places[:, column[qubit]]]
    if couplings:
        hertz = np.zeros((target.num_qubits,) * 2)
        hertz[tuple(np.transpose(list(couplings)))] = list(couplings.values())
        seconds = -min(event.start for event in events) * scheduling.tick_of(target)
        felt = hertz[places[:, :, None], places[:, None]]
        total = total + dephasing(felt, seconds, gate_seconds(target)).sum(axis=(1, 2))
    return places, readout, total


def _losses(target: Target, name: str, width: int) -> Floats:
    """Return an instruction's error on each qubit or pair, which is endless where it is lacking."""
    table = np.full((target.num_qubits,) * width, np.inf)
    unstated = scheduling.stated_error(target, name, None) or 0.0
    for qubits, known in target[name].items():
        error = unstated if getattr(known, "error", None) is None else known.error
        loss = error if name in scheduling.MEASUREMENTS else error * (1 + 2.0**-width)
        table[... if qubits is None else qubits] = -math.log1p(-min(loss, 1 - 1e-9))
    return table


def _ways(target: Target, device: Edges, qubits: int, pairs: Edges) -> Ints:
    """Return all placements, or if they are too many to list, the likely best and some others."""
    found = _placements(target.num_qubits, device, qubits, pairs)
    if 0 < len(found) < _MAX_PLACEMENTS or not pairs:
        return found
    costs = np.full((target.num_qubits,) * 2, np.inf)
    for name in target.operation_names:
        for pair in set(device).intersection(target[name]):
            error = min(scheduling.stated_error(target, name, pair) or 0, 1 - 1e-9)
            costs[pair] = costs[pair[::-1]] = -_GATES_A_COUPLER * math.log1p(-error)
    own = np.array(
        [scheduling.stated_error(target, "measure", (q,)) or 0 for q in range(target.num_qubits)]
    )
    own += _SECONDS_A_CIRCUIT / np.array(scheduling.lifetimes(target))[:, 1]
    return np.vstack([_grown(tuple(map(tuple, costs.tolist())), tuple(own), qubits, pairs), found])


@lru_cache(maxsize=32)
def _grown(
    costs: tuple[tuple[float, ...], ...], own: tuple[float, ...], qubits: int, pairs: Edges
) -> Ints:
    """Place one qubit after another beside those placed, and keep the cheapest ways so far."""
    table, ways, totals = np.array(costs), np.zeros((1, 0), np.int64), np.zeros(1)
    neighbours = [{sum(pair) - q for pair in pairs if q in pair} for q in range(qubits)]
    order: list[int] = []
    while len(order) < qubits and len(ways):
        ties = [(len(near.intersection(order)), -len(near)) for near in neighbours]
        qubit = max((q for q in range(qubits) if q not in order), key=ties.__getitem__)
        sums = totals[:, None] + own
        for placed in neighbours[qubit].intersection(order):
            sums += table[ways[:, order.index(placed)]]
        np.put_along_axis(sums, ways, np.inf, axis=1)
        way, place = np.nonzero(np.isfinite(sums))
        kept = np.argsort(sums[way, place], kind="stable")[:_WAYS_GROWN]
        ways, totals = np.column_stack([ways[way[kept]], place[kept]]), sums[way, place][kept]
        order.append(qubit)
    return ways[:, np.argsort(order)] if len(ways) else np.zeros((0, qubits), np.int64)


@lru_cache(maxsize=32)
def _placements(size: int, device: Edges, qubits: int, pairs: Edges) -> Ints:
    """Return ways to lay the circuit's pairs on the device's, one row a way."""

    def graph(nodes: int, edges: Edges) -> Any:
        result: Any = rustworkx.PyGraph(multigraph=False)
        result.add_nodes_from(range(nodes))
        result.add_edges_from_no_data(edges)
        return result

    search = partial(rustworkx.vf2_mapping, subgraph=True, induced=False, id_order=False)
    found = search(graph(size, device), graph(qubits, pairs), call_limit=_MAX_SEARCH_STEPS)
    ways = (dict(each) for each in itertools.islice(found, _MAX_PLACEMENTS))
    return np.array([sorted(way, key=way.__getitem__) for way in ways], int).reshape(-1, qubits)


def best_routing(target: Target, seed: int) -> PassManager:
    """Return a layout stage that routes several ways, and keeps the one of fewest native gates.

    Sabre counts swaps, but one beside a gate on the same pair is nearly free. Luck in that is
    worth a tenth of a short circuit's two-qubit gates.
    """
    return PassManager([BarrierBeforeFinalMeasurements(_ROUTING_BARRIER), _BestSabre(target, seed)])


class _BestSabre(TransformationPass):  # type: ignore[misc]
    def __init__(self, target: Target, seed: int) -> None:
        super().__init__()
        self._target, self._seed = target, seed

    def run(self, dag: Any) -> Any:
        trials = dict.fromkeys(("swap_trials", "layout_trials"), _SABRE_TRIALS)
        sabre = SabreLayout(self._target, max_iterations=2, **trials)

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
