"""Grover data that another program produced, turned into a record.

Each row says that a circuit with `powers` Grover steps ran for `shots` shots, of which `good` gave
a marked outcome. Without noise, P(good) = sin²((2·power + 1)·θ), where sin²θ is the probability to
be estimated. A record calls such a series of powers a *ladder*.
"""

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

# Practical limits on the work of a fit: the largest power, and the number of different powers.
MAX_POWER = 2**20
MAX_POWERS = 4096


def is_grover_data(data: Any) -> bool:
    """Return whether data has a column of powers, or is a qiskit-algorithms result with them."""
    if isinstance(data, Table):
        return has_powers(data)
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        return "powers" in {str(key).strip().lower() for key in data}
    return hasattr(data, "evaluation_schedule") and hasattr(data, "good_counts")


def grover_record(data: Any) -> Record:
    """Return the record of data that `is_grover_data` accepts, with one setting for each row."""
    notes: list[str] = []
    quantity = Quantity(kind="amplitude", mapping="sine_squared", fingerprint="plain ladder")
    if hasattr(data, "evaluation_schedule"):  # the maximum-likelihood result of qiskit-algorithms
        scale, shift, curve = mapping_of(getattr(data, "post_processing", None) or float)
        quantity = quantity.model_copy(update={"scale": scale, "shift": shift, "curve": curve})
        totals = [sum(counts.values()) for counts in data.circuit_results]
        data = {"powers": data.evaluation_schedule, "shots": totals, "good": data.good_counts}

    columns = Columns(data, notes)
    power_column, shot_column, good_column = (
        _find_column(data, columns, name) for name in GROVER_COLUMNS
    )
    columns.choose_rows(power_column, shot_column)
    powers = columns.wholes(power_column)
    shots = columns.wholes_for_rows(shot_column, len(powers))
    good = columns.wholes(good_column)
    columns.warn_of_unread()

    if not len(powers) == len(shots) == len(good):
        raise InputError("powers, shots and good must have one length. Give each for every row")
    is_impossible = good > shots
    if is_impossible.any():
        raise InputError(
            f"power {powers[is_impossible.argmax()]} has more good outcomes than shots. Check "
            "that the two columns are not swapped"
        )
    if not shots.any():
        raise InputError("there are no shots. Give at least one row whose shots are not 0")
    distinct_powers, circuit_of_row = np.unique(powers, return_inverse=True)
    if powers.max() > MAX_POWER or len(distinct_powers) > MAX_POWERS:
        raise InputError(
            f"the limits are {MAX_POWERS:,} different powers, up to {MAX_POWER:,}. Leave out the "
            "rows beyond them"
        )

    rows = np.arange(len(powers))
    # The outcome 1 is good. The floor is the share of good outcomes in pure noise, taken as 1/2.
    readout = GoodOutcomes(bits=1, good=(1,), floor=0.5)
    settings = Settings(
        offset=np.zeros(len(rows)),
        mirror=np.zeros_like(rows),
        shots=shots,
        replicate=rows,
        circuit=circuit_of_row,
        power=powers,
    )
    counts = Counts.tally(
        setting=np.tile(rows, 2),
        outcome=np.repeat([1, 0], len(rows)),
        count=np.append(good, shots - good),
    )
    return Record(
        quantity,
        Protocol(bits=1, form="ladder", readout=readout),
        settings,
        counts,
        (Run(backend="unknown", warnings=tuple(notes)),),
    )


def _find_column(data: Any, columns: Columns, name: str) -> int:
    """Return the index of the one column for `name`, which is "powers", "shots" or "good"."""
    if isinstance(data, Table):  # a file's headings may be any of several synonyms
        matches = data.headed(GROVER_COLUMNS[name])
    else:
        matches = columns.matching(name)
        if not matches:
            raise InputError(f"Grover data needs powers, shots and good, and lacks {name}. Add it")
    if len(matches) != 1:
        raise InputError(f"Grover data needs one column headed {name}, but has {len(matches)}")
    return matches[0]
