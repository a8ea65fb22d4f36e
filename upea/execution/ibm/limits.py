"""Split a run into jobs within the limits of IBM's service, and estimate each job's QPU time.

A run is a table whose *rows* (or *settings*) each give one circuit's parameter values and number
of shots. A *program* is one of those circuits together with its rows. A job takes a range of
consecutive rows, and sends them as *parameter sets*, which must all have the same number of shots.
An *execution* is one shot of one set. *Copies* are identical circuits side by side on one chip.

IBM's formula for the QPU time of a job is about

    2 s + executions × (the circuit's duration + the pause between shots).
"""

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
from upea.execution.devices.scheduling import MEASUREMENTS, duration, stated, tick_of, timeline
from upea.synthesis.controls import active_qubits, instructions

# The PUBs of a job: each circuit, with an array that has one parameter set in each row.
Pubs = list[tuple[QuantumCircuit, Floats]]

# These figures are from IBM's documentation.
MAX_EXECUTIONS_PER_JOB = 10_000_000
MAX_SECONDS_PER_JOB = 3 * 3600
# A broadcast carries one measured bit to the electronics that decide a conditional gate.
MAX_BROADCASTS_PER_JOB = 2400
# The limit on the instructions that the control electronics hold for one qubit.
MAX_CONTROL_INSTRUCTIONS = 26_800_000
JOB_OVERHEAD_SECONDS = 2.0
# The usual pause between shots, in seconds.
_DEFAULT_REP_DELAY = 250e-6
# The control instructions that each operation takes on each of its qubits...
_CONTROL_WEIGHTS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "reset": 17}
_CONTROL_WEIGHTS |= dict.fromkeys(MEASUREMENTS, 10)
_TWO_QUBIT_WEIGHT = 5
# ...and those that initialise a qubit at the start of a circuit.
_INITIALISATION_WEIGHT = 50
# The smaller of the two request sizes that IBM has published, less the growth from base64.
MAX_BYTES_PER_JOB = 50e6 * 3 / 4

# IBM's twirl puts three rz and two sx before each layer of two-qubit gates: 3·1 + 2·2.
_TWIRL_WEIGHT = 7
_TWIRL_PULSES_PER_LAYER = 2
# IBM's decoupling adds up to four pulses to each layer. This allows 8 for them, and 9 for the
# delays and rz gates around them.
_DECOUPLING_WEIGHT = 17

# Approximate sizes in a request, as IBM's client encodes it: of an instruction without IBM's twirl
# and with it, the further size of a twirled two-qubit gate, and a parameter value.
_INSTRUCTION_BYTES = 25
_TWIRLED_INSTRUCTION_BYTES = 80
_TWIRLED_TWO_QUBIT_BYTES = 4500
_PARAMETER_BYTES = 8

# The remaining figures are upea's own choices, not measurements.
# IBM publishes no limit on parameter sets, and their overhead is unknown, so this is a precaution.
MAX_SETTINGS_PER_JOB = 10_000
# IBM's formula is a lower estimate, so a job is planned to take at most this share of its limit.
_SAFE_SHARE_OF_TIME = 0.8
# A job repeats rows to give each exactly its shots, as long as that takes at most so many sets.
_MAX_SETS_FOR_EXACT_SHOTS = 256
# Past this share of a request, it is worth counting only the circuits that each job really sends.
_LARGE_SHARE_OF_REQUEST = 0.25
# Shares of a job that add up to exactly 1 must still fit after rounding.
_ROUNDING_MARGIN = 1e-9


class Additions(NamedTuple):
    """What IBM's service adds to the circuits, and the seconds between shots if those are set."""

    gate_twirl: bool = False
    readout_twirl: bool = False
    decoupling: bool = False
    rep_delay: float | None = None

    def twirl_layers(self, circuit: QuantumCircuit) -> int:
        """Return how many layers of one-qubit gates IBM's twirl adds to a circuit.

        Gate twirling adds one before each layer of two-qubit gates, and one at the end. Readout
        twirling alone adds only that last one.
        """
        if self.gate_twirl:
            return _two_qubit_depth(circuit) + 1
        return 1 if self.readout_twirl else 0


class Jobs:
    """The split of a compiled plan into jobs on a device.

    `rows` has each job's range of rows, and `seconds` its estimated QPU time. `at_most` is the
    user's own limit on the rows of a job, if they set one.
    """

    def __init__(
        self, compiled: Compiled, device: Any, additions: Additions, at_most: int | None
    ) -> None:
        shots = compiled.plan.shots
        # Copies run at the same time, so a single one gives the duration of a shot.
        programs = compiled.alone or compiled.programs
        shot_seconds = np.zeros(len(shots))
        for program in programs:
            shot_seconds[program.rows] = _seconds_per_shot(program.circuit, device, additions)
        self.rows = _split_rows(
            programs,
            shots,
            shot_seconds,
            additions,
            max_rows=at_most,
            copies=len(compiled.copies) or 1,
        )
        self.seconds = []
        for rows in self.rows:
            set_shots = shots_per_set(shots[rows])
            executions = sets_needed(shots[rows], set_shots) * set_shots
            self.seconds.append(JOB_OVERHEAD_SECONDS + float(shot_seconds[rows] @ executions))


def _split_rows(
    programs: Sequence[Program],
    shots: Ints,
    shot_seconds: Floats,
    additions: Additions,
    *,
    max_rows: int | None,
    copies: int,
) -> list[range]:
    """Return the rows of each job, such that every job is within all of the service's limits.

    `shots` and `shot_seconds` give each row's shots and the duration of one of them. A row's *load*
    is the largest share that it takes of any one limit, and a job's loads add up to at most 1.
    """
    shots = _padded_shots(shots, shot_seconds)
    circuit_loads = _circuit_loads(programs, shots, additions, max_rows=max_rows, copies=copies)
    time_loads = shot_seconds * shots / (_SAFE_SHARE_OF_TIME * MAX_SECONDS_PER_JOB)
    execution_loads = shots / MAX_EXECUTIONS_PER_JOB
    if np.isinf(circuit_loads).any() or time_loads.max() > 1 or execution_loads.max() > 1:
        raise InputError(
            "A single setting (one circuit with one set of angles) is past IBM's limits for a "
            "whole job. Use fewer shots or fewer bits, or spread the shots over more offsets."
        )
    return _fill_jobs(np.max([circuit_loads, time_loads, execution_loads], axis=0), shots)


def _circuit_loads(
    programs: Sequence[Program],
    shots: Ints,
    additions: Additions,
    *,
    max_rows: int | None,
    copies: int,
) -> Floats:
    """Return the share of a job that each row fills, by the limits that depend on its circuit.

    Those are the limits on control instructions, on the size of a request, and on the number of
    rows. IBM does not say whether each parameter set counts anew against them, so upea assumes that
    it does. The share is infinite for a row that does not fit in a job even alone.
    """
    sizes = np.array([copies * _encoded_bytes(each.circuit, additions) for each in programs])
    # If the rows are shuffled, any job may hold every circuit, so room is reserved for all of them.
    # If each circuit's rows are consecutive, a job holds only a few circuits. Room is then reserved
    # for the one that the job starts within, and every other counts at its first row.
    is_consecutive = not any(np.any(np.diff(program.rows) > 1) for program in programs)
    are_large = sizes.sum() - sizes.max() > _LARGE_SHARE_OF_REQUEST * MAX_BYTES_PER_JOB
    counts_at_first_row = is_consecutive and are_large
    free_bytes = MAX_BYTES_PER_JOB - (sizes.max() if counts_at_first_row else sizes.sum())
    if free_bytes <= 0:
        advice = "Use a shallower run"
        if copies > 1:
            advice += ", or fewer copies"
        if additions.gate_twirl:
            advice += ", or turn off IBM's gate twirling and leave the twirl to upea"
        raise InputError(
            f"The circuits are larger than one request to IBM's service may be. {advice}."
        )
    loads = np.zeros(len(shots))
    for program, size in zip(programs, sizes, strict=True):
        circuit, rows = program.circuit, program.rows
        # IBM's twirl turns each shot into a parameter set of its own.
        sets = shots[rows] if additions.twirl_layers(circuit) else np.ones(len(rows), int)
        control_load = sets * _control_instructions(circuit, additions) / MAX_CONTROL_INSTRUCTIONS
        values_load = _PARAMETER_BYTES * circuit.num_parameters / free_bytes
        hard_load = np.maximum(control_load, values_load)
        count_load = _default_row_load(circuit) if max_rows is None else 1 / max_rows
        loads[rows] = np.where(hard_load > 1, np.inf, np.maximum(hard_load, count_load))
        if counts_at_first_row:
            loads[rows[0]] += min(size / free_bytes, 1)
    return loads


def _fill_jobs(loads: Floats, shots: Ints) -> list[range]:
    """Return consecutive ranges of rows, each as long as its `loads` add up to at most 1.

    A range has at least one row, and ends wherever the number of `shots` changes.
    """
    load_before = np.append(0, loads.cumsum())
    jobs, start = [], 0
    for _, equal_shots in itertools.groupby(shots.tolist()):
        end = start + len(list(equal_shots))
        while start < end:
            full_at = load_before[start] + 1 + _ROUNDING_MARGIN
            size = max(1, int(load_before.searchsorted(full_at)) - 1 - start)
            # Rows come in pairs, a setting and its mirror image, whose errors cancel. An even size
            # keeps each pair in one job.
            if 1 < size < end - start:
                size -= size % 2
            jobs.append(range(start, min(start + size, end)))
            start = jobs[-1].stop
    return jobs


def _padded_shots(shots: Ints, shot_seconds: Floats) -> Ints:
    """Return the rows' shots, raised where that lets them share a job with the rows before them.

    Each stretch of rows with equal shots is raised to match the previous row, if the surplus shots
    take less than half the overhead of a separate job.
    """
    padded = shots.copy()
    boundaries = [*(np.flatnonzero(np.diff(shots)) + 1), len(shots)]
    for start, stop in itertools.pairwise(boundaries):
        surplus = padded[start - 1] - shots[start]
        if 0 < surplus * shot_seconds[start:stop].sum() < JOB_OVERHEAD_SECONDS / 2:
            padded[start:stop] += surplus
    return padded


def shots_per_set(shots: Ints) -> int:
    """Return the shots of every parameter set in a job whose rows need these `shots`.

    A small job uses the greatest common divisor, and repeats each row until it has exactly its
    shots. A large job uses the maximum, so some rows run surplus shots, which are dropped.
    """
    divisor = int(np.gcd.reduce(shots))
    return divisor if shots.sum() <= _MAX_SETS_FOR_EXACT_SHOTS * divisor else int(shots.max())


def sets_needed(shots: Ints, set_shots: int) -> Ints:
    """Return how many parameter sets of `set_shots` each row needs to reach its `shots`."""
    return -(-shots // set_shots)


def pubs_of(programs: Sequence[Program], shots: Ints, rows: range) -> tuple[Pubs, int]:
    """Return the PUBs of the job that runs these `rows`, and the shots of each parameter set.

    `shots` covers every row of the run. A row's values are repeated once for each set it needs.
    """
    set_shots = shots_per_set(shots[rows])
    pubs = []
    for program in programs:
        in_job = np.isin(program.rows, rows)
        if in_job.any():
            repeats = sets_needed(shots[program.rows[in_job]], set_shots)
            pubs.append((program.circuit, program.values[in_job].repeat(repeats, axis=0)))
    return pubs, set_shots


def _encoded_bytes(circuit: QuantumCircuit, additions: Additions) -> int:
    """Return roughly how many bytes a circuit takes in a request, without its parameter values."""
    is_twirled = additions.twirl_layers(circuit) > 0
    size = len(circuit) * (_TWIRLED_INSTRUCTION_BYTES if is_twirled else _INSTRUCTION_BYTES)
    if additions.gate_twirl:
        size += _TWIRLED_TWO_QUBIT_BYTES * circuit.num_nonlocal_gates()
    return int(size)


def _default_row_load(circuit: QuantumCircuit) -> float:
    """Return the share of a job that one row fills, by the limits on settings and on broadcasts.

    Each distinct bit that a conditional gate tests is one broadcast. The user's `settings_per_job`
    replaces both limits.
    """
    tested_bits = {item.operation.condition[0] for item in circuit.data if item.is_control_flow()}
    return max(1 / MAX_SETTINGS_PER_JOB, len(tested_bits) / MAX_BROADCASTS_PER_JOB)


def _two_qubit_depth(circuit: QuantumCircuit) -> int:
    return int(circuit.depth(lambda item: len(item.qubits) == 2 and item.name != "barrier"))


def _control_instructions(circuit: QuantumCircuit, additions: Additions) -> int:
    """Return the control instructions that one parameter set takes on the circuit's busiest qubit.

    The count includes the qubit's initialisation, and IBM's twirling and decoupling.
    """
    by_qubit: Counter[int] = Counter()
    for name, qubits in instructions(circuit):
        by_qubit.update(dict.fromkeys(qubits, _CONTROL_WEIGHTS.get(name, _TWO_QUBIT_WEIGHT)))
    total = max(by_qubit.values()) + _INITIALISATION_WEIGHT
    total += _TWIRL_WEIGHT * additions.twirl_layers(circuit)
    if additions.decoupling:
        total += _DECOUPLING_WEIGHT * (_two_qubit_depth(circuit) + 1)
    return total


def split_cap(cap: int, needed_seconds: Sequence[int], shots: Sequence[int]) -> list[int]:
    """Split a run's cap on QPU time into whole seconds for each of its jobs.

    Each job first gets its `needed_seconds`, or 1 s if the cap does not cover all the needs. The
    rest of the cap is shared in proportion to the jobs' `shots`. No share exceeds IBM's own limit.
    """
    covers_needs = sum(needed_seconds) <= cap
    minimum = np.array(needed_seconds) if covers_needs else np.ones(len(needed_seconds), int)
    spare = max(0, cap - int(minimum.sum()))
    # Rounding the running total, and not each share, makes the shares add up to `spare` exactly.
    running_total = (spare * np.cumsum(shots) / sum(shots)).astype(int)
    shares = minimum + np.diff(running_total, prepend=0)
    return [min(int(share), MAX_SECONDS_PER_JOB) for share in shares]


def _seconds_per_shot(circuit: QuantumCircuit, device: Any, additions: Additions) -> float:
    """Return the QPU time of one shot: the circuit, IBM's twirl, a reset and the pause after it."""
    target = device.target
    circuit_seconds = duration(timeline(circuit, target)) * tick_of(target)
    used = active_qubits(circuit)
    pulse_seconds = stated(target, "sx", used[:1], "duration") or 0
    twirl_seconds = _TWIRL_PULSES_PER_LAYER * pulse_seconds * additions.twirl_layers(circuit)
    reset_seconds = max(stated(target, "reset", (qubit,), "duration") or 0 for qubit in used)
    configuration = device.configuration() if hasattr(device, "configuration") else None
    device_delay = getattr(configuration, "default_rep_delay", None)
    pause_seconds = additions.rep_delay or device_delay or _DEFAULT_REP_DELAY
    return float(circuit_seconds + twirl_seconds + reset_seconds + pause_seconds)
