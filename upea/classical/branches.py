"""A circuit in which one qubit's two values branch into two given states.

What both preparations share needs no control. In the frame of the first state, the second is a
product of a few small factors. Each gets a gate that leaves zeros alone, and makes the factor from
one flipped qubit. So only those flips, a GHZ state, depend on the branch.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import rustworkx
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap

from upea.errors import InputError, TooLargeError
from upea.synthesis.controls import Step, connected_groups, controlled, steps_of
from upea.synthesis.determinants import determinant_circuit, merged, ones
from upea.synthesis.hamiltonians.tapering import Determinants

Couplers = Sequence[tuple[int, ...]]

_MAX_AMPLITUDES = 256
_ROUTINGS = 4
_SAME = 1 - 1e-9
# Amplitudes times gates: a few seconds.
_MAX_WORK = 2**21
_MAX_GATE_QUBITS = 8
_NEGLIGIBLE = 1e-7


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
        both = [*theirs, *_inverse(own)]
        apart = connected_groups(tuple(targets) for _, targets in both)
        groups = [[step for step in both if step[1][0] in qubits] for qubits in apart]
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


def routed_backwards(
    circuit: QuantumCircuit, couplers: Couplers, level: int, seed: int
) -> QuantumCircuit:
    """Return a preparation's inverse on the couplers. Undone in turn, it ends in place."""
    return transpile(
        circuit.inverse(),
        coupling_map=CouplingMap([x[::order] for x in couplers for order in (1, -1)]),
        basis_gates=["u", "cx"],
        initial_layout=list(range(circuit.num_qubits)),
        optimization_level=level,
        seed_transpiler=seed,
        qubits_initially_zero=False,
    )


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
    tries = (routed_backwards(circuit, couplers, 2, seed) for seed in range(_ROUTINGS))
    best = min(tries, key=lambda each: each.num_nonlocal_gates())
    pivot = best.layout.final_index_layout()[branches.pivot]
    return Branches(QuantumCircuit(qubits).compose(best.inverse()), pivot, branches.overlap)


def evolved(state: Determinants, steps: Iterable[Step]) -> Determinants:
    """Return the state after these gates."""
    work = 0
    for operation, qubits in steps:
        work += len(state)
        if work > _MAX_WORK or len(qubits) > _MAX_GATE_QUBITS:
            raise TooLargeError(
                "the two states differ in too many amplitudes to prepare them together: give "
                "circuits that share their last gates, or simpler states"
            )
        matrix, mask = Operator(operation).data, sum(1 << qubit for qubit in qubits)
        patterns = [spread(index, qubits) for index in range(len(matrix))]
        columns = {
            own: [(other, entry) for other, entry in zip(patterns, column, strict=True) if entry]
            for own, column in zip(patterns, matrix.T.tolist(), strict=True)
        }
        image: Determinants = defaultdict(complex)
        for basis, amplitude in state.items():
            for pattern, entry in columns[basis & mask]:
                image[basis & ~mask | pattern] += entry * amplitude
        state = {basis: value for basis, value in image.items() if abs(value) > _NEGLIGIBLE}
    return state


def factors(state: Determinants) -> list[Determinants]:
    """Cut a state between neighbouring qubits, wherever it is a product. Zeros are left out."""
    found = []
    for qubit in range(max(state).bit_length()):
        low = 2 ** (qubit + 1) - 1
        top = max(state, key=lambda each: abs(state[each]))
        below = {x & low: value for x, value in state.items() if (x ^ top) & ~low == 0}
        above = {x & ~low: value / state[top] for x, value in state.items() if (x ^ top) & low == 0}
        if len(below) * len(above) == len(state) and all(
            abs(value - below.get(x & low, 0) * above.get(x & ~low, 0)) < _NEGLIGIBLE
            for x, value in state.items()
        ):
            found += [normalised(below)] if any(below) else []
            state = normalised(above)
    return found


def normalised(state: Determinants) -> Determinants:
    """Return the state with norm 1."""
    norm = float(np.linalg.norm(list(state.values())))
    return {basis: amplitude / norm for basis, amplitude in state.items()}


def spread(index: int, qubits: Sequence[int]) -> int:
    """Return the basis state whose bits on these qubits are those of `index`."""
    return sum((index >> bit & 1) << qubit for bit, qubit in enumerate(qubits))
