"""The record of a run: plain data, and all that analysis needs. See docs/formats.md."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import ValidationError

from upea.arrays import Floats, Ints
from upea.errors import InputError, explain
from upea.files import MEBIBYTE, PathLike, parse_json, read_text, write_atomically
from upea.records.migrations import FORMAT_VERSION, migrated
from upea.records.schema import Analysis, Header, Job, Protocol, Quantity, Run
from upea.records.tables import Counts, Settings

FORMAT = "upea-record"
# The fingerprint of other people's Hadamard tests.
PLAIN_TESTS = "plain tests"
MAX_RECORD_BYTES = 1024 * MEBIBYTE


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
        if np.any(counts.passed > 1):
            raise InputError("passed must be 0 or 1")
        if np.any(counts.copy >= self._copies_by_setting[counts.setting]):
            raise InputError("the counts refer to a copy that the run did not have")
        measured = self.measured_shots
        whole = all(run.finished for run in self.runs)
        short = whole & (measured > 0) & (measured < settings.shots)
        wrong = np.flatnonzero(short | (measured > settings.shots))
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
    def depth(self) -> int | None:
        """A ladder's largest power, or None for a register."""
        has_powers = self.settings.power.any() or self.settings.fraction.any()
        return int(self.settings.power.max()) if has_powers or self.protocol.readout else None

    @property
    def shots(self) -> int:
        """The number of shots measured so far. Copies side by side share theirs."""
        return int(self.measured_shots.sum())

    @cached_property
    def measured_shots(self) -> Floats:
        """The shots that each setting has had."""
        totals = np.bincount(self.counts.setting, self.counts.count, len(self.settings))
        return np.asarray(totals / self._copies_by_setting)

    @cached_property
    def _run_numbers(self) -> Ints:
        """Each setting's run. Version 2 did not say where they start, and had no copies."""
        starts = [run.first_setting for run in self.runs]
        return np.asarray(np.searchsorted(starts, range(len(self.settings)), "right").clip(1) - 1)

    @cached_property
    def _copies_by_setting(self) -> Ints:
        if (run := self.runs[0]).chip is None:
            return np.array([run.copies_in(0) for run in self.runs])[self._run_numbers]
        circuits, index = np.unique(self.settings.circuit, return_inverse=True)
        return np.array([max(1, run.copies_in(each)) for each in circuits.tolist()])[index]

    def by_place(self) -> dict[tuple[str, tuple[int, ...]], Record]:
        """Return a record for each backend and group of qubits that a copy ran on."""
        parts: dict[tuple[str, tuple[int, ...]], list[tuple[Run, Counts]]] = {}
        numbers = self._run_numbers[self.counts.setting]
        for number, run in enumerate(self.runs):
            for copy, place in enumerate(run.copies or [None]):
                own = run.model_copy(update={"copies": ()})
                if place is not None:
                    own = own.model_copy(update=place.model_dump(exclude={"qubits"}))
                counts = self.counts.take((numbers == number) & (self.counts.copy == copy))
                if len(counts):
                    key = run.backend, place.qubits if place else ()
                    parts.setdefault(key, []).append((own, replace(counts, copy=0 * counts.copy)))
        columns = ((key, *zip(*own, strict=True)) for key, own in parts.items())
        return {key: replace(self, runs=runs, counts=Counts.join(x)) for key, runs, x in columns}

    def of_copies(self, parts: Sequence[Record]) -> Record:
        """Return some of `by_place` as if they had run in turn, at their mean stated errors."""
        counts = Counts.join([part.counts for part in parts])
        stated = np.array([(x.runs[0].fidelity, x.runs[0].gate_fidelity) for x in parts], float)
        means = [None if np.isnan(each) else each for each in stated.mean(axis=0).tolist()]
        changes = {"copies": (), "fidelity": means[0], "gate_fidelity": means[1]}
        shots = np.bincount(counts.setting, counts.count, len(self.settings)).astype(np.int64)
        runs = tuple(run.model_copy(update=changes) for run in self.runs)
        return replace(self, settings=replace(self.settings, shots=shots), counts=counts, runs=runs)

    @property
    def missing_shots(self) -> int:
        """The number of shots planned but not measured."""
        return int(self.settings.shots.sum()) - self.shots

    @property
    def noiseless(self) -> bool:
        """Whether the outcomes must follow the ideal distribution."""
        return all(run.noiseless for run in self.runs) and not self.protocol.approximation_degree

    @property
    def total_calls(self) -> int:
        """How often the measured shots applied U. Plain counts are of the textbook's circuit."""
        if self.depth is not None:
            return int(self.settings.power @ self.measured_shots.astype(np.int64))
        calls = self.runs[0].cost.unitary_calls or 2**self.bits - 1
        return int(calls * self.shots // self.protocol.rounds)

    @property
    def fidelity(self) -> float:
        """The lowest stated chance of an error-free shot, or 1 if none is stated."""
        return min(1.0 if run.fidelity is None else run.fidelity for run in self.runs)

    @property
    def stated_losses(self) -> tuple[float, float] | None:
        """Minus the logarithm of the stated chance of no error: in readout, and before it."""
        if not all(run.fidelity and run.gate_fidelity for run in self.runs):
            return None
        gates = min(run.gate_fidelity or 1 for run in self.runs)
        return max(0.0, math.log(gates / self.fidelity)), -math.log(gates)

    @property
    def kept_share(self) -> float | None:
        """The share of shots that passed, or None unless every run had the same check."""
        checks = {run.verify for run in self.runs}
        if len(checks) > 1 or checks == {None}:
            return None
        return float(self.counts.count @ self.counts.passed / self.counts.count.sum())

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
        if self.runs[0].chip or other.runs[0].chip:
            raise InputError("cannot pool a device's reports: its errors change, so compare them")
        if {self.quantity.fingerprint, other.quantity.fingerprint} == {PLAIN_TESTS}:
            widest = min(self.quantity.scale, other.quantity.scale)
            self, other = (_with_scale(each, widest) for each in (self, other))
        if not self.quantity.is_like(other.quantity):
            raise InputError(_difference(self.quantity, other.quantity))
        for name, value in self.protocol:
            if value != getattr(other.protocol, name):
                raise InputError(f"cannot pool records that differ in {name}")
        if self.protocol.shares_state:
            raise InputError("cannot pool chained runs: each has a sign of its own")
        simulated = {(run.backend, run.seed) for run in self.runs if run.seed and not run.remote}
        if self == other or any((run.backend, run.seed) in simulated for run in other.runs):
            raise InputError("cannot pool runs that share a seed: the same shots would count twice")
        if {job.tag for job in self.jobs} & {job.tag for job in other.jobs}:
            raise InputError("cannot pool records that share a job: its shots would count twice")
        ours, theirs = self.settings, other.settings
        theirs = replace(theirs, replicate=theirs.replicate + ours.replicate.max() + 1)
        theirs = replace(theirs, circuit=theirs.circuit + ours.circuit.max() + 1)
        columns = zip(vars(ours).values(), vars(theirs).values(), strict=True)
        moved = replace(other.counts, setting=other.counts.setting + len(ours))
        runs = (
            x.model_copy(update={"first_setting": x.first_setting + len(ours)}) for x in other.runs
        )
        counts = Counts.join([self.counts, moved])
        settings = Settings(*map(np.concatenate, columns))
        return replace(self, settings=settings, counts=counts, runs=(*self.runs, *runs))

    def to_dict(self) -> dict[str, Any]:
        """Return the content of the record's file."""
        header = Header(**{name: getattr(self, name) for name in Header.model_fields})
        tables = {"settings": self.settings.to_dict(), "counts": self.counts.to_dict()}
        described = header.model_dump(mode="json")
        return {"format": FORMAT, "version": FORMAT_VERSION, **described, **tables}

    @classmethod
    def from_dict(cls, content: Any) -> Record:
        """Validate and return the record that `to_dict` described."""
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise InputError("this is not a upea record")
        content = migrated(content)
        tables: dict[str, Any] = {"settings": Settings, "counts": Counts}
        described = content.keys() - {"format", "version", *tables}
        try:
            parts = dict(Header.model_validate({key: content[key] for key in described}))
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


def _with_scale(record: Record, scale: float) -> Record:
    """Return a table of times in another unit, since each table has chosen its own."""
    quantity, settings = record.quantity, record.settings
    if quantity.kind != "energy" or quantity.scale == scale:
        return record
    lengths = (settings.power + settings.fraction) * scale / quantity.scale
    lengths = np.where(np.isclose(lengths, np.rint(lengths), 1e-9, 0), np.rint(lengths), lengths)
    settings = replace(settings, power=lengths.astype(np.int64), fraction=lengths % 1)
    return replace(record, quantity=quantity.model_copy(update={"scale": scale}), settings=settings)


def _difference(ours: Quantity, theirs: Quantity) -> str:
    if ours.system is None or ours.system != theirs.system:
        return "cannot pool records of different problems"
    if ours.trotter_steps and theirs.trotter_steps and ours.trotter_steps != theirs.trotter_steps:
        return (
            f"cannot pool runs with {ours.trotter_steps} and {theirs.trotter_steps} Trotter steps, "
            "whose levels differ. The shots choose them unless you give steps, or use extend"
        )
    return "cannot pool runs of one Hamiltonian that were tapered, scaled or evolved differently"
