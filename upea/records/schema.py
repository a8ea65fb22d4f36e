"""The descriptive fields of a record: its problem, its circuits and its runs.

These classes define the record's file format, so their field names and values are fixed.

- Phases are in turns. A level is an eigenphase of the unitary U, or the eigenvalue it stands for.
- A register measures the phase with counting qubits. A ladder instead runs circuits with different
  powers of U, or of Grover's operator.
- A setting is one circuit with one choice of its parameters, and the plan lists a run's settings.
- Copies are instances of one circuit that run side by side on different qubits.
- A survey measures the gate angles, detunings and ZZ couplings across a device.
- A scan runs many problems, its members, in one submission.
- Stated figures are those that the backend's calibration implies.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

# The largest counting register that upea accepts.
MAX_BITS = 32
# The default shape of the Kaiser window. A larger value gives lighter tails and a wider peak.
KAISER_BETA = 6.0
# A linear mapping spreads its values over this share of the circle, so that the gap between its two
# ends keeps the lowest value from being mistaken for the highest.
LINEAR_RANGE = 0.8
# A user's curve may be infinitely steep at an end, where few values lie. So this quantile of its
# slopes stands for the steepest.
_CURVE_SLOPE_QUANTILE = 0.9

# "upea" adds a known random offset to the phase in each setting. "pea" is the textbook's method.
Method = Literal["upea", "pea"]
# The amplitudes in which the counting register is prepared.
WindowName = Literal["uniform", "sine", "kaiser"]
Estimator = Literal["auto", "mle", "mode", "moment", "mixture"]
# How the powers of U were made:
# - "repeated": by repeating U's circuit.
# - "merged": as one gate, because U acts on one qubit.
# - "supplied": by the user's own function or operator.
# - "arithmetic": by modular arithmetic, for order finding.
# - "matrix": by raising U's matrix to the power.
# - "reduced": not at all. A simulator ran the rest of the circuit, with U's computed levels.
# - "spectrum": not at all. The outcomes were drawn from the theoretical distribution.
# - "unknown": the data came from elsewhere.
Powers = Literal[
    "repeated", "merged", "supplied", "arithmetic", "matrix", "reduced", "spectrum", "unknown"
]
# How a shot is verified. With "state", the state's preparation is undone and the whole system must
# read 0. With "work", only the work qubits must.
Check = Literal["state", "work"]
# What a survey can measure.
DeviceQuantity = Literal["detuning", "zz", "sx", "cz", "cz_local"]
QUANTITIES: tuple[str, ...] = get_args(DeviceQuantity)
# What a scan is for: the user's own problems, `check_device`, the paper's figures, or a sweep.
Purpose = Literal["estimates", "check", "paper", "sweep"]
# The name of one problem of a scan.
Label = int | float | str | tuple[int | float | str, ...]
Bits = Annotated[int, Field(ge=1, le=MAX_BITS)]
Confidence = Annotated[float, Field(gt=0, lt=1)]
Size = Annotated[float, Field(ge=0)]
# Order finding needs twice as many counting bits as its modulus has.
Modulus = Annotated[int, Field(ge=3, lt=2 ** (MAX_BITS // 2))]
KaiserBeta = Annotated[float, Field(ge=0, le=20)]

# Two machines may round a computed number differently. These are the relative differences allowed:
# for a sum of coefficients, and for a prior's width, which comes from an ill-conditioned fit.
_ROUNDING = 1e-12
_PRIOR_ROUNDING = 1e-6


class _Data(BaseModel):
    """An immutable part of a record, which refuses unknown keys and numbers that are not finite."""

    # Building the validators only when they are first used keeps the import fast.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Quantity(_Data):
    """What is estimated, and how a phase φ maps to its value: `shift + scale * f(φ)`.

    For the mapping "turns", f(φ) is φ in [0, 1). For "linear", it is φ in [-1/2, 1/2). For
    "sine_squared", it is the fraction sin²(πφ), and the circuits return φ or -φ at random.
    """

    # The name that results use for the value, such as "phase", "count" or "energy".
    kind: str = "phase"
    mapping: Literal["turns", "linear", "sine_squared"] = "turns"
    scale: float = 1.0
    shift: float = 0.0
    # Whether the true value is a whole number, as a count is.
    integer: bool = False
    # An error that is known before the run, such as the Trotter error, in the unit of the value.
    systematic_error: float = Field(default=0.0, ge=0)
    # A hash of the problem, which tells whether two records may be pooled.
    fingerprint: str = ""
    # Whether `systematic_error` is a rigorous bound, or only an estimate: from a classical
    # solution of H, or from perturbation theory.
    systematic_kind: Literal["bound", "estimate", "perturbative"] = "bound"
    # The systematic error of the levels other than the heaviest, if it differs from that level's.
    systematic_elsewhere: float | None = Field(default=None, ge=0)
    # For an energy: the problem's fingerprint, leaving out the product formula.
    system: str | None = None
    # For an energy: the number of steps of the product formula in one U.
    trotter_steps: int | None = Field(default=None, ge=1)
    # For a count: how many solutions each marked input stands for. A DIMACS file can set this.
    multiplier: int = Field(default=1, ge=1)
    # A user's function of the fraction, tabulated at evenly spaced φ from 0 to 1/2. It replaces f.
    curve: Annotated[tuple[float, ...], Field(min_length=2)] | None = None
    # For an energy or a gap: a hash of H's coefficients, rounded relative to their size. The
    # fingerprint rounds them to 12 decimals, so it cannot tell apart two Hamiltonians in joules.
    coefficients: str | None = None
    # For order finding: the base and the modulus.
    order_of: tuple[Annotated[int, Field(ge=1)], Modulus] | None = None

    @property
    def is_fraction(self) -> bool:
        """Whether the value derives from sin²(πφ), as counts and amplitudes do, so ±φ are alike."""
        return self.mapping == "sine_squared"

    @property
    def is_from_a_walk(self) -> bool:
        """Whether this is an energy by qubitization, which maps ±φ to its value as a count does."""
        return self.is_fraction and self.kind == "energy"

    @property
    def is_probability(self) -> bool:
        """Whether this is a count, an amplitude or an expectation, and so has only one level."""
        return self.is_fraction and not self.is_from_a_walk

    @property
    def value_per_turn(self) -> float:
        """The largest slope |d value/dφ|, which converts an error in turns to the value's unit.

        A constant value gives 1, so that callers can divide by the result.
        """
        if self.curve is not None:
            steep_rise = float(np.quantile(np.abs(np.diff(self.curve)), _CURVE_SLOPE_QUANTILE))
            # The curve's points divide half a turn into len(curve) - 1 intervals.
            slope = steep_rise * 2 * (len(self.curve) - 1)
        elif self.is_fraction:
            slope = math.pi  # the largest derivative of sin²(πφ)
        else:
            slope = 1.0
        return abs(self.scale) * slope or 1.0

    def has_problem_of(self, other: Quantity) -> bool:
        """Return whether both quantities have the same problem, evolved in the same way."""
        return self.fingerprint == other.fingerprint and not self._differs_in_coefficients(other)

    def has_system_of(self, other: Quantity) -> bool:
        """Return whether both are known to have the same Hamiltonian and states."""
        is_same = self.system is not None and self.system == other.system
        return is_same and not self._differs_in_coefficients(other)

    def _differs_in_coefficients(self, other: Quantity) -> bool:
        """Records before version 6 lack this hash, so it counts only if both have it."""
        return len({self.coefficients, other.coefficients} - {None}) > 1

    def is_like(self, other: Quantity) -> bool:
        """Return whether both quantities describe the same problem, with the same mapping.

        The sizes of the systematic errors are ignored, because their last digits vary between
        machines. Older records lack `system`, `order_of` and `trotter_steps`, so the first two are
        ignored too, and the last is compared only if both quantities have it.
        """
        known_steps = {self.trotter_steps, other.trotter_steps} - {None}
        if len(known_steps) > 1 or not self.has_problem_of(other):
            return False
        ignored = {"system", "trotter_steps", "systematic_error", "systematic_elsewhere"}
        not_exact = {*ignored, "coefficients", "order_of", "scale", "shift"}
        if self.model_dump(exclude=not_exact) != other.model_dump(exclude=not_exact):
            return False
        tolerance = _ROUNDING * abs(self.scale)
        return max(abs(self.scale - other.scale), abs(self.shift - other.shift)) <= tolerance


# An angle in radians. Skipping its validation avoids building the validators on import.
ANGLE = Quantity.model_construct(kind="angle", scale=2 * math.pi)


class GoodOutcomes(_Data):
    """Which outcomes count as good, in a ladder of Grover powers that measures `bits` bits.

    `floor` is the share of good outcomes in pure noise. It is None if that share equals the
    fraction that is being estimated.
    """

    bits: Bits
    good: tuple[Annotated[int, Field(ge=0)], ...]
    floor: float | None = Field(default=None, ge=0, le=1)


class TermGroup(_Data):
    """Terms of an observable that one shot of direct sampling measures together.

    A term is its coefficient times -1 for each bit of its mask that is 1 in the outcome.
    """

    masks: tuple[Annotated[int, Field(ge=0, lt=2**MAX_BITS)], ...] = Field(min_length=1)
    coefficients: tuple[float, ...]

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if len(self.masks) != len(self.coefficients):
            raise ValueError("a group of terms needs one coefficient for each mask")
        return self

    @property
    def constant(self) -> float:
        """The part that does not depend on the outcome."""
        return sum(c for mask, c in zip(self.masks, self.coefficients, strict=True) if not mask)

    @property
    def size(self) -> float:
        """The standard deviation of the terms' sum, if all outcomes are equally likely."""
        pairs = zip(self.masks, self.coefficients, strict=True)
        return math.hypot(*(coefficient for mask, coefficient in pairs if mask))


class Protocol(_Data):
    """The form of the circuits, which determines what their outcomes mean."""

    # The number of bits in one outcome. For a register, it is the number of counting bits.
    bits: Bits
    # The name of the family of circuits, such as "register", "ladder" or "hadamard".
    form: str = "register"
    method: Method = "upea"
    window: WindowName = "uniform"
    kaiser_beta: KaiserBeta = KAISER_BETA
    # Whether one counting qubit is measured and reset for each bit.
    iterative: bool = False
    # The number of phase estimations that one circuit makes in a row on the same state. It is 0 if
    # each shot prepares the state anew.
    chained_rounds: int = Field(default=0, ge=0)
    # How many of the inverse QFT's smallest rotation angles are dropped.
    approximation_degree: int = Field(default=0, ge=0)
    # Only for a ladder of Grover powers, whose stored outcome is 1 for good and 0 for bad.
    readout: GoodOutcomes | None = None
    # Whether the ancilla chooses between evolving forwards and backwards, for half the power each.
    reversal: bool = False
    # For extrapolation to a Trotter step of 0: the likely sizes, in turns, of the coefficients of
    # s², s⁴ and s⁶ in a level's phase, where s = power / steps.
    step_errors: tuple[Size, Size, Size] | None = None
    # Only for direct sampling: the observable's terms, in the groups that the settings measure.
    groups: tuple[TermGroup, ...] | None = None

    @classmethod
    def of_scan(cls, members: Sequence[Protocol]) -> Self:
        """Return the protocol of a scan, whose outcomes are the bits that each copy measured."""
        measures_device = any(member.measures_device for member in members)
        # Only a chained member can measure more bits, and it never shares a circuit.
        bits = min(max(member.measured_bits for member in members), MAX_BITS)
        return cls(bits=bits, form="device_scan" if measures_device else "scan")

    def outcomes_of(self, bits: NDArray[Any], mirror: NDArray[Any]) -> NDArray[Any]:
        """Return the outcomes to store for these measured bits, each read as an integer.

        A ladder of Grover powers stores 1 for good and 0 for bad, and its mirror flips every bit.
        """
        if self.readout is None:
            return bits
        unflipped = bits ^ (2**self.readout.bits - 1) * mirror
        return np.isin(unflipped, self.readout.good).astype(np.int64)

    @property
    def has_ancilla(self) -> bool:
        """Whether the form has a qubit outside the system, which controls U.

        The other forms evolve a superposition of two states, and measure their relative phase.
        """
        return self.form not in ("angle", "survey", "layered")

    @property
    def measures_device(self) -> bool:
        """Whether the value is a property of the device's own gates or qubits."""
        return self.form in ("angle", "survey", "device_scan")

    @property
    def keeps_time(self) -> bool:
        """Whether the counts say when their shots ran, as they must if the value may drift."""
        return self.measures_device

    def difference(self, other: Protocol) -> str | None:
        """Return the name of a field in which two protocols differ, or None if they agree.

        The priors on the steps' errors are computed, so their last digits vary between machines.
        """
        for name, value in self:
            theirs = getattr(other, name)
            if name == "step_errors" and value and theirs and len(value) == len(theirs):
                pairs = zip(value, theirs, strict=True)
                if not all(math.isclose(a, b, rel_tol=_PRIOR_ROUNDING) for a, b in pairs):
                    return name
            elif value != theirs:
                return name
        return None

    @property
    def shares_state(self) -> bool:
        """Whether all shots are rounds on one prepared state, and so see one level and one sign."""
        return bool(self.chained_rounds)

    @property
    def rounds(self) -> int:
        """How many settings one execution of a circuit measures. It is 1 unless chained."""
        return self.chained_rounds or 1

    @property
    def measured_bits(self) -> int:
        """The size of the classical register that holds the outcomes."""
        return self.readout.bits if self.readout else self.bits * self.rounds

    @property
    def label(self) -> str:
        """The form as results print it, such as "register" or "iterative, chained"."""
        if self.iterative and self.form != "iterative":
            return f"iterative, {self.form}"
        return self.form


class Cost(_Data):
    """The resources that one shot of the deepest circuit takes. A figure is None if unknown.

    Attributes:
        qubits: This is the number of qubits that the circuit uses.
        depth: This is the circuit's depth in layers of gates. It is not the `depth` of a ladder,
            which is a power of U.
        two_qubit_gates: This is the number of two-qubit gates.
        unitary_calls: This is the number of calls of U, or of Grover's operator.
    """

    qubits: int | None = None
    depth: int | None = None
    two_qubit_gates: int | None = None
    unitary_calls: int | None = None


class Charge(_Data):
    """What IBM's service billed for a job, in each unit that the service reported."""

    seconds: Size | None = None
    resource_units: Size | None = None


class Job(_Data):
    """A job on IBM's service, which runs the rows `start` to `stop - 1` of `Remote.order`."""

    # upea's own name for the job, by which it can be found on the service if its id was lost.
    tag: str
    start: int = Field(ge=0)
    stop: int = Field(gt=0)
    # The service's id, once that is known.
    id: str | None = None
    status: Literal["planned", "submitting", "submitted", "done", "failed", "abandoned"] = "planned"
    # Why the job failed or was abandoned.
    message: str = ""
    # The ids of duplicate submissions of this job. Once the job is done, only those whose shots
    # were added to the counts are listed.
    twins: tuple[str, ...] = ()
    # The bills of this job, its duplicates and its failed attempts, by id.
    charges: dict[str, Charge] = {}

    @property
    def billed_seconds(self) -> float | None:
        """The QPU time billed for all of the job's attempts, or None if none was reported."""
        seconds = [charge.seconds for charge in self.charges.values() if charge.seconds is not None]
        return sum(seconds) if seconds else None

    @property
    def is_awaited(self) -> bool:
        """Whether the job has yet to finish, fail or be abandoned."""
        return self.status in ("planned", "submitting", "submitted")


class Remote(_Data):
    """What another process needs to submit or collect a run's jobs. It holds no credentials."""

    device: str
    # The backend's configuration: the account's name, the device and the cap on QPU time.
    entry: dict[str, Any]
    # The circuits to submit, as QPY encoded in text.
    circuit: str
    # Their parameter values, as little-endian doubles encoded in text.
    values: str
    jobs: tuple[Job, ...]
    # The plan's rows, job by job. It is empty if the jobs take them in the plan's own order.
    order: tuple[int, ...] = ()
    # The sampler's options, and other details of the submission.
    options: dict[str, Any] | None = None


class Place(_Data):
    """A group of a device's qubits, and the stated fidelities of a circuit that runs on them."""

    qubits: tuple[Annotated[int, Field(ge=0)], ...] = Field(min_length=1)
    # The probability that a shot has no error at all.
    fidelity: float | None = Field(default=None, ge=0, le=1)
    # The probability that it has no error before the readout.
    gate_fidelity: float | None = Field(default=None, ge=0, le=1)

    @staticmethod
    def mean(places: Sequence[Place], weights: Sequence[int] | None = None) -> Place:
        """Return all the qubits of several places in turn, with their mean fidelities."""
        qubits = tuple(qubit for place in places for qubit in place.qubits)
        if any(place.fidelity is None or place.gate_fidelity is None for place in places):
            return Place(qubits=qubits)
        stated = np.array([(place.fidelity, place.gate_fidelity) for place in places])
        fidelity, gate_fidelity = np.average(stated, axis=0, weights=weights).clip(0, 1).tolist()
        return Place(qubits=qubits, fidelity=fidelity, gate_fidelity=gate_fidelity)


class Probe(Place):
    """A survey's measurement of one rotation angle, on the first of its qubits.

    A second qubit, if there is one, is the partner in the two-qubit operation.
    """

    # What is repeated: a wait for "detuning", an echoed wait for "zz", and otherwise that gate.
    operation: Literal["detuning", "sx", "zz", "cz"]
    # The number of the first of the probe's circuits, which are consecutive.
    circuit: int = Field(ge=0)
    # The probe's index among those that run side by side in these circuits.
    copy_number: int = Field(ge=0)
    # How often each of the circuits repeats the operation.
    powers: tuple[Annotated[int, Field(ge=1, le=2**20)], ...] = Field(min_length=1)
    # The duration of one wait.
    seconds: float = Field(default=1.0, gt=0)
    # Whether each of the circuits negates the phase. Before version 6 this is empty, as none did.
    mirrored: tuple[bool, ...] = ()
    # The signal's exponential decay rate per repeat, if the device's calibration implies one.
    stated_decay: Size | None = None
    # The duration of the CZ gate, or for "zz" that of one pulse of the echo. Otherwise it is 0.
    gate_seconds: Size = 0.0

    @model_validator(mode="after")
    def _has_a_sign_for_each_power(self) -> Self:
        if len(self.mirrored) not in (0, len(self.powers)):
            raise ValueError("mirrored must have one entry for each of the powers")
        return self


class Chip(_Data):
    """What a survey measured, and what is needed to draw its device or to model it."""

    quantities: tuple[DeviceQuantity, ...]
    probes: tuple[Probe, ...] = Field(min_length=1)
    # What was left out, and why, as text for the user.
    skipped: tuple[str, ...] = ()
    # The pairs of qubits that are coupled.
    couplers: tuple[tuple[int, int], ...] = ()
    # Each qubit's position in a drawing.
    coordinates: dict[int, tuple[float, float]] = {}
    # The name of the calibration snapshot from which the device can be modelled, if there is one.
    snapshot: str | None = None
    # When the survey was started. Before version 6, that was not stored.
    date: AwareDatetime | None = None

    def differs_from(self, snapshot: str | None, couplers: Sequence[tuple[int, ...]]) -> bool:
        """Return whether this is certainly another device than one of that snapshot and couplers.

        A device's list of couplers loses those that break, so two lists need only share most pairs.
        """
        if self.snapshot and snapshot:
            return self.snapshot != snapshot
        ours: set[tuple[int, ...]] = set(self.couplers)
        return len(ours.intersection(couplers)) < min(len(ours), len(couplers)) / 2


class Member(_Data):
    """One problem of a scan."""

    label: Label
    # The content of the problem's own record. It has no counts if the scan has slots.
    record: dict[str, Any]


class Slot(_Data):
    """The part of one of a scan's circuits that belongs to one member."""

    # The member's position in the scan.
    member: int = Field(ge=0)
    # How many copies it has in this circuit. They follow those of the circuit's earlier slots.
    copies: int = Field(ge=1, le=2**16)
    # The member's own setting in each of the circuit's rows. Any further rows are idle for it.
    rows: tuple[Annotated[int, Field(ge=0, lt=2**32)], ...] = Field(min_length=1)


class KnownCircuit(_Data):
    """A circuit of `check_device`, which has one certain outcome in each of its settings."""

    # `applications/check_circuits.py` describes each kind.
    kind: Literal["pattern", "sign", "reference", "one_qubit", "two_qubit", "network"]
    # The qubit that is measured into each bit, from bit 0 up.
    qubits: tuple[Annotated[int, Field(ge=0)], ...] = Field(min_length=1, max_length=MAX_BITS)
    # The right outcome of each setting.
    answers: tuple[Annotated[int, Field(ge=0, lt=2**MAX_BITS)], ...] = Field(min_length=1)
    # What the calibration implies for each bit, if it states enough. For a pattern, that is the
    # probability of a wrong bit. For repeated gates, it is −ln of the share of the signal left.
    stated: tuple[Size, ...] = ()
    # The number of one-qubit pulses, where the analysis needs it.
    pulses: int = Field(default=0, ge=0, le=2**32)

    @model_validator(mode="after")
    def _states_all_bits_or_none(self) -> Self:
        if len(self.stated) not in (0, len(self.qubits)):
            raise ValueError("stated must have one entry for each of the qubits")
        return self


class KnownAnswers(_Data):
    """What `check_device` should find: its first member's outcomes, and the others' phases."""

    circuits: tuple[KnownCircuit, ...] = Field(min_length=1)
    phases: tuple[float, ...] = ()


class Origin(_Data):
    """Where the command line read the problems of a scan."""

    # Each member's file, as it was given.
    files: tuple[str, ...]
    # The heading of the column that holds the labels, if one table held all the problems.
    column: str | None = None


class Scan(_Data):
    """The problems of a scan, and where each one's counts are."""

    purpose: Purpose = "estimates"
    # Whether the problems were given as a dict. Otherwise their labels are their positions.
    is_labelled: bool
    members: tuple[Member, ...] = Field(min_length=1)
    # The slots of each circuit. There are none if a simulator ran the members one by one.
    slots: tuple[tuple[Slot, ...], ...] = ()
    # For the paper's figures: the study's options, by which a repeated command knows its own run.
    study: dict[str, Any] | None = None
    # Only for a scan that the command line made.
    origin: Origin | None = None
    # Only for the purpose "check".
    known: KnownAnswers | None = None

    @model_validator(mode="after")
    def _has_a_file_for_each(self) -> Self:
        if self.origin is not None and len(self.origin.files) != len(self.members):
            raise ValueError("its origin must have one file for each problem")
        return self

    @model_validator(mode="after")
    def _has_distinct_labels(self) -> Self:
        if len({member.label for member in self.members}) < len(self.members):
            raise ValueError("each problem must have a label of its own")
        return self


class StartStates(_Data):
    """Start states that upea prepared, as short circuits for classically known ones.

    None of this enters the value or its interval. An energy has one state, and a gap has two.
    """

    # The share of each known state that its circuit keeps: their squared overlap.
    weights: tuple[Annotated[float, Field(ge=0, le=1)], ...] = Field(min_length=1, max_length=2)
    # The known state's energy, or the gap between two, and how far from that its level may lie.
    target: float
    tolerance: Size | None = None
    # The words for each state's sector of H's symmetries, if a search found the states.
    sectors: tuple[str, ...] = ()


class Run(_Data):
    """Where and how the outcomes of one run were measured."""

    backend: str
    # Whether the backend is known to have no noise.
    noiseless: bool = False
    # The stated probability that a shot has no error at all.
    fidelity: float | None = Field(default=None, ge=0, le=1)
    powers: Powers = "unknown"
    # The integer seed, as text. It is None for data from elsewhere.
    seed: str | None = None
    cost: Cost = Cost()
    # The versions of the packages that made the run.
    versions: dict[str, str] = {}
    # Warnings from before and during the run, which every analysis repeats.
    warnings: tuple[str, ...] = ()
    # Only for a run on IBM's service.
    remote: Remote | None = None
    # Whether Pauli twirling and dynamical decoupling were used, and how the shots were verified.
    twirl: bool = False
    decouple: bool = False
    verify: Check | None = None
    # The stated probability that a shot has no error before the readout.
    gate_fidelity: float | None = Field(default=None, ge=0, le=1)
    # The longest time, in seconds, for which a qubit holds a phase between two pulses. It is None
    # if the backend has no timing.
    longest_wait: float | None = Field(default=None, ge=0)
    # A description of what was simulated, if that was not the whole circuit.
    simulated: str | None = None
    # The input state's mean energy, computed classically. For a gap, the difference of two.
    mean_energy: float | None = None
    start: StartStates | None = None
    # The energy of the lowest state that is known classically, such as a single determinant.
    lowest_determinant: float | None = None
    # The warning to give if all the levels that are found lie above that energy.
    lower_state: str | None = None
    # If False, a setting may have only some of its planned shots.
    finished: bool = True
    # Remarks for the result to show, which are not warnings.
    notes: tuple[str, ...] = ()
    # The options of the run, so that it can be extended with more shots.
    options: dict[str, Any] | None = None
    # A likely second level, estimated from the moments of the input state's energy: its weight, and
    # its signed distance in turns from the heaviest level. An eigenstate has (0, 0).
    companion: tuple[Size, float] | None = None
    # The row at which the run's settings start, in a pooled record.
    first_setting: int = Field(default=0, ge=0)
    # Where each copy ran, if there were several. `fidelity` and `gate_fidelity` are their means. A
    # copy that moved round the chip in a scan lists the qubits of each of its places in turn.
    copies: tuple[Place, ...] = ()
    # Whether the copies moved, so that none has errors of its own.
    copies_moved: bool = False
    # Only for a survey.
    chip: Chip | None = None
    # Only for a scan.
    scan: Scan | None = None

    def copies_in(self, circuit: int) -> int:
        """Return how many copies, or probes of a survey, ran side by side in this run's circuit."""
        if self.scan is not None:
            slots = self.scan.slots[circuit : circuit + 1]
            return sum(slot.copies for each in slots for slot in each)
        if self.chip is None:
            return len(self.copies) or 1
        return sum(
            probe.circuit <= circuit < probe.circuit + len(probe.powers)
            for probe in self.chip.probes
        )


class Analysis(_Data):
    """The options of the analysis that the run asked for, which `analyze` repeats by default."""

    estimator: Estimator = "auto"
    # Whether to remove the known bias of a count or an amplitude.
    correction: bool = True
    confidence: Confidence = 0.95


class Header(_Data):
    """The parts of a record's file that pydantic validates: all but its format and its tables."""

    quantity: Quantity
    protocol: Protocol
    analysis: Analysis
    runs: tuple[Run, ...] = Field(min_length=1)
