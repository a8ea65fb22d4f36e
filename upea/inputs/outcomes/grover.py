"""Other people's counts of good outcomes after k Grover steps, as a record."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from upea.errors import InputError
from upea.inputs.outcomes.columns import Columns
from upea.inputs.outcomes.files import GROVER_COLUMNS, has_powers
from upea.inputs.post_processing import mapping_of
from upea.inputs.tables import Table
from upea.records.record import Record
from upea.records.schema import GoodOutcomes, Protocol, Quantity, Run
from upea.records.tables import Counts, Settings

MAX_POWER = 2**20
MAX_POWERS = 4096


def is_ladder(data: Any) -> bool:
    """Return whether data is a dict or a table of powers, or qiskit-algorithms' result."""
    if isinstance(data, Table):
        return has_powers(data)
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        return "powers" in {str(key).strip().lower() for key in data}
    return hasattr(data, "evaluation_schedule") and hasattr(data, "good_counts")


def ladder_record(data: Any) -> Record:
    """Return the record of the three columns."""
    notes: list[str] = []
    scale, shift, curve = 1.0, 0.0, None
    if hasattr(data, "evaluation_schedule"):
        scale, shift, curve = mapping_of(getattr(data, "post_processing", None) or float)
        totals = [sum(counts.values()) for counts in data.circuit_results]
        data = {"powers": data.evaluation_schedule, "shots": totals, "good": data.good_counts}
    columns, found = Columns(data, notes), []
    for name, pattern in GROVER_COLUMNS.items():
        matches = data.headed(pattern) if isinstance(data, Table) else columns.matching(name)
        if not matches and not isinstance(data, Table):
            raise InputError(f"Grover data needs powers, shots and good, and lacks {name}")
        if len(matches) != 1:
            raise InputError(f"Grover data needs one column headed {name}")
        found += matches
    columns.choose_rows(found[0], found[1])
    powers, shots, good = map(columns.wholes, found)
    shots = shots.repeat(len(powers)) if columns.is_single(found[1]) else shots
    columns.name_the_rest()
    if not len(powers) == len(shots) == len(good):
        raise InputError("powers, shots and good must have one length")
    if np.any(good > shots):
        raise InputError(
            f"power {powers[np.argmax(good > shots)]} has more good outcomes than shots"
        )
    if not shots.any():
        raise InputError("there are no shots")
    if powers.max() > MAX_POWER or len(np.unique(powers)) > MAX_POWERS:
        raise InputError(f"the limits are {MAX_POWERS:,} different powers, up to {MAX_POWER:,}")
    rows, circuits = np.arange(len(powers)), np.unique(powers, return_inverse=True)[1]
    return Record(
        Quantity(
            kind="amplitude",
            mapping="sine_squared",
            scale=scale,
            shift=shift,
            curve=curve,
            fingerprint="plain ladder",
        ),
        Protocol(bits=1, form="ladder", readout=GoodOutcomes(bits=1, good=(1,), floor=0.5)),
        Settings(np.zeros(len(rows)), 0 * rows, shots, rows, circuits, powers),
        Counts.tally(np.tile(rows, 2), np.repeat([1, 0], len(rows)), np.append(good, shots - good)),
        (Run(backend="unknown", warnings=tuple(notes)),),
    )
