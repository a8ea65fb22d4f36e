"""Find an order of a Hamiltonian's qubits along a line, in which its terms are short.

An *order* lists the qubits from one end of the line to the other. A term's *span* is the distance
between its two outermost qubits, and each step of that distance costs gates on a device. The order
that minimises the sum of the spans is hard to find in general. The search here finds it for chains
and rings, whatever their numbering, and comes close for other lattices.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy
from numpy.typing import NDArray
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Ints

# Terms on more qubits than this are long in any order, as a molecule's are, so no order is tried.
_MOST_TERM_QUBITS = 4
# With more qubits than this, improving an order by moving single qubits would take over a second.
_MOST_IMPROVED_QUBITS = 40


def short_order(hamiltonian: SparsePauliOp) -> list[int]:
    """Return an order with a small sum of spans. It is 0, 1, 2, … unless a shorter one is found."""
    supports = np.unique(hamiltonian.paulis.x | hamiltonian.paulis.z, axis=0)
    return order_for(supports[supports.sum(axis=1) > 1])


def order_for(supports: NDArray[np.bool_]) -> list[int]:
    """Return a short order for these sets of qubits, given as an array indexed [set, qubit]."""
    qubits = supports.shape[1]
    if not 0 < supports.sum(axis=1).max(initial=0) <= _MOST_TERM_QUBITS:
        return list(range(qubits))
    # Each row lists one set's qubits, and repeats some of them to fill its width.
    members = np.array([np.resize(np.flatnonzero(row), _MOST_TERM_QUBITS) for row in supports])

    def shortest(orders: list[list[int]]) -> list[int]:
        """Return the first of the orders with the least sum of spans."""
        positions = np.argsort(orders, axis=1).astype(np.int16)
        return orders[np.ptp(positions[:, members], axis=2).sum(axis=1).argmin()]

    found = shortest(list(_traversals(supports.T @ supports)))
    while qubits <= _MOST_IMPROVED_QUBITS:
        improved = shortest([found, *_with_one_qubit_moved(found)])
        if improved == found:
            break
        found = improved
    return shortest([list(range(qubits)), found])


def _traversals(are_neighbours: NDArray[np.bool_]) -> Iterator[list[int]]:
    """Yield the depth-first and the breadth-first order of a graph from each starting vertex."""
    graph, vertices = scipy.sparse.csr_array(are_neighbours), range(len(are_neighbours))
    by_degree: Ints = np.argsort(are_neighbours.sum(axis=1), kind="stable")
    searches = scipy.sparse.csgraph.depth_first_order, scipy.sparse.csgraph.breadth_first_order
    for search, start in itertools.product(searches, vertices):
        order: dict[int, None] = {}
        for root in [start, *by_degree.tolist()]:  # a graph may have several components
            if root not in order:
                order |= dict.fromkeys(search(graph, root, return_predecessors=False).tolist())
        yield list(order)


def _with_one_qubit_moved(order: list[int]) -> Iterator[list[int]]:
    """Yield every order in which one qubit has been taken out and put in at another place."""
    for source, target in itertools.permutations(range(len(order)), 2):
        moved = order.copy()
        moved.insert(target, moved.pop(source))
        yield moved
