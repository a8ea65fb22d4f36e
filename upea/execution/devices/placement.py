"""Route a circuit, and move it to the physical qubits with the best lifetimes and error rates.

Qiskit's own layout looks at gate and readout errors alone, but upea's circuits leave qubits idle
for long, so decay and static ZZ matter too.

A *coupler* is a pair of physical qubits that has a two-qubit gate. A *placement* lists a physical
qubit for each qubit of a circuit, such that every pair that interacts lies on a coupler. Its *loss*
is −ln P(no fault), predicted from the calibration data in the device's `Target`. `couplings` gives
the static ZZ of each coupler in hertz, and `allowed`, if given, lists the qubits that may be used.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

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
from upea.execution.devices.fidelity import (
    Couplings,
    fault_probability,
    gate_seconds,
    idle_fault_rate,
    zz_loss,
)
from upea.execution.devices.scheduling import Event

Edges = tuple[tuple[int, ...], ...]

# The sizes of the searches are empirical choices, which trade compile time against quality.
# The exhaustive search stops after so many placements, or so many steps of the VF2 algorithm.
_MAX_PLACEMENTS = 5000
_MAX_SEARCH_STEPS = 200_000
# The beam search keeps so many partial placements.
_BEAM_WIDTH = 4000
# Routing tries so many seeds. For each, Sabre makes so many trials, each of so many iterations.
_ROUTING_SEEDS = 8
_SABRE_TRIALS = 4
_SABRE_ITERATIONS = 2

# The beam search ranks placements for a nominal circuit, with so many gates on each coupler and so
# much idle time on each qubit. Rough figures suffice, since the results are scored properly later.
_NOMINAL_GATES_PER_COUPLER = 20
_NOMINAL_IDLE_SECONDS = 2e-6
# Fault probabilities are capped here, so that a dead gate has a large but finite loss of 20.7.
_MAX_FAULT_PROBABILITY = 1 - 1e-9
# A gate with unbound parameters has no matrix. It counts as a controlled rotation, of two CX.
_CX_PER_PARAMETRISED_GATE = 2
# Qiskit's preset routing stage removes the barrier that has this label.
_ROUTING_BARRIER = "qiskit.transpiler.internal.routing.protection.barrier"


class Placements(NamedTuple):
    """Candidate placements of a circuit. The first is where the circuit already lies."""

    # Indexed [placement, qubit in use], with the circuit's qubits in ascending order.
    qubits: Ints
    # Each placement's loss in its measurements.
    readout_loss: Floats
    # Each placement's loss from gates, decay while idle, and static ZZ.
    gate_loss: Floats


class BestPlacement(AnalysisPass):  # type: ignore[misc]
    """A pass that finds a routed circuit's best placement, for `ApplyLayout` to carry out.

    With `fast_measurements`, it scores the device's mid-circuit measurement where that will run.
    """

    def __init__(self, target: Target, couplings: Couplings, *, fast_measurements: bool) -> None:
        super().__init__()
        self._target = target
        self._couplings = couplings
        self._fast_measurements = fast_measurements

    def run(self, dag: Any) -> None:
        """Set the property `post_layout`. Idle qubits take the physical qubits that are left."""
        circuit = dag_to_circuit(dag, copy_operations=False)
        if self._fast_measurements:
            circuit = scheduling.with_fast_measurements(circuit, self._target)
        moves = best_moves(circuit, self._target, self._couplings)
        spare = (qubit for qubit in range(circuit.num_qubits) if qubit not in moves.values())
        self.property_set["post_layout"] = Layout(
            {bit: moves[old] if old in moves else next(spare) for old, bit in enumerate(dag.qubits)}
        )


def any_placement(
    target: Target, qubits: int, pairs: set[tuple[int, ...]], allowed: Sequence[int] | None
) -> list[int] | None:
    """Return a placement of so many qubits that interact in `pairs`, or None if none is found.

    If `allowed` has exactly as many qubits as are needed, only that order of them is tried. A gate
    on more than two qubits, which appears as a longer tuple in `pairs`, has no placement.
    """
    couplers = _couplers(target, allowed)
    if any(len(pair) > 2 for pair in pairs):
        return None
    if allowed is not None and len(allowed) == qubits:
        needed = ((allowed[first], allowed[second]) for first, second in pairs)
        fits = all(pair in couplers or pair[::-1] in couplers for pair in needed)
        return list(allowed) if fits else None
    candidates = _candidates(target, qubits, pairs, allowed)
    return candidates[0].tolist() if len(candidates) else None


def best_moves(
    circuit: QuantumCircuit,
    target: Target,
    couplings: Couplings,
    allowed: Sequence[int] | None = None,
) -> dict[int, int]:
    """Return {present qubit: new qubit}, which moves a circuit to its placement of least loss."""
    placements = scored_placements(circuit, target, couplings, allowed)
    best = np.argmin(placements.readout_loss + placements.gate_loss)
    return dict(zip(placements.qubits[0].tolist(), placements.qubits[best].tolist(), strict=True))


def scored_placements(
    circuit: QuantumCircuit, target: Target, couplings: Couplings, allowed: Sequence[int] | None
) -> Placements:
    """Return the placements that fit a transpiled circuit, each with its predicted losses.

    All are scored with the schedule that the circuit has on its present qubits. A circuit with a
    gate on more than two qubits cannot be moved, and gets only its present placement, with no loss.
    """
    events = [event for event in scheduling.timeline(circuit, target) if event.name != "if_else"]
    uses = Counter((event.name, event.qubits) for event in events)
    used = sorted({qubit for _, qubits in uses for qubit in qubits})
    if any(len(qubits) > 2 for _, qubits in uses):
        return Placements(np.array([used]), np.zeros(1), np.zeros(1))
    column = {qubit: index for index, qubit in enumerate(used)}
    pairs = {tuple(column[q] for q in qubits) for _, qubits in uses if len(qubits) == 2}
    candidates = np.vstack([used, _candidates(target, len(used), pairs, allowed)])
    # For each qubit in use, the physical qubit that takes its role in each placement.
    moved = {qubit: candidates[:, column[qubit]] for qubit in used}

    widths = {name: len(qubits) for name, qubits in uses}
    tables = {name: _loss_table(target, name, width) for name, width in widths.items()}
    readout_loss, gate_loss = np.zeros((2, len(candidates)))
    for (name, qubits), count in uses.items():
        loss = count * tables[name][tuple(moved[qubit] for qubit in qubits)]
        if name in scheduling.MEASUREMENTS:
            readout_loss += loss
        else:
            gate_loss += loss
    loss_per_tick = _idle_loss_per_tick(target)
    for qubit, ticks, _ in scheduling.waits(events):
        gate_loss += ticks * loss_per_tick[moved[qubit]]
    if couplings:
        gate_loss += _coupling_losses(candidates, events, target, couplings)
    return Placements(candidates, readout_loss, gate_loss)


def _loss_table(target: Target, name: str, width: int) -> Floats:
    """Return the loss of one use of an instruction on `width` qubits, indexed by those qubits.

    The loss is infinite where the device lacks the instruction. Where the device states no error,
    the instruction's worst error on other qubits is assumed.
    """
    table = np.full((target.num_qubits,) * width, np.inf)
    assumed_error = scheduling.stated_error(target, name, None) or 0.0
    for qubits, properties in target[name].items():
        error = getattr(properties, "error", None)
        if error is None:
            error = assumed_error
        fault = error if name in scheduling.MEASUREMENTS else fault_probability(error, width)
        # A key of None means that the instruction is available on all qubits.
        table[... if qubits is None else qubits] = -math.log1p(-min(fault, _MAX_FAULT_PROBABILITY))
    return table


def _idle_loss_per_tick(target: Target) -> Floats:
    """Return each physical qubit's loss from decay in one tick of the device's clock."""
    rates = np.array([idle_fault_rate(t1, t2) for t1, t2 in scheduling.lifetimes(target)])
    # A qubit whose lifetimes could not be measured is probably bad, so it counts as the worst.
    rates[rates == 0] = rates.max()
    return np.asarray(scheduling.tick_of(target) * rates)


def _coupling_losses(
    candidates: Ints, events: list[Event], target: Target, couplings: Couplings
) -> Floats:
    """Return each placement's loss from the static ZZ among its qubits, over the whole circuit."""
    hertz = np.zeros((target.num_qubits, target.num_qubits))
    for pair, value in couplings.items():
        hertz[pair] = value
    seconds = scheduling.duration(events) * scheduling.tick_of(target)
    within = hertz[candidates[:, :, None], candidates[:, None]]  # [placement, qubit, qubit]
    return np.asarray(zz_loss(within, seconds, gate_seconds(target)).sum(axis=(1, 2)))


def _couplers(target: Target, allowed: Sequence[int] | None) -> Edges:
    """Return the couplers among the `allowed` qubits, in each direction that has a gate."""
    pairs = {qubits for qubits in target.qargs or () if len(qubits or ()) == 2}
    return tuple(sorted(pair for pair in pairs if allowed is None or set(pair) <= set(allowed)))


def _candidates(
    target: Target, qubits: int, pairs: set[tuple[int, ...]], allowed: Sequence[int] | None
) -> Ints:
    """Return placements of so many qubits that interact in `pairs`, one placement in each row.

    The exhaustive search may be cut off, or find nothing within its limit. The placements from a
    beam search, which are likely to be the best, are then put before any that it did find.
    """
    couplers, edges = _couplers(target, allowed), tuple(sorted(pairs))
    candidates = _exhaustive_search(target.num_qubits, couplers, qubits, edges)
    is_complete = 0 < len(candidates) < _MAX_PLACEMENTS
    if edges and not is_complete:
        coupler_losses, qubit_losses = _nominal_losses(target, couplers)
        promising = _beam_search(coupler_losses, qubit_losses, qubits, edges)
        candidates = np.vstack([promising, candidates])
    if allowed is not None:
        candidates = candidates[np.isin(candidates, allowed).all(axis=1)]
    return candidates


def _nominal_losses(
    target: Target, couplers: Edges
) -> tuple[tuple[tuple[float, ...], ...], tuple[float, ...]]:
    """Return a nominal circuit's loss on each pair of physical qubits, and on each single one.

    A pair's loss comes from its gate error, and is infinite unless it is among the `couplers`. A
    qubit's loss is its readout error plus t/T2. Both are tuples, so that they can key a cache.
    """
    size = target.num_qubits
    pair_losses = np.full((size, size), np.inf)
    for name in target.operation_names:
        for pair in set(couplers).intersection(target[name]):
            error = min(scheduling.stated_error(target, name, pair) or 0, _MAX_FAULT_PROBABILITY)
            loss = -_NOMINAL_GATES_PER_COUPLER * math.log1p(-error)
            pair_losses[pair] = pair_losses[pair[::-1]] = loss
    qubit_losses = np.array(
        [scheduling.stated_error(target, "measure", (qubit,)) or 0 for qubit in range(size)]
    )
    t2 = np.array(scheduling.lifetimes(target))[:, 1]
    qubit_losses += _NOMINAL_IDLE_SECONDS / t2
    return tuple(map(tuple, pair_losses.tolist())), tuple(qubit_losses)


@lru_cache(maxsize=32)
def _beam_search(
    coupler_losses: tuple[tuple[float, ...], ...],
    qubit_losses: tuple[float, ...],
    qubits: int,
    pairs: Edges,
) -> Ints:
    """Return placements of low loss, best first and one in each row, by placing qubits in turn.

    The next qubit to place is the one with the most neighbours already placed, and in a tie the
    one with the fewest neighbours. After each, only the best partial placements are kept.
    """
    coupler_table = np.array(coupler_losses)
    neighbours = [
        {
            first if second == qubit else second
            for first, second in pairs
            if qubit in (first, second)
        }
        for qubit in range(qubits)
    ]
    placed: list[int] = []
    # The partial placements, whose columns follow the order of `placed`, and the loss of each.
    beam, beam_losses = np.zeros((1, 0), np.int64), np.zeros(1)
    while len(placed) < qubits and len(beam):
        priority = [(len(near.intersection(placed)), -len(near)) for near in neighbours]
        qubit = max((q for q in range(qubits) if q not in placed), key=priority.__getitem__)
        # The loss if this qubit goes to each physical qubit, indexed [partial placement, qubit].
        losses = beam_losses[:, None] + qubit_losses
        for neighbour in neighbours[qubit].intersection(placed):
            losses += coupler_table[beam[:, placed.index(neighbour)]]
        np.put_along_axis(losses, beam, np.inf, axis=1)  # those physical qubits are taken
        parents, physical = np.nonzero(np.isfinite(losses))
        feasible_losses = losses[parents, physical]
        kept = np.argsort(feasible_losses, kind="stable")[:_BEAM_WIDTH]
        beam = np.column_stack([beam[parents[kept]], physical[kept]])
        beam_losses = feasible_losses[kept]
        placed.append(qubit)
    return beam[:, np.argsort(placed)] if len(beam) else np.zeros((0, qubits), np.int64)


@lru_cache(maxsize=32)
def _exhaustive_search(device_qubits: int, couplers: Edges, qubits: int, pairs: Edges) -> Ints:
    """Return the placements that a search for subgraphs finds within its limits, one in each row.

    Each embeds the circuit's graph of interacting `pairs` in the device's graph of `couplers`.
    """

    def graph(nodes: int, edges: Edges) -> Any:
        result: Any = rustworkx.PyGraph(multigraph=False)
        result.add_nodes_from(range(nodes))
        result.add_edges_from_no_data(edges)
        return result

    matches = rustworkx.vf2_mapping(
        graph(device_qubits, couplers),
        graph(qubits, pairs),
        subgraph=True,
        induced=False,
        id_order=False,
        call_limit=_MAX_SEARCH_STEPS,
    )
    # A match maps physical qubits to the circuit's, so sorting its keys by value inverts it.
    mappings = (dict(match) for match in itertools.islice(matches, _MAX_PLACEMENTS))
    rows = [sorted(mapping, key=mapping.__getitem__) for mapping in mappings]
    return np.array(rows, int).reshape(-1, qubits)


def best_routing(target: Target, seed: int) -> PassManager:
    """Return a layout stage that routes with several seeds, and keeps the cheapest result.

    Sabre minimises the number of swaps, but a swap next to a gate on the same pair merges with that
    gate and is nearly free. Luck in this is worth a tenth of a short circuit's two-qubit gates.
    """
    return PassManager([BarrierBeforeFinalMeasurements(_ROUTING_BARRIER), _BestSabre(target, seed)])


class _BestSabre(TransformationPass):  # type: ignore[misc]
    """Qiskit's Sabre layout and routing, with the best of several consecutive seeds."""

    def __init__(self, target: Target, seed: int) -> None:
        super().__init__()
        self._target = target
        self._seed = seed

    def run(self, dag: Any) -> Any:
        """Score a trial routing for each seed, and then route `dag` with the best seed."""
        sabre = SabreLayout(
            self._target,
            max_iterations=_SABRE_ITERATIONS,
            swap_trials=_SABRE_TRIALS,
            layout_trials=_SABRE_TRIALS,
        )
        # The trials use a copy whose two-qubit gates are matrices, or each would compute them anew.
        with_matrices = dag.copy_empty_like()
        with_matrices.compose(dag)
        for node in with_matrices.two_qubit_ops():
            if node.matrix is None and isinstance(node.op, Gate) and not node.is_parameterized():
                with_matrices.substitute_node(node, UnitaryGate(Operator(node.op)))

        def cost(seed: int) -> int:
            """Route with this seed, merge adjacent gates on each pair, and score the result."""
            sabre.seed, sabre.property_set = seed, PropertySet()
            # Each trial needs a new pass: one that has met control flow keeps that block's qubits.
            merge = ConsolidateBlocks(force_consolidate=True)
            return _cx_count_plus_depth(merge.run(sabre.run(with_matrices)))

        sabre.seed = min(range(self._seed, self._seed + _ROUTING_SEEDS), key=cost)
        sabre.property_set = self.property_set
        return sabre.run(dag)


def _cx_count_plus_depth(dag: Any) -> int:
    """Return the number of CX gates that a circuit's two-qubit gates need, plus its depth in CX.

    The depth counts as a cost because the other qubits decay while they wait.
    """
    count = 0
    depths = dict.fromkeys(dag.qubits, 0)
    for node in dag.topological_op_nodes():
        if len(node.qargs) == 2 and not node.is_directive():
            matrix = node.matrix
            if matrix is None:
                needed = _CX_PER_PARAMETRISED_GATE
            else:
                needed = two_qubit_cnot_decompose.num_basis_gates(matrix)
            count += needed
            depth = max(depths[qubit] for qubit in node.qargs) + needed
            depths.update(dict.fromkeys(node.qargs, depth))
    return count + max(depths.values())
