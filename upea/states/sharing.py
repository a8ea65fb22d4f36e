"""Find the gates of a circuit that a product state can pass through and still be a product state.

A variational circuit that keeps a symmetry, such as the number of particles, leaves the empty state
alone. So both can share its gates, with no control. But the single gates need not keep the
symmetry: RXX, RYY and RZZ do so only together, and a transpiler splits them further.

So the product state is taken backwards through the circuit. Gates may entangle a *cluster* of its
qubits for a while. They are shared if the cluster comes apart into single qubits again.

Cost: linear in the gates, since a cluster's size is capped.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator

from upea.arrays import Complexes
from upea.synthesis.controls import Step

# The most qubits in a cluster. A double excitation with its Jordan-Wigner strings may need so many.
_MOST_CLUSTER_QUBITS = 12
# The widest gate whose matrix is built.
_MOST_GATE_QUBITS = 6
# A state is taken for a product if it is this close to one. Rounding errors stay well below that.
_PRODUCT_TOLERANCE = 1e-8


@dataclass(eq=False)
class _Cluster:
    """Some qubits, their state with an axis for each, and the gates since it was a product."""

    qubits: list[int]
    state: Complexes
    gates: list[int]


def split_off_symmetric_end(
    product: list[Step], other: list[Step], num_qubits: int
) -> tuple[list[Step], list[Step], list[Step]]:
    """Return new gates for a product state, the other state's own gates, and a shared end.

    `product` must have one-qubit gates only. Either state is prepared by its own gates followed by
    the shared ones. The other state keeps the gates that first entangle two of its qubits, since
    a pair that it prepares by itself is cheaper to branch into than one that both prepare.
    """
    vectors = np.tile([1 + 0j, 0], (num_qubits, 1))
    for operation, (qubit,) in product:
        vectors[qubit] = Operator(operation).data @ vectors[qubit]
    shared: set[int] = set()
    blocked: set[int] = set()
    clusters: dict[int, _Cluster] = {}
    opening = _opening_gates(other)
    for number, (operation, qubits) in reversed(list(enumerate(other))):
        parts = dict.fromkeys(
            clusters.get(qubit) or _Cluster([qubit], vectors[qubit], []) for qubit in qubits
        )
        members = [qubit for part in parts for qubit in part.qubits]
        for qubit in members:
            clusters.pop(qubit, None)
        is_too_wide = len(members) > _MOST_CLUSTER_QUBITS or len(qubits) > _MOST_GATE_QUBITS
        if number in opening or is_too_wide or not blocked.isdisjoint(members):
            blocked.update(members)
            continue
        state = reduce(np.multiply.outer, (part.state for part in parts))
        state = _undone(state, Operator(operation).data, [members.index(q) for q in qubits])
        gates = [number, *(each for part in parts for each in part.gates)]
        factors = _factors(state)
        if factors is None:
            clusters |= dict.fromkeys(members, _Cluster(members, state, gates))
        else:
            vectors[members] = factors
            shared.update(gates)

    preparation: list[Step] = [
        (UnitaryGate([[a, -b.conjugate()], [b, a.conjugate()]], check_input=False), [qubit])
        for qubit, (a, b) in enumerate(vectors)
        if abs(b) > _PRODUCT_TOLERANCE
    ]
    own = [step for number, step in enumerate(other) if number not in shared]
    return preparation, own, [other[number] for number in sorted(shared)]


def _opening_gates(steps: list[Step]) -> set[int]:
    """Return the numbers of the gates up to the first that entangles each two unused qubits."""
    waiting: dict[int, list[int]] = {}
    used: set[int] = set()
    opening: set[int] = set()
    for number, (_, qubits) in enumerate(steps):
        if len(qubits) == 1:
            waiting.setdefault(qubits[0], []).append(number)
            continue
        if used.isdisjoint(qubits):
            opening.update([number], *(waiting.get(qubit, []) for qubit in qubits))
        used.update(qubits)
    return opening


def _undone(state: Complexes, matrix: Complexes, axes: list[int]) -> Complexes:
    """Apply the inverse of a gate to these axes. The gate's first qubit is its low bit."""
    moved = np.moveaxis(state, axes[::-1], range(len(axes)))
    result = matrix.conj().T @ moved.reshape(len(matrix), -1)
    return np.moveaxis(result.reshape(moved.shape), range(len(axes)), axes[::-1])


def _factors(state: Complexes) -> list[Complexes] | None:
    """Return the state of each axis if the whole is their product, or else None."""
    peak: Any = np.unravel_index(np.abs(state).argmax(), state.shape)
    slices = [state[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(state.ndim)]
    factors = [each / np.linalg.norm(each) for each in slices]
    product = reduce(np.multiply.outer, factors)
    distance = np.linalg.norm(state - np.vdot(product, state) * product)
    return factors if distance < _PRODUCT_TOLERANCE else None
