"""A Trotter step whose direction an ancilla chooses, in few gates between neighbours.

The step turns about Z⊗P for each term P, along a walk and back along its mirror image, which makes
it of second order. If a Pauli K anticommutes with P, a controlled K takes the Z away. That is done
once, before and after all the steps: control by reversal.

A walk of two-qubit gates brings each Pauli in turn to one qubit, where its rotation is free. A beam
search finds it. There a Pauli is two masks of bits, x and z, and a letter is x + 2z.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import PauliList, SparsePauliOp

from upea.arrays import Floats, Ints, Rng
from upea.synthesis.hamiltonians.tapering import as_integers, eliminated

MAX_WALK_QUBITS = 62
# Walks times moves times terms, in one step of the search.
_NUMBERS_A_STEP = 2**16
_MAX_BEAM = 96
# What a term that is still to do counts for, beside 1: so much, times a root of its distance.
_DISTANCE_WEIGHT, _DISTANCE_POWER = 0.9, 0.7
_REVERSALS, _SEARCHES = 6, 4
# The gates that enter the frame are paid twice a circuit, and those of the walk twice a step.
_TYPICAL_STEPS = 8
# Terms times qubits, past which one search must do.
_SMALL = 200
_Z = 2


class Move(NamedTuple):
    """CZ between the letter `ours` on the first qubit and `theirs` on the second."""

    first: int
    second: int
    ours: int
    theirs: int


def moved(x: Ints, z: Ints, move: Sequence[Any] | Ints) -> tuple[Ints, Ints]:
    """Return Paulis after a move, whose four parts may be arrays."""
    first, second, ours, theirs = move
    here = (x >> first & ours >> 1 ^ z >> first & ours) & 1
    there = (x >> second & theirs >> 1 ^ z >> second & theirs) & 1
    return (
        x ^ (here & theirs) << second ^ (there & ours) << first,
        z ^ (here & theirs >> 1) << second ^ (there & ours >> 1) << first,
    )


def distances(support: Ints, *, on_a_line: bool) -> Ints:
    """Return the gates that bring a Pauli on these qubits down to one."""
    weights = np.bitwise_count(support).astype(np.int64)
    if not on_a_line:
        return np.maximum(weights - 1, 0)
    filled = support // np.maximum(support & -support, 1)
    spans = np.frexp(filled | 1)[1]
    return np.asarray(np.minimum(2 * spans - weights - 1, 128 * weights))


def shortest_walks(
    x: Ints, z: Ints, head_starts: Floats, qubits: int, *, on_a_line: bool
) -> list[tuple[int, list[Move]]]:
    """Return walks of one length, each with the start (a row of `x` and `z`) that it takes."""
    pairs = [(a, b) for b in range(qubits) for a in range(b) if not on_a_line or a == b - 1]
    moves = np.array([(*pair, a, b) for pair in pairs for a in (1, 2, 3) for b in (1, 2, 3)])
    width = int(np.clip(_NUMBERS_A_STEP // (len(moves) * x.shape[1]), 2, _MAX_BEAM))
    costs = np.append(0, 1 + _DISTANCE_WEIGHT * np.arange(1, 256) ** _DISTANCE_POWER)
    salt = np.random.default_rng(0).integers(1, 2**62, (2, x.shape[1]))
    walks: list[tuple[int, list[Move]]] = [(start, []) for start in range(len(x))]
    parents, choices = np.arange(len(x)), np.full(len(x), -1)
    while True:
        gaps = distances(x | z, on_a_line=on_a_line)
        left = np.count_nonzero(gaps, axis=1)
        ranked = np.argsort(costs[gaps].sum(axis=1) + head_starts, kind="stable")[: 8 * width]
        if not left.min():
            ranked = np.flatnonzero(left == 0)[np.argsort(head_starts[left == 0], kind="stable")]
        else:
            # The walk that is nearest to its next term can always come nearer, so the search ends.
            nearest = np.where(gaps, gaps, 255).min(axis=1)
            ranked = np.append(np.argmin(256 * left + nearest), ranked)
        x, z = (each[ranked] * (gaps[ranked] > 0) for each in (x, z))
        distinct = np.sort(np.unique(x @ salt[0] + z @ salt[1], return_index=True)[1])
        distinct = distinct[:width] if left.min() else np.arange(min(len(ranked), _MAX_BEAM))
        x, z, kept = x[distinct], z[distinct], ranked[distinct]
        walks = [
            (walks[parent][0], walks[parent][1] + [Move(*moves[move].tolist())] * (move >= 0))
            for parent, move in zip(parents[kept].tolist(), choices[kept].tolist(), strict=True)
        ]
        if not left.min():
            return walks
        alive = (x | z).any(axis=0)
        x, z = moved(x[:, None, alive], z[:, None, alive], moves.T[:, :, None])
        x, z, salt = x.reshape(-1, x.shape[-1]), z.reshape(-1, z.shape[-1]), salt[:, alive]
        parents, choices = np.divmod(np.arange(len(x)), len(moves))
        head_starts = head_starts[kept][parents]


@dataclass(frozen=True, eq=False)
class Network:
    """Gates on an ancilla, qubit 0, and then on the qubits of `hamiltonian`, which is traceless."""

    hamiltonian: SparsePauliOp
    entry: tuple[Move, ...]
    walk: tuple[Move, ...]

    @cached_property
    def order(self) -> list[int]:
        """The terms, as the first half of a step meets them."""
        return [term for stop in self._stops for term, _, _ in stop]

    @property
    def two_qubit_gates(self) -> int:
        """Those of one step."""
        return 2 * len(self.walk)

    @cached_property
    def entering(self) -> QuantumCircuit:
        """The gates before the first step. Their inverse follows the last."""
        return self._circuit_of(self.entry)

    @cached_property
    def step(self) -> QuantumCircuit:
        """exp(-iHt) if the ancilla is 1, and exp(iHt) if it is 0, for the `angles` of t."""
        circuit, parameters = self._circuit_of([]), ParameterVector("term", len(self.hamiltonian))
        turns: list[Any] = []
        for number, stop in enumerate(self._stops):
            turns += [*stop, *self.walk[number : number + 1]]
        for each in turns + turns[-2::-1]:
            if isinstance(each, Move):
                _add_move(circuit, each)
            else:
                term, qubit, letter = each
                _to_z(circuit, qubit, letter)
                circuit.rz(parameters[term], qubit)
                _to_z(circuit, qubit, letter)
        return circuit

    def angles(self, times: Floats) -> dict[str, Floats]:
        """Return the values of the step's parameters, for steps of these lengths."""
        sizes = -self._signs * self.hamiltonian.coeffs.real
        sizes[self.order[-1]] *= 2  # the two halves meet in one turn
        return {f"term[{term}]": size * times for term, size in enumerate(sizes)}

    @cached_property
    def _stops(self) -> list[list[tuple[int, int, int]]]:
        """Before each move, and after the last: the (term, qubit, letter) that turn there."""
        x, z = _after(self.entry, *_controlled(self.hamiltonian))
        stops, done = [], np.zeros(len(x), bool)
        for move in [*self.walk, None]:
            ready = np.flatnonzero((np.bitwise_count(x | z) == 1) & ~done)
            done[ready] = True
            qubits, letters = (x | z)[ready].tolist(), ((x > 0) + 2 * (z > 0))[ready].tolist()
            found = zip(ready.tolist(), (q.bit_length() - 1 for q in qubits), letters, strict=True)
            # Turns about Z take no pulse, so they go outside.
            stops.append(sorted(found, key=lambda each: each[2] != _Z))
            x, z = (x, z) if move is None else moved(x, z, move)
        return stops

    @cached_property
    def _signs(self) -> Floats:
        paulis = self.hamiltonian.paulis.tensor(PauliList("Z")).evolve(self.entering, frame="s")
        signs = np.zeros(len(paulis))
        for stop, move in zip(self._stops, [*self.walk, None], strict=True):
            terms = [term for term, _, _ in stop]
            signs[terms] = 1 - paulis.phase[terms]
            if move is not None:
                paulis = paulis.evolve(self._circuit_of([move]), frame="s")
        return signs

    def _circuit_of(self, moves: Iterable[Move]) -> QuantumCircuit:
        circuit = QuantumCircuit(self.hamiltonian.num_qubits + 1)
        for move in moves:
            _add_move(circuit, move)
        return circuit


def short_networks(
    variants: Sequence[SparsePauliOp], *, on_a_line: bool
) -> Iterator[tuple[int, Network]]:
    """Yield good networks, each for one of several bases of the same traceless Hamiltonian."""
    rng, qubits = np.random.default_rng(0), variants[0].num_qubits + 1
    small = len(variants[0]) * qubits <= _SMALL
    starts, tries = [], range(_REVERSALS if small else 2)
    for number, hamiltonian in enumerate(variants):
        entries = dict.fromkeys(_reversal(hamiltonian, rng, on_a_line) for _ in tries)
        starts += [(number, entry) for entry in entries]
    paulis = np.array([_after(entry, *_controlled(variants[number])) for number, entry in starts])
    searches = min(_SEARCHES if small else 1, len(starts))
    for group in (np.arange(first, len(starts), searches) for first in range(searches)):
        head_starts = np.array([len(starts[each][1]) / _TYPICAL_STEPS for each in group])
        x, z = paulis[group].transpose(1, 0, 2)
        for start, walk in shortest_walks(x, z, head_starts, qubits, on_a_line=on_a_line)[:12]:
            number, entry = starts[group[start]]
            yield number, Network(variants[number], entry, tuple(walk))


def gates_a_step(network: Network) -> float:
    """Return the two-qubit gates of a step, with its share of those round all steps."""
    return network.two_qubit_gates + 2 * len(network.entry) / _TYPICAL_STEPS


def _controlled(hamiltonian: SparsePauliOp) -> tuple[Ints, Ints]:
    x, z = (np.array(as_integers(x)) << 1 for x in (hamiltonian.paulis.x, hamiltonian.paulis.z))
    return x, z | 1


def _after(moves: Iterable[Move], x: Ints, z: Ints) -> tuple[Ints, Ints]:
    for move in moves:
        x, z = moved(x, z, move)
    return x, z


def _reversal(hamiltonian: SparsePauliOp, rng: Rng, on_a_line: bool) -> tuple[Move, ...]:
    """Return the gates of a controlled K that anticommutes with many terms, short ones first."""
    qubits, (x, z) = hamiltonian.num_qubits, (hamiltonian.paulis.x, hamiltonian.paulis.z)
    order = np.argsort((x | z).sum(axis=1) + 2.5 * rng.random(len(x)))
    solution = 0
    for left, parts in sorted(eliminated(as_integers(np.column_stack([z, x])[order]))):
        if left:
            parity = ((left & solution).bit_count() + parts.bit_count()) % 2
            solution |= parity << left.bit_length() - 1
    letters = [0] + [(solution >> q & 1) + 2 * (solution >> qubits + q & 1) for q in range(qubits)]
    if not on_a_line:
        return tuple(Move(0, qubit, _Z, letter) for qubit, letter in enumerate(letters) if letter)
    gathering = []
    for qubit in range(qubits, 1, -1):
        if letters[qubit] and not letters[qubit - 1]:
            letters[qubit - 1] = _Z
            gathering.append(Move(qubit - 1, qubit, _Z, letters[qubit] % 3 + 1))
        if letters[qubit]:
            gathering.append(Move(qubit - 1, qubit, letters[qubit - 1] % 3 + 1, letters[qubit]))
    return (*gathering, Move(0, 1, _Z, letters[1]), *gathering[::-1])


def _add_move(circuit: QuantumCircuit, move: Move) -> None:
    for last in (False, True):
        _to_z(circuit, move.first, move.ours)
        _to_z(circuit, move.second, move.theirs)
        if not last:
            circuit.cz(move.first, move.second)


def _to_z(circuit: QuantumCircuit, qubit: int, letter: int) -> None:
    """Exchange a letter with Z. Each of these is its own inverse."""
    if letter == 1:
        circuit.h(qubit)
    elif letter == 3:
        circuit.sdg(qubit)
        circuit.h(qubit)
        circuit.s(qubit)
