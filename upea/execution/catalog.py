"""The named backends of `backends.yaml`. See docs/backends.md."""

import difflib
from functools import cache
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from upea.errors import InputError, excerpt
from upea.files import PathLike
from upea.inputs.config import Section, read_yaml

FILE_NAME = "backends.yaml"

Probability = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
Amount = Annotated[float, Field(ge=0)]
_OfQubits = list[Annotated[list[float], Field(min_length=2, max_length=2)]]
_OfPairs = list[Annotated[list[float], Field(min_length=3, max_length=3)]]


class Depolarizing(Section):
    """The chance that a gate leaves its qubits fully mixed."""

    one_qubit: Probability = 0.0
    two_qubit: Probability = 0.0


class Thermal(Section):
    """Relaxation during each gate and measurement."""

    t1_us: Positive
    t2_us: Positive
    one_qubit_ns: Amount = 32.0
    two_qubit_ns: Amount = 68.0
    measure_ns: Amount = 0.0

    @model_validator(mode="after")
    def _is_physical(self) -> Self:
        if self.t2_us > 2 * self.t1_us:
            raise ValueError("t2_us cannot exceed twice t1_us")
        return self


class Readout(Section):
    """The chance of misreading each value."""

    zero_to_one: Probability = 0.0
    one_to_zero: Probability = 0.0


class OverRotation(Section):
    """The fraction by which each gate turns too far."""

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
    noise_scale: Amount = 1.0


class Measured(Section):
    """A device's coherent errors, as rows of qubits and then a value, in kHz or mrad."""

    detuning: _OfQubits = Field(default_factory=list)
    sx: _OfQubits = Field(default_factory=list)
    zz: _OfPairs = Field(default_factory=list)
    cz: _OfPairs = Field(default_factory=list)
    cz_local: _OfPairs = Field(default_factory=list)


class DeviceEntry(_Entry):
    """How to map a circuit onto a device."""

    optimization_level: Annotated[int, Field(ge=0, le=3)] = 2
    layout: list[Annotated[int, Field(ge=0)]] | None = None
    # A file names the entry that has them, or lists them.
    measured: Measured | str | None = None


class FakeEntry(DeviceEntry):
    """A simulation of an IBM device from its calibration snapshot.

    `stated_zz` is the ZZ that the device states and has: the snapshot's, none, or so many kHz. The
    other sizes are of errors that it does not state. They are drawn from `error_seed`, or anew for
    each run.
    """

    kind: Literal["fake"]
    device: str
    noise_scale: Amount = 1.0
    detuning_khz: Amount = 0.0
    zz_khz: Amount = 0.0
    cz_phase_mrad: Amount = 0.0
    pulse_error: Amount = 0.0
    zz_mean_khz: float = 0.0
    stated_zz: bool | float = True
    # How many times larger its error and decay rates are than it states.
    staleness: Amount = 1.0
    # A further such factor for single qubits, and for the gates that touch them.
    stale_qubits: dict[int, Amount] = Field(default_factory=dict)
    drift_khz: Amount = 0.0
    jitter_khz: Amount = 0.0
    leakage: Probability = 0.0
    readout_crosstalk: Probability = 0.0
    error_seed: Annotated[int, Field(ge=0)] | None = None


class IbmEntry(DeviceEntry):
    """A device on IBM's service."""

    kind: Literal["ibm"]
    device: str = "least_busy"
    account: Annotated[str, Field(max_length=40)] | None = None
    instance: str | None = None
    mode: Literal["job", "batch"] = "job"
    decoupling: Literal["none", "XX", "XpXm", "XY4"] = "none"
    twirling: Literal["none", "gates", "measure", "both"] = "none"
    settings_per_job: Annotated[int, Field(ge=1)] | None = None
    max_qpu_seconds: Annotated[int, Field(ge=1)] | None = 120


Entry = ExactEntry | AerEntry | FakeEntry | IbmEntry


class _File(Section):
    backends: dict[str, Annotated[Entry, Field(discriminator="kind")]]


def is_scalable(entry: Entry) -> bool:
    """Return whether an entry has noise that `noise_scale` can multiply."""
    return isinstance(entry, FakeEntry) or (isinstance(entry, AerEntry) and entry.noise is not None)


def list_backends(path: PathLike | None = None) -> dict[str, Entry]:
    """Return the packaged backends, with the user's over them."""
    return _packaged() | users_backends(path)


def users_backends(path: PathLike | None) -> dict[str, Entry]:
    """Return the entries of `path`, or else of ./backends.yaml if there is one."""
    if path is None and Path(FILE_NAME).exists():
        path = FILE_NAME
    return {} if path is None else read_yaml(path, _File).backends


def find_backend(name: str, path: PathLike | None = None) -> Entry:
    """Return the entry of that name."""
    entries = list_backends(path)
    if name not in entries:
        close = difflib.get_close_matches(name, entries, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(entries)}."
        raise InputError(f"no backend is named {excerpt(name)}: {hint} Add your own in {FILE_NAME}")
    entry = entries[name]
    if not isinstance(entry, FakeEntry | IbmEntry) or not isinstance(entry.measured, str):
        return entry
    source = entries.get(entry.measured)
    if not isinstance(source, FakeEntry | IbmEntry) or not isinstance(source.measured, Measured):
        raise InputError(f"measured: no entry named {excerpt(entry.measured)} lists measurements")
    if plain_name(source.device) != plain_name(entry.device):
        raise InputError(
            f"measured: {excerpt(entry.measured)} is of the device {excerpt(source.device)}, so "
            f"{excerpt(name)} must name that device too"
        )
    return entry.model_copy(update={"measured": source.measured})


def plain_name(device: str) -> str:
    """Return "kingston" for ibm_kingston or FakeKingston."""
    name = device.lower().replace("_", "")
    return name.removeprefix("fake").removeprefix("ibmq").removeprefix("ibm").removesuffix("v2")


@cache
def _packaged() -> dict[str, Entry]:
    inside = Path(__file__).parents[1] / FILE_NAME
    # A wheel holds the file in the package; a checkout holds it one level up.
    return read_yaml(inside if inside.exists() else inside.parents[1] / FILE_NAME, _File).backends
