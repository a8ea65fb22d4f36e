"""A circuit in which one qubit's two values branch into two given states.

What both preparations share needs no control. In the frame of the first state, the second is a
product of a few small factors. Each gets a gate that leaves zeros alone, and makes the factor from
one flipped qubit. So only those flips, a GHZ state, depend on the branch.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import rustworkx
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap

from upea.classical.sparse import evolved, factors, normalised
from upea.errors import InputError, TooLargeError
from upea.synthesis.controls import Step, controlled, steps_of
from upea.synthesis.determinants import determinant_circuit, merged, ones
from upea.synthesis.hamiltonians.tapering import Determinants

Couplers = Sequence[tuple[int, ...]]

_MAX_AMPLITUDES = 256
_ROUTINGS = 4
_SAME = 1 - 1e-9


class Prepared(NamedTuple):
    """A state's circuit, and its amplitudes if it was given by those."""

    circuit: QuantumCircuit
    amplitudes: Determinants | None = None


class Branches(NamedTuple):
    """From zeros the circuit makes the first state, and with `pivot` at 1 the second.

    If their `overlap` is not 0, the second has lost its part along the first.
    """

    circuit: QuantumCircuit
    pivot: int
    overlap: float

    @property
    def order(self) -> list[int]:
        """The qubits, with the pivot first."""
        return [self.pivot, *(q for q in range(self.circuit.num_qubits) if q != self.pivot)]

    def pivot_first(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Return a circuit on the states' qubits, renumbered in that order."""
        return QuantumCircuit(len(self.order)).compose(circuit, np.argsort(self.order).tolist())


def branches_of(first: Prepared, second: Prepared, couplers: Couplers | None) -> Branches:
    """Return the circuit, with two-qubit gates only on the `couplers` if those are given."""
    qubits = first.circuit.num_qubits
    ours = first.circuit if first.amplitudes is None else _product(first.amplitudes, qubits)
    own = steps_of(ours, range(qubits))
    if second.amplitudes is None:
        own, theirs, shared = _without_shared(own, steps_of(second.circuit, range(qubits)))
        groups = _independent([*theirs, *_inverse(own)])
        parts = [part for steps in groups for part in factors(evolved({0: 1}, steps))]
    else:
        shared, parts = [], factors(evolved(second.amplitudes, _inverse(own)))
    overlap = float(np.prod([abs(part.get(0, 0)) ** 2 for part in parts]))
    if overlap > _SAME:
        raise InputError("the two states are the same, so there is no difference to measure")
    if overlap:
        parts = [_orthogonal(parts)]
    circuit, pivot = _from_a_flip(parts, qubits, couplers)
    for operation, targets in [*own, *shared]:
        circuit.append(operation, targets)
    branches = Branches(circuit, pivot, overlap)
    return _routed(branches, couplers) if couplers else branches


def _product(state: Determinants, qubits: int) -> QuantumCircuit:
    circuit = QuantumCircuit(qubits)
    for part in factors(state):
        circuit.compose(determinant_circuit(_small(part), qubits), inplace=True)
    return circuit


def _small(part: Determinants) -> Determinants:
    if len(part) > _MAX_AMPLITUDES:
        raise TooLargeError(
            f"a state has an entangled part of {len(part):,} amplitudes, and {_MAX_AMPLITUDES} can "
            "be prepared beside another state: give circuits that share their last gates"
        )
    return part


def _inverse(steps: list[Step]) -> list[Step]:
    return [(operation.inverse(), targets) for operation, targets in reversed(steps)]


def _without_shared(ours: list[Step], theirs: list[Step]) -> tuple[list[Step], ...]:
    """Split off the last gates that both have, or that do nothing to our untouched zeros."""
    ours, kept, shared, blocked = list(ours), [], [], set[int]()
    for operation, targets in reversed(theirs):
        meeting = (n for n in reversed(range(len(ours))) if set(ours[n][1]) & set(targets))
        last = next(meeting, None)
        if last is None:
            is_shared = len(targets) < 4 and abs(Operator(operation).data[0, 0]) > _SAME
        else:
            is_shared = ours[last] == (operation, targets)
        if is_shared and blocked.isdisjoint(targets):
            shared.append((operation, targets) if last is None else ours.pop(last))
        else:
            kept.append((operation, targets))
            blocked.update(targets)
    return ours, kept[::-1], shared[::-1]


def _independent(steps: list[Step]) -> list[list[Step]]:
    """Return the gates of each group of qubits that meets no other."""
    groups: list[tuple[set[int], list[Step]]] = []
    for step in steps:
        met = [group for group in groups if not group[0].isdisjoint(step[1])]
        joined = set(step[1]).union(*(x for x, _ in met)), [*(s for _, x in met for s in x), step]
        groups = [group for group in groups if group[0].isdisjoint(step[1])] + [joined]
    return [own for _, own in groups]


def _orthogonal(parts: list[Determinants]) -> Determinants:
    whole: Determinants = {0: 1}
    for part in parts:
        whole = _small({x | y: a * b for x, a in whole.items() for y, b in part.items()})
    return normalised({basis: amplitude for basis, amplitude in whole.items() if basis})


def _from_a_flip(
    parts: list[Determinants], qubits: int, couplers: Couplers | None
) -> tuple[QuantumCircuit, int]:
    """Return a circuit that leaves zeros alone, and makes the parts from one flipped qubit."""
    growing, turning, flips = QuantumCircuit(qubits), QuantumCircuit(qubits), []
    for part in parts:
        if 0 in part:  # no gate could both make it and leave zeros alone, so it takes a control
            turning.compose(determinant_circuit(_small(part), qubits), inplace=True)
        else:
            undoing, basis = merged(_small(part), qubits, spared=0)
            growing.compose(undoing.inverse(), inplace=True)
            flips += ones(basis)
    circuit, pivot = _spreading(sorted(flips), qubits, couplers)
    if len(turning):
        used = sorted({q for _, targets in steps_of(turning, range(qubits)) for q in targets})
        small = QuantumCircuit(len(used))
        for operation, targets in steps_of(turning, range(qubits)):
            small.append(operation, [used.index(q) for q in targets])
        circuit.compose(controlled(small), [pivot, *used], inplace=True)
    return circuit.compose(growing), pivot


def _spreading(
    flips: list[int], qubits: int, couplers: Couplers | None
) -> tuple[QuantumCircuit, int]:
    """Return CX gates that copy one qubit to the flips, through others that they then turn back."""
    graph: Any = rustworkx.PyGraph()
    graph.add_nodes_from(range(qubits))
    graph.add_edges_from_no_data(list(couplers or itertools.pairwise(flips)))
    distances = rustworkx.distance_matrix(graph)
    pivot = flips[int(distances[np.ix_(flips, flips)].max(axis=1).argmin())]
    paths = rustworkx.dijkstra_shortest_paths(graph, pivot)
    parents = {far: near for x in flips if x != pivot for near, far in itertools.pairwise(paths[x])}
    outwards, circuit = sorted(parents, key=distances[pivot].__getitem__), QuantumCircuit(qubits)
    for far in outwards:
        circuit.cx(parents[far], far)
    for far in reversed(outwards):
        if far not in flips:
            circuit.cx(parents[far], far)
    return circuit, pivot


def _routed(branches: Branches, couplers: Couplers) -> Branches:
    """Route it backwards, so that it ends in place. Only the pivot's start has to be followed."""
    circuit, qubits = branches.circuit, branches.circuit.num_qubits
    if all(len(x) < 2 or tuple(sorted(x)) in couplers for _, x in steps_of(circuit, range(qubits))):
        return branches
    tries = (
        transpile(
            circuit.inverse(),
            coupling_map=CouplingMap([x[::order] for x in couplers for order in (1, -1)]),
            basis_gates=["u", "cx"],
            initial_layout=list(range(qubits)),
            optimization_level=2,
            seed_transpiler=seed,
            qubits_initially_zero=False,
        )
        for seed in range(_ROUTINGS)
    )
    best = min(tries, key=lambda each: each.num_nonlocal_gates())
    pivot = best.layout.final_index_layout()[branches.pivot]
    return Branches(QuantumCircuit(qubits).compose(best.inverse()), pivot, branches.overlap)
