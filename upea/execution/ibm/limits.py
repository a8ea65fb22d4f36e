"""The limits of IBM's service, the jobs that keep a run within them, and each job's QPU time.

A run is a table whose *rows* (or *settings*) each give one circuit's parameter values and number
of shots. A *program* is one of those circuits together with its rows. A job takes some of
the rows, and sends them as *parameter sets*, which must all have the same number of shots.
An *execution* is one shot of one set. *Copies* are identical circuits side by side on one chip.

The QPU time of a job is about

    an overhead + executions × (the circuit's duration + the pause between shots).
"""

import itertools
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from upea.arrays import Floats, Ints
from upea.builders.plan import Program
from upea.errors import InputError
from upea.execution.base import Compiled, Quote
from upea.execution.devices.scheduling import MEASUREMENTS, duration, stated, tick_of, timeline
from upea.execution.ibm import cutting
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

# IBM's documentation gives a job an overhead of 2 s. Published bills of real jobs show about 3 s
# for a small one, and more as the job grows, up to about 7 s. They are in the folder docs/postrun
# of github.com/SSIT-Q/gradvar-phoenix.
JOB_OVERHEAD_SECONDS = 3.0
_OVERHEAD_PER_SECOND_OF_SHOTS = 0.08
_MAX_OVERHEAD_SECONDS = 7.0

# IBM's twirl puts three rz and two sx before each layer of two-qubit gates: 3·1 + 2·2.
_TWIRL_WEIGHT = 7
_TWIRL_PULSES_PER_LAYER = 2
# IBM's decoupling adds up to four pulses to each layer. This allows 8 for them, and 9 for the
# delays and rz gates around them.
_DECOUPLING_WEIGHT = 17

# Approximate sizes in a request, as IBM's client encodes it: of an instruction without IBM's twirl
# and with it, and the further size of a twirled two-qubit gate.
_INSTRUCTION_BYTES = 25
_TWIRLED_INSTRUCTION_BYTES = 80
_TWIRLED_TWO_QUBIT_BYTES = 4500
# The client compresses parameter values, and a twirl's few distinct angles shrink about tenfold. So
# the size of a row is measured on this many, and multiplied by a margin.
_SAMPLED_ROWS = 8
_ROW_SIZE_MARGIN = 1.25

# The remaining figures are upea's own choices, not measurements.
# IBM publishes no limit on parameter sets, and their overhead is unknown, so this is a precaution.
MAX_SETTINGS_PER_JOB = 10_000
# The QPU time is only an estimate, so a job is planned to take at most this share of its limit.
_SAFE_SHARE_OF_TIME = 0.8
# A job repeats rows to give each exactly its shots, as long as that takes at most so many sets.
_MAX_SETS_FOR_EXACT_SHOTS = 256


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


class _Needs(NamedTuple):
    """What a circuit takes: the seconds of a shot, and its parts of the limits on a job."""

    seconds: float
    control_instructions: int
    encoded_bytes: int
    # The number of distinct bits that conditional gates test.
    broadcasts: int

    @classmethod
    def of(cls, circuit: QuantumCircuit, device: Any, additions: Additions) -> Self:
        tested = {item.operation.condition[0] for item in circuit.data if item.is_control_flow()}
        return cls(
            _seconds_per_shot(circuit, device, additions),
            _control_instructions(circuit, additions),
            _encoded_bytes(circuit, additions),
            len(tested),
        )

    @classmethod
    def together(cls, parts: Sequence[Self]) -> Self:
        """Return the needs of circuits that run at the same time on different qubits."""
        seconds, instructions, sizes, broadcasts = zip(*parts, strict=True)
        return cls(max(seconds), max(instructions), sum(sizes), sum(broadcasts))


class Jobs:
    """The split of a compiled plan into jobs on a device.

    `rows` has each job's rows, and `seconds` its estimated QPU time. `at_most` is the
    user's own limit on the rows of a job, if they set one.
    """

    def __init__(
        self, compiled: Compiled, device: Any, additions: Additions, at_most: int | None
    ) -> None:
        shots = compiled.plan.shots
        programs = compiled.programs
        # The same circuit recurs in many copies, and is inspected only once.
        singles = {id(each): each for x in programs for each in x.singles or [x.circuit]}
        needs = {key: _Needs.of(circuit, device, additions) for key, circuit in singles.items()}
        needs_by_program = [
            _Needs.together([needs[id(each)] for each in program.singles or [program.circuit]])
            for program in programs
        ]
        shot_seconds = np.zeros(len(shots))
        for program, own in zip(programs, needs_by_program, strict=True):
            shot_seconds[program.rows] = own.seconds
        padded_shots = _padded_shots(shots, shot_seconds)
        families = defaultdict(list)
        for program, own in zip(programs, needs_by_program, strict=True):
            loads = _row_loads(own, padded_shots[program.rows], additions)
            if at_most is not None:
                loads = np.maximum(loads, 1 / at_most)
            families[program.family].append(_with_sizes(program, own, loads, additions))
        replicates = compiled.plan.settings.replicate[:: compiled.plan.protocol.rounds]
        self.rows = cutting.cut_into_jobs(list(families.values()), padded_shots, replicates)
        self.seconds = []
        for rows in self.rows:
            set_shots = shots_per_set(shots[rows])
            executions = sets_needed(shots[rows], set_shots) * set_shots
            running = float(shot_seconds[rows] @ executions)
            overhead = JOB_OVERHEAD_SECONDS + _OVERHEAD_PER_SECOND_OF_SHOTS * running
            self.seconds.append(running + min(overhead, _MAX_OVERHEAD_SECONDS))

    @property
    def quote(self) -> Quote:
        """The total QPU time and the number of jobs."""
        count = len(self.seconds)
        return Quote(float(sum(self.seconds)), count, overhead=JOB_OVERHEAD_SECONDS * count)


def _row_loads(needs: _Needs, shots: Ints, additions: Additions) -> Floats:
    """Return the largest share that each of a circuit's rows takes of any limit on a job.

    The size of a request is left out. IBM does not say whether each parameter set counts anew
    against the limit on control instructions, so upea assumes that it does.
    """
    # IBM's twirl turns each shot into a parameter set of its own.
    sets = shots if additions.gate_twirl or additions.readout_twirl else np.ones_like(shots)
    control_loads = sets * needs.control_instructions / MAX_CONTROL_INSTRUCTIONS
    time_loads = needs.seconds * shots / (_SAFE_SHARE_OF_TIME * MAX_SECONDS_PER_JOB)
    loads = np.max([control_loads, time_loads, shots / MAX_EXECUTIONS_PER_JOB], axis=0)
    if loads.max() > 1:
        raise InputError(
            "A single setting (one circuit with one set of angles) is past IBM's limits for a "
            "whole job. Use fewer shots or fewer bits, or spread the shots over more offsets."
        )
    least = max(1 / MAX_SETTINGS_PER_JOB, needs.broadcasts / MAX_BROADCASTS_PER_JOB)
    return np.asarray(np.maximum(loads, min(least, 1)))


def _with_sizes(
    program: Program, needs: _Needs, loads: Floats, additions: Additions
) -> cutting.Circuit:
    """Return what a program takes of a job, or refuse it if no request could hold one row of it."""
    size = needs.encoded_bytes / MAX_BYTES_PER_JOB
    row_size = _encoded_row_bytes(program.values) / MAX_BYTES_PER_JOB
    if size + row_size >= 1:
        advice = "Use a shallower run"
        if len(program.singles) > 1:
            advice += ", or fewer copies"
        if additions.gate_twirl:
            advice += ", or turn off IBM's gate twirling and leave the twirl to upea"
        raise InputError(
            f"The circuits are larger than one request to IBM's service may be. {advice}."
        )
    return cutting.Circuit(program.rows, loads, size, row_size)


def _padded_shots(shots: Ints, shot_seconds: Floats) -> Ints:
    """Return the rows' shots, raised where that lets them share a job with other rows.

    The rows with one number of shots are raised to the next higher number, if the surplus shots
    take less than half the overhead of a separate job.
    """
    padded = shots.copy()
    for higher, lower in itertools.pairwise(np.unique(shots)[::-1]):
        surplus = padded[shots == higher][0] - lower
        if surplus * shot_seconds[shots == lower].sum() < JOB_OVERHEAD_SECONDS / 2:
            padded[shots == lower] += surplus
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


def pubs_of(programs: Sequence[Program], shots: Ints, rows: Ints) -> tuple[Pubs, int]:
    """Return the PUBs of the job that runs these `rows`, and the shots of each parameter set.

    `shots` covers every row of the run. A row's values are repeated once for each set it needs.
    """
    set_shots = shots_per_set(shots[rows])
    pubs = []
    for program in programs:
        in_job = np.isin(program.rows, rows)
        if in_job.any():
            repeats = sets_needed(shots[program.rows[in_job]], set_shots)
            circuit, values = program.circuit, program.values[in_job].repeat(repeats, axis=0)
            if len(values) > 1 and not circuit.num_parameters:
                circuit, values = _with_idle_parameter(circuit), np.zeros((len(values), 1))
            pubs.append((circuit, values))
    return pubs, set_shots


def _with_idle_parameter(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return the circuit after an Rz gate, which takes no time and leaves the state 0 as it is.

    IBM's client runs a circuit with no parameters only once, however many sets it is given.
    """
    rotated = circuit.copy_empty_like()
    rotated.rz(Parameter("idle"), active_qubits(circuit)[0])
    return rotated.compose(circuit)


def _encoded_bytes(circuit: QuantumCircuit, additions: Additions) -> int:
    """Return roughly how many bytes a circuit takes in a request, without its parameter values."""
    is_twirled = additions.twirl_layers(circuit) > 0
    size = len(circuit) * (_TWIRLED_INSTRUCTION_BYTES if is_twirled else _INSTRUCTION_BYTES)
    if additions.gate_twirl:
        size += _TWIRLED_TWO_QUBIT_BYTES * circuit.num_nonlocal_gates()
    return int(size)


def _encoded_row_bytes(values: Floats) -> float:
    """Return roughly how many bytes a row of these parameter values takes in a request."""
    sample = values[:_SAMPLED_ROWS]
    return _ROW_SIZE_MARGIN * len(zlib.compress(sample.tobytes())) / len(sample)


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
    delays = (additions.rep_delay, device_delay, _DEFAULT_REP_DELAY)
    pause_seconds = next(delay for delay in delays if delay is not None)
    return float(circuit_seconds + twirl_seconds + reset_seconds + pause_seconds)
