"""Measured outcomes, ours or anyone's, as records. Nothing here imports Qiskit."""

import operator
import os
from functools import reduce
from typing import Any

from upea.errors import InputError
from upea.files import read_text
from upea.inputs.outcomes.counts import plain_record
from upea.inputs.outcomes.files import is_shot_list, parse_data
from upea.inputs.outcomes.ladders import holds_tests, is_ladder, ladder_record, record_of_tests
from upea.inputs.outcomes.saved import saved_runs
from upea.records.record import MAX_RECORD_BYTES, Record

# Data that none of these recognises is taken for a register's plain counts.
TABLES = [(holds_tests, record_of_tests), (is_ladder, ladder_record)]


def read_records(
    data: Any, *, bits: int | None = None, reverse: bool = False, register: int | str | None = None
) -> list[Record]:
    """Return the one record, or the several runs of plain counts, that `data` holds."""
    if isinstance(data, str | os.PathLike):
        text = read_text(data, MAX_RECORD_BYTES)
        try:
            content = parse_data(text)
            listed = content if isinstance(content, list) and not is_shot_list(content) else []
            if any(isinstance(x, str) for x in listed):
                raise InputError("expected a record or counts, not a list of strings")
            if isinstance(content, str):
                raise InputError("expected a record or counts, not a string")
            return read_records(content, bits=bits, reverse=reverse, register=register)
        except ValueError as error:
            raise InputError(f"{data}: {error}") from None
    if isinstance(data, dict) and "format" in data:
        data = Record.from_dict(data)
    if isinstance(data, Record):
        if reverse or register is not None or bits not in (None, data.bits):
            raise InputError("bits, reverse and register are for plain counts, not a record")
        return [data]
    if (saved := saved_runs(data)) is not None:
        return [plain_record(each, bits, reverse, register) for each in saved]
    if is_shot_list(data):
        return [plain_record(data, bits, reverse, register)]
    if isinstance(data, list | tuple) and data and all(map(_is_stored, data)):
        found = (read_records(x, bits=bits, reverse=reverse, register=register) for x in data)
        return [reduce(operator.add, (pick_run(records, None) for records in found))]
    for recognises, record_of in TABLES:
        if recognises(data):
            if reverse or (bits, register) != (None, None):
                raise InputError("bits, reverse and register do not apply to a table of powers")
            return [record_of(data)]
    runs = data if isinstance(data, list | tuple) and data else [data]
    return [plain_record(each, bits, reverse, register) for each in runs]


def _is_stored(item: object) -> bool:
    is_content = isinstance(item, dict) and "format" in item
    return is_content or isinstance(item, Record | os.PathLike | str)


def pick_run(records: list[Record], run: int | None) -> Record:
    """Return the only record, or the one that the user chose."""
    if run is None and len(records) == 1:
        return records[0]
    if run is None or run not in range(len(records)):
        last = len(records) - 1
        raise InputError(f"the data holds {len(records)} runs: give run, from 0 to {last}")
    return records[int(run)]
