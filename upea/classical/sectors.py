"""A Hamiltonian on few basis states: all that a state reaches, or those that matter most."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Complexes, Floats, Ints
from upea.classical.simulation import vector_of
from upea.errors import TooLargeError
from upea.parallel import on_all_cores
from upea.synthesis.controls import steps_of
from upea.synthesis.hamiltonians.tapering import Determinants
from upea.synthesis.hamiltonians.trotter import term_groups
from upea.synthesis.matrices import require_width

MAX_SECTOR_QUBITS = 62
MAX_STATES = 2**22
_ENTRIES_A_STATE = 24
_NUMBERS_A_PASS = 2**21
# Terms that should cancel leave rounding errors, as a share of the largest coefficient.
_CANCELLED = 1e-13
_MAX_STATES, _MAX_PRODUCTS, _MAX_QUBITS, _ROUNDS = 256, 2**20, 62, 4
_NEGLIGIBLE = 1e-10


class Sector:
    """The reached basis states in rising order, the given states on them, and H's entries."""

    def __init__(
        self,
        hamiltonian: SparsePauliOp,
        *states: QuantumCircuit,
        most: int = MAX_STATES,
        groups: Ints | None = None,
    ) -> None:
        require_width(hamiltonian.num_qubits, MAX_SECTOR_QUBITS, "simulating a Hamiltonian")
        x, z = hamiltonian.paulis.x, hamiltonian.paulis.z
        groups = term_groups(hamiltonian) if groups is None else groups
        places = 1 << np.arange(hamiltonian.num_qubits)
        factors = hamiltonian.coeffs.real * np.array([1, -1j, -1, 1j])[(x & z).sum(axis=1) % 4]
        factors = factors if factors.imag.any() else factors.real
        self._sums = scipy.sparse.csr_array((factors, (groups, np.arange(len(groups)))))
        self._signs, self._flips = z @ places, (x @ places)[np.unique(groups, return_index=True)[1]]
        self._least, self._most = _CANCELLED * np.abs(factors).max(), most
        starts, amplitudes = zip(*map(_support, states), strict=True)
        self.states = self._reached(_distinct(np.concatenate(starts)))
        kind = np.result_type(*amplitudes, factors)
        self.vectors = np.zeros((len(states), len(self.states)), kind)
        for vector, start, own in zip(self.vectors, starts, amplitudes, strict=True):
            vector[self.states.searchsorted(start)] = own
        self.vector = self.vectors[0]

    @cached_property
    def matrix(self) -> scipy.sparse.csr_array:
        """H on the sector."""

        def rows_of(states: Ints) -> scipy.sparse.csr_array:
            entries = self._entries(states).T
            rows, groups = np.nonzero(entries)
            columns = self.states.searchsorted(states[rows] ^ self._flips[groups])
            places = rows.astype(np.int32), columns.astype(np.int32)
            shape = len(states), len(self.states)
            return scipy.sparse.csr_array((entries[rows, groups], places), shape)

        parts = list(on_all_cores(rows_of, self._passes(self.states)))
        return scipy.sparse.vstack(parts, format="csr")

    def evolution(self, turns: Sequence[tuple[int, float]]) -> Callable[[Complexes], Complexes]:
        """Return what applies exp(-i·time·H_group) for each (group, time), to a vector or rows."""
        factors = {}
        for group, time in set(turns):
            rows, partners, entries = self._groups[group]
            sizes = np.abs(entries)
            across = -1j * np.sin(time * sizes) * entries / sizes
            factors[group, time] = rows, partners, np.cos(time * sizes), across

        def evolve(vectors: Complexes) -> Complexes:
            columns = np.array(vectors.T, complex, order="C").reshape(len(self.states), -1)
            for rows, partners, along, across in map(factors.__getitem__, turns):
                columns[rows] = along[:, None] * columns[rows] + across[:, None] * columns[partners]
            return columns.T.reshape(vectors.shape)

        return evolve

    @cached_property
    def _groups(self) -> list[tuple[Ints, Ints, Complexes]]:
        """Each group's rows, the column that it joins to each, and the entry there."""
        groups = []
        for group, flip in enumerate(self._flips):
            span = slice(*self._sums.indptr[group : group + 2])
            entries = np.zeros(len(self.states), self._sums.dtype)
            for term, factor in zip(self._sums.indices[span], self._sums.data[span], strict=True):
                odd = np.bitwise_count(self.states & self._signs[term]) & 1
                entries += np.where(odd, -factor, factor)
            rows = np.flatnonzero(np.abs(entries) > self._least)
            groups.append((rows, self.states.searchsorted(self.states[rows] ^ flip), entries[rows]))
        return groups

    def _passes(self, states: Ints) -> list[Ints]:
        return np.array_split(states, -(-len(states) * len(self._signs) // _NUMBERS_A_PASS))

    def _entries(self, states: Ints) -> Complexes:
        """Return ⟨s|H_group|s with the group's bits flipped⟩, a row a group."""
        odd = np.bitwise_count(self._signs[:, None] & states) & 1
        entries = np.asarray(self._sums @ (1 - 2.0 * odd))
        entries[np.abs(entries) <= self._least] = 0
        return entries

    def _reached(self, start: Ints) -> Ints:
        def neighbours(states: Ints) -> Ints:
            groups, rows = np.nonzero(self._entries(states))
            return np.asarray(states[rows] ^ self._flips[groups])

        known, newest, entries = start, start, 0
        while len(newest):
            found = []
            for part in on_all_cores(neighbours, self._passes(newest)):
                entries += len(part)
                if entries > _ENTRIES_A_STATE * self._most or len(known) > self._most:
                    raise TooLargeError(
                        f"simulating is limited to {self._most:,} basis states that the state can "
                        f"reach, with {_ENTRIES_A_STATE * self._most:,} entries of H among them: "
                        "use a smaller system or active space. A dry run still gives the cost"
                    )
                part = _distinct(part)
                found.append(part[known[known.searchsorted(part) % len(known)] != part])
            newest = _distinct(np.concatenate(found))
            known = np.insert(known, known.searchsorted(newest), newest)
        return known


def _distinct(values: Ints) -> Ints:
    """Sorting is many times faster here than `numpy.unique`, which hashes."""
    values = np.sort(values)
    return values[np.diff(values, prepend=-1) > 0]


def _support(state: QuantumCircuit) -> tuple[Ints, Complexes | Floats]:
    if state.count_ops().keys() <= {"x"}:
        index = 0
        for _, (qubit,) in steps_of(state, range(state.num_qubits)):
            index ^= 1 << qubit
        return np.array([index]), np.ones(1)
    vector = vector_of(state)
    indices = np.flatnonzero(np.abs(vector) > _CANCELLED)
    amplitudes = vector[indices] * np.exp(-1j * np.angle(vector[indices[0]]))
    return indices, amplitudes if np.abs(amplitudes.imag).max() > _CANCELLED else amplitudes.real


def selected_level(hamiltonian: SparsePauliOp, starts: Sequence[int]) -> tuple[float, Determinants]:
    """Return the lowest level on the basis states that matter most, with its amplitudes.

    It is infinite if H is too large.
    """
    most = min(_MAX_STATES, _MAX_PRODUCTS // len(hamiltonian))
    if hamiltonian.num_qubits > _MAX_QUBITS or most < 16:
        return math.inf, {}
    paulis, places = hamiltonian.paulis, 1 << np.arange(hamiltonian.num_qubits)
    flips, group = np.unique(paulis.x @ places, return_inverse=True)
    factors = hamiltonian.coeffs * 1j ** (paulis.x & paulis.z).sum(axis=1)
    by_flip = scipy.sparse.csr_array((factors.real, (np.arange(len(group)), group)))
    states, found = np.unique(starts[: most // 2]), []
    for _ in range(_ROUNDS):
        elements = (1.0 - 2 * (np.bitwise_count(states[:, None] & paulis.z @ places) % 2)) @ by_flip
        column, flip = np.nonzero(np.abs(elements) > _NEGLIGIBLE)
        every = np.append(states, states[column] ^ flips[flip])
        reached, row = np.unique(every, return_inverse=True)
        own, row, shape = row[: len(states)], row[len(states) :], (len(reached), len(states))
        images = scipy.sparse.csr_array((elements[column, flip], (row, column)), shape)
        levels, vectors = scipy.linalg.eigh(images[own].toarray(), subset_by_index=(0, 0))
        found.append((float(levels[0]), dict(zip(states.tolist(), vectors[:, 0], strict=True))))
        weights = np.abs(images @ vectors[:, 0])
        # A state's amplitude, and the coupling of a new one, are compared through the largest one.
        weights[own] = np.abs(vectors[:, 0]) * np.abs(elements[:, flips != 0]).max(initial=0) * 8
        if len(reached) == len(states):
            break
        states = np.sort(reached[np.argsort(-weights, kind="stable")[:most]])
    return min(found, key=lambda each: each[0])
