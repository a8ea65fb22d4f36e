"""What a record says of its problem, its circuits and its runs."""

from __future__ import annotations

import math
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

MAX_BITS = 32
KAISER_BETA = 6.0
# A linear mapping uses this much of the circle, so that its two ends stay apart.
LINEAR_RANGE = 0.8
Method = Literal["upea", "pea"]
WindowName = Literal["uniform", "sine", "kaiser"]
Estimator = Literal["auto", "mle", "mode", "moment", "mixture"]
Powers = Literal[
    "repeated", "merged", "supplied", "arithmetic", "matrix", "reduced", "spectrum", "unknown"
]
# What a shot must show to pass: the prepared state undone, or only the work qubits back in 0.
Check = Literal["state", "work"]
DeviceQuantity = Literal["detuning", "zz", "sx", "cz", "cz_local"]
QUANTITIES: tuple[str, ...] = get_args(DeviceQuantity)
Bits = Annotated[int, Field(ge=1, le=MAX_BITS)]
Confidence = Annotated[float, Field(gt=0, lt=1)]
Size = Annotated[float, Field(ge=0)]
KaiserBeta = Annotated[float, Field(ge=0, le=20)]


class _Data(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Quantity(_Data):
    """What is estimated, and how a phase φ maps to it: `shift + scale * f(φ)`.

    f is φ in [0, 1) for the mapping "turns", φ in [-1/2, 1/2) for "linear", and sin²(πφ) for
    "sine_squared", whose circuits return φ or -φ at random.
    """

    kind: str = "phase"
    mapping: Literal["turns", "linear", "sine_squared"] = "turns"
    scale: float = 1.0
    shift: float = 0.0
    integer: bool = False
    systematic_error: float = Field(default=0.0, ge=0)
    fingerprint: str = ""
    systematic_kind: Literal["bound", "estimate"] = "bound"
    # The same for every level but the heaviest, where that differs.
    systematic_elsewhere: float | None = Field(default=None, ge=0)
    # An energy's fingerprint without its product formula, and that formula's steps in each U.
    system: str | None = None
    trotter_steps: int | None = Field(default=None, ge=1)
    # What each marked input stands for, where a file's directive multiplies a count.
    multiplier: int = Field(default=1, ge=1)
    # A user's map of the fraction, at evenly spaced φ from 0 to 1/2. It takes the place of f.
    curve: Annotated[tuple[float, ...], Field(min_length=2)] | None = None

    @property
    def is_fraction(self) -> bool:
        """Whether it is a count or an amplitude, for which φ and -φ are one."""
        return self.mapping == "sine_squared"

    @property
    def value_per_turn(self) -> float:
        """The most that the value changes with the phase, or 1 if it does not."""
        slope = math.pi if self.is_fraction else 1.0
        if self.curve is not None:  # it may be steep without bound at an end, where few values lie
            slope = float(np.quantile(np.abs(np.diff(self.curve)), 0.9)) * 2 * (len(self.curve) - 1)
        return abs(self.scale) * slope or 1.0

    def is_like(self, other: Quantity) -> bool:
        """Return whether both are of one problem. Older records lack two of the fields."""
        sizes = {"systematic_error", "systematic_elsewhere"}  # whose last digits vary by machine
        apart = {"system", "trotter_steps", *sizes}
        steps = {self.trotter_steps, other.trotter_steps} - {None}
        return len(steps) < 2 and self.model_dump(exclude=apart) == other.model_dump(exclude=apart)


ANGLE = Quantity.model_construct(kind="angle", scale=2 * math.pi)


class GoodOutcomes(_Data):
    """Which values of a circuit's `bits` measured bits count as good.

    `floor` is the share of good outcomes in pure noise, or None if that is the estimated share.
    """

    bits: Bits
    good: tuple[Annotated[int, Field(ge=0)], ...]
    floor: float | None = Field(default=None, ge=0, le=1)


class Protocol(_Data):
    """The form of the circuits. With a `readout`, an outcome is 1 if good, and not a phase."""

    bits: Bits
    form: str = "register"
    method: Method = "upea"
    window: WindowName = "uniform"
    kaiser_beta: KaiserBeta = KAISER_BETA
    iterative: bool = False
    chained_rounds: int = Field(default=0, ge=0)
    approximation_degree: int = Field(default=0, ge=0)
    readout: GoodOutcomes | None = None
    # Whether an ancilla chooses the direction of time, for half the power each way.
    reversal: bool = False
    # For extrapolating: the likely size, in turns, of the terms in (power / steps)², ⁴ and ⁶.
    step_errors: tuple[Size, Size, Size] | None = None

    @property
    def has_ancilla(self) -> bool:
        """Whether a qubit controls U. If not, two states of the system are turned apart."""
        return self.form not in ("angle", "survey", "layered")

    @property
    def shares_state(self) -> bool:
        """Whether all shots meet one copy of the system, and so one level and one sign."""
        return bool(self.chained_rounds)

    @property
    def rounds(self) -> int:
        """The number of settings that one run of a circuit measures: a row of the plan."""
        return self.chained_rounds or 1

    @property
    def measured_bits(self) -> int:
        """The size of the classical register that holds the outcomes."""
        return self.readout.bits if self.readout else self.bits * self.rounds

    @property
    def label(self) -> str:
        """The form in words."""
        return ", ".join(dict.fromkeys(["iterative"] * self.iterative + [self.form]))


class Cost(_Data):
    """What one shot takes. A figure is None where it is not known."""

    qubits: int | None = None
    depth: int | None = None
    two_qubit_gates: int | None = None
    unitary_calls: int | None = None


class Charge(_Data):
    """What IBM's service billed for a job, in each unit that it stated."""

    seconds: Size | None = None
    resource_units: Size | None = None


class Job(_Data):
    """A job on IBM's service, which runs the plan's rows `start` to `stop - 1`."""

    tag: str
    start: int = Field(ge=0)
    stop: int = Field(gt=0)
    id: str | None = None
    status: Literal["planned", "submitting", "submitted", "done", "failed", "abandoned"] = "planned"
    message: str = ""
    # Jobs that repeat this one and could not be cancelled. Once it is done, those that were added.
    twins: tuple[str, ...] = ()
    # By id, for the job, its twins and its failed attempts.
    charges: dict[str, Charge] = {}

    @property
    def billed_seconds(self) -> float | None:
        """The QPU time of all its attempts, or None if the service has stated none."""
        seconds = [each.seconds for each in self.charges.values() if each.seconds is not None]
        return sum(seconds) if seconds else None

    @property
    def is_awaited(self) -> bool:
        return self.status in ("planned", "submitting", "submitted")


class Remote(_Data):
    """How to reach a run's jobs from another process. It holds no credentials."""

    device: str
    entry: dict[str, Any]
    circuit: str
    values: str
    jobs: tuple[Job, ...]
    options: dict[str, Any] | None = None


class Place(_Data):
    """A device's qubits, and the stated chances of no error there: at all, and before readout."""

    qubits: tuple[Annotated[int, Field(ge=0)], ...] = Field(min_length=1)
    fidelity: float | None = Field(default=None, ge=0, le=1)
    gate_fidelity: float | None = Field(default=None, ge=0, le=1)


class Probe(Place):
    """One angle of a survey, on the first of its qubits. A second is the partner.

    It is that `copy` in the circuits from number `circuit` on, each of which repeats its operation
    as often as `powers` says. A wait's unit is `seconds`.
    """

    operation: Literal["detuning", "sx", "zz", "cz"]
    circuit: int = Field(ge=0)
    copy_number: int = Field(ge=0)
    powers: tuple[Annotated[int, Field(ge=1, le=2**20)], ...] = Field(min_length=1)
    seconds: float = Field(default=1.0, gt=0)


class Chip(_Data):
    """What a survey measured, what it left out and why, and how to draw and model its device."""

    quantities: tuple[DeviceQuantity, ...]
    probes: tuple[Probe, ...] = Field(min_length=1)
    skipped: tuple[str, ...] = ()
    couplers: tuple[tuple[int, int], ...] = ()
    coordinates: dict[int, tuple[float, float]] = {}
    # The name of its calibration snapshot, if a device model has one.
    snapshot: str | None = None


class Run(_Data):
    """Where and how the outcomes were measured."""

    backend: str
    noiseless: bool = False
    fidelity: float | None = Field(default=None, ge=0, le=1)
    powers: Powers = "unknown"
    seed: str | None = None
    cost: Cost = Cost()
    versions: dict[str, str] = {}
    warnings: tuple[str, ...] = ()
    remote: Remote | None = None
    twirl: bool = False
    decouple: bool = False
    verify: Check | None = None
    gate_fidelity: float | None = Field(default=None, ge=0, le=1)
    longest_wait: float | None = Field(default=None, ge=0)
    simulated: str | None = None
    mean_energy: float | None = None
    # The energy of the lowest state that is known, and the warning if no level reaches it.
    lowest_determinant: float | None = None
    lower_state: str | None = None
    finished: bool = True
    # What the result should say, though it is no cause for doubt.
    notes: tuple[str, ...] = ()
    # The options that shaped the run, so that it can be extended.
    options: dict[str, Any] | None = None
    # The weight and the distance in turns of a second level, as the state's moments suggest it.
    companion: tuple[Size, float] | None = None
    # Where its settings start in a pooled record.
    first_setting: int = Field(default=0, ge=0)
    # Where each of several copies ran. `fidelity` and `gate_fidelity` are then their means.
    copies: tuple[Place, ...] = ()
    chip: Chip | None = None

    def copies_in(self, circuit: int) -> int:
        """Return how many circuits ran side by side in the one of that number."""
        if self.chip is None:
            return len(self.copies) or 1
        return sum(0 <= circuit - each.circuit < len(each.powers) for each in self.chip.probes)


class Analysis(_Data):
    """The analysis that the run asked for, which `analyze` repeats by default."""

    estimator: Estimator = "auto"
    correction: bool = True
    confidence: Confidence = 0.95


class Header(_Data):
    quantity: Quantity
    protocol: Protocol
    analysis: Analysis
    runs: tuple[Run, ...] = Field(min_length=1)
