"""The overlap of a shallow circuit's state with a matrix-product state, and its derivatives.

The gates and the state's tensors form a tensor network, which is contracted from the first qubit to
the last. The *boundary* is the part that has been contracted so far. It has an axis for the state's
bond, and two for each gate that reaches across. So its size is exponential in the circuit's depth,
which is small and fixed, and does not grow with the number of qubits.

A gate is an array indexed [first qubit out, second qubit out, first qubit in, second qubit in].
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from upea.arrays import Complexes
from upea.states.mps import MatrixProduct

Pair = tuple[int, int]
_Index = tuple[int | slice, ...]


class _Node(NamedTuple):
    """One tensor of the network, and how to multiply it into the boundary as a matrix."""

    # The gate's number and the entries that its input selects, or None and the state's tensor.
    gate: int | None
    entries: _Index
    tensor: Complexes | None
    # The orders that put the contracted axes first in the tensor, and last in the boundary.
    tensor_order: list[int]
    boundary_order: list[int]
    contracted_size: int
    new_shape: tuple[int, ...]


class Overlap:
    """⟨target|circuit|start⟩ as a function of the gates on `pairs`. `start` is a basis state."""

    def __init__(self, target: MatrixProduct, pairs: Sequence[Pair], start: int) -> None:
        # A wire is named by its qubit and the number of gates before it.
        passed = [0] * target.qubits
        by_qubit: list[list[tuple[int, _Index, list[Hashable]]]] = [[] for _ in passed]
        for number, pair in enumerate(pairs):
            inputs = [slice(None) if passed[q] else start >> q & 1 for q in pair]
            wires: list[Hashable] = [(q, passed[q] + 1) for q in pair]
            wires += [(q, passed[q]) for q in pair if passed[q]]
            by_qubit[min(pair)].append((number, (slice(None), slice(None), *inputs), wires))
            for qubit in pair:
                passed[qubit] += 1

        self._nodes: list[_Node] = []
        self._axes: dict[Hashable, int] = {0: 1}
        for qubit, tensor in enumerate(target.tensors):
            if passed[qubit]:
                self._add(None, (), tensor.conj(), [qubit, (qubit, passed[qubit]), qubit + 1])
            else:
                self._add(None, (), tensor[:, start >> qubit & 1].conj(), [qubit, qubit + 1])
            for number, index, wires in reversed(by_qubit[qubit]):
                self._add(number, index, None, wires)

    @property
    def size(self) -> int:
        """The most entries that the boundary has at any point."""
        return max(math.prod(node.new_shape) for node in self._nodes)

    def with_derivatives(self, gates: Complexes) -> tuple[complex, Complexes]:
        """Return the overlap, and its derivative in every entry of every gate."""
        boundary = np.ones(1, gates.dtype)
        factors = []
        for node in self._nodes:
            tensor = gates[node.gate][node.entries] if node.tensor is None else node.tensor
            left, right = (
                boundary.transpose(node.boundary_order),
                tensor.transpose(node.tensor_order),
            )
            rows = left.reshape(-1, node.contracted_size)
            columns = right.reshape(node.contracted_size, -1)
            factors.append((rows, columns, left.shape, right.shape))
            boundary = (rows @ columns).reshape(node.new_shape)

        derivatives = np.zeros(gates.shape, boundary.dtype)
        # The derivative of the overlap in the boundary.
        rest: Complexes = np.ones(1, boundary.dtype)
        for node, (rows, columns, left_shape, right_shape) in zip(
            self._nodes[::-1], factors[::-1], strict=True
        ):
            rest = rest.reshape(len(rows), -1)
            if node.gate is not None:
                entries = derivatives[node.gate][node.entries].transpose(node.tensor_order)
                entries[...] = (rows.T @ rest).reshape(right_shape)
            back = sorted(range(len(left_shape)), key=node.boundary_order.__getitem__)
            rest = (rest @ columns.T).reshape(left_shape).transpose(back)
        return complex(boundary.item()), derivatives

    def _add(
        self, gate: int | None, index: _Index, tensor: Complexes | None, names: list[Hashable]
    ) -> None:
        """Append a node whose axes have these names, and update the boundary's axes."""
        sizes = dict(zip(names, [2] * len(names) if tensor is None else tensor.shape, strict=True))
        old_names = list(self._axes)
        shared = [name for name in names if name in self._axes]
        kept = {name: size for name, size in self._axes.items() if name not in shared}
        new = {name: size for name, size in sizes.items() if name not in shared}
        self._axes = kept | new
        self._nodes.append(
            _Node(
                gate,
                index,
                tensor,
                tensor_order=[names.index(name) for name in [*shared, *new]],
                boundary_order=[old_names.index(name) for name in [*kept, *shared]],
                contracted_size=math.prod(sizes[name] for name in shared),
                new_shape=tuple(self._axes.values()),
            )
        )
