"""The interface between upea and a backend, and helpers that several backends share.

A *plan* is the circuits of one run, with a table whose *rows* each give one circuit's parameter
values and number of shots. A *program* is one of those circuits together with its rows. A *runner*
compiles a plan for one kind of backend and runs it. *Copies* are identical circuits that run at
the same time on different qubits of one chip.

*Twirling* gives coherent errors random signs by randomising Pauli frames, and *decoupling* fills
idle time with refocusing pulses. Either upea or the backend's provider may apply them.
"""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import psutil
from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from upea.arrays import Ints, Rng, distinct
from upea.builders.plan import Plan, Program
from upea.errors import InputError, TooLargeError
from upea.evolution.base import Evolution
from upea.records.record import Record
from upea.records.schema import Cost, Place, Powers, Remote
from upea.records.tables import Counts
from upea.synthesis.controls import active_qubits

# The most shots of a row in one job, when Aer simulates each shot separately. Aer then seeds shot
# i with seed + i and the next row with seed + 2113, so longer rows would share random numbers.
MAX_SHOTS_SHOT_BY_SHOT = 2000
# The most shots of a row in any other job. It is a round figure that bounds a result's size.
MAX_SHOTS_PER_ROW = 10**6

# Appended to a warning that says why the circuit was not twirled.
COHERENT_BIAS = (
    "Coherent errors inside controlled U shift the phase itself, and the interval does not "
    "allow for that shift, so treat the interval as possibly too narrow."
)

# The placeholder names the feature that was asked for, such as "a survey".
NO_CHIP = (
    "{} needs a chip with its own qubits and couplers, and this backend does not describe one. "
    "Use a device model such as realistic_kingston, a provider's backend, or IBM's service."
)

NO_DURATIONS = (
    "decouple=True needs a device that has x, rz and delay, and reports how long its gates take. "
    "This backend does not, so leave out decouple=True, or use a device or a device model."
)

# Room for four copies of the state, at 16 bytes for each double-precision complex amplitude.
_BYTES_PER_AMPLITUDE = 64
# A fidelity of 0 is raised to this value, which is near the smallest float, to keep its log finite.
_MIN_FIDELITY = 1e-300


@dataclass(frozen=True)
class FidelityForecast:
    """How well a circuit should run, predicted from the error rates that the backend states.

    `fidelity` is the probability that a shot has no error at all, and `gate_fidelity` the
    probability that it has none before its readout. `longest_wait` is the longest time, in seconds,
    that any qubit spends between two pulses. Each is None where the backend states too little.
    """

    fidelity: float | None = None
    gate_fidelity: float | None = None
    longest_wait: float | None = None

    @classmethod
    def of(cls, place: Place) -> Self:
        """Return the prediction for one copy of a circuit, from the fidelities stored with it."""
        return cls(place.fidelity, place.gate_fidelity)

    @property
    def losses(self) -> tuple[float, float] | None:
        """The readout's loss and the gates' loss, or None if the fidelity is unknown.

        A loss is −ln P(no error), so the two add up to −ln(`fidelity`).
        """
        if self.fidelity is None:
            return None
        total_loss = -math.log(max(self.fidelity, _MIN_FIDELITY))
        gate_loss = -math.log(max(self.gate_fidelity or 0, _MIN_FIDELITY))
        return max(0.0, total_loss - gate_loss), gate_loss


class Placer(ABC):
    """Knows where on a chip a compiled circuit can run. `qubits` are those on which it lies."""

    qubits: tuple[int, ...]

    @abstractmethod
    def best_within(self, area: Sequence[int]) -> Place | None:
        """Return the best place for the circuit among these qubits, or None if it has none."""


@dataclass(frozen=True, eq=False)
class Compiled:
    """A plan as the backend will run it. `cost` and `outlook` describe the deepest circuit."""

    plan: Plan
    programs: tuple[Program, ...]
    cost: Cost
    outlook: FidelityForecast = field(default_factory=FidelityForecast)
    # Warnings that arose while compiling.
    notes: tuple[str, ...] = ()
    # Whether upea itself twirled and decoupled the circuits.
    twirled: bool = False
    decoupled: bool = False
    # The qubits and predicted fidelities of each copy. It is empty if no copies were asked for.
    copies: tuple[Place, ...] = ()
    # For a plan that shares the chip: where else it can run. Its programs are then of one copy.
    placer: Placer | None = None

    @property
    def places(self) -> tuple[tuple[int, ...], ...]:
        """The physical qubits of each copy. Without copies, those of the longest circuit."""
        if self.copies or self.circuit is None:
            return tuple(copy.qubits for copy in self.copies)
        return (active_qubits(self.circuit),)

    @property
    def circuit(self) -> QuantumCircuit | None:
        """The circuit with the most instructions (the last, in a tie), or None if none runs."""
        circuits = (program.circuit for program in reversed(self.programs))
        return max(circuits, key=len, default=None)


class Device(NamedTuple):
    """A chip's gates with their stated errors, its name, and its backend if it has one."""

    target: Target
    name: str = ""
    backend: Any = None


class Quote(NamedTuple):
    """What a run would take on a paid service: its QPU time in seconds, and its number of jobs."""

    seconds: float | None = None
    jobs: int | None = None
    # The reason why the run must not be submitted, if there is one.
    objection: str | None = None
    # Warnings to show before the run is submitted.
    cautions: tuple[str, ...] = ()
    # The part of the time that the jobs would take with no shots.
    overhead: float = 0.0


class Runner(ABC):
    """Compiles plans for one backend. Its attributes tell the earlier stages what to expect."""

    name: str
    noiseless = False
    # The worst kind of gate error that a noisy backend may have. Coherent errors are assumed unless
    # the backend is a noise model that is known to lack them.
    gate_errors: Literal["none", "random", "coherent"] = "coherent"
    # Whether the provider twirls gates by itself.
    twirls = False
    # Whether the provider decouples idle qubits by itself.
    decouples = False
    # Whether the user chose the simulation method. upea then simulates the whole circuit, and does
    # not replace the system by its classically computed spectrum unless it is asked to.
    wants_whole_circuits = False
    # Whether every pair of qubits is known to be coupled.
    couples_all = False
    # Whether shots may cost money or time in a queue, so that none should be lost or wasted.
    may_cost = False
    # Whether a circuit's qubits are the physical qubits of a device.
    has_chip = False
    # Notes for the result, which say how the backend was chosen.
    remarks: tuple[str, ...] = ()

    def chip(self, qubits: Sequence[int] | None) -> Device | None:
        """Return the device that the backend stands for, or None if it stands for none.

        `qubits` are those that the caller will use. A simulator with no fixed width needs them
        to decide how large a device to describe.
        """
        return None

    def calibration(self, qubits: Sequence[int]) -> tuple[Target, float] | None:
        """Return the gates with the errors that plans assume, and a factor on all those errors.

        The result is None if the backend describes no gates. `qubits` are as for `chip`.
        """
        device = self.chip(qubits)
        return None if device is None else (device.target, 1.0)

    @abstractmethod
    def compile(self, plan: Plan, seed: int) -> Compiled:
        """Check the plan against the backend's limits, and transpile it once for all its rows."""

    def check_size(self, plan: Plan, qubits: int) -> None:
        """Raise an error if the backend cannot run so many qubits. By default there is no limit.

        This is separate from `compile`, so that a dry run can still give the cost of such a plan.
        """
        return

    def twirls_in(self, evolution: Evolution) -> bool:
        """Return whether the provider twirls the gates of the circuits that apply `evolution`."""
        return self.twirls

    def check_runs_as_written(self) -> None:
        """Refuse the provider's twirling or decoupling in a run that measures coherent errors."""
        if self.twirls or self.decouples:
            raise InputError(
                "The provider's twirling or decoupling is on, and would remove the very errors "
                "that this run is to measure. Turn both off in the sampler or in backends.yaml."
            )

    def describe(self, compiled: Compiled) -> tuple[Powers, str | None]:
        """Return how the powers of U are made, and what is simulated if not the whole circuit."""
        return compiled.plan.powers, None

    def quote(self, compiled: Compiled) -> Quote:
        """Return what the run would be charged. The quote is empty for an unbilled backend."""
        return Quote()


class RemoteRunner(Runner):
    """A runner whose jobs wait in a queue, and are tracked in a record on disk."""

    may_cost = True

    @abstractmethod
    def remote(self, compiled: Compiled) -> Remote:
        """Return all that another process needs to submit the jobs and collect them."""

    @abstractmethod
    def service_dry_run(self, compiled: Compiled) -> float | None:
        """Have the service check the jobs free of charge, and return its estimate in QPU seconds.

        The result is None if the service gives no estimate.
        """

    @abstractmethod
    def start(self, path: Path, *, wait: bool) -> Record:
        """Submit the jobs of the record that was just written to `path`, and return the record.

        With `wait`, return only once the jobs have ended and their counts are in the record.
        """


class LocalRunner(Runner):
    """A runner whose counts come back in the same call."""

    @abstractmethod
    def batches(self, compiled: Compiled, rng: Rng) -> Iterator[Counts]:
        """Run every row, and yield the counts of each batch of rows as it finishes."""


def in_batches(shots: Ints, max_rows: int, max_shots: int) -> Iterator[tuple[Ints, int]]:
    """Yield the indices of rows that can run together, and the shots to run each of them with.

    `shots` has each row's total. Rows share a batch only if their totals are equal, and a row with
    more than `max_shots` is spread over several batches.
    """
    for total in distinct(shots).tolist():
        rows = np.flatnonzero(shots == total)
        for done in range(0, total, max_shots):
            for start in range(0, len(rows), max_rows):
                yield rows[start : start + max_rows], min(max_shots, total - done)


def is_dynamic(circuit: QuantumCircuit) -> bool:
    """Return whether a circuit has a reset or a classically conditioned gate."""
    return not {"reset", "if_else"}.isdisjoint(circuit.count_ops())


def draw_seed(rng: Rng) -> int:
    """Return a seed from a very wide range, since Aer's streams for nearby seeds overlap."""
    return int(rng.integers(2**62))


def check_memory(
    qubits: int, plan: Plan, *, density: bool = False, bytes_each: int = _BYTES_PER_AMPLITUDE
) -> None:
    """Raise `TooLargeError` if this machine's memory cannot hold a state of so many qubits.

    A state vector has 2^n amplitudes of `bytes_each` bytes, and a `density` matrix has 4^n. The
    plan serves only to choose the advice in the message.
    """
    max_amplitudes = _total_memory() // bytes_each
    max_qubits = max_amplitudes.bit_length() - 1
    if density:
        max_qubits //= 2
    if qubits <= max_qubits:
        return
    system = plan.evolution.num_qubits
    has_counting_register = plan.qubits > system + 1
    if has_counting_register and system < max_qubits < plan.qubits:
        advice = f"Use at most {max_qubits - system} bits, or iterative=True (one counting qubit)."
    else:
        advice = f"The system alone has {system} qubits, so use a smaller problem."
    raise TooLargeError(
        f"A simulation of {qubits} qubits does not fit in memory, which has room for "
        f"{max_qubits}. {advice}"
    )


def _total_memory() -> int:
    """Return the machine's memory in bytes, or the container's limit if that is lower."""
    memory = int(psutil.virtual_memory().total)
    # The file is missing outside a container, and holds "max" where there is no limit.
    with contextlib.suppress(OSError, ValueError):
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory
