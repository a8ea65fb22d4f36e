"""The record of a run: plain data, and all that analysis needs. See docs/formats.md."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from upea.errors import InputError, explain
from upea.files import MEBIBYTE, PathLike, parse_json, read_text, write_atomically

FORMAT = "upea-record"
FORMAT_VERSION = 1
MAX_RECORD_BYTES = 1024 * MEBIBYTE
MAX_BITS = 32
KAISER_BETA = 6.0
# A linear mapping uses this much of the circle, so that its two ends stay apart.
LINEAR_RANGE = 0.8

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Method = Literal["upea", "pea"]
WindowName = Literal["uniform", "sine", "kaiser"]
Estimator = Literal["auto", "mle", "mode", "moment", "mixture"]
Powers = Literal["repeated", "merged", "supplied", "matrix", "spectrum", "unknown"]
Bits = Annotated[int, Field(ge=1, le=MAX_BITS)]
Confidence = Annotated[float, Field(gt=0, lt=1)]
KaiserBeta = Annotated[float, Field(ge=0, le=20)]


class _Data(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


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


class Protocol(_Data):
    """The form of the circuit."""

    bits: Bits
    method: Method = "upea"
    window: WindowName = "uniform"
    kaiser_beta: KaiserBeta = KAISER_BETA
    iterative: bool = False
    chained_rounds: int = Field(default=0, ge=0)
    approximation_degree: int = Field(default=0, ge=0)


class Cost(_Data):
    """What one shot takes. A figure is None where it is not known."""

    qubits: int | None = None
    depth: int | None = None
    two_qubit_gates: int | None = None
    unitary_calls: int | None = None


class Job(_Data):
    """A job on IBM's service, which runs the plan's rows `start` to `stop - 1`."""

    tag: str
    start: int = Field(ge=0)
    stop: int = Field(gt=0)
    id: str | None = None
    status: Literal["planned", "submitting", "submitted", "done", "failed"] = "planned"
    message: str = ""


class Remote(_Data):
    """How to reach a run's jobs from another process. It holds no credentials."""

    device: str
    entry: dict[str, Any]
    circuit: str
    values: str
    jobs: tuple[Job, ...]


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


class Analysis(_Data):
    """The analysis that the run asked for, which `analyze` repeats by default."""

    estimator: Estimator = "auto"
    correction: bool = True
    confidence: Confidence = 0.95


class _Header(_Data):
    quantity: Quantity
    protocol: Protocol
    analysis: Analysis
    runs: tuple[Run, ...] = Field(min_length=1)


@dataclass(frozen=True, eq=False)
class _Table:
    """Read-only columns of one length."""

    def __post_init__(self) -> None:
        for column in fields(self):
            whole = column.type == "Ints"
            values = np.array(getattr(self, column.name))
            kinds = "biu" if whole else "iuf"
            if values.ndim != 1 or (values.size and values.dtype.kind not in kinds):
                raise InputError(f"{column.name} must list {'whole ' if whole else ''}numbers")
            values = values.astype(np.int64 if whole else np.float64)
            if not np.all(np.isfinite(values) & (values >= 0)):
                raise InputError(f"{column.name} holds a negative or non-finite number")
            values.flags.writeable = False
            object.__setattr__(self, column.name, values)
        if len({len(values) for values in vars(self).values()}) > 1:
            raise InputError(f"the columns {', '.join(vars(self))} differ in length")

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(values, getattr(other, name)) for name, values in vars(self).items()
        )

    def to_dict(self) -> dict[str, list[Any]]:
        return {name: values.tolist() for name, values in vars(self).items()}


@dataclass(frozen=True, eq=False)
class Settings(_Table):
    """One row a setting. Settings of different `replicate` were drawn independently."""

    offset: Floats
    mirror: Ints
    shots: Ints
    replicate: Ints


@dataclass(frozen=True, eq=False)
class Counts(_Table):
    """Setting number `setting` gave the integer `outcome`, `count` times."""

    setting: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    outcome: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    count: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def tally(cls, setting: Ints, outcome: Ints, count: Ints | int = 1) -> Counts:
        """Add up repeated pairs of setting and outcome, and sort them."""
        keys, index = np.unique((setting << MAX_BITS) | outcome, return_inverse=True)
        totals = np.zeros(len(keys), np.int64)
        np.add.at(totals, index, count)
        keys, totals = keys[totals > 0], totals[totals > 0]
        return cls(keys >> MAX_BITS, keys & (2**MAX_BITS - 1), totals)

    @classmethod
    def join(cls, parts: Sequence[Counts]) -> Counts:
        """Add up the counts of several parts of one run."""
        columns = zip(*(vars(part).values() for part in [cls(), *parts]), strict=True)
        return cls.tally(*(np.concatenate(column) for column in columns))


@dataclass(frozen=True, repr=False)
class Record:
    """Settings, their counts, and how both came about. Records of one problem add up with `+`."""

    quantity: Quantity
    protocol: Protocol
    settings: Settings
    counts: Counts
    runs: tuple[Run, ...]
    analysis: Analysis = field(default_factory=Analysis)

    def __post_init__(self) -> None:
        settings, counts = self.settings, self.counts
        if not len(settings) or np.any(settings.offset >= 1) or np.any(settings.mirror > 1):
            raise InputError("a record needs settings, with offsets in [0, 1) and mirrors 0 or 1")
        if np.any(counts.setting >= len(settings)):
            raise InputError("the counts refer to a setting that the record does not have")
        if np.any(counts.outcome >= 2**self.protocol.bits):
            raise InputError(f"an outcome does not fit in {self.protocol.bits} bits")
        measured = np.bincount(counts.setting, counts.count, len(settings))
        wrong = np.flatnonzero((measured != 0) & (measured != settings.shots))
        if len(wrong):
            raise InputError(
                f"setting {wrong[0]} has {settings.shots[wrong[0]]} shots, "
                f"but its counts add up to {measured[wrong[0]]:.0f}"
            )

    @property
    def bits(self) -> int:
        """The number of counting bits."""
        return self.protocol.bits

    @property
    def shots(self) -> int:
        """The number of shots measured so far."""
        return int(self.counts.count.sum())

    @property
    def missing_shots(self) -> int:
        """The number of shots planned but not measured."""
        return int(self.settings.shots.sum()) - self.shots

    @property
    def jobs(self) -> tuple[Job, ...]:
        """The jobs on IBM's service, with their ids and last known status."""
        return tuple(job for run in self.runs if run.remote for job in run.remote.jobs)

    def estimates(self) -> Floats:
        """Return the one-shot phase estimate, ±s/T - θ, of each row of `counts`."""
        size = 2**self.bits
        setting = self.counts.setting
        signed = np.where(self.settings.mirror[setting], -self.counts.outcome, self.counts.outcome)
        return np.asarray(((signed % size) / size - self.settings.offset[setting]) % 1.0)

    def __repr__(self) -> str:
        return (
            f"<Record of a {self.quantity.kind}: {self.protocol.method}, {self.bits} bits, "
            f"{self.shots} shots, {len(self.settings)} settings>"
        )

    def __add__(self, other: Record) -> Record:
        """Pool two independent runs of one problem with one protocol."""
        if not isinstance(other, Record):
            return NotImplemented
        if self.quantity != other.quantity:
            raise InputError("cannot pool records of different problems")
        for name, value in self.protocol:
            if value != getattr(other.protocol, name):
                raise InputError(f"cannot pool records that differ in {name}")
        if self.protocol.chained_rounds:
            raise InputError("cannot pool chained runs: each has a sign of its own")
        simulated = {(run.backend, run.seed) for run in self.runs if run.seed and not run.remote}
        if self == other or any((run.backend, run.seed) in simulated for run in other.runs):
            raise InputError("cannot pool runs that share a seed: the same shots would count twice")
        if {job.tag for job in self.jobs} & {job.tag for job in other.jobs}:
            raise InputError("cannot pool records that share a job: its shots would count twice")
        ours, theirs = self.settings, other.settings
        theirs = replace(theirs, replicate=theirs.replicate + ours.replicate.max() + 1)
        columns = zip(vars(ours).values(), vars(theirs).values(), strict=True)
        moved = replace(other.counts, setting=other.counts.setting + len(ours))
        return replace(
            self,
            settings=Settings(*(np.concatenate(pair) for pair in columns)),
            counts=Counts.join([self.counts, moved]),
            runs=self.runs + other.runs,
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the content of the record's file."""
        header = _Header(**{name: getattr(self, name) for name in _Header.model_fields})
        return {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            **header.model_dump(mode="json"),
            "settings": self.settings.to_dict(),
            "counts": self.counts.to_dict(),
        }

    @classmethod
    def from_dict(cls, content: Any) -> Record:
        """Validate and return the record that `to_dict` described."""
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise InputError("this is not a upea record")
        if content.get("version") != FORMAT_VERSION:
            raise InputError(
                f"this record has format version {content.get('version')!r}, and this upea reads "
                f"version {FORMAT_VERSION}: upgrade upea"
            )
        tables: dict[str, Any] = {"settings": Settings, "counts": Counts}
        described = content.keys() - {"format", "version", *tables}
        try:
            parts = dict(_Header.model_validate({key: content[key] for key in described}))
        except ValidationError as error:
            raise InputError(f"damaged record: {explain(error)}") from None
        for name, table in tables.items():
            columns = [column.name for column in fields(table)]
            if not isinstance(content.get(name), dict) or content[name].keys() != set(columns):
                raise InputError(f"damaged record: {name} needs the lists {', '.join(columns)}")
            try:
                parts[name] = table(**content[name])
            except ValueError as error:
                raise InputError(f"damaged record: {name}: {error}") from None
        return cls(**parts)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the record as JSON, atomically. An existing file is kept unless `overwrite`."""
        lines = (f' "{key}": {json.dumps(value)}' for key, value in self.to_dict().items())
        write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n", overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Record:
        """Read a record that `save` wrote."""
        text = read_text(path, MAX_RECORD_BYTES)
        try:
            return cls.from_dict(parse_json(text))
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
