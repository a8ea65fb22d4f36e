"""The record of a run: all that its analysis needs, as plain data.

- A setting is one circuit with one choice of its parameters, such as its random phase offset. The
  counts say how often each setting gave each outcome.
- A run is one execution of some settings on one backend. Pooling records with `+` gives a record of
  several runs.
- A register run measures the phase with a counting register of `bits` qubits, and has T = 2^bits
  outcomes. A ladder instead runs circuits with different powers of U or of Grover's operator. A
  chained run measures several rounds of a register on the same state.
- Copies are instances of one circuit that run side by side on different qubits, in the same shot.
- A survey measures the gate angles and detunings across a device. Its run has a `chip`.
- A scan runs many problems in one submission. Its run has a `scan`, which `scans.py` reads.
- Stated fidelities are those that the backend's calibration implies.
"""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from upea.arrays import Floats, Ints
from upea.errors import InputError, explain
from upea.files import MEBIBYTE, PathLike, parse_json, read_text, write_atomically
from upea.formatting import counted, printable
from upea.records.migrations import FORMAT_VERSION, Content, damaged_record, migrated
from upea.records.schema import Analysis, Header, Job, Place, Protocol, Quantity, Run
from upea.records.tables import Counts, Settings

FORMAT = "upea-record"
# The fingerprint of Hadamard tests that were imported as a table, whose problem upea does not know.
IMPORTED_TESTS_FINGERPRINT = "plain tests"
# A larger file is refused before it is parsed.
MAX_RECORD_BYTES = 1024 * MEBIBYTE
# A rescaled power within this relative distance of a whole number is taken to be that number.
_WHOLE_POWER_TOLERANCE = 1e-9

_TableType = TypeVar("_TableType", Settings, Counts)

# The words for the record of a scan that has a special purpose.
_SCAN_SUBJECTS = {"check": "a device check", "paper": "the paper's figures", "sweep": "a sweep"}


@dataclass(frozen=True, repr=False)
class Record:
    """The settings and counts of one or more runs. Records of one problem can be pooled with `+`.

    Attributes:
        quantity: What is estimated, and how a phase maps to it.
        protocol: The form of the circuits.
        settings: The table of the settings that were planned.
        counts: The table of the outcomes that were measured.
        runs: Where and how they were measured, with one entry for each pooled run.
        analysis: The options that `analyze` uses by default.
    """

    quantity: Quantity
    protocol: Protocol
    settings: Settings
    counts: Counts
    runs: tuple[Run, ...]
    analysis: Analysis = field(default_factory=Analysis)

    def __post_init__(self) -> None:
        self._check_ranges()
        self._check_shot_totals()

    def _check_ranges(self) -> None:
        """Raise an `InputError` if a value in the tables is too large. None can be negative."""
        settings, counts = self.settings, self.counts
        if not len(settings) or np.any(settings.offset >= 1) or np.any(settings.mirror > 1):
            raise damaged_record(
                "it must have at least one setting, and each setting must have an offset in [0, 1) "
                "and a mirror of 0 or 1"
            )
        if np.any(counts.setting >= len(settings)):
            raise damaged_record("its counts refer to a setting that it does not have")
        if np.any(counts.outcome >= 2**self.protocol.bits):
            raise InputError(
                f"an outcome in the counts does not fit in the record's {self.protocol.bits} bits. "
                "Check that the counts come from these circuits, and that the number of bits is "
                "right."
            )
        if np.any(counts.passed > 1):
            raise damaged_record("the column passed of its counts must hold only 0 and 1")
        if np.any(counts.copy >= self._copies_by_setting[counts.setting]):
            raise damaged_record("its counts refer to a copy of the circuit that its run lacks")

    def _check_shot_totals(self) -> None:
        """Raise an `InputError` if a setting's counts disagree with its planned shots.

        No setting may have more shots than planned. Once all runs have finished, each setting must
        have either all of its shots or none, as after a failed job.
        """
        planned, measured = self.settings.shots, self.measured_shots
        is_wrong = measured > planned
        if all(run.finished for run in self.runs):
            is_wrong |= (measured > 0) & (measured < planned)
        if is_wrong.any():
            setting = is_wrong.argmax()
            raise InputError(
                f"setting {setting} has {planned[setting]} shots, but its counts add up to "
                f"{measured[setting]:.0f}. Correct its counts or its number of shots, so that the "
                "two agree."
            )

    @property
    def bits(self) -> int:
        """The number of counting bits."""
        return self.protocol.bits

    @property
    def depth(self) -> int | None:
        """A ladder's largest power, or None for a register."""
        has_powers = self.settings.power.any() or self.settings.fraction.any()
        # A ladder of Grover powers may have only the power 0, and direct sampling always has.
        is_ladder = has_powers or self.protocol.readout is not None or self.protocol.groups
        return int(self.settings.power.max()) if is_ladder else None

    @property
    def shots(self) -> int:
        """The number of shots measured so far. A shot of several copies counts once."""
        return int(self.measured_shots.sum()) + self._shots_within_members

    @cached_property
    def _shots_within_members(self) -> int:
        """The shots of a scan's problems that a simulator ran one by one, with their own counts."""
        scans = (run.scan for run in self.runs if run.scan and not run.scan.slots)
        members = (Record.from_dict(each.record) for scan in scans for each in scan.members)
        return sum(int(member.measured_shots.sum()) for member in members)

    @cached_property
    def measured_shots(self) -> Floats:
        """The number of shots measured so far in each setting. A shot of copies counts once."""
        totals = np.bincount(self.counts.setting, self.counts.count, len(self.settings))
        return np.asarray(totals / self._copies_by_setting)

    @cached_property
    def _run_by_setting(self) -> Ints:
        """The index in `runs` of the run that each setting belongs to.

        Format version 2 did not store where each run starts, so all of its settings are assigned
        to the last run. That does no harm, because the index matters only for copies, which that
        version did not have.
        """
        starts = [run.first_setting for run in self.runs]
        runs_started = np.searchsorted(starts, range(len(self.settings)), "right")
        return np.asarray(runs_started.clip(1) - 1)

    @cached_property
    def _copies_by_setting(self) -> Ints:
        """The number of copies that ran side by side in each setting, which is at least 1."""
        copies = np.ones(len(self.settings), np.int64)
        for number, run in enumerate(self.runs):
            is_own = self._run_by_setting == number
            circuits, index = np.unique(self.settings.circuit[is_own], return_inverse=True)
            # Pooling renumbers a run's circuits, so that they follow those of the earlier runs.
            first = circuits[0] if number and len(circuits) else 0
            by_circuit = [max(1, run.copies_in(each)) for each in (circuits - first).tolist()]
            copies[is_own] = np.array(by_circuit, np.int64)[index]
        return copies

    def split_by_qubits(self) -> dict[tuple[str, tuple[int, ...]], Record]:
        """Split this record into one for each (backend, qubits) on which a copy ran.

        Each has all of the settings, but only the counts and stated fidelities of its own qubits.
        A run without copies is listed under its backend and an empty tuple of qubits.
        """
        runs: dict[tuple[str, tuple[int, ...]], list[Run]] = {}
        counts: dict[tuple[str, tuple[int, ...]], list[Counts]] = {}
        run_by_row = self._run_by_setting[self.counts.setting]
        for run_number, run in enumerate(self.runs):
            for copy_number, place in enumerate(run.copies or [None]):
                is_own = (run_by_row == run_number) & (self.counts.copy == copy_number)
                rows = self.counts.take(is_own)
                if not len(rows):
                    continue
                key = run.backend, (place.qubits if place else ())
                runs.setdefault(key, []).append(_run_of_one_copy(run, place))
                counts.setdefault(key, []).append(replace(rows, copy=np.zeros_like(rows.copy)))
        return {
            key: replace(self, runs=tuple(runs[key]), counts=Counts.join(counts[key]))
            for key in runs
        }

    def of_copies(self, parts: Sequence[Record]) -> Record:
        """Merge some of the records from `split_by_qubits` into one record that has no copies.

        Each copy's shots count separately, as if the copies had run one after another. The stated
        fidelities are the means over the parts.
        """
        counts = Counts.join([part.counts for part in parts])
        shots = np.bincount(counts.setting, counts.count, len(self.settings)).astype(np.int64)
        # A fidelity of None becomes NaN here, and so does any mean that includes it.
        stated = [(part.runs[0].fidelity, part.runs[0].gate_fidelity) for part in parts]
        means = np.array(stated, float).mean(axis=0).tolist()
        fidelity, gate_fidelity = (None if math.isnan(mean) else mean for mean in means)
        changes = {"copies": (), "fidelity": fidelity, "gate_fidelity": gate_fidelity}
        runs = tuple(run.model_copy(update=changes) for run in self.runs)
        return replace(self, settings=replace(self.settings, shots=shots), counts=counts, runs=runs)

    @property
    def missing_shots(self) -> int:
        """The number of shots planned but not measured."""
        return int(self.settings.shots.sum()) - int(self.measured_shots.sum())

    @property
    def noiseless(self) -> bool:
        """Whether the outcomes must follow the ideal distribution.

        That needs noiseless backends, and an inverse QFT from which no rotations were dropped.
        """
        return all(run.noiseless for run in self.runs) and not self.protocol.approximation_degree

    @property
    def total_calls(self) -> int:
        """How often U or Grover's operator was applied, in all of the measured shots together.

        A register whose cost is unknown is assumed to make the textbook's T - 1 calls in a shot.
        """
        if self.depth is not None:
            return int(self.settings.power @ self.measured_shots.astype(np.int64))
        calls_per_circuit = self.runs[0].cost.unitary_calls or 2**self.bits - 1
        # Each round of a chained circuit counts as a shot, but the cost is that of all its rounds.
        return int(calls_per_circuit * self.shots // self.protocol.rounds)

    @property
    def fidelity(self) -> float:
        """The lowest stated probability of an error-free shot in any run, or 1 if none has one."""
        return min(1.0 if run.fidelity is None else run.fidelity for run in self.runs)

    @property
    def most_levels(self) -> float:
        """The most eigenvalues that the system can have: 2^n for n qubits, or inf if unknown."""
        qubits = self.runs[0].cost.qubits
        if qubits is None:
            return math.inf
        if self.protocol.has_ancilla:
            qubits -= 1 if self.protocol.iterative else self.bits
        return 2.0**qubits if qubits < sys.float_info.max_exp else math.inf

    @property
    def second_level(self) -> tuple[float, float]:
        """The weight, and the signed distance in turns, of the second level that moments predict.

        It is (0, 0) for an eigenstate, and also if the moments of the state's energy are unknown.
        """
        return self.runs[0].companion or (0.0, 0.0)

    @property
    def phase_variance(self) -> float | None:
        """The variance of the input state's eigenphases in turns², or None if it is unknown."""
        if self.runs[0].companion is None:
            return None
        weight, gap = self.second_level
        return weight * (1 - weight) * gap**2

    @property
    def stated_losses(self) -> tuple[float, float] | None:
        """The stated losses (readout, gates), each defined as -log(probability of no error there).

        They use the lowest fidelities of any run. The result is None unless every run states both
        of its fidelities, and they are above 0.
        """
        if not all(run.fidelity and run.gate_fidelity for run in self.runs):
            return None
        gate_fidelity = min(run.gate_fidelity or 1 for run in self.runs)
        readout_loss = max(0.0, math.log(gate_fidelity / self.fidelity))
        return readout_loss, -math.log(gate_fidelity)

    @property
    def kept_share(self) -> float | None:
        """The share of shots that passed verification, the check that the system returned to 0.

        It is None unless all runs were verified, and in the same way.
        """
        checks = {run.verify for run in self.runs}
        if len(checks) > 1 or checks == {None}:
            return None
        return float(self.counts.count @ self.counts.passed / self.counts.count.sum())

    @property
    def jobs(self) -> tuple[Job, ...]:
        """The jobs on IBM's service, with their ids and last known status."""
        return tuple(job for run in self.runs if run.remote for job in run.remote.jobs)

    def estimates(self) -> Floats:
        """Return the one-shot phase estimate of each row of `counts`, in turns.

        The outcome s gives s/T - offset, modulo 1. A mirrored setting negated the phase, so there
        it gives -s/T - offset.
        """
        size = 2**self.bits
        setting = self.counts.setting
        signed = np.where(self.settings.mirror[setting], -self.counts.outcome, self.counts.outcome)
        return np.asarray(((signed % size) / size - self.settings.offset[setting]) % 1.0)

    def __repr__(self) -> str:
        run = self.runs[0]
        parts = [counted(self.shots, "shot")]
        if run.scan is not None:
            subject = _SCAN_SUBJECTS.get(run.scan.purpose, "a scan")
        elif run.chip is not None:
            subject = "a survey"
        else:
            kind = self.quantity.kind
            subject = f"an {kind}" if kind.startswith(tuple("aeiou")) else f"a {kind}"
            size = counted(self.bits, "bit") if self.depth is None else f"depth {self.depth:,}"
            parts = [size, *parts, counted(len(self.settings), "setting")]
        backends = ", ".join(dict.fromkeys(each.backend for each in self.runs))
        return printable(f"<Record of {subject}: {', '.join(parts)}, backend {backends}>")

    def __add__(self, other: Record) -> Record:
        """Pool two independent records of one problem with one protocol."""
        if not isinstance(other, Record):
            return NotImplemented
        if self.runs[0].chip or other.runs[0].chip:
            raise InputError(
                "surveys of a device cannot be pooled, because the device's errors change over "
                "time. Analyze each survey separately, and compare the reports."
            )
        first, second = self, other
        if first.quantity.fingerprint == second.quantity.fingerprint == IMPORTED_TESTS_FINGERPRINT:
            # An energy's scale is negative, so the lower scale covers the wider range of energies.
            widest = min(first.quantity.scale, second.quantity.scale)
            first, second = _with_scale(first, widest), _with_scale(second, widest)
        _check_same_experiment(first, second)
        _check_independent(first, second)
        return _concatenated(first, second)

    def to_dict(self) -> dict[str, Any]:
        """Return the content of the record's file, as plain data that JSON can hold."""
        header = Header(
            quantity=self.quantity, protocol=self.protocol, analysis=self.analysis, runs=self.runs
        )
        return {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            **header.model_dump(mode="json"),
            "settings": self.settings.to_dict(),
            "counts": self.counts.to_dict(),
        }

    @classmethod
    def from_dict(cls, content: Any) -> Record:
        """Validate the result of `to_dict`, from this release or an older one, and rebuild it."""
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise InputError(
                f'this is not a upea record, which has the key "format" with the value "{FORMAT}". '
                "Give a record that a run saved with the option out, or read other counts with "
                "analyze."
            )
        content = migrated(content)
        header_keys = content.keys() - {"format", "version", "settings", "counts"}
        try:
            header = Header.model_validate({key: content[key] for key in header_keys})
        except ValidationError as error:
            raise damaged_record(explain(error)) from None
        return cls(
            quantity=header.quantity,
            protocol=header.protocol,
            settings=_parsed_table(content, "settings", Settings),
            counts=_parsed_table(content, "counts", Counts),
            runs=header.runs,
            analysis=header.analysis,
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the record as JSON, atomically. An existing file is an error unless `overwrite`."""
        # One line for each top-level key keeps the file both compact and readable. The counts are
        # most of it, so they are written without spaces.
        lines = (
            f' "{key}": {json.dumps(value, separators=(",", ":") if key == "counts" else None)}'
            for key, value in self.to_dict().items()
        )
        write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n", overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Record:
        """Read a record that `save` wrote."""
        text = read_text(path, MAX_RECORD_BYTES)
        try:
            return cls.from_dict(parse_json(text))
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None


def _parsed_table(content: Content, key: str, table: type[_TableType]) -> _TableType:
    """Return the table that a file stores under `key`, which must have exactly its columns.

    Only `time` may be left out, by a program that builds counts and does not know their order.
    """
    names = [column.name for column in fields(table)]
    columns = content.get(key)
    required = set(names) - {"time"}
    if not isinstance(columns, dict) or not required <= columns.keys() <= set(names):
        raise damaged_record(f"its {key} must have exactly the columns {', '.join(names)}")
    try:
        return table(**columns)
    except ValueError as error:
        raise damaged_record(f"in its {key}, {str(error).rstrip('.')}") from None


def _run_of_one_copy(run: Run, place: Place | None) -> Run:
    """Return the run as if only the copy at `place` had run, with that copy's stated fidelities."""
    alone = run.model_copy(update={"copies": ()})
    if place is None:
        return alone
    return alone.model_copy(update=place.model_dump(exclude={"qubits"}))


def _with_scale(record: Record, scale: float) -> Record:
    """Return a record of imported Hadamard tests with its times expressed in another unit.

    Such a record stores each evolution time as a power, a multiple of a unit of time that was
    chosen for its own table. Its quantity's scale is -2π over that unit. Two tables can be pooled
    only once they have the same `scale`. A record of a phase has no unit, and is not changed.
    """
    quantity, settings = record.quantity, record.settings
    if quantity.kind != "energy" or quantity.scale == scale:
        return record
    powers = (settings.power + settings.fraction) * scale / quantity.scale
    is_whole = np.isclose(powers, np.rint(powers), rtol=_WHOLE_POWER_TOLERANCE, atol=0)
    powers = np.where(is_whole, np.rint(powers), powers)
    settings = replace(settings, power=powers.astype(np.int64), fraction=powers % 1)
    return replace(record, quantity=quantity.model_copy(update={"scale": scale}), settings=settings)


def _check_same_experiment(first: Record, second: Record) -> None:
    """Raise an `InputError` unless both records measure one quantity with one poolable protocol."""
    if not first.quantity.is_like(second.quantity):
        raise InputError(_mismatch_message(first.quantity, second.quantity))
    if name := first.protocol.difference(second.protocol):
        raise InputError(
            f"the records cannot be pooled, because their circuits differ in {name}. Analyze "
            "them separately, or use the option extend to add matching shots to one of them."
        )
    if first.protocol.shares_state:
        raise InputError(
            "chained runs cannot be pooled, because each run measures the phase with its own "
            "random sign. Analyze them separately, or run with chained=False."
        )


def _mismatch_message(first: Quantity, second: Quantity) -> str:
    """Return the error message that says why records of these two quantities cannot be pooled."""
    if not first.has_system_of(second):
        return (
            "the records cannot be pooled, because they are of different problems. Analyze them "
            "separately."
        )
    if first.trotter_steps and second.trotter_steps and first.trotter_steps != second.trotter_steps:
        return (
            f"runs with {first.trotter_steps} and {second.trotter_steps} Trotter steps cannot be "
            "pooled, because their Trotter errors differ. By default, the number of steps depends "
            "on the shots. Give both runs the same value of the option steps, or use the option "
            "extend to add shots to one of them."
        )
    return (
        "these runs of one Hamiltonian cannot be pooled, because it was tapered, scaled or evolved "
        "differently in each, so their phases differ. Analyze them separately, or use the option "
        "extend to add matching shots to one of them."
    )


def _check_independent(first: Record, second: Record) -> None:
    """Raise an `InputError` if the records may hold the same shots, which would count twice."""
    # A seed fixes a simulator's outcomes, but not those of a remote device.
    local_seeds = {(run.backend, run.seed) for run in first.runs if run.seed and not run.remote}
    if first == second or any((run.backend, run.seed) in local_seeds for run in second.runs):
        raise InputError(
            "the records cannot be pooled, because they are identical or share a seed, so the same "
            "shots would count twice. Give each record only once, and each run its own seed."
        )
    if {job.tag for job in first.jobs} & {job.tag for job in second.jobs}:
        raise InputError(
            "the records cannot be pooled, because they share a job on IBM's service, whose shots "
            "would count twice. Use only the more complete of the two records."
        )


def _concatenated(first: Record, second: Record) -> Record:
    """Return one record with the settings, counts and runs of both.

    The second record's settings, replicates, circuits and times are renumbered to follow the
    first's.
    """
    setting_shift = len(first.settings)
    second_settings = replace(
        second.settings,
        replicate=second.settings.replicate + first.settings.replicate.max() + 1,
        circuit=second.settings.circuit + first.settings.circuit.max() + 1,
    )
    second_counts = replace(second.counts, setting=second.counts.setting + setting_shift)
    if first.protocol.keeps_time:
        time_shift = first.counts.time.max(initial=-1) + 1
        second_counts = replace(second_counts, time=second_counts.time + time_shift)
    second_runs = [
        run.model_copy(update={"first_setting": run.first_setting + setting_shift})
        for run in second.runs
    ]
    column_pairs = zip(vars(first.settings).values(), vars(second_settings).values(), strict=True)
    return replace(
        first,
        settings=Settings(*map(np.concatenate, column_pairs)),
        counts=Counts.join([first.counts, second_counts]),
        runs=(*first.runs, *second_runs),
    )
