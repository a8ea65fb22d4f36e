"""Pauli networks: second-order Trotter steps with few two-qubit gates, controlled by one ancilla.

The ancilla, qubit 0, chooses the direction of time. For each term P of the Hamiltonian, the step
therefore rotates about the Pauli string Z⊗P, where Z is on the ancilla.

- A *move* is a two-qubit Clifford gate that equals CZ up to one-qubit gates. Each move conjugates
  all the strings, and so changes the qubits that they act on.
- A *walk* is a sequence of moves that reduces every string to a single qubit at some point. The
  rotation about that string is a one-qubit gate there. A beam search looks for a short walk.
- A *step* runs the walk with its rotations and then the same in reverse. That undoes the moves, and
  makes the product formula symmetric, hence of second order.
- The *entry* is a controlled Pauli string K, made of moves. It removes the ancilla's Z from every
  term that anticommutes with K, which shortens the walk. It is applied once before all the steps,
  and undone once after them.

In the search, a Pauli string is two integer bit masks, x and z, whose bit q is qubit q. Its
*letter* on a qubit is x + 2z, so 0, 1, 2, 3 stand for I, X, Z, Y. `on_a_line` restricts the moves
to neighbouring qubits.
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

# The most qubits, with the ancilla. The bit masks must fit in signed 64-bit integers.
MAX_WALK_QUBITS = 62
# A bound above any string's distance, which is less than twice the number of qubits.
_MAX_DISTANCE = 255

# The constants from here to the letters are empirical. Most trade the time of the search against
# the length of the walk that it finds.
# The beam is as wide as keeps walks × moves × terms, the work of one round, within this number.
_WORK_PER_ROUND = 2**16
_MIN_BEAM_WIDTH = 2
_MAX_BEAM_WIDTH = 96
# So many times the beam's width of candidates are examined, as many of them are duplicates.
_CANDIDATES_PER_BEAM_SLOT = 8
# A string that is still d moves from a single qubit adds 1 + weight·d^power to a walk's score. A
# power below 1 favours finishing the strings that are nearly done.
_DISTANCE_WEIGHT = 0.9
_DISTANCE_POWER = 0.7
# A problem is small if its terms times its qubits are at most this.
_SMALL_PROBLEM = 200
# How many random entries are drawn for each Hamiltonian, in a small and in a large problem.
_ENTRIES_IF_SMALL = 6
_ENTRIES_IF_LARGE = 2
# A small problem's starting points are shared among so many searches. A large one gets one search.
_SEARCHES_IF_SMALL = 4
# The most networks that one search yields.
_NETWORKS_PER_SEARCH = 12
# Terms are ranked by their weight plus a random number up to this, so that entries vary.
_WEIGHT_JITTER = 2.5
# The assumed number of steps in a circuit. The entry's moves are paid twice in a circuit and the
# walk's twice in each step, so a move of the entry costs 1/8 as much as a move of the walk.
_TYPICAL_STEPS = 8

# The letters.
_I = 0
_X = 1
_Z = 2
_Y = 3

# Stands for the index of a walk's last move before it has any.
_NO_MOVE = -1


class Move(NamedTuple):
    """A CZ gate in other bases: those of `first_letter` on qubit `first`, and likewise `second`.

    The gate negates the states in which both of those Paulis are -1. So the letters Z and Z give
    CZ itself, and Z and X give CX.
    """

    first: int
    second: int
    first_letter: int
    second_letter: int


class _Walk(NamedTuple):
    """A sequence of moves, and the index of the starting point that it sets out from."""

    start: int
    moves: list[Move]


class _Rotation(NamedTuple):
    """The rotation for the Hamiltonian's term of index `term`, reduced to `letter` on `qubit`."""

    term: int
    qubit: int
    letter: int


def _after_move(x: Ints, z: Ints, move: Sequence[Any] | Ints) -> tuple[Ints, Ints]:
    """Return the masks of Pauli strings after conjugation by a move, without their signs.

    A string that anticommutes with the move's letter on one qubit is multiplied by the move's
    letter on the other. The move's four fields may be arrays that broadcast against `x` and `z`.
    """
    first, second, first_letter, second_letter = move
    first_x, first_z = first_letter & 1, first_letter >> 1
    second_x, second_z = second_letter & 1, second_letter >> 1
    anticommutes_on_first = ((x >> first) & first_z) ^ ((z >> first) & first_x)
    anticommutes_on_second = ((x >> second) & second_z) ^ ((z >> second) & second_x)
    new_x = x ^ (anticommutes_on_first & second_x) << second
    new_x ^= (anticommutes_on_second & first_x) << first
    new_z = z ^ (anticommutes_on_first & second_z) << second
    new_z ^= (anticommutes_on_second & first_z) << first
    return new_x, new_z


def _after_moves(moves: Iterable[Move], x: Ints, z: Ints) -> tuple[Ints, Ints]:
    """Return the masks of Pauli strings after conjugation by each of the moves in turn."""
    for move in moves:
        x, z = _after_move(x, z, move)
    return x, z


def _distances(support: Ints, *, on_a_line: bool) -> Ints:
    """Return each string's distance: the number of moves that would reduce it to a single qubit.

    `support` holds the masks of the qubits that the strings act on. A string on w qubits needs
    w - 1 moves. On a line, each idle qubit between its ends needs two more: one to spread the
    string onto that qubit, and one to clear it. An empty string has distance 0.
    """
    weights = np.bitwise_count(support).astype(np.int64)
    if not on_a_line:
        return np.maximum(weights - 1, 0)
    lowest_bit = np.maximum(support & -support, 1)
    # The exponent from `frexp` is the bit length, here that from the lowest 1 to the highest.
    spans = np.frexp(support // lowest_bit)[1]
    idle_qubits = spans - weights
    return np.asarray(np.maximum(weights - 1 + 2 * idle_qubits, 0))


def _all_moves(qubits: int, *, on_a_line: bool) -> Ints:
    """Return every allowed move, as the rows of an array whose columns are `Move`'s fields."""
    pairs = [
        (first, second)
        for second in range(qubits)
        for first in range(second)
        if not on_a_line or first == second - 1
    ]
    letters = (_X, _Z, _Y)
    return np.array([(*pair, a, b) for pair in pairs for a in letters for b in letters])


def _shortest_walks(
    x: Ints, z: Ints, entry_costs: Floats, qubits: int, *, on_a_line: bool
) -> list[_Walk]:
    """Return the first complete walks that a beam search finds, cheapest entry first.

    `x` and `z` have the shape (starting points, terms), and hold the strings after each starting
    point's entry. `entry_costs` is the cost of each of those entries, in moves of a walk.

    Each round keeps the most promising walks, and extends each of them by every move to make the
    next round's *candidates*. All the walks that are returned therefore have the same length.
    """
    moves = _all_moves(qubits, on_a_line=on_a_line)
    starts, terms = x.shape
    affordable_width = _WORK_PER_ROUND // (len(moves) * terms)
    beam_width = int(np.clip(affordable_width, _MIN_BEAM_WIDTH, _MAX_BEAM_WIDTH))
    nonzero_distances = np.arange(1, _MAX_DISTANCE + 1)
    score_of_distance = np.append(0, 1 + _DISTANCE_WEIGHT * nonzero_distances**_DISTANCE_POWER)
    # A sum with random weights is a hash of a candidate's strings, by which duplicates are found.
    hash_weights = np.random.default_rng(0).integers(1, 2**62, (2, terms))

    # Candidate i is beam[parents[i]] followed by moves[last_moves[i]]. Row i of x and z holds its
    # strings.
    beam = [_Walk(start, []) for start in range(starts)]
    parents = np.arange(starts)
    last_moves = np.full(starts, _NO_MOVE)
    while True:
        distances = _distances(x | z, on_a_line=on_a_line)
        strings_left = np.count_nonzero(distances, axis=1)
        complete = np.flatnonzero(strings_left == 0)
        if len(complete):
            best = complete[np.argsort(entry_costs[complete], kind="stable")]
            best = best[:_NETWORKS_PER_SEARCH]
            return _extended_walks(beam, parents[best], moves, last_moves[best])

        scores = score_of_distance[distances].sum(axis=1) + entry_costs
        ranked = np.argsort(scores, kind="stable")[: _CANDIDATES_PER_BEAM_SLOT * beam_width]
        ranked = np.append(_greediest_candidate(distances, strings_left), ranked)
        # A string that has reached a single qubit is done, and is set to the identity.
        is_pending = distances[ranked] > 0
        x, z = x[ranked] * is_pending, z[ranked] * is_pending
        hashes = x @ hash_weights[0] + z @ hash_weights[1]
        distinct = np.sort(np.unique(hashes, return_index=True)[1])[:beam_width]
        x, z, kept = x[distinct], z[distinct], ranked[distinct]
        beam = _extended_walks(beam, parents[kept], moves, last_moves[kept])

        # Drop the terms that every walk has done, and apply every move to every walk.
        is_needed = (x | z).any(axis=0)
        hash_weights = hash_weights[:, is_needed]
        x, z = _after_move(x[:, None, is_needed], z[:, None, is_needed], moves.T[:, :, None])
        x, z = x.reshape(-1, x.shape[-1]), z.reshape(-1, z.shape[-1])
        parents, last_moves = np.divmod(np.arange(len(x)), len(moves))
        entry_costs = entry_costs[kept][parents]


def _greediest_candidate(distances: Ints, strings_left: Ints) -> int:
    """Return the candidate with the fewest strings left, and of those the nearest to doing one.

    `distances` has the shape (candidates, terms), with 0 for a string that is done. Some move
    always brings this candidate nearer still, so keeping it in the beam makes the search end.
    """
    nearest = np.where(distances, distances, _MAX_DISTANCE).min(axis=1)
    return int(np.argmin((_MAX_DISTANCE + 1) * strings_left + nearest))


def _extended_walks(beam: list[_Walk], parents: Ints, moves: Ints, last_moves: Ints) -> list[_Walk]:
    """Return, for each i, the walk beam[parents[i]] followed by the move moves[last_moves[i]]."""
    walks = []
    for parent, last_move in zip(parents.tolist(), last_moves.tolist(), strict=True):
        walk = beam[parent]
        if last_move != _NO_MOVE:
            walk = _Walk(walk.start, [*walk.moves, Move(*moves[last_move].tolist())])
        walks.append(walk)
    return walks


@dataclass(frozen=True, eq=False)
class Network:
    """The circuits of a Trotter step for a traceless `hamiltonian`, from its entry and its walk.

    In every circuit, qubit 0 is the ancilla and the Hamiltonian's qubits follow.
    """

    hamiltonian: SparsePauliOp
    entry: tuple[Move, ...]
    walk: tuple[Move, ...]

    @cached_property
    def order(self) -> list[int]:
        """The indices of the Hamiltonian's terms, in the order of the first half of a step."""
        return [rotation.term for rotations in self._rotations for rotation in rotations]

    @property
    def two_qubit_gates(self) -> int:
        """The number of two-qubit gates in one step, which runs the walk forwards and backwards."""
        return 2 * len(self.walk)

    @cached_property
    def entering(self) -> QuantumCircuit:
        """The entry's circuit, which precedes the first step. Its inverse must follow the last."""
        return self._circuit_of(self.entry)

    @cached_property
    def step(self) -> QuantumCircuit:
        """The circuit of one step, with a parameter for each term, whose values `angles` gives.

        Between the entry and its inverse, it approximates exp(-iHt) if the ancilla is 1, and
        exp(iHt) if the ancilla is 0.
        """
        first_half: list[Move | _Rotation] = [*self._rotations[0]]
        for move, rotations in zip(self.walk, self._rotations[1:], strict=True):
            first_half += [move, *rotations]
        # The last rotation of the first half and the first of the second are merged into one.
        second_half = reversed(first_half[:-1])

        circuit = QuantumCircuit(self.hamiltonian.num_qubits + 1)
        parameters = ParameterVector("term", len(self.hamiltonian))
        for gate in [*first_half, *second_half]:
            if isinstance(gate, Move):
                _add_move(circuit, gate)
            else:
                _exchange_with_z(circuit, gate.qubit, gate.letter)
                circuit.rz(parameters[gate.term], gate.qubit)
                _exchange_with_z(circuit, gate.qubit, gate.letter)
        return circuit

    def angles(self, times: Floats) -> dict[str, Floats]:
        """Return the values of the step's parameters by name, with one for each step duration t.

        Each half of the step applies exp(i·c·t/2·Z⊗P) for a term c·P. That is RZ(-c·t), times the
        sign that the moves have given the string.
        """
        rates = -self._signs * self.hamiltonian.coeffs.real
        rates[self.order[-1]] *= 2  # the middle rotation serves both halves
        return {f"term[{term}]": rate * times for term, rate in enumerate(rates)}

    @cached_property
    def _rotations(self) -> list[list[_Rotation]]:
        """The rotations along the walk: a list before each move, and one list after the last.

        Each term is rotated at the first point where its string acts on a single qubit.
        """
        x, z = _after_moves(self.entry, *_masks_with_ancilla(self.hamiltonian))
        is_done = np.zeros(len(x), bool)
        rotations_by_point = []
        for move in [*self.walk, None]:
            ready = np.flatnonzero((np.bitwise_count(x | z) == 1) & ~is_done)
            is_done[ready] = True
            rotations = []
            for term in ready.tolist():
                x_mask, z_mask = int(x[term]), int(z[term])
                qubit = (x_mask | z_mask).bit_length() - 1
                rotations.append(_Rotation(term, qubit, (x_mask >> qubit) + 2 * (z_mask >> qubit)))
            # Rotations about Z need no pulse on a device. They go first, so that in the mirrored
            # step they lie outside the rotations that do.
            rotations.sort(key=lambda rotation: rotation.letter != _Z)
            rotations_by_point.append(rotations)
            if move is not None:
                x, z = _after_move(x, z, move)
        return rotations_by_point

    @cached_property
    def _signs(self) -> Floats:
        """The sign, 1 or -1, that conjugation has given each term's string where it is rotated."""
        paulis = self.hamiltonian.paulis.tensor(PauliList("Z")).evolve(self.entering, frame="s")
        signs = np.zeros(len(paulis))
        for rotations, move in zip(self._rotations, [*self.walk, None], strict=True):
            terms = [rotation.term for rotation in rotations]
            signs[terms] = 1 - paulis.phase[terms]  # Qiskit's phase is 0 for 1, and 2 for -1
            if move is not None:
                paulis = paulis.evolve(self._circuit_of([move]), frame="s")
        return signs

    def _circuit_of(self, moves: Iterable[Move]) -> QuantumCircuit:
        """Return a circuit of these moves, on the ancilla and the Hamiltonian's qubits."""
        circuit = QuantumCircuit(self.hamiltonian.num_qubits + 1)
        for move in moves:
            _add_move(circuit, move)
        return circuit


def short_networks(
    variants: Sequence[SparsePauliOp], *, on_a_line: bool
) -> Iterator[tuple[int, Network]]:
    """Yield networks with short walks, each after the index of the variant that it is for.

    The `variants` are one traceless Hamiltonian written in different bases. Each is paired with a
    few random entries, and those pairs are the starting points of the beam searches. The random
    numbers have a fixed seed, so the result is always the same.
    """
    rng = np.random.default_rng(0)
    qubits = variants[0].num_qubits + 1
    is_small = len(variants[0]) * qubits <= _SMALL_PROBLEM
    draws = _ENTRIES_IF_SMALL if is_small else _ENTRIES_IF_LARGE
    starts = []
    for variant, hamiltonian in enumerate(variants):
        entries = [_random_entry(hamiltonian, rng, on_a_line=on_a_line) for _ in range(draws)]
        starts += [(variant, entry) for entry in dict.fromkeys(entries)]

    searches = min(_SEARCHES_IF_SMALL if is_small else 1, len(starts))
    for search in range(searches):
        search_starts = starts[search::searches]
        masks = [
            _after_moves(entry, *_masks_with_ancilla(variants[variant]))
            for variant, entry in search_starts
        ]
        x, z = np.array(masks).transpose(1, 0, 2)
        entry_costs = np.array([len(entry) / _TYPICAL_STEPS for _, entry in search_starts])
        for walk in _shortest_walks(x, z, entry_costs, qubits, on_a_line=on_a_line):
            variant, entry = search_starts[walk.start]
            yield variant, Network(variants[variant], entry, tuple(walk.moves))


def gates_per_step(network: Network) -> float:
    """Return the two-qubit gates per step, with a typical share of the entry and its inverse."""
    return network.two_qubit_gates + 2 * len(network.entry) / _TYPICAL_STEPS


def _masks_with_ancilla(hamiltonian: SparsePauliOp) -> tuple[Ints, Ints]:
    """Return the x and z masks of Z⊗P for each term P, where the Z is on a new qubit 0."""
    x = np.array(as_integers(hamiltonian.paulis.x)) << 1
    z = np.array(as_integers(hamiltonian.paulis.z)) << 1
    return x, z | 1


def _random_entry(hamiltonian: SparsePauliOp, rng: Rng, *, on_a_line: bool) -> tuple[Move, ...]:
    """Return the moves that apply a Pauli string K under the control of the ancilla.

    K is drawn so that it anticommutes with many of the Hamiltonian's terms. On a line the ancilla
    reaches qubit 1 only. So K is first reduced to that qubit, and the reduction is undone after.
    """
    letters = [_I, *_anticommuting_string(hamiltonian, rng)]  # by qubit, with the ancilla first
    if not on_a_line:
        return tuple(Move(0, qubit, _Z, letter) for qubit, letter in enumerate(letters) if letter)
    reduction = []
    for qubit in range(hamiltonian.num_qubits, 1, -1):
        if letters[qubit] == _I:
            continue
        below = qubit - 1
        if letters[below] == _I:
            # This move spreads K onto the idle qubit below, as a Z.
            letters[below] = _Z
            reduction.append(Move(below, qubit, _Z, _anticommuting_letter(letters[qubit])))
        # This move clears K from `qubit`.
        reduction.append(Move(below, qubit, _anticommuting_letter(letters[below]), letters[qubit]))
    return (*reduction, Move(0, 1, _Z, letters[1]), *reversed(reduction))


def _anticommuting_string(hamiltonian: SparsePauliOp, rng: Rng) -> list[int]:
    """Return the letters of a Pauli string K that anticommutes with many terms, short ones first.

    Anticommuting with a term is a linear equation modulo 2: z·K_x + x·K_z = 1. The terms are taken
    roughly in order of weight, and K satisfies each equation that is independent of earlier ones.
    """
    qubits = hamiltonian.num_qubits
    x, z = hamiltonian.paulis.x, hamiltonian.paulis.z
    order = np.argsort((x | z).sum(axis=1) + _WEIGHT_JITTER * rng.random(len(x)))
    equations = as_integers(np.column_stack([z, x])[order])
    # Back substitution, from the lowest pivot up. The low bits of the solution are K_x, and the
    # high bits K_z.
    solution = 0
    for row, summed_equations in sorted(eliminated(equations)):
        if row:
            # The row is a sum of equations, whose right-hand sides are all 1.
            pivot_value = ((row & solution).bit_count() + summed_equations.bit_count()) % 2
            solution |= pivot_value << (row.bit_length() - 1)
    x_mask, z_mask = solution, solution >> qubits
    return [(x_mask >> qubit & 1) + 2 * (z_mask >> qubit & 1) for qubit in range(qubits)]


def _anticommuting_letter(letter: int) -> int:
    """Return a letter that anticommutes with this one: Z for X, Y for Z, and X for Y."""
    return letter % 3 + 1


def _add_move(circuit: QuantumCircuit, move: Move) -> None:
    """Append a move, as a CZ between changes of basis."""
    _exchange_with_z(circuit, move.first, move.first_letter)
    _exchange_with_z(circuit, move.second, move.second_letter)
    circuit.cz(move.first, move.second)
    _exchange_with_z(circuit, move.first, move.first_letter)
    _exchange_with_z(circuit, move.second, move.second_letter)


def _exchange_with_z(circuit: QuantumCircuit, qubit: int, letter: int) -> None:
    """Append the change of basis that exchanges a letter's Pauli with Z. It is its own inverse."""
    if letter == _X:
        circuit.h(qubit)
    elif letter == _Y:
        circuit.sdg(qubit)
        circuit.h(qubit)
        circuit.s(qubit)
