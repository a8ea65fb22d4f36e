"""Results as IBM's and Braket's services and Qiskit's classes hold them, as plain counts."""

import base64
import io
import zlib
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from upea.errors import InputError
from upea.files import MAX_INPUT_BYTES, MEBIBYTE
from upea.records.schema import MAX_BITS

# Each setting of a circuit's parameters is a run of its own.
MAX_RUNS = 4096


def saved_runs(data: Any) -> list[Any] | None:
    """Return the counts of each run, if the data is such a result."""
    try:
        runs = _runs(data)
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError, EOFError, zlib.error) as error:
        raise InputError(f"the saved result is damaged, or has no shots ({error!r:.80})") from None
    if runs is not None and not 0 < len(runs) <= MAX_RUNS:
        raise InputError(f"the saved result must hold 1 to {MAX_RUNS:,} runs, not {len(runs):,}")
    return runs


def _runs(data: Any) -> list[Any] | None:
    if _are_rows_of_bits(data):
        return [_of_rows(data)]
    if type(data).__name__ == "PrimitiveResult":
        pubs = [{name: (x.array, x.num_bits) for name, x in pub.data.items()} for pub in data]
        return [run for pub in pubs for run in _of_bytes(pub)]
    if type(data).__name__ == "Result" and hasattr(data, "results"):
        data = data.to_dict()
    if not isinstance(data, Mapping):
        return None
    if "__type__" in data:
        pubs = data["__value__"].get("pub_results", [data])
        return [run for pub in pubs for run in _of_bytes(_decoded(pub["__value__"]["data"]))]
    if "braketSchemaHeader" in data or "measuredQubits" in data:
        return [_of_braket(data)]
    if isinstance(results := data.get("results"), list):
        return [run for each in results for run in _of_result(each)]
    return None


def _are_rows_of_bits(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return data.ndim == 2 and bool(np.isin(data, (0, 1)).all())
    rows = data if isinstance(data, list | tuple) and data else [None]
    if not all(isinstance(row, list | tuple) for row in rows):
        return False
    # A few long lists of text are runs, each with the shots of one bit.
    bits = (0, 1, "0", "1") if len(data) > len(data[0]) else (0, 1)
    return all(isinstance(x, int | float | str) and x in bits for row in data for x in row)


def _of_rows(rows: Any) -> dict[str, int]:
    """A row for each shot, which lists its qubits."""
    if len({len(row) for row in rows}) > 1 or not _are_rows_of_bits(rows):
        raise InputError("each shot must list the same number of bits, each 0 or 1")
    return Counter(map(_listed, rows))


def _listed(bits: Any) -> str:
    return f"[{' '.join(str(int(bit)) for bit in bits)}]"


def _of_braket(data: Mapping[str, Any]) -> dict[str, Any]:
    stated = {"shots": data.get("taskMetadata", {}).get("shots")}
    qubits = data.get("measuredQubits") or []
    if list(qubits) != sorted(qubits):
        raise InputError("measuredQubits is not in rising order, so the bits' order is ambiguous")
    if data.get("measurements"):
        return stated | {"counts": _of_rows(data["measurements"])}
    return stated | {"counts": {_listed(k): x for k, x in data["measurementProbabilities"].items()}}


def _of_result(result: Mapping[str, Any]) -> list[Any]:
    """One circuit of `Result.to_dict()`, or of the REST service's answer."""
    data = result["data"]
    if "counts" not in data or "samples" in data["counts"]:
        return _of_bytes({name: _packed(x["samples"], x["num_bits"]) for name, x in data.items()})
    header = result["header"]
    widths = [width for _, width in header.get("creg_sizes") or [("", header["memory_slots"])]]
    _check_width(max(widths))
    counts = {}
    for key, count in data["counts"].items():
        outcome = int(key, 16) if key.lower().startswith("0x") else int(key.replace(" ", ""), 2)
        if outcome >> sum(widths):
            raise InputError(f"the outcome {key[:40]} does not fit in {sum(widths)} bits")
        starts = np.cumsum([0, *widths[:-1]]).tolist()
        parts = [f"{(outcome >> x) % 2**n:0{n}b}" for x, n in zip(starts, widths, strict=True)]
        counts[" ".join(reversed(parts))] = count
    return [{"counts": counts, "shots": result.get("shots")}]


def _packed(samples: Any, bits: int) -> tuple[Any, int]:
    """Return hexadecimal samples as a `BitArray` holds them."""
    _check_width(bits)
    texts, size = np.array(samples, object), -(-bits // 8)
    if max(values := [int(text, 16) for text in texts.ravel()]) >> bits or min(values) < 0:
        raise InputError(f"a sample does not fit in {bits} bits")
    content = b"".join(value.to_bytes(size) for value in values)
    return np.frombuffer(content, np.uint8).reshape(*texts.shape, size), bits


def _decoded(data_bin: Mapping[str, Any]) -> dict[str, tuple[Any, int]]:
    """Undo the runtime's JSON encoder, whose own decoder would also load circuits."""
    registers = {}
    for name, field in data_bin["__value__"]["fields"].items():
        packed = base64.b64decode(field["__value__"]["array"]["__value__"], validate=True)
        unzipper = zlib.decompressobj()
        stream = io.BytesIO(unzipper.decompress(packed, MAX_INPUT_BYTES))
        if not unzipper.eof:
            raise InputError(f"the shots are cut short, or past {MAX_INPUT_BYTES // MEBIBYTE} MiB")
        np.lib.format.read_magic(stream)
        shape, by_columns, kind = np.lib.format.read_array_header_1_0(stream)
        array = np.frombuffer(stream.read(), kind).reshape(shape, order="F" if by_columns else "C")
        registers[name] = array, field["__value__"]["num_bits"]
    return registers


def _of_bytes(registers: Mapping[str, tuple[Any, int]]) -> list[dict[str, Any]]:
    """Return each setting's counts for each register, from arrays of (settings…, shots, bytes)."""
    runs: dict[int, dict[str, Any]] = {}
    for name, (array, bits) in registers.items():
        _check_width(bits)
        if array.dtype != np.uint8 or array.shape[-1] != -(-bits // 8):
            raise InputError(f"the shots of {name[:40]} do not have its {bits} bits")
        for index, shots in enumerate(array.reshape(-1, *array.shape[-2:])[: MAX_RUNS + 1]):
            rows, counts = np.unique(shots, axis=0, return_counts=True)
            keys = (f"{int.from_bytes(row.tobytes()):0{bits}b}" for row in rows)
            runs.setdefault(index, {})[name] = dict(zip(keys, counts.tolist(), strict=True))
    return [{"counts": each} for each in runs.values()]


def _check_width(bits: Any) -> None:
    # Other registers than the phase's may be as wide as a device.
    if type(bits) is not int or not 0 < bits <= 64 * MAX_BITS:
        raise InputError(f"a register must have 1 to {64 * MAX_BITS} bits")
