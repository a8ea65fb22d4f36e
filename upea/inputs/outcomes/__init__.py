"""Measured outcomes, from upea or from any other program, turned into records.

A *record* is upea's own container for the settings and counts of a run. Other programs' data is of
four kinds: *plain counts* of textbook phase estimation, such counts with their offsets, a table of
Grover powers, or a table of Hadamard tests. Nothing here imports Qiskit.
"""

import operator
import os
from functools import reduce
from typing import Any

from upea.errors import InputError
from upea.files import read_text
from upea.inputs.labelled import is_frame
from upea.inputs.outcomes.counts import plain_record
from upea.inputs.outcomes.files import is_shot_list, parse_data
from upea.inputs.outcomes.grover import grover_record, is_grover_data
from upea.inputs.outcomes.hadamard import hadamard_record, is_hadamard_data
from upea.inputs.outcomes.offsets import is_offset_data, offset_record
from upea.inputs.outcomes.saved import saved_runs
from upea.records.record import MAX_RECORD_BYTES, Record

# For each kind of table, a function that recognises it and one that reads it. Data that none of
# them recognises is taken for plain counts.
TABLES = [(is_hadamard_data, hadamard_record), (is_grover_data, grover_record)]


def read_records(
    data: Any, *, bits: int | None = None, reverse: bool = False, register: int | str | None = None
) -> list[Record]:
    """Return the records in `data`, which may be a path, a record, a result, a dict or a list.

    Several runs of plain counts give one record each, while a list of records or paths is pooled
    into one. The options apply to a register's counts only: `bits` is the size of the phase
    register, `reverse` reverses its bit order, and `register` selects it among several.
    """
    if isinstance(data, str | os.PathLike):
        text = read_text(data, MAX_RECORD_BYTES)
        try:
            content = parse_data(text)
            _refuse_paths(content)
            return read_records(content, bits=bits, reverse=reverse, register=register)
        except ValueError as error:
            raise InputError(f"{data}: {error}") from None
    data = _with_index_as_column(data)
    if isinstance(data, dict) and "format" in data:
        data = Record.from_dict(data)
    if isinstance(data, Record):
        if reverse or register is not None or bits not in (None, data.bits):
            raise InputError(
                "bits, reverse and register are for plain counts, not a record. Leave them out"
            )
        return [data]
    saved = saved_runs(data)
    if saved is not None:
        return [plain_record(run, bits, reverse, register) for run in saved]
    if is_shot_list(data):
        return [plain_record(data, bits, reverse, register)]
    is_list = isinstance(data, list | tuple) and len(data) > 0
    if is_list and all(map(_is_record_or_path, data)):
        records = (
            pick_run(read_records(item, bits=bits, reverse=reverse, register=register), None)
            for item in data
        )
        return [reduce(operator.add, records)]
    if is_offset_data(data):
        return [offset_record(data, bits, reverse, register)]
    for recognises, read_table in TABLES:
        if recognises(data):
            if reverse or bits is not None or register is not None:
                raise InputError(
                    "bits, reverse and register do not apply to a table of powers. Leave them out"
                )
            return [read_table(data)]
    runs = data if is_list else [data]
    return [
        (offset_record if is_offset_data(run) else plain_record)(run, bits, reverse, register)
        for run in runs
    ]


def _with_index_as_column(data: Any) -> Any:
    """Return a DataFrame with its index as a column, if that has a name. Leave other data."""
    if not is_frame(data):
        return data
    names = [name for name in data.index.names if name is not None and name not in data.columns]
    return data.reset_index(names) if names else data


def _refuse_paths(content: Any) -> None:
    """Raise if a file's content is a string, or lists strings that are not the bits of shots.

    Such strings would otherwise be opened as paths.
    """
    advice = "Give a file with counts such as {'001': 950, '010': 50}"
    if isinstance(content, str):
        raise InputError(f"expected a record or counts, not a string. {advice}")
    lists_strings = isinstance(content, list) and any(isinstance(item, str) for item in content)
    if lists_strings and not is_shot_list(content):
        raise InputError(f"expected a record or counts, not a list of strings. {advice}")


def _is_record_or_path(item: object) -> bool:
    is_record_as_dict = isinstance(item, dict) and "format" in item
    return is_record_as_dict or isinstance(item, Record | os.PathLike | str)


def pick_run(records: list[Record], run: int | None) -> Record:
    """Return record number `run`. If there is only one record, `run` may be None."""
    if run is None and len(records) == 1:
        return records[0]
    if run is None or run not in range(len(records)):
        last = len(records) - 1
        raise InputError(f"the data holds {len(records)} runs: give run, from 0 to {last}")
    return records[int(run)]
