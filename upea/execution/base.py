"""What the other stages need from a backend."""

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

from upea.arrays import Ints, Rng
from upea.builders.plan import Plan, Program
from upea.errors import InputError, TooLargeError
from upea.evolution.base import Evolution
from upea.records.record import Record
from upea.records.schema import Cost, Place, Powers, Remote
from upea.records.tables import Counts
from upea.synthesis.controls import active_qubits

# Shot by shot, Aer seeds shot i with seed + i, and the next row with seed + 2113.
MAX_SHOTS_SHOT_BY_SHOT = 2000
MAX_SHOTS_A_ROW = 10**6

COHERENT_BIAS = (
    "Coherent errors inside controlled U shift the phase itself, which the interval does not "
    "allow for."
)

NO_CHIP = (
    "{} needs a chip with qubits and couplers of its own, and this backend has none: use a device "
    "model such as realistic_kingston, a provider's backend, or IBM's service"
)

NO_DURATIONS = (
    "decouple=True needs a device that has x, rz and delay, and states how long its gates take"
)
# Four copies of the state, in double precision.
_BYTES_AN_AMPLITUDE = 64


@dataclass(frozen=True)
class Outlook:
    """The chances that a shot has no error at all, and none before its readout.

    `longest_wait` is the most seconds that a qubit holds a phase between two pulses.
    """

    fidelity: float | None = None
    gate_fidelity: float | None = None
    longest_wait: float | None = None

    @classmethod
    def of(cls, place: Place) -> Self:
        return cls(place.fidelity, place.gate_fidelity)

    @property
    def losses(self) -> tuple[float, float] | None:
        """Minus the logarithm of the chance of no error in the readout, and of none before it."""
        if self.fidelity is None:
            return None
        whole, gates = (-math.log(max(x or 0, 1e-300)) for x in (self.fidelity, self.gate_fidelity))
        return max(0.0, whole - gates), gates


@dataclass(frozen=True, eq=False)
class Compiled:
    """A plan as the backend will run it. `cost` and `outlook` are the deepest circuit's."""

    plan: Plan
    programs: tuple[Program, ...]
    cost: Cost
    outlook: Outlook = field(default_factory=Outlook)
    notes: tuple[str, ...] = ()
    twirled: bool = False
    decoupled: bool = False
    # Where each of several copies runs, and the programs of one, which are far quicker to inspect.
    copies: tuple[Place, ...] = ()
    alone: tuple[Program, ...] = ()

    @property
    def places(self) -> tuple[tuple[int, ...], ...]:
        """The qubits of each copy, or of the deepest circuit."""
        if self.copies or self.circuit is None:
            return tuple(each.qubits for each in self.copies)
        return (active_qubits(self.circuit),)

    @property
    def circuit(self) -> QuantumCircuit | None:
        """The longest circuit, if any runs."""
        return max((each.circuit for each in reversed(self.programs)), key=len, default=None)


class Device(NamedTuple):
    """A chip's gates with their stated errors, its name, and its backend if it has one."""

    target: Target
    name: str = ""
    backend: Any = None


class Quote(NamedTuple):
    """A run's QPU time and jobs on a paid service, and why it should not be sent."""

    seconds: float | None = None
    jobs: int | None = None
    objection: str | None = None
    # What the user should know before it is.
    cautions: tuple[str, ...] = ()


class Runner(ABC):
    """Turns plans into counts."""

    name: str
    noiseless = False
    # What may be wrong with the gates of a noisy backend: anything, unless it is a known model.
    gate_errors: Literal["none", "random", "coherent"] = "coherent"
    # What the provider does by itself.
    twirls = decouples = False
    # Whether the user chose how circuits are simulated, so that no shortcut is taken unasked.
    wants_whole_circuits = False
    # Whether every pair of qubits is known to be coupled.
    couples_all = False
    # Whether shots may be paid for, or waited for, so that none should be lost or wasted.
    may_cost = False
    # Whether a circuit's qubits are those of a device.
    has_chip = False
    # Whether a job must be small enough for one request, and so should hold few wide circuits.
    limits_a_request = False
    # What the result should say of how the backend was chosen.
    remarks: tuple[str, ...] = ()

    def chip(self, qubits: Sequence[int] | None) -> Device | None:
        """Return the device, as far as these qubits need it, if the backend stands for one."""
        return None

    @abstractmethod
    def compile(self, plan: Plan, seed: int) -> Compiled:
        """Check the plan against the backend's limits, and transpile it once."""

    def check_size(self, plan: Plan, qubits: int) -> None:
        """Refuse to run so many qubits. Their plan can still be compiled, for a dry run."""
        return

    def twirls_in(self, evolution: Evolution) -> bool:
        """Return whether the provider twirls the gates of this evolution's circuits."""
        return self.twirls

    def check_runs_as_written(self) -> None:
        """Refuse a provider's own twirl or decoupling, which would remove the errors sought."""
        if self.twirls or self.decouples:
            raise InputError(
                "the provider's twirl and decoupling would remove the very errors that are to be "
                "measured: turn them off in the sampler or in backends.yaml"
            )

    def describe(self, compiled: Compiled) -> tuple[Powers, str | None]:
        """Return how the powers of U are made, and what is simulated if not the whole circuit."""
        return compiled.plan.powers, None

    def quote(self, compiled: Compiled) -> Quote:
        """Say what the run would be charged."""
        return Quote()


class RemoteRunner(Runner):
    """A runner whose jobs wait in a queue, and are followed in a record on disk."""

    may_cost = True

    @abstractmethod
    def remote(self, compiled: Compiled) -> Remote:
        """Return all that another process needs to submit the jobs and collect them."""

    @abstractmethod
    def rehearse(self, compiled: Compiled) -> float | None:
        """Have the service check the jobs free of charge, and return the QPU time it expects."""

    @abstractmethod
    def start(self, path: Path, *, wait: bool) -> Record:
        """Submit the jobs of the record that was just written to `path`."""


class LocalRunner(Runner):
    """A runner whose counts come back in the same call."""

    @abstractmethod
    def batches(self, compiled: Compiled, rng: Rng) -> Iterator[Counts]:
        """Run every row, and yield the counts as they come."""


def in_batches(shots: Ints, max_rows: int, max_shots: int) -> Iterator[tuple[Ints, int]]:
    """Yield rows that can run together, and their shots. A long row comes in several batches."""
    for total in np.unique(shots).tolist():
        rows = np.flatnonzero(shots == total)
        for done in range(0, total, max_shots):
            for start in range(0, len(rows), max_rows):
                yield rows[start : start + max_rows], min(max_shots, total - done)


def is_dynamic(circuit: QuantumCircuit) -> bool:
    """Return whether a circuit goes on after a measurement."""
    return not {"reset", "if_else"}.isdisjoint(circuit.count_ops())


def draw_seed(rng: Rng) -> int:
    """Return a seed far from all others, since Aer's streams for nearby seeds overlap."""
    return int(rng.integers(2**62))


def check_memory(
    qubits: int, plan: Plan, *, density: bool = False, bytes_each: int = _BYTES_AN_AMPLITUDE
) -> None:
    """Refuse a state vector that this machine cannot hold."""
    memory = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):  # a container's limit, where there is one
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    most = (memory // bytes_each).bit_length() - 1
    most //= 1 + density
    if qubits <= most:
        return
    system = plan.evolution.num_qubits
    if system < most and plan.qubits > most and plan.qubits > system + 1:
        advice = f"use at most {most - system} bits, or iterative=True (one counting qubit)"
    else:
        advice = f"the system alone has {system}, so use a smaller problem"
    raise TooLargeError(
        f"simulating {qubits} qubits does not fit in memory, which holds {most}: {advice}"
    )
