"""The conserved charges of a Hamiltonian, and the sectors into which they divide its states.

A *charge* is a weighted count of the qubits that are 1, such as the number of particles or the
total spin along Z. A *parity* is such a count modulo 2. A *sector* is the set of basis states with
given values of all the charges, and H never leaves it. The charges may lie along X or Y too: the
*frame* is the axis that is turned into Z on all qubits to see them.

Other symmetries, such as reflections or the size of the total spin, are not detected. Their sectors
lie within those found here. A basis state is an integer whose bit q is qubit q.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Floats, Ints
from upea.synthesis.determinants import ones
from upea.synthesis.hamiltonians.tapering import as_integers, conjugated, eliminated

Sector = tuple[int, ...]
# A product of the operators "up" = |1⟩⟨0|, "down" = |0⟩⟨1| and "Z", each with its qubit.
LadderTerm = tuple[tuple[str, int], ...]

# The gates that take each axis's basis states from those of Z.
_FRAME_GATES = {"Z": "", "X": "h", "Y": "hs"}
_AS_LADDERS: dict[str, tuple[tuple[str, complex], ...]] = {
    "X": (("up", 1), ("down", 1)),
    "Y": (("up", 1j), ("down", -1j)),
    "Z": (("Z", 1),),
}
# Expanding H into this many products of ladder operators takes about a second.
MAX_LADDER_TERMS = 2**18
# The number of sectors grows exponentially with the charges, so no more than these are used.
_MOST_COUNTS = 3
_MOST_PARITIES = 4
# Coefficients of the normalised H, and entries of its elimination, below this are rounding errors.
_ROUNDING_ERROR = 1e-10
# A name lists no more qubits than this.
_MOST_NAMED_QUBITS = 4


@dataclass(frozen=True, eq=False)
class Charges:
    """Some charges. `weights` is indexed [charge, qubit], and `is_parity` by the charge."""

    weights: Ints
    is_parity: tuple[bool, ...]
    frame: str = "Z"

    @classmethod
    def of(cls, hamiltonian: SparsePauliOp, frame: str = "Z") -> Charges:
        """Return the charges along one axis of a Hamiltonian whose largest coefficient is 1."""
        rotated = in_frame(hamiltonian, frame)
        return cls.with_counts(rotated, _conserved_counts(rotated), frame)

    @classmethod
    def with_counts(cls, rotated: SparsePauliOp, counts: Ints, frame: str = "Z") -> Charges:
        """Return these counts, and the further parities that H conserves. H is in the frame."""
        flips = np.unique(rotated.paulis.x, axis=0)
        # A parity is a set of qubits of which every term flips an even number.
        parities = [mask for rest, mask in eliminated(as_integers(flips.T)) if not rest]
        reductions = list(eliminated([*as_integers(counts % 2 == 1), *parities]))[len(counts) :]
        new = [mask for mask, (rest, _) in zip(parities, reductions, strict=True) if rest]
        if len(new) > _MOST_PARITIES:
            new = []
        rows = [[mask >> qubit & 1 for qubit in range(rotated.num_qubits)] for mask in new]
        weights = np.array([*counts, *rows], np.int64).reshape(-1, rotated.num_qubits)
        return cls(weights, (False,) * len(counts) + (True,) * len(rows), frame)

    @classmethod
    def in_best_frame(cls, hamiltonian: SparsePauliOp) -> Charges:
        """Return the charges along the axis that has the most counts, and then the most charges."""
        frames = [cls.of(hamiltonian, frame) for frame in _FRAME_GATES]
        return max(frames, key=lambda each: (each.is_parity.count(False), len(each.is_parity)))

    @property
    def qubits(self) -> int:
        return int(self.weights.shape[1])

    def only(self, kept: list[bool]) -> Charges:
        """Return those of the charges that `kept` marks."""
        is_parity = tuple(itertools.compress(self.is_parity, kept))
        return Charges(self.weights[np.array(kept, bool)], is_parity, self.frame)

    def reduced(self, totals: Ints) -> Sector:
        """Return the sector of these weighted counts, in which parities are taken modulo 2."""
        return tuple(np.where(self.is_parity, totals % 2, totals).tolist())

    def sector_of(self, basis: int) -> Sector:
        return self.reduced(self.weights[:, ones(basis)].sum(axis=1))

    def flipped(self, sector: Sector) -> Sector:
        """Return the sector that flipping every qubit turns this one into."""
        return self.reduced(self.weights.sum(axis=1) - np.array(sector, np.int64))

    def neighbours(self, sector: Sector) -> list[Sector]:
        """Return the other sectors that flipping one or two qubits can reach from this one."""
        columns = np.unique(self.weights.T, axis=0)
        moves = [*columns, *-columns]
        moves += [one + other for one, other in itertools.combinations_with_replacement(moves, 2)]
        reached = dict.fromkeys(self.reduced(np.array(sector, np.int64) + move) for move in moves)
        return [each for each in reached if each != sector and each in self.dimensions]

    def after(self, sector: Sector, qubit: int, bit: int) -> Sector:
        """Return the charges of the qubits up to this one, given those of the qubits before it."""
        if not bit:
            return sector
        parts = zip(sector, self.weights[:, qubit].tolist(), self.is_parity, strict=True)
        return tuple((a + b) % 2 if is_parity else a + b for a, b, is_parity in parts)

    @cached_property
    def partial_dimensions(self) -> list[Counter[Sector]]:
        """For each n from 0, the number of basis states of the first n qubits in each sector."""
        table = [Counter({(0,) * len(self.weights): 1})]
        for qubit in range(self.qubits):
            following: Counter[Sector] = Counter()
            for (sector, number), bit in itertools.product(table[-1].items(), (0, 1)):
                following[self.after(sector, qubit, bit)] += number
            table.append(following)
        return table

    @property
    def dimensions(self) -> Counter[Sector]:
        """The number of basis states in each sector."""
        return self.partial_dimensions[-1]

    def paths_to(self, sector: Sector) -> list[list[Sector]]:
        """For each n from 0, the charges that the first n qubits can have within the sector."""
        paths = [[sector]]
        for qubit in reversed(range(self.qubits)):
            ends = set(paths[-1])
            paths.append(
                [
                    each
                    for each in self.partial_dimensions[qubit]
                    if each in ends or self.after(each, qubit, 1) in ends
                ]
            )
        return paths[::-1]

    def basis_states(self, sector: Sector) -> list[int]:
        """Return all the basis states of a sector, which must be a small one."""
        paths = self.paths_to(sector)
        partial = [(0, paths[0][0])]
        for qubit in range(self.qubits):
            grown = [
                (basis | bit << qubit, self.after(charges, qubit, bit))
                for (basis, charges), bit in itertools.product(partial, (0, 1))
            ]
            partial = [pair for pair in grown if pair[1] in paths[qubit + 1]]
        return [basis for basis, _ in partial]

    def name(self, sector: Sector, labels: list[int]) -> str:
        """Return words for a sector, such as "total Z = 2". `labels` has the user's qubits."""
        words = []
        for weights, is_parity, value in zip(self.weights, self.is_parity, sector, strict=True):
            # A qubit that is 1 has Z = -1.
            total = ("+1", "-1")[value] if is_parity else int(weights.sum()) - 2 * value
            kind = "parity of" if is_parity else "weighted total" if weights.min() < 0 else "total"
            qubits = sorted(labels[qubit] for qubit in np.flatnonzero(weights))
            where = ""
            if len(qubits) < self.qubits:
                named = ", ".join(map(str, qubits[:_MOST_NAMED_QUBITS]))
                where = f" on qubits {named}{', …' if len(qubits) > _MOST_NAMED_QUBITS else ''}"
            words.append(f"{kind} {self.frame}{where} = {total}")
        return " and ".join(words) or "no symmetry found"


def frame_circuit(frame: str, qubits: int) -> QuantumCircuit:
    """Return the gates that take the basis states along Z to those along the frame's axis."""
    circuit = QuantumCircuit(qubits)
    for gate in _FRAME_GATES[frame]:
        getattr(circuit, gate)(circuit.qubits)
    return circuit


def in_frame(hamiltonian: SparsePauliOp, frame: str) -> SparsePauliOp:
    """Return H in the basis in which the frame's axis is Z."""
    if frame == "Z":
        return hamiltonian
    return conjugated(hamiltonian, frame_circuit(frame, hamiltonian.num_qubits))


def ladder_size(hamiltonian: SparsePauliOp) -> float:
    """Return the number of products that `ladder_terms` has to form."""
    return float((2.0 ** hamiltonian.paulis.x.sum(axis=1)).sum())


def ladder_terms(hamiltonian: SparsePauliOp) -> dict[LadderTerm, complex]:
    """Return H as products of ladder operators and Z, each of which changes a charge definitely."""
    terms: dict[LadderTerm, complex] = defaultdict(complex)
    for letters, qubits, coefficient in hamiltonian.to_sparse_list():
        for factors in itertools.product(*(_AS_LADDERS[letter] for letter in letters)):
            term = tuple((name, qubit) for (name, _), qubit in zip(factors, qubits, strict=True))
            terms[term] += coefficient * math.prod(factor for _, factor in factors)
    return {term: value for term, value in terms.items() if term and abs(value) > _ROUNDING_ERROR}


def _conserved_counts(hamiltonian: SparsePauliOp) -> Ints:
    """Return whole-number weights, indexed [count, qubit], of counts that no term of H changes."""
    qubits = hamiltonian.num_qubits
    if ladder_size(hamiltonian) > MAX_LADDER_TERMS:
        return np.zeros((0, qubits), np.int64)
    flips = {tuple(x for x in term if x[0] != "Z") for term in ladder_terms(hamiltonian)}
    changes = np.zeros((len(flips), qubits))
    for change, flip in zip(changes, sorted(flips), strict=True):
        for name, qubit in flip:
            change[qubit] = 1 if name == "up" else -1
    basis = _null_space(changes)
    is_whole = np.abs(basis - basis.round()).max(axis=1) < _ROUNDING_ERROR
    counts: Ints = basis[is_whole].round().astype(np.int64)
    return counts if len(counts) <= _MOST_COUNTS else np.array([counts.sum(axis=0)])


def _null_space(matrix: Floats) -> Floats:
    """Return rows that span the null space, each with a 1 at a place where the others have 0.

    In that basis, the count of one kind of particle has only the weights 0 and 1.
    """
    basis = np.eye(matrix.shape[1])
    for row in matrix:
        products = basis @ row
        (violating,) = np.nonzero(np.abs(products) > _ROUNDING_ERROR)
        if len(violating):
            pivot = violating[-1]
            basis = np.delete(basis - np.outer(products / products[pivot], basis[pivot]), pivot, 0)
    return basis
