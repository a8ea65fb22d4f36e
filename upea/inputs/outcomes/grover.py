"""Other people's counts of good outcomes after k Grover steps, as a record."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from upea.arrays import Ints
from upea.errors import InputError
from upea.inputs.outcomes.counts import MAX_COUNT
from upea.inputs.outcomes.files import GROVER_COLUMNS, has_powers
from upea.inputs.post_processing import mapping_of
from upea.inputs.tables import Table, is_numeric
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
    if isinstance(data, Table):
        columns = _from_table(data, notes)
    elif hasattr(data, "evaluation_schedule"):
        scale, shift, curve = mapping_of(getattr(data, "post_processing", None) or float)
        totals = [sum(counts.values()) for counts in data.circuit_results]
        columns = {"powers": data.evaluation_schedule, "shots": totals, "good": data.good_counts}
    else:
        columns = {str(key).strip().lower(): data[key] for key in data}
    if missing := GROVER_COLUMNS.keys() - columns.keys():
        raise InputError(f"Grover data needs powers, shots and good, and lacks {min(missing)}")
    powers, shots, good = (_whole_numbers(name, columns[name]) for name in GROVER_COLUMNS)
    shots = shots.repeat(len(powers)) if np.ndim(columns["shots"]) == 0 else shots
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


def _from_table(table: Table, notes: list[str]) -> dict[str, Any]:
    found = {name: table.headed(pattern) for name, pattern in GROVER_COLUMNS.items()}
    for name, columns in found.items():
        if len(columns) != 1:
            raise InputError(f"Grover data needs one column headed {name}")
    rows = table.data(found["powers"][0], is_numeric, found["shots"][0], notes)
    return {name: [table.whole(row, column) for row in rows] for name, (column,) in found.items()}


def _whole_numbers(name: str, values: Any) -> Ints:
    try:
        numbers = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim != 1 or not np.all(
        (numbers >= 0) & (numbers <= MAX_COUNT) & (numbers == np.rint(numbers))
    ):
        raise InputError(f"{name} must list whole numbers, none of them negative or missing")
    return numbers.astype(np.int64)
