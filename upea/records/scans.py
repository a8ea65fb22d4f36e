"""Recover each problem's own record from the record of a scan: many problems in one submission.

A scan's settings and counts are those of the circuits that were sent, which may hold several
problems side by side. Each of its runs lists its *members*, with the record that each problem would
have had alone. The run's *slots* say which of the scan's counts belong in which of those records.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upea.arrays import Ints
from upea.errors import InputError
from upea.records.migrations import damaged_record
from upea.records.record import Record
from upea.records.schema import Label, Remote, Run, Scan
from upea.records.tables import Counts


class _Share(NamedTuple):
    """What one slot adds to its member: its rows, the shots of each, and their counts."""

    rows: Ints
    shots: Ints
    counts: Counts


def member_records(record: Record) -> dict[Label, Record]:
    """Return the record of each problem by its label, pooled over all runs of the scan."""
    pooled: dict[Label, Record] = {}
    ends = [run.first_setting for run in record.runs[1:]] + [len(record.settings)]
    for run, end in zip(record.runs, ends, strict=True):
        if run.scan is None or not run.first_setting < end:
            raise damaged_record("one of its runs is not that of a scan, or has no settings")
        shares = _shares(record, run.scan, np.arange(run.first_setting, end))
        for number, member in enumerate(run.scan.members):
            own = member_record(member.record)
            if run.scan.slots:
                own = _filled(own, shares[number], run)
            if member.label in pooled:
                own = replace(pooled[member.label] + own, analysis=own.analysis)
            pooled[member.label] = own
    return pooled


def member_record(content: object) -> Record:
    """Return the record that a member stores, which must be that of a single problem."""
    try:
        record = Record.from_dict(content)
    except InputError as error:
        raise InputError(f"one problem of the scan cannot be read: {error}") from None
    if any(run.scan for run in record.runs):
        raise damaged_record("one of its problems is itself a scan")
    return record


def _shares(record: Record, scan: Scan, run_rows: Ints) -> dict[int, list[_Share]]:
    """Split the counts of one run, whose settings are `run_rows`, among its members' slots."""
    settings, counts = record.settings, record.counts
    circuits = settings.circuit[run_rows] - settings.circuit[run_rows].min()
    if scan.slots and circuits.max() + 1 != len(scan.slots):
        raise damaged_record("its slots and its settings have different numbers of circuits")
    circuit_by_setting = np.full(len(settings), -1)
    circuit_by_setting[run_rows] = circuits
    # Sorting the counts by their circuit once keeps the time in proportion to their number.
    order = circuit_by_setting[counts.setting].argsort(kind="stable")
    starts = circuit_by_setting[counts.setting][order].searchsorted(range(len(scan.slots) + 1))
    shares = defaultdict(list)
    for number, slots in enumerate(scan.slots):
        rows = run_rows[circuits == number]
        found = counts.take(order[starts[number] : starts[number + 1]])
        positions = rows.searchsorted(found.setting)
        first_copy = 0
        for slot in slots:
            if len(slot.rows) > len(rows) or slot.member >= len(scan.members):
                raise damaged_record("one of its slots refers to a row or a problem that it lacks")
            copies = found.copy - first_copy
            is_own = (copies >= 0) & (copies < slot.copies) & (positions < len(slot.rows))
            own_rows = np.array(slot.rows)
            own = replace(
                found.take(is_own), setting=own_rows[positions[is_own]], copy=copies[is_own]
            )
            shares[slot.member].append(_Share(own_rows, settings.shots[rows[: len(own_rows)]], own))
            first_copy += slot.copies
    return shares


def _filled(planned: Record, shares: list[_Share], scan_run: Run) -> Record:
    """Return a member's record with its share of the counts, and with the state of the jobs."""
    settings, protocol = planned.settings, planned.protocol
    if not shares or max(share.rows.max() for share in shares) >= len(settings):
        raise damaged_record("the slots of one of its problems do not match that one's settings")
    # These are the planned shots, unless a job ran twice by accident.
    shots = np.zeros(len(settings), np.int64)
    for share in shares:
        np.add.at(shots, share.rows, share.shots)
    raw = Counts.join([share.counts for share in shares])
    # The higher bits only pad the member's register, and were never measured.
    bits = raw.outcome % 2**protocol.measured_bits
    outcomes = protocol.outcomes_of(bits, settings.mirror[raw.setting])
    times = raw.time if protocol.keeps_time else 0
    counts = Counts.tally(raw.setting, outcomes, raw.count, raw.passed, raw.copy, times)
    # A row may be spread over several jobs, so a missing job leaves it with some of its shots.
    has_all_jobs = scan_run.remote is None or all(x.status == "done" for x in scan_run.remote.jobs)
    changes = {"finished": scan_run.finished and has_all_jobs, "remote": _jobs_of(scan_run)}
    run = planned.runs[0].model_copy(update=changes)
    return replace(planned, settings=replace(settings, shots=shots), counts=counts, runs=(run,))


def _jobs_of(run: Run) -> Remote | None:
    """Return the run's jobs on IBM's service, without the circuits, which only the scan needs."""
    if run.remote is None:
        return None
    return Remote(device=run.remote.device, entry={}, circuit="", values="", jobs=run.remote.jobs)
