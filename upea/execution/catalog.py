"""The schema of `backends.yaml`, and the look-up of its named backends.

An *entry* is one named backend with its settings. upea ships a file of entries, and a user's own
file adds to them. A value is *stated* if the device's calibration data reports it.
"""

import difflib
import operator
from functools import cache, lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from upea.errors import InputError, excerpt
from upea.files import MEBIBYTE, PathLike, plain_text, read_text
from upea.inputs.config import Section, validate_yaml

FILE_NAME = "backends.yaml"

Probability = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
# Rows of [qubit, value].
_QubitRows = list[Annotated[list[float], Field(min_length=2, max_length=2)]]
# Rows of [qubit, qubit, value].
_PairRows = list[Annotated[list[float], Field(min_length=3, max_length=3)]]


class Depolarizing(Section):
    """The probability that a gate leaves its qubits fully mixed."""

    one_qubit: Probability = 0.0
    two_qubit: Probability = 0.0


class Thermal(Section):
    """Relaxation during each gate and measurement."""

    t1_us: Positive
    t2_us: Positive
    # The default gate durations are typical of IBM's Heron devices.
    one_qubit_ns: NonNegative = 32.0
    two_qubit_ns: NonNegative = 68.0
    measure_ns: NonNegative = 0.0

    @model_validator(mode="after")
    def _is_physical(self) -> Self:
        if self.t2_us > 2 * self.t1_us:
            raise ValueError("t2_us cannot exceed twice t1_us, so lower t2_us or raise t1_us")
        return self


class Readout(Section):
    """The probability of reading a 0 as 1, and a 1 as 0."""

    zero_to_one: Probability = 0.0
    one_to_zero: Probability = 0.0


class OverRotation(Section):
    """The fraction by which each gate rotates too far."""

    one_qubit: float = 0.0
    two_qubit: float = 0.0


class Noise(Section):
    """Any combination of the kinds of noise, the same on every qubit."""

    depolarizing: Depolarizing | None = None
    thermal: Thermal | None = None
    readout: Readout | None = None
    over_rotation: OverRotation | None = None


class _Entry(Section):
    description: str = ""


class ExactEntry(_Entry):
    """Sampling from a classically computed spectrum."""

    kind: Literal["exact"]


class AerEntry(_Entry):
    """Aer, with or without noise."""

    kind: Literal["aer"]
    noise: Noise | None = None
    noise_scale: NonNegative = 1.0


def _empty_rows() -> Any:
    """Return the field of a table that is left out of dumps while it is empty.

    A sweep names its stored trials by a dump of their backend, so a new key must not appear there.
    """
    return Field(default_factory=list, exclude_if=operator.not_)


class Measured(Section):
    """A device's measured errors. Each row lists one or two qubits, and then a value.

    `detuning` is a qubit's frequency error and `zz` a pair's static coupling, both in kHz. The rest
    are in mrad: `sx` is the error in a pulse's angle, `cz` the error in that gate's conditional
    phase, and `cz_local` the phase that the gate leaves on the first of the row's two qubits.

    The other keys are *rates* of random errors: a qubit's T2 in µs, the rms change of its detuning
    from shot to shot in kHz, and the average errors of gates, as a calibration would state them.
    """

    detuning: _QubitRows = Field(default_factory=list)
    sx: _QubitRows = Field(default_factory=list)
    zz: _PairRows = Field(default_factory=list)
    cz: _PairRows = Field(default_factory=list)
    cz_local: _PairRows = Field(default_factory=list)
    t2_us: _QubitRows = _empty_rows()
    jitter_khz: _QubitRows = _empty_rows()
    sx_error: _QubitRows = _empty_rows()
    cz_error: _PairRows = _empty_rows()

    @model_validator(mode="after")
    def _is_physical(self) -> Self:
        if any(row[-1] <= 0 for row in self.t2_us):
            raise ValueError("each value of t2_us must be above 0")
        if any(row[-1] < 0 for row in self.jitter_khz):
            raise ValueError("no value of jitter_khz may be negative")
        if any(not 0 <= row[-1] <= 1 for row in (*self.sx_error, *self.cz_error)):
            raise ValueError("each value of sx_error and cz_error must be from 0 to 1")
        return self

    @property
    def has_rates(self) -> bool:
        """Whether any lifetime or gate error is listed, which a calibration would state too."""
        return bool(self.t2_us or self.sx_error or self.cz_error)


class DeviceEntry(_Entry):
    """How to map a circuit onto a device."""

    optimization_level: Annotated[int, Field(ge=0, le=3)] = 2
    layout: list[Annotated[int, Field(ge=0)]] | None = None
    # The measurements themselves, or the name of another entry that lists them.
    measured: Measured | str | None = None


class FakeEntry(DeviceEntry):
    """A simulation of an IBM device from its calibration snapshot.

    Apart from `noise_scale` and `stated_zz`, the fields add errors that the simulated device has
    but does not state, so that compiling and fitting cannot know them. Random ones are drawn from
    `error_seed`, or anew for each run if there is no seed.
    """

    kind: Literal["fake"]
    device: str
    noise_scale: NonNegative = 1.0
    # The rms sizes of each qubit's detuning, each pair's static ZZ, and each CZ's phase errors.
    detuning_khz: NonNegative = 0.0
    zz_khz: NonNegative = 0.0
    cz_phase_mrad: NonNegative = 0.0
    # The rms fraction by which each qubit's pulses rotate too far.
    pulse_error: NonNegative = 0.0
    # A static ZZ that is the same on every pair.
    zz_mean_khz: float = 0.0
    # The static ZZ that the device both has and states: the snapshot's (True), none (False), or so
    # many kHz on every pair.
    stated_zz: bool | float = True
    # The ratio of the true error and decay rates to the stated ones.
    staleness: NonNegative = 1.0
    # A further such factor for single qubits, and for the gates that touch them.
    stale_qubits: dict[int, NonNegative] = Field(default_factory=dict)
    # The rms change of each detuning over a run, and from one shot to the next.
    drift_khz: NonNegative = 0.0
    jitter_khz: NonNegative = 0.0
    # The probability that a two-qubit gate takes a qubit out of its two levels.
    leakage: Probability = 0.0
    # The probability that a qubit is read as its neighbour is.
    readout_crosstalk: Probability = 0.0
    error_seed: Annotated[int, Field(ge=0)] | None = None
    # Whether placement and sizing know what is `measured`, as they do for an `IbmEntry`. Otherwise
    # only the simulator does. It is true by default if `measured` names an entry that has rates.
    measured_is_known: bool = Field(default=False, exclude_if=operator.not_)


class IbmEntry(DeviceEntry):
    """A device on IBM's service."""

    kind: Literal["ibm"]
    device: str = "least_busy"
    # The name of a saved account. The length limit refuses an API key pasted here by mistake.
    account: Annotated[str, Field(max_length=40)] | None = None
    instance: str | None = None
    mode: Literal["job", "batch"] = "job"
    # IBM's own decoupling and twirling, which replace upea's.
    decoupling: Literal["none", "XX", "XpXm", "XY4"] = "none"
    twirling: Literal["none", "gates", "measure", "both"] = "none"
    settings_per_job: Annotated[int, Field(ge=1)] | None = None
    # The pause between shots, in seconds. Without it, the device's default applies.
    rep_delay: NonNegative | None = None
    # A cap on the whole run. The default is a fifth of the Open plan's monthly 600 s.
    max_qpu_seconds: Annotated[int, Field(ge=1)] | None = 120


Entry = ExactEntry | AerEntry | FakeEntry | IbmEntry


class _File(Section):
    """The whole of a `backends.yaml`."""

    backends: dict[str, Annotated[Entry, Field(discriminator="kind")]]


def is_scalable(entry: Entry) -> bool:
    """Return whether an entry has noise that `noise_scale` can multiply."""
    return isinstance(entry, FakeEntry) or (isinstance(entry, AerEntry) and entry.noise is not None)


def list_backends(path: PathLike | None = None) -> dict[str, Entry]:
    """Return the packaged entries and the user's, which replace any of the same name."""
    return _packaged() | users_backends(path)


def users_backends(path: PathLike | None) -> dict[str, Entry]:
    """Return the entries of `path`, or else of ./backends.yaml if there is one."""
    if path is None and Path(FILE_NAME).exists():
        path = FILE_NAME
    return {} if path is None else dict(_entries_in(read_text(path, MEBIBYTE), str(path)))


@lru_cache(maxsize=4)
def _entries_in(text: str, path: str) -> dict[str, Entry]:
    """Return the entries of a file's text, which every run reads and which is slow to parse."""
    return validate_yaml(text, path, _File).backends


def find_backend(name: str, path: PathLike | None = None) -> Entry:
    """Return the entry of that name.

    If its `measured` field names another entry, the result holds that entry's measurements.
    """
    entries = list_backends(path)
    entry = _entry_named(name, entries)
    if entry is None:
        close = difflib.get_close_matches(name, entries, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(entries)}."
        raise InputError(
            f"no backend is named {excerpt(name)}: {hint} You can add your own in {FILE_NAME}."
        )
    if not isinstance(entry, FakeEntry | IbmEntry) or not isinstance(entry.measured, str):
        return entry
    source = _entry_named(entry.measured, entries)
    if not isinstance(source, FakeEntry | IbmEntry) or not isinstance(source.measured, Measured):
        raise InputError(
            f"In {FILE_NAME}, the key `measured` of the backend {excerpt(name)} points to "
            f"{excerpt(entry.measured)}, but no entry of that name holds a device's measured "
            "errors. Correct the name, or make such an entry with "
            "upea.characterize(backend).save_model(path, name)."
        )
    if plain_name(source.device) != plain_name(entry.device):
        raise InputError(
            f"The backend {excerpt(name)} uses the measurements in {excerpt(entry.measured)}, "
            f"which were taken on the device {excerpt(source.device)}. In {FILE_NAME}, it must "
            "name that device too, or leave out the key measured."
        )
    changes: dict[str, object] = {"measured": source.measured}
    may_default = isinstance(entry, FakeEntry) and "measured_is_known" not in entry.model_fields_set
    if may_default and source.measured.has_rates:
        changes["measured_is_known"] = True
    return entry.model_copy(update=changes)


def _entry_named(name: str, entries: dict[str, Entry]) -> Entry | None:
    """Return the entry of that name, in which a typographic quote or dash equals the plain one."""
    by_plain_name = {plain_text(key): entry for key, entry in entries.items()}
    return entries.get(name) or by_plain_name.get(plain_text(name))


def plain_name(device: str) -> str:
    """Return a device's name without its affixes: "kingston" for ibm_kingston or FakeKingston."""
    name = device.lower().replace("_", "")
    return name.removeprefix("fake").removeprefix("ibmq").removeprefix("ibm").removesuffix("v2")


def _packaged() -> dict[str, Entry]:
    """Return the entries that ship with upea."""
    return _entries_in(_packaged_text(), FILE_NAME)


@cache
def _packaged_text() -> str:
    package = Path(__file__).parents[1]
    # A wheel holds the file in the package; a checkout holds it one level up.
    folder = package if (package / FILE_NAME).exists() else package.parent
    return read_text(folder / FILE_NAME, MEBIBYTE)
