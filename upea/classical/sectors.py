"""Restrict a Hamiltonian H, a sum of Pauli terms, to a subset of the computational basis.

A *basis state* is an integer whose bit q is qubit q. A Pauli term is described by two such bit
masks: its *flip mask* x has the qubits with X or Y, and its *sign mask* z has those with Z or Y.

`Sector` keeps every basis state that H connects to a given state, so the restriction is exact. Its
cost is exponential in the number of qubits, though a conserved quantity such as the particle number
can make a sector far smaller than the whole space.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Complexes, Floats, Ints
from upea.classical.expansion import followed
from upea.classical.simulation import state_vector_of
from upea.errors import TooLargeError
from upea.parallel import on_all_cores
from upea.synthesis.controls import gates_of
from upea.synthesis.hamiltonians.trotter import term_groups
from upea.synthesis.matrices import require_width

# A basis state must fit in a signed 64-bit integer.
MAX_SECTOR_QUBITS = 62
# Limits on a sector's memory, both empirical: its basis states, and H's non-zero entries for each
# basis state that is allowed.
MAX_STATES = 2**22
_MAX_ENTRIES_PER_STATE = 24
# Basis states are handled in chunks with about this many pairs of a state and a term, so that a
# temporary array of floats takes 16 MiB.
_PRODUCTS_PER_CHUNK = 2**21
# Terms that should cancel leave rounding errors below this fraction of the largest coefficient.
# The same threshold applies to the amplitudes of a state of norm 1.
_ROUNDING_ERROR = 1e-13
# Up to this width, a state vector is quicker than following a circuit's few amplitudes. Empirical.
_MOST_DENSE_QUBITS = 16


class _GroupEntries(NamedTuple):
    """The non-zero entries of one group's matrix on a sector. A row has at most one of them."""

    rows: Ints
    columns: Ints
    values: Complexes


class Sector:
    """H on all the basis states that its repeated action reaches from the given states.

    The terms are divided into *groups*, whose members commute and have the same flip mask. `groups`
    may give the number of each term's group. The sum of a group, H_group, connects each basis state
    to at most one other.

    The attribute `states` lists the sector's basis states in ascending order. `vectors` holds the
    amplitudes of the given states on them, indexed [given state, basis state], each up to a global
    phase. `vector` is the first of those. H should have no constant term, since entries far below
    its largest coefficient are dropped.

    Cost: exponential in the number of qubits. More than `max_states` basis states raise
    `TooLargeError`.
    """

    def __init__(
        self,
        hamiltonian: SparsePauliOp,
        *states: QuantumCircuit,
        max_states: int = MAX_STATES,
        groups: Ints | None = None,
    ) -> None:
        require_width(hamiltonian.num_qubits, MAX_SECTOR_QUBITS, "simulating a Hamiltonian")
        x, z = hamiltonian.paulis.x, hamiltonian.paulis.z
        if groups is None:
            groups = term_groups(hamiltonian)

        # A term c·P has the entries ⟨s|c·P|s XOR x⟩ = c·(-i)^(number of Y factors)·(-1)^(z·s).
        # `factors` holds the part that does not depend on the basis state s.
        powers_of_minus_i = np.array([1, -1j, -1, 1j])
        factors = hamiltonian.coeffs.real * powers_of_minus_i[(x & z).sum(axis=1) % 4]
        if not factors.imag.any():
            factors = factors.real
        terms = np.arange(len(groups))
        self._factors_by_group = scipy.sparse.csr_array((factors, (groups, terms)))
        self._negligible_entry = _ROUNDING_ERROR * np.abs(factors).max()

        bit_values = 1 << np.arange(hamiltonian.num_qubits)
        first_term_of_group = np.unique(groups, return_index=True)[1]
        self._sign_masks = z @ bit_values  # one for each term
        self._flip_masks = (x @ bit_values)[first_term_of_group]  # one for each group

        supports, amplitudes = zip(*map(_nonzero_amplitudes, states), strict=True)
        self.states = self._reachable(_sorted_unique(np.concatenate(supports)), max_states)
        dtype = np.result_type(*amplitudes, factors)
        self.vectors = np.zeros((len(states), len(self.states)), dtype)
        for vector, support, values in zip(self.vectors, supports, amplitudes, strict=True):
            vector[self.states.searchsorted(support)] = values
        self.vector = self.vectors[0]

    @cached_property
    def matrix(self) -> scipy.sparse.csr_array:
        """H as a sparse matrix, whose rows and columns are in the order of `states`."""

        def rows_of(states: Ints) -> scipy.sparse.csr_array:
            entries = self._entries(states).T
            rows, groups = np.nonzero(entries)
            columns = self.states.searchsorted(states[rows] ^ self._flip_masks[groups])
            indices = rows.astype(np.int32), columns.astype(np.int32)
            shape = len(states), len(self.states)
            return scipy.sparse.csr_array((entries[rows, groups], indices), shape)

        row_blocks = list(on_all_cores(rows_of, self._chunks(self.states)))
        return scipy.sparse.vstack(row_blocks, format="csr")

    def evolution(
        self, exponentials: Sequence[tuple[int, float]]
    ) -> Callable[[Complexes], Complexes]:
        """Return a function that applies exp(-i·t·H_group) for each listed (group, t), in order.

        The function takes one vector on the sector, or an array with a vector in each row. Since
        H_group joins basis states in pairs, its exponential is exact and cheap: a row with the
        entry h has cos(t·|h|) on the diagonal, and -i·sin(t·|h|)·h/|h| in the column of h.
        """
        coefficients = {}
        for group, time in set(exponentials):
            values = self._group_entries[group].values
            magnitudes = np.abs(values)
            diagonal = np.cos(time * magnitudes)
            off_diagonal = -1j * np.sin(time * magnitudes) * values / magnitudes
            coefficients[group, time] = diagonal[:, None], off_diagonal[:, None]

        def evolve(vectors: Complexes) -> Complexes:
            # A copy indexed [basis state, vector], so that each basis state's row is contiguous.
            result = np.array(vectors.T, complex, order="C").reshape(len(self.states), -1)
            for group, time in exponentials:
                rows, columns, _ = self._group_entries[group]
                diagonal, off_diagonal = coefficients[group, time]
                result[rows] = diagonal * result[rows] + off_diagonal * result[columns]
            return result.T.reshape(vectors.shape)

        return evolve

    @cached_property
    def _group_entries(self) -> list[_GroupEntries]:
        """The non-zero entries of each group's matrix H_group, on the whole sector."""
        table = self._factors_by_group
        result = []
        for group, flip_mask in enumerate(self._flip_masks):
            members = slice(table.indptr[group], table.indptr[group + 1])
            values = np.zeros(len(self.states), table.dtype)
            for term, factor in zip(table.indices[members], table.data[members], strict=True):
                parities = np.bitwise_count(self.states & self._sign_masks[term]) & 1
                values += np.where(parities, -factor, factor)
            rows = np.flatnonzero(np.abs(values) > self._negligible_entry)
            columns = self.states.searchsorted(self.states[rows] ^ flip_mask)
            result.append(_GroupEntries(rows, columns, values[rows]))
        return result

    def _chunks(self, states: Ints) -> list[Ints]:
        """Split basis states into chunks that are small enough for one call of `_entries`."""
        products = len(states) * len(self._sign_masks)
        return np.array_split(states, math.ceil(products / _PRODUCTS_PER_CHUNK))

    def _entries(self, states: Ints) -> Complexes:
        """Return ⟨s|H_group|s XOR the group's flip mask⟩, indexed [group, basis state s]."""
        parities = np.bitwise_count(self._sign_masks[:, None] & states) & 1
        entries = np.asarray(self._factors_by_group @ (1 - 2.0 * parities))
        entries[np.abs(entries) <= self._negligible_entry] = 0
        return entries

    def _reachable(self, start: Ints, max_states: int) -> Ints:
        """Return all basis states that H connects to `start`, found by a breadth-first search.

        Both `start` and the result are sorted.
        """

        def neighbours_of(states: Ints) -> Ints:
            groups, indices = np.nonzero(self._entries(states))
            return np.asarray(states[indices] ^ self._flip_masks[groups])

        max_entries = _MAX_ENTRIES_PER_STATE * max_states
        visited = frontier = start
        num_entries = 0
        while len(frontier):
            unvisited = []
            for neighbours in on_all_cores(neighbours_of, self._chunks(frontier)):
                num_entries += len(neighbours)
                if num_entries > max_entries or len(visited) > max_states:
                    raise TooLargeError(
                        "The state spreads over too many basis states to simulate its evolution. "
                        f"The simulation is limited to {max_states:,} basis states, and to "
                        f"{max_entries:,} non-zero entries of the Hamiltonian among them. Use a "
                        "smaller system or active_space. A dry run still gives the cost on a "
                        "device."
                    )
                neighbours = _sorted_unique(neighbours)
                positions = visited.searchsorted(neighbours) % len(visited)
                unvisited.append(neighbours[visited[positions] != neighbours])
            frontier = _sorted_unique(np.concatenate(unvisited))
            visited = np.insert(visited, visited.searchsorted(frontier), frontier)
        return visited


def _sorted_unique(values: Ints) -> Ints:
    """Return the distinct values of a non-negative array, in ascending order.

    Sorting is many times faster here than `numpy.unique`, which uses a hash table.
    """
    values = np.sort(values)
    return values[np.diff(values, prepend=-1) > 0]


def basis_state_of(state: QuantumCircuit) -> int | None:
    """Return the basis state that a circuit of X gates prepares, or None for any other circuit."""
    if state.count_ops().keys() - {"x"}:
        return None
    basis_state = 0
    for _, (qubit,) in gates_of(state, range(state.num_qubits)):
        basis_state ^= 1 << qubit
    return basis_state


def _nonzero_amplitudes(state: QuantumCircuit) -> tuple[Ints, Complexes | Floats]:
    """Return the basis states of the state that a circuit prepares, and their amplitudes.

    The global phase is chosen to make the first amplitude positive, and the array is real if all
    amplitudes then are. A circuit that reaches few basis states may have any width. Any other needs
    a state vector.
    """
    if (basis_state := basis_state_of(state)) is not None:
        return np.array([basis_state]), np.ones(1)
    few = followed({0: 1}, state) if state.num_qubits > _MOST_DENSE_QUBITS else None
    if few is None:
        vector = state_vector_of(state)
        support = np.flatnonzero(np.abs(vector) > _ROUNDING_ERROR)
        amplitudes = vector[support]
    else:
        support, amplitudes = np.array(list(few)), np.array(list(few.values()))
    amplitudes = amplitudes * np.exp(-1j * np.angle(amplitudes[0]))
    is_complex = np.abs(amplitudes.imag).max() > _ROUNDING_ERROR
    return support, amplitudes if is_complex else amplitudes.real
