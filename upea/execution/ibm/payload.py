"""A plan's transpiled circuits and values, as text for the record."""

from __future__ import annotations

import base64
import io
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import qpy

from upea.arrays import Ints
from upea.builders.export import to_qpy
from upea.builders.plan import Program
from upea.errors import ExecutionError
from upea.records.record import MAX_RECORD_BYTES
from upea.records.schema import Remote


def packed(programs: Sequence[Program]) -> dict[str, Any]:
    """Return the fields `circuit` and `values` of a `Remote`."""
    circuits = to_qpy([program.circuit for program in programs])
    values = b"".join(program.values.astype("<f8").tobytes() for program in programs)
    return {"circuit": _pack(circuits), "values": _pack(values)}


def unpacked(remote: Remote, row_circuits: Ints) -> list[Program]:
    """Return the programs that `packed` stored."""
    try:
        values, programs = np.frombuffer(_unpack(remote.values), "<f8"), []
        for number, circuit in enumerate(qpy.load(io.BytesIO(_unpack(remote.circuit)))):
            rows = np.flatnonzero(row_circuits == number)
            own, values = np.split(values, [len(rows) * circuit.num_parameters])
            programs.append(Program(circuit, rows, own.reshape(len(rows), circuit.num_parameters)))
        if len(values) or len(programs) != row_circuits.max() + 1:
            raise ValueError
    except Exception:  # QPY raises anything
        raise ExecutionError(
            "The record's circuit is damaged, or was written by another version of Qiskit."
        ) from None
    return programs


def _pack(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content)).decode()


def _unpack(text: str) -> bytes:
    return zlib.decompressobj().decompress(base64.b64decode(text), MAX_RECORD_BYTES)
