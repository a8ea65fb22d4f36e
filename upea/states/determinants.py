"""States as sums of a few *determinants*, and the selection of those that matter most.

A determinant is a basis state: an integer whose bit q is qubit q. A Pauli term is described by two
such bit masks: its *flip mask* x has the qubits with X or Y, and its *sign mask* z has those with Z
or Y. The term c·P maps |s⟩ to c·i^(number of Y factors)·(-1)^(z·s)·|s XOR x⟩.

Cost: polynomial, since the number of determinants has a fixed limit.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Complexes, Floats, Ints
from upea.classical.sectors import MAX_SECTOR_QUBITS
from upea.synthesis.hamiltonians.tapering import Determinants
from upea.synthesis.hamiltonians.units import normalised

# Empirical limits that keep the selection quick: on its determinants, on their number times that of
# the terms, and on its rounds.
_MAX_SELECTED = 256
_MAX_PRODUCTS = 2**20
_SELECTION_ROUNDS = 4
# With room for fewer determinants than this, the selection is not worth trying. Empirical.
_MIN_SELECTED = 16
# The selection ignores entries of the normalised H that are smaller than this.
_NEGLIGIBLE_ENTRY = 1e-10
# How strongly the selection prefers a determinant that it has to a new one. Empirical.
_KEEP_PREFERENCE = 8
# Determinants times flip masks, to which H is applied in about a second.
_MAX_IMAGES = 2**22
# Perturbation theory adds the effect of this many of the determinants that were left out.
_MAX_PERTURBING = 2**12
# The search for low determinants moves on from the first number of them in each round, and returns
# the second number.
_BEAM_WIDTH = 64
_POOL_SIZE = 1024
# Energies of the normalised H are sorted by this many decimals, so that all machines agree.
_SORTED_DECIMALS = 9


class Selected(NamedTuple):
    """A state of selected determinants, and its mean energy.

    `correction` is what the other determinants add to that energy, at second order.
    """

    energy: float
    correction: float
    amplitudes: Determinants


class DeterminantSpace:
    """A Hamiltonian's action on determinants. It may have at most `MAX_SECTOR_QUBITS` qubits."""

    def __init__(self, hamiltonian: SparsePauliOp) -> None:
        self._constant, self._unit, hamiltonian = normalised(hamiltonian)
        x, z = hamiltonian.paulis.x, hamiltonian.paulis.z
        self._bit_values = 1 << np.arange(hamiltonian.num_qubits)
        self._sign_masks = z @ self._bit_values
        self._flip_masks, flip_of_term = np.unique(x @ self._bit_values, return_inverse=True)
        factors = np.real_if_close(hamiltonian.coeffs * 1j ** (x & z).sum(axis=1))
        terms = np.arange(len(hamiltonian))
        self._factors_by_flip = scipy.sparse.csr_array((factors, (terms, flip_of_term)))
        self._is_diagonal = ~x.any(axis=1)
        self._diagonal_factors = factors[self._is_diagonal].real
        self._chunk = max(1, _MAX_PRODUCTS // len(hamiltonian))

    @staticmethod
    def can_select(hamiltonian: SparsePauliOp) -> bool:
        """Return whether H has few enough qubits and terms for `lowest_states`."""
        has_room = _MAX_PRODUCTS // len(hamiltonian) >= _MIN_SELECTED
        return has_room and bool(hamiltonian.num_qubits <= MAX_SECTOR_QUBITS)

    def applied_to(self, state: Determinants) -> Determinants:
        """Return H|state⟩."""
        support, values = self._image(np.array(list(state)), np.array(list(state.values())))
        image = dict(zip(support.tolist(), (self._unit * values).tolist(), strict=True))
        for basis, amplitude in state.items():
            image[basis] += self._constant * amplitude
        return image

    def mean_and_variance(self, state: Determinants) -> tuple[float, float]:
        """Return those of the energy. Of very many determinants, the lightest are left out."""
        most = max(_MAX_SELECTED, _MAX_IMAGES // len(self._flip_masks))
        determinants, amplitudes = np.array(list(state)), np.array(list(state.values()))
        heaviest = np.argsort(-np.abs(amplitudes), kind="stable")[:most]
        determinants, amplitudes = determinants[heaviest], amplitudes[heaviest]
        amplitudes = amplitudes / np.linalg.norm(amplitudes)
        support, image = self._image(determinants, amplitudes)
        positions = support.searchsorted(determinants)
        mean = float(np.vdot(amplitudes, image[positions]).real)
        image[positions] -= mean * amplitudes
        return self._constant + self._unit * mean, float(self._unit * np.linalg.norm(image)) ** 2

    def _image(self, determinants: Ints, amplitudes: Complexes) -> tuple[Ints, Complexes]:
        """Apply the normalised H. Return sorted determinants, which include these, and values."""
        images, values = [determinants], [0j * amplitudes]
        for start in range(0, len(determinants), self._chunk):
            part = slice(start, start + self._chunk)
            entries = self._entries(determinants[part])
            rows, flips = np.nonzero(np.abs(entries) > _NEGLIGIBLE_ENTRY)
            images.append(determinants[part][rows] ^ self._flip_masks[flips])
            values.append(amplitudes[part][rows] * entries[rows, flips])
        support, index = np.unique(np.concatenate(images), return_inverse=True)
        image = np.zeros(len(support), complex)
        np.add.at(image, index, np.concatenate(values))
        return support, image

    def low_determinants(
        self, starts: Sequence[int], is_allowed: Callable[[Ints], NDArray[np.bool_]]
    ) -> list[int]:
        """Return allowed determinants of low energy, the lowest first.

        This is a beam search: it flips one or two bits of the lowest so far, until that finds no
        lower ones.
        """
        pairs = itertools.combinations([0, *self._bit_values.tolist()], 2)
        moves = np.array([0, *(one | other for one, other in pairs)])
        pool = beam = np.array(starts)
        expanded: set[int] = set()
        for _ in self._bit_values:
            expanded.update(beam.tolist())
            pool = np.union1d(pool, beam[:, None] ^ moves)
            pool = pool[is_allowed(pool)]
            order = np.argsort(self._diagonal(pool).round(_SORTED_DECIMALS), kind="stable")
            pool = pool[order[:_POOL_SIZE]]
            beam = pool[:_BEAM_WIDTH]
            if expanded.issuperset(beam.tolist()):
                break
        return list(pool.tolist())

    def lowest_states(self, starts: Sequence[int], count: int) -> list[Selected]:
        """Return up to `count` low states, by selected configuration interaction.

        Each round diagonalises H on the selected determinants, and then selects anew among those
        and the ones that H couples to them. `starts` lists the determinants to begin with, the most
        promising first. Each energy is an upper bound on that of the level of the same rank.
        """
        most = min(_MAX_SELECTED, self._chunk)
        selected = np.unique(starts[: most // 2])
        solutions = []
        for _ in range(_SELECTION_ROUNDS):
            entries = self._entries(selected)
            columns, flips = np.nonzero(np.abs(entries) > _NEGLIGIBLE_ENTRY)

            # `block` is H, indexed [candidate, selected determinant].
            with_images = np.append(selected, selected[columns] ^ self._flip_masks[flips])
            candidates, rows = np.unique(with_images, return_inverse=True)
            selected_rows, image_rows = rows[: len(selected)], rows[len(selected) :]
            shape = len(candidates), len(selected)
            block = scipy.sparse.csr_array((entries[columns, flips], (image_rows, columns)), shape)

            roots = (0, min(count, len(selected)) - 1)
            energies, vectors = scipy.linalg.eigh(
                block[selected_rows].toarray(), subset_by_index=roots
            )
            couplings = np.abs(block @ vectors)
            couplings[selected_rows] = 0
            solutions.append((energies, vectors, selected, candidates, couplings))
            if len(candidates) == len(selected):
                break

            # A new determinant is ranked by its coupling |⟨s|H|ψ⟩|. A selected one is ranked by its
            # amplitude, which the largest off-diagonal entry of H converts to the same unit.
            importance = couplings.max(axis=1)
            largest_coupling = np.abs(entries[:, self._flip_masks != 0]).max(initial=0)
            preference = largest_coupling * _KEEP_PREFERENCE
            importance[selected_rows] = np.abs(vectors).max(axis=1) * preference
            selected = np.sort(candidates[np.argsort(-importance, kind="stable")[:most]])

        energies, vectors, selected, candidates, couplings = min(
            solutions, key=lambda solution: (-len(solution[0]), solution[0].sum())
        )
        corrections = self._corrections(energies, candidates, couplings)
        return [
            Selected(
                float(self._constant + self._unit * energy),
                float(self._unit * correction),
                dict(zip(selected.tolist(), vector.tolist(), strict=True)),
            )
            for energy, correction, vector in zip(energies, corrections, vectors.T, strict=True)
        ]

    def _corrections(self, energies: Floats, others: Ints, couplings: Floats) -> Floats:
        """Return how far other determinants lower each energy. `couplings` is [other, state].

        Each is treated with the state as a system of two levels, so that no denominator vanishes.
        """
        strongest = np.argsort(-couplings.max(axis=1), kind="stable")[:_MAX_PERTURBING]
        half_gaps = np.abs(self._diagonal(others[strongest])[:, None] - energies) / 2
        return np.asarray((half_gaps - np.hypot(half_gaps, couplings[strongest])).sum(axis=0))

    def _entries(self, determinants: Ints) -> Complexes:
        """Return ⟨s XOR flip mask|H|s⟩ of the normalised H, indexed [determinant s, flip mask]."""
        return np.asarray(_signs(determinants, self._sign_masks) @ self._factors_by_flip)

    def _diagonal(self, determinants: Ints) -> Floats:
        """Return ⟨s|H|s⟩ of the normalised H for each determinant s."""
        masks = self._sign_masks[self._is_diagonal]
        parts = np.array_split(determinants, 1 + len(determinants) * len(masks) // _MAX_PRODUCTS)
        return np.concatenate([_signs(part, masks) @ self._diagonal_factors for part in parts])


def _signs(determinants: Ints, masks: Ints) -> Floats:
    return np.asarray(1.0 - 2 * (np.bitwise_count(determinants[:, None] & masks) % 2))
