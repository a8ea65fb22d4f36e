"""The service's published limits and prices, applied before anything is submitted."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats, Ints
from upea.builders.plan import Program
from upea.errors import InputError
from upea.execution.base import Compiled
from upea.execution.devices.scheduling import MEASUREMENTS, stated, tick_of, timeline
from upea.synthesis.controls import active_qubits, instructions

# Each circuit of a job, with its sets of parameters.
Pubs = list[tuple[QuantumCircuit, Floats]]

MAX_EXECUTIONS_A_JOB = 10_000_000
MAX_SETTINGS_A_JOB = 10_000
MAX_BROADCASTS_A_JOB = 2400
MAX_SECONDS_A_JOB = 3 * 3600
MAX_CONTROL_INSTRUCTIONS = 26_800_000
SECONDS_A_JOB = 2.0

_CONTROL_WEIGHTS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "reset": 17}
_CONTROL_WEIGHTS |= dict.fromkeys(MEASUREMENTS, 10)
_TWO_QUBIT_WEIGHT = 5
# The time is a lower estimate, so a job plans for only this share of its limit.
_SAFE_SHARE = 0.8
_DEFAULT_REP_DELAY = 250e-6
_START_WEIGHT = 50
_FEW_SETS = 256
# IBM's twirl puts three rz and two sx before each layer, and its decoupling up to four pulses.
_TWIRL_WEIGHT, _DECOUPLING_WEIGHT = 7, 17
# The smaller of the two sizes that IBM has published, less the growth of base64.
MAX_BYTES_A_JOB = 50e6 * 3 / 4
# As the client encodes an instruction, without and with a twirl, and a twirled gate on two qubits.
_INSTRUCTION_BYTES, _TWIRLED_BYTES, _TWIRLED_PAIR_BYTES = 25, 80, 4500


class Additions(NamedTuple):
    """What the service adds to the circuits, and the pause between shots if it is set."""

    gate_twirl: bool = False
    readout_twirl: bool = False
    decoupling: bool = False
    rep_delay: float | None = None

    def twirl_layers(self, circuit: QuantumCircuit) -> int:
        """Return how many layers of one-qubit gates the twirl adds."""
        return _pair_depth(circuit) + 1 if self.gate_twirl else int(self.readout_twirl)


class Jobs:
    """How a compiled plan is split into jobs on a device, and the QPU time of each."""

    def __init__(
        self, compiled: Compiled, device: Any, additions: Additions, at_most: int | None
    ) -> None:
        shots, programs = compiled.plan.shots, compiled.alone or compiled.programs
        a_shot = np.zeros(len(shots))
        for program in programs:
            a_shot[program.rows] = seconds_a_shot(program.circuit, device, additions)
        copies = len(compiled.copies) or 1
        self.rows = split_rows(programs, shots, at_most, additions, a_shot * shots, copies)
        self.seconds = []
        for rows in self.rows:
            each = shots_a_set(shots[rows])
            sent = -(-shots[rows] // each) * each
            self.seconds.append(SECONDS_A_JOB + float(a_shot[rows] @ sent))


def split_rows(
    programs: Sequence[Program],
    shots: Ints,
    at_most: int | None,
    additions: Additions,
    seconds: Floats | float = 0.0,
    copies: int = 1,
) -> list[range]:
    """Return the rows of each job, within every limit. A job runs all its rows equally often.

    IBM does not say whether each parameter set counts anew against its limits, so we assume so.
    """
    padded = _padded(shots, np.broadcast_to(seconds, len(shots)) / shots)
    shots, seconds = padded, seconds * padded / shots
    sizes = np.array([copies * _bytes(each.circuit, additions) for each in programs])
    # A job whose rows are shuffled holds every circuit. One of rows in order holds only its own.
    is_ordered = sizes.sum() - sizes.max() > MAX_BYTES_A_JOB / 4 and not any(
        np.any(np.diff(each.rows) > 1) for each in programs
    )
    room = MAX_BYTES_A_JOB - (sizes.max() if is_ordered else sizes.sum())
    if room <= 0:
        raise InputError(
            "the circuits are larger than one request to IBM's service may be: use a shallower run"
            + ", or fewer copies" * (copies > 1)
            + ", or leave the twirl to upea" * additions.gate_twirl
        )
    loads = np.zeros(len(shots))
    for program, size in zip(programs, sizes, strict=True):
        circuit, layers = program.circuit, additions.twirl_layers(program.circuit)
        weight = _control_instructions(circuit) + _START_WEIGHT + _TWIRL_WEIGHT * layers
        weight += _DECOUPLING_WEIGHT * (_pair_depth(circuit) + 1) if additions.decoupling else 0
        sets = shots[program.rows] if layers else 1  # its twirl makes a set of each shot
        of_values = 8 * circuit.num_parameters / room
        own = np.maximum(sets * weight / MAX_CONTROL_INSTRUCTIONS, of_values)
        loads[program.rows] = np.maximum(own, _load(circuit) if at_most is None else 1 / at_most)
        loads[program.rows[np.broadcast_to(own > 1, len(program.rows))]] = np.inf
        if is_ordered:  # a job that starts within a circuit's rows has the room left for it
            loads[program.rows[0]] += min(size / room, 1)
    loads = np.maximum(loads, seconds / (_SAFE_SHARE * MAX_SECONDS_A_JOB))
    is_too_long = np.max(seconds) > _SAFE_SHARE * MAX_SECONDS_A_JOB
    if is_too_long or shots.max() > MAX_EXECUTIONS_A_JOB or np.isinf(loads).any():
        raise InputError(
            "one setting is past the limits of a job: use fewer shots or bits, or more offsets"
        )
    filled = np.append(0, np.maximum(loads, shots / MAX_EXECUTIONS_A_JOB).cumsum())
    jobs, start = [], 0
    for _, group in itertools.groupby(shots.tolist()):
        end = start + len(list(group))
        while start < end:
            size = max(1, int(filled.searchsorted(filled[start] + 1 + 1e-9)) - 1 - start)
            if 1 < size < end - start:  # a setting and its mirror stay together
                size -= size % 2
            jobs.append(range(start, min(start + size, end)))
            start = jobs[-1].stop
    return jobs


def shots_a_set(shots: Ints) -> int:
    """Return the shots of each parameter set, in a job whose rows need these.

    A small job repeats its rows to be exact. A large one runs a few shots too many.
    """
    common = int(np.gcd.reduce(shots))
    return common if shots.sum() <= _FEW_SETS * common else int(shots.max())


def pubs_of(programs: Sequence[Program], shots: Ints, rows: range) -> tuple[Pubs, int]:
    """Return each circuit of a job with its parameter sets, and the shots of a set."""
    each, pubs = shots_a_set(shots[rows]), []
    for program in programs:
        if (own := np.isin(program.rows, rows)).any():
            sets = -(-shots[program.rows[own]] // each)
            pubs.append((program.circuit, program.values[own].repeat(sets, axis=0)))
    return pubs, each


def _padded(shots: Ints, seconds_a_shot: Floats) -> Ints:
    """Give rows the shots of those before them, where that takes less time than a further job."""
    padded = shots.copy()
    edges = [*(np.flatnonzero(np.diff(shots)) + 1), len(shots)]
    for start, stop in itertools.pairwise(edges):
        surplus = padded[start - 1] - shots[start]
        if 0 < surplus * seconds_a_shot[start:stop].sum() < SECONDS_A_JOB / 2:
            padded[start:stop] += surplus
    return padded


def _bytes(circuit: QuantumCircuit, additions: Additions) -> int:
    each = _TWIRLED_BYTES if additions.twirl_layers(circuit) else _INSTRUCTION_BYTES
    pairs = circuit.num_nonlocal_gates() * additions.gate_twirl
    return int(each * len(circuit) + _TWIRLED_PAIR_BYTES * pairs)


def _load(circuit: QuantumCircuit) -> float:
    """Return the share of a job that one setting fills, by the limits that the user may lift."""
    conditions = {item.operation.condition[0] for item in circuit.data if item.is_control_flow()}
    return max(1 / MAX_SETTINGS_A_JOB, len(conditions) / MAX_BROADCASTS_A_JOB)


def _pair_depth(circuit: QuantumCircuit) -> int:
    return int(circuit.depth(lambda item: len(item.qubits) == 2 and item.name != "barrier"))


def _control_instructions(circuit: QuantumCircuit) -> int:
    weights: Counter[int] = Counter()
    for name, qubits in instructions(circuit):
        weights.update(dict.fromkeys(qubits, _CONTROL_WEIGHTS.get(name, _TWO_QUBIT_WEIGHT)))
    return max(weights.values())


def shares_of(cap: int, needs: Sequence[int], shots: Sequence[int]) -> list[int]:
    """Split a cap into whole seconds that add up to it: each job's need, then more by its shots."""
    least = np.array(needs) if sum(needs) <= cap else np.ones(len(needs), int)
    spare = max(0, cap - int(least.sum())) * np.cumsum(shots) / sum(shots)
    shares = least + np.diff(spare.astype(int), prepend=0)
    return [min(int(share), MAX_SECONDS_A_JOB) for share in shares]


def seconds_a_shot(circuit: QuantumCircuit, device: Any, additions: Additions) -> float:
    """Return the circuit's duration, with the service's twirl, reset and pause."""
    target = device.target
    ticks = -min(event.start for event in timeline(circuit, target))
    used = active_qubits(circuit)
    pulse = stated(target, "sx", used[:1], "duration") or 0
    configuration = device.configuration() if hasattr(device, "configuration") else None
    pause = additions.rep_delay or getattr(configuration, "default_rep_delay", None)
    twirl = 2 * pulse * additions.twirl_layers(circuit)
    reset = max(stated(target, "reset", (q,), "duration") or 0 for q in used)
    return float(ticks * tick_of(target) + twirl + reset + (pause or _DEFAULT_REP_DELAY))
