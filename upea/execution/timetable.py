"""Arrange the compiled plans of many problems into the circuits of one submission.

A *member* is one problem's compiled plan. Members that asked for copies share the chip: they run
side by side, in *turns* of as many as fit. A turn has several *shifts*, and between two shifts each
member moves to other places. Every shift holds a share of each of a member's circuits, so a bad
place costs all of a member's depths alike, and costs many members a little. Any other member has a
turn to itself.

The submission is itself a plan, whose *rows* each give one wide circuit's parameter values and
shots. IBM's devices cycle through a job's rows within each shot, so all turns meet the same drift.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from upea.arrays import Ints, Rng
from upea.builders.forms import Hadamard
from upea.builders.plan import Plan, Program
from upea.builders.settings import QUARTERS
from upea.execution.base import Compiled
from upea.execution.devices.side_by_side import Part, movable, side_by_side
from upea.progress import track
from upea.records.schema import Cost, Place, Protocol, Slot
from upea.records.tables import Settings

# All of these are judgements.
# Every shift repeats the wide circuits, which fills a job's request. So the shifts of all turns
# have about this many instructions, unless that leaves a turn with fewer than the second number.
_INSTRUCTIONS = 400_000
_FEWEST_SHIFTS = 4
# IBM limits a job's rows divided by those of its smallest circuit (see `ibm/cutting.py`). So turns
# are sent in families of about this many circuits, whose smallest are padded to the second ratio.
_CIRCUITS_IN_A_FAMILY = 100
_MAX_ROWS_OVER_FEWEST = 200
# To give members the same shots in each row, a row is repeated with fewer shots. That may raise a
# member's rows to this number.
_MAX_REPEATED_ROWS = 1024
# A circuit gets idle rows, rather than another circuit, for a member with this factor more rows.
_PADDING_FACTOR = 1.15


class Timetable(NamedTuple):
    """A submission, what each of its circuits holds, and where each member's copies will run.

    A member's `copies` are empty if it stays where it was compiled.
    """

    compiled: Compiled
    slots: tuple[tuple[Slot, ...], ...]
    copies: list[tuple[Place, ...]]


class _Piece(NamedTuple):
    """Some rows of one of a member's programs. A row that is listed twice runs twice."""

    member: int
    program: int
    rows: Ints


class _Circuit(NamedTuple):
    """Pieces that run at once, each at its places. `shots` has those of each row."""

    pieces: list[_Piece]
    places: list[tuple[Place, ...]]
    shots: Ints


@dataclass
class _Group:
    """Members with the same shots in a row, and each one's placement within each of the `areas`."""

    row_shots: int
    areas: list[tuple[int, ...]]
    places: dict[int, list[Place]] = field(default_factory=dict)


def arrange(
    members: Sequence[Compiled], rng: Rng, *, copies: int | None, may_mix_widths: bool
) -> Timetable:
    """Return the timetable, in which a member that shares the chip has so many `copies` at a time.

    By default the copies fill the chip. With `may_mix_widths`, a narrow circuit may take the place
    of a wider one, which saves a turn but gives it fewer copies.
    """
    row_shots = _common_row_shots(members)
    turns = [
        _alone(number, member, row_shots[number])
        for number, member in enumerate(members)
        if member.placer is None
    ]
    groups = _groups(members, row_shots, copies or 1, may_mix_widths)
    sharing = sum(len(group.places) for group in groups)
    for group in groups:
        count = copies or max(1, len(group.areas) // len(group.places))
        turn_count = math.ceil(len(group.places) / (len(group.areas) // count))
        for first in range(turn_count):
            numbers = sorted(group.places)[first::turn_count]
            instructions = _INSTRUCTIONS * len(numbers) // sharing
            turns.append(_shared_turn(members, numbers, group, count, instructions))

    # Neighbouring problems go into different families, lest a change between jobs look like a step.
    family_count = min(len(turns), math.ceil(sum(map(len, turns)) / _CIRCUITS_IN_A_FAMILY))
    families = [
        _padded([circuit for turn in turns[first::family_count] for circuit in turn])
        for first in range(family_count)
    ]
    return _built(members, families, rng)


def _common_row_shots(members: Sequence[Compiled]) -> list[int]:
    """Return the shots to run each member's rows with. Only equal rows can share a job."""
    usual = [int(np.median(member.plan.shots).round()) for member in members]
    chosen: dict[int, int] = {}
    for number in np.argsort(usual, kind="stable").tolist():
        shots = members[number].plan.shots
        own = int(shots[np.abs(shots - usual[number]).argmin()])
        most_rows = max(_MAX_REPEATED_ROWS, len(shots))
        suitable = (x for x in chosen.values() if own % x == 0 and shots.sum() <= most_rows * x)
        chosen[number] = next(suitable, own)
    return [chosen[number] for number in range(len(members))]


def _repeated(rows: Ints, shots: Ints, row_shots: int) -> tuple[Ints, Ints]:
    """Repeat rows so that each has `row_shots`, where that is exact. Return the rows and shots."""
    repeats = np.where(shots[rows] % row_shots, 1, shots[rows] // row_shots)
    return rows.repeat(repeats), (shots[rows] // repeats).repeat(repeats)


def _alone(number: int, member: Compiled, row_shots: int) -> list[_Circuit]:
    """Return the circuits of a member that stays where it was compiled."""
    circuits = []
    for index, program in enumerate(member.programs):
        rows, shots = _repeated(program.rows, member.plan.shots, row_shots)
        circuits.append(_Circuit([_Piece(number, index, rows)], [()], shots))
    return circuits


def _groups(
    members: Sequence[Compiled], row_shots: list[int], copies: int, may_mix_widths: bool
) -> list[_Group]:
    """Sort the members that share the chip into groups whose places are interchangeable."""
    sharing = [number for number, member in enumerate(members) if member.placer is not None]
    groups: list[_Group] = []
    for number in sorted(sharing, key=lambda each: -len(members[each].copies[0].qubits)):
        member = members[number]
        assert member.placer is not None
        for group in groups:
            is_as_wide = len(group.areas[0]) == len(member.copies[0].qubits)
            has_room = (len(group.places) + 1) * copies <= len(group.areas)
            if group.row_shots == row_shots[number] and (
                is_as_wide or (may_mix_widths and has_room)
            ):
                places = [x for x in map(member.placer.best_within, group.areas) if x is not None]
                if len(places) == len(group.areas):
                    group.places[number] = places
                    break
        else:
            areas = [place.qubits for place in member.copies]
            groups.append(_Group(row_shots[number], areas, {number: list(member.copies)}))
    return groups


def _shared_turn(
    members: Sequence[Compiled], numbers: list[int], group: _Group, copies: int, instructions: int
) -> list[_Circuit]:
    """Return the circuits in which these members move round the best areas, so many copies each."""
    areas = copies * len(numbers)
    size = copies * sum(len(each.circuit) for n in numbers for each in members[n].programs)
    circuits_in_a_shift = max(len(members[n].programs) for n in numbers)
    affordable = min(instructions // size, _CIRCUITS_IN_A_FAMILY // circuits_in_a_shift)
    shifts = min(len(numbers), max(_FEWEST_SHIFTS, affordable))

    # The pieces to run, by shift and by the shots of a row.
    pieces: dict[tuple[int, int], list[_Piece]] = defaultdict(list)
    for number in numbers:
        plan = members[number].plan
        for index, program in enumerate(members[number].programs):
            rows, shots = _repeated(program.rows, plan.shots, group.row_shots)
            for value in np.unique(shots).tolist():
                for shift, share in enumerate(_dealt(rows[shots == value], plan.settings, shifts)):
                    if len(share):
                        pieces[shift, value].append(_Piece(number, index, share))

    circuits = []
    for (shift, row_shots), waiting in pieces.items():
        # The areas are sorted by quality, so even steps take each member to good and poor ones.
        starts = {n: copies * i + shift * areas // shifts for i, n in enumerate(numbers)}
        for together in _aligned(waiting):
            places = [
                tuple(
                    group.places[each.member][(starts[each.member] + copy) % areas]
                    for copy in range(copies)
                )
                for each in together
            ]
            row_count = max(len(each.rows) for each in together)
            circuits.append(_Circuit(together, places, np.full(row_count, row_shots)))
    return circuits


def _dealt(rows: Ints, settings: Settings, shifts: int) -> list[Ints]:
    """Share a program's rows evenly among the shifts, so that each gets about every power.

    Rows of one replicate cancel each other's errors, so they stay together if the shares allow it.
    """
    rows = rows[np.lexsort((rows, settings.replicate[rows], settings.power[rows]))]
    longest = math.ceil(len(rows) / shifts)
    shares: list[list[int]] = [[] for _ in range(shifts)]
    for replicate in np.split(rows, np.flatnonzero(np.diff(settings.replicate[rows])) + 1):
        for start in range(0, len(replicate), longest):
            min(shares, key=len).extend(replicate[start : start + longest].tolist())
    return [np.array(share, np.int64) for share in shares]


def _aligned(pieces: list[_Piece]) -> Iterator[list[_Piece]]:
    """Yield sets of pieces with about equally many rows, at most one of each member.

    Each set takes the longest piece that each member has left. Its length is that of the shorter
    ones among those, and the rest of any longer piece waits for a later set.
    """
    waiting = defaultdict(list)
    for piece in pieces:
        waiting[piece.member].append(piece)
    while any(waiting.values()):
        for own in waiting.values():
            own.sort(key=lambda piece: len(piece.rows))
        longest = [own.pop() for _, own in sorted(waiting.items()) if own]
        lengths = sorted(len(piece.rows) for piece in longest)
        limit = int(_PADDING_FACTOR * lengths[len(lengths) // 4]) + len(QUARTERS)
        length = max(each for each in lengths if each <= limit)
        yield [piece._replace(rows=piece.rows[:length]) for piece in longest]
        for piece in longest:
            if len(piece.rows) > length:
                waiting[piece.member].append(piece._replace(rows=piece.rows[length:]))


def _padded(family: list[_Circuit]) -> list[_Circuit]:
    """Give the smallest circuits idle rows, until IBM's service can run all in one shot loop."""
    rows = np.array([len(circuit.shots) for circuit in family])
    fewest = int(rows.min())
    most_loop = max(_MAX_ROWS_OVER_FEWEST, 2 * len(family))
    while np.sum(np.maximum(rows, fewest) // fewest) > most_loop:
        fewest += 1
    return [
        circuit._replace(shots=np.resize(circuit.shots, max(len(circuit.shots), fewest)))
        for circuit in family
    ]


def _built(members: Sequence[Compiled], families: list[list[_Circuit]], rng: Rng) -> Timetable:
    """Build the wide circuits, and the plan that runs them."""
    circuits = [(number, circuit) for number, family in enumerate(families) for circuit in family]
    sizes = [len(circuit.shots) for _, circuit in circuits]
    # A backend that runs one circuit at a time takes them in the order of their first rows.
    rows_by_circuit = np.split(rng.permutation(sum(sizes)), np.cumsum(sizes)[:-1])
    shots, replicates, numbers = np.zeros((3, sum(sizes)), np.int64)
    offsets = np.zeros(sum(sizes))
    outcome_bits = max(member.plan.protocol.measured_bits for member in members)
    parts = _Parts(members)
    programs, slots = [], []
    for number, (family, circuit) in enumerate(track(circuits, "Joining circuits", len(circuits))):
        rows = np.sort(rows_by_circuit[number])
        shots[rows], numbers[rows] = circuit.shots, number
        replicates[rows] = np.arange(len(rows)) // len(QUARTERS)
        first = circuit.pieces[0]
        offsets[rows] = np.resize(members[first.member].plan.settings.offset[first.rows], len(rows))
        own_parts = [
            parts.of(piece, places, len(rows))
            for piece, places in zip(circuit.pieces, circuit.places, strict=True)
        ]
        programs.append(replace(side_by_side(own_parts, rows, outcome_bits), family=family))
        slots.append(
            tuple(
                Slot(member=piece.member, copies=part.copies, rows=tuple(piece.rows.tolist()))
                for piece, part in zip(circuit.pieces, own_parts, strict=True)
            )
        )
    settings = Settings(offsets, np.zeros_like(shots), shots, replicates, numbers)
    # The service's options depend on whether some evolution repeats gates on a single qubit.
    evolutions = (member.plan.evolution for member in members)
    evolution = min(evolutions, key=lambda each: (each.step_sizes is None, each.num_qubits))
    protocol = Protocol.of_scan([member.plan.protocol for member in members])
    plan = Plan(Hadamard(evolution, protocol), settings, noiseless=False)
    copies = _moving_copies([circuit for _, circuit in circuits], len(members))
    worst = min((member.outlook for member in members), key=lambda each: each.fidelity or 0)
    return Timetable(Compiled(plan, tuple(programs), Cost(), worst), tuple(slots), copies)


class _Parts:
    """Turns pieces into parts of a wide circuit, and prepares each member's circuits only once."""

    def __init__(self, members: Sequence[Compiled]) -> None:
        self._members = members
        self._circuits: dict[tuple[int, int], QuantumCircuit] = {}

    def of(self, piece: _Piece, places: tuple[Place, ...], row_count: int) -> Part:
        """Return a piece's part. If it has fewer than `row_count` rows, they are repeated."""
        member = self._members[piece.member]
        program = member.programs[piece.program]
        values = program.values[program.rows.searchsorted(np.resize(piece.rows, row_count))]
        if member.placer is None:
            return Part(program.circuit, values, (), program.places)
        key = piece.member, piece.program
        if key not in self._circuits:
            self._circuits[key] = self._prepared(program, piece.member, member.placer.qubits)
        qubits_by_copy = tuple(place.qubits for place in places)
        return Part(self._circuits[key], values, member.placer.qubits, qubits_by_copy)

    @staticmethod
    def _prepared(program: Program, member: int, qubits: tuple[int, ...]) -> QuantumCircuit:
        """Return the circuit ready to move, with parameters that are named after its member."""
        circuit = movable(program.circuit, qubits)
        own = ParameterVector(f"p{member:06d}", circuit.num_parameters)
        circuit.assign_parameters(list(own), inplace=True)
        return circuit


def _moving_copies(circuits: list[_Circuit], member_count: int) -> list[tuple[Place, ...]]:
    """Return each member's copies, with all the qubits that each visits and its mean fidelity."""
    visits: list[dict[int, dict[Place, int]]] = [defaultdict(dict) for _ in range(member_count)]
    for circuit in circuits:
        for piece, places in zip(circuit.pieces, circuit.places, strict=True):
            for copy, place in enumerate(places):
                shots = visits[piece.member][copy]
                shots[place] = shots.get(place, 0) + len(piece.rows) * int(circuit.shots[0])
    return [
        tuple(Place.mean(list(shots), list(shots.values())) for shots in member.values())
        for member in visits
    ]
