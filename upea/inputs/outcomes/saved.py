"""Result objects and saved results from Qiskit, IBM's service and Braket, reduced to counts.

A *run* is one circuit with one set of parameter values. Each becomes a dict of counts, or a dict
that has the counts under the key "counts". A *pub* is Qiskit's term for one circuit of a sampler
job, with all its sets of parameter values.
"""

import base64
import io
import zlib
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from upea.errors import InputError
from upea.files import MAX_INPUT_BYTES, MEBIBYTE
from upea.records.schema import MAX_BITS

# A practical limit, since each run becomes a record of its own.
MAX_RUNS = 4096
# Far more than a phase register may have, because another register may cover a whole device.
_MAX_REGISTER_BITS = 64 * MAX_BITS
_SAVE_AGAIN = "The result seems damaged: save it again, or give its counts as a dict"


class _PackedShots(NamedTuple):
    """The shots of one classical register, laid out as in Qiskit's `BitArray`.

    `array` is uint8, with the shape (parameter sets..., shots, bytes) and big-endian bytes.
    """

    array: Any
    bits: int


def saved_runs(data: Any) -> list[Any] | None:
    """Return the counts of each run in a result, or None if the data is no known kind of result."""
    try:
        runs = _read_runs(data)
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError, EOFError, zlib.error) as error:
        raise InputError(
            f"the saved result is damaged, or has no shots ({error!r:.80}). Save the whole result "
            "of a sampling job again, or give its counts as a dict"
        ) from None
    if runs is not None and not 0 < len(runs) <= MAX_RUNS:
        raise InputError(
            f"the saved result must hold 1 to {MAX_RUNS:,} runs, not {len(runs):,}. Give the "
            "counts of the run that you want"
        )
    return runs


def _read_runs(data: Any) -> list[Any] | None:
    """Recognise the kind of result and return its runs' counts, or None if it is of no known kind.

    Qiskit's classes are recognised by name, so that Qiskit need not be imported.
    """
    if _are_rows_of_bits(data):
        return [_count_rows(data)]
    if type(data).__name__ == "PrimitiveResult":
        pubs = [
            {name: _PackedShots(shots.array, shots.num_bits) for name, shots in pub.data.items()}
            for pub in data
        ]
        return [run for pub in pubs for run in _count_packed(pub)]
    if type(data).__name__ == "Result" and hasattr(data, "results"):
        data = data.to_dict()
    if not isinstance(data, Mapping):
        return None
    if "__type__" in data:  # JSON from RuntimeEncoder, of a whole result or of one pub
        encoded_pubs = data["__value__"].get("pub_results", [data])
        return [
            run
            for pub in encoded_pubs
            for run in _count_packed(_decode_registers(pub["__value__"]["data"]))
        ]
    if "braketSchemaHeader" in data or "measuredQubits" in data:
        return [_braket_run(data)]
    results = data.get("results")
    if isinstance(results, list):
        return [run for result in results for run in _runs_of_circuit(result)]
    return None


def _are_rows_of_bits(data: Any) -> bool:
    """Return whether data is a 2-D array or a list of lists, with a row of bits for each shot."""
    if isinstance(data, np.ndarray):
        return data.ndim == 2 and bool(np.isin(data, (0, 1)).all())
    if not isinstance(data, list | tuple) or not data:
        return False
    if not all(isinstance(row, list | tuple) for row in data):
        return False
    # Strings count as bits only if there are more rows than columns. A few long lists of "0" and
    # "1" are more likely several runs, each listing the shots of a one-bit register.
    bits = (0, 1, "0", "1") if len(data) > len(data[0]) else (0, 1)
    return all(isinstance(bit, int | float | str) and bit in bits for row in data for bit in row)


def _count_rows(rows: Any) -> dict[str, int]:
    """Return the counts of shots that are given as rows of bits, with keys such as "[0 1 1]"."""
    if len({len(row) for row in rows}) > 1 or not _are_rows_of_bits(rows):
        raise InputError("each shot must list the same number of bits, each 0 or 1")
    return Counter(map(_as_list_key, rows))


def _as_list_key(bits: Any) -> str:
    """Return bits as a key such as "[0 1 1]", for which the reader later warns about bit order."""
    return f"[{' '.join(str(int(bit)) for bit in bits)}]"


def _braket_run(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return the shots and the counts of Braket's results.json, or its probabilities as counts.

    Probabilities are left unconverted here. The reader of plain counts scales them by the shots.
    """
    shots = data.get("taskMetadata", {}).get("shots")
    qubits = data.get("measuredQubits") or []
    if list(qubits) != sorted(qubits):
        raise InputError(
            "measuredQubits is not in rising order, so the bits' order is ambiguous. Give the "
            "counts as a dict, with the most significant bit first"
        )
    if data.get("measurements"):
        return {"shots": shots, "counts": _count_rows(data["measurements"])}
    probabilities = data["measurementProbabilities"]
    counts = {_as_list_key(outcome): value for outcome, value in probabilities.items()}
    return {"shots": shots, "counts": counts}


def _runs_of_circuit(result: Mapping[str, Any]) -> list[Any]:
    """Return the runs in one entry of "results", from `Result.to_dict()` or IBM's REST service.

    The outcomes of a `Result` become bit strings with a space between registers.
    """
    data = result["data"]
    # The REST service lists samples for each register, and a register may be named "counts".
    if "counts" not in data or "samples" in data["counts"]:
        registers = {
            name: _pack_hex(register["samples"], register["num_bits"])
            for name, register in data.items()
        }
        return _count_packed(registers)
    header = result["header"]
    if header.get("creg_sizes"):
        widths = [width for _, width in header["creg_sizes"]]
    else:
        widths = [header["memory_slots"]]
    _check_width(max(widths))
    starts = np.cumsum([0, *widths[:-1]]).tolist()  # the position of each register's lowest bit
    counts = {}
    for key, count in data["counts"].items():
        outcome = int(key, 16) if key.lower().startswith("0x") else int(key.replace(" ", ""), 2)
        if outcome >> sum(widths):
            raise InputError(
                f"the outcome {key[:40]} does not fit in {sum(widths)} bits. {_SAVE_AGAIN}"
            )
        parts = [
            f"{(outcome >> start) % 2**width:0{width}b}"
            for start, width in zip(starts, widths, strict=True)
        ]
        counts[" ".join(reversed(parts))] = count
    return [{"counts": counts, "shots": result.get("shots")}]


def _bytes_for(bits: int) -> int:
    return (bits + 7) // 8


def _pack_hex(samples: Any, bits: int) -> _PackedShots:
    """Pack shots that are hexadecimal strings, in a list or in nested lists, into bytes."""
    _check_width(bits)
    texts = np.array(samples, object)
    values = [int(text, 16) for text in texts.ravel()]
    if max(values) >> bits or min(values) < 0:
        raise InputError(f"a sample does not fit in {bits} bits. {_SAVE_AGAIN}")
    size = _bytes_for(bits)
    content = b"".join(value.to_bytes(size) for value in values)
    return _PackedShots(np.frombuffer(content, np.uint8).reshape(*texts.shape, size), bits)


def _decode_registers(data_bin: Mapping[str, Any]) -> dict[str, _PackedShots]:
    """Return each register's shots from a `DataBin` that `RuntimeEncoder` wrote as JSON.

    Each array is a .npy file, compressed with zlib and encoded in base64. `RuntimeDecoder` is not
    used, because it would also load any circuits in the file.
    """
    registers = {}
    for name, field in data_bin["__value__"]["fields"].items():
        bit_array = field["__value__"]
        compressed = base64.b64decode(bit_array["array"]["__value__"], validate=True)
        decompressor = zlib.decompressobj()
        stream = io.BytesIO(decompressor.decompress(compressed, MAX_INPUT_BYTES))
        if not decompressor.eof:
            raise InputError(
                f"the shots are cut short, or past {MAX_INPUT_BYTES // MEBIBYTE} MiB. Give the "
                "counts as a dict instead"
            )
        # Unlike np.load, this allocates nothing on the word of a damaged header.
        np.lib.format.read_magic(stream)
        shape, is_fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
        flat = np.frombuffer(stream.read(), dtype)
        array = flat.reshape(shape, order="F" if is_fortran_order else "C")
        registers[name] = _PackedShots(array, bit_array["num_bits"])
    return registers


def _count_packed(registers: Mapping[str, _PackedShots]) -> list[dict[str, Any]]:
    """Return {"counts": {register name: {bit string: count}}} for each set of parameter values."""
    runs: dict[int, dict[str, Any]] = {}
    for name, (array, bits) in registers.items():
        _check_width(bits)
        if array.dtype != np.uint8 or array.shape[-1] != _bytes_for(bits):
            raise InputError(
                f"the shots of the register {name[:40]} do not have its {bits} bits. {_SAVE_AGAIN}"
            )
        # One run more than the limit is enough for the caller to refuse the result.
        shots_by_run = array.reshape(-1, *array.shape[-2:])[: MAX_RUNS + 1]
        for index, shots in enumerate(shots_by_run):
            outcomes, counts = np.unique(shots, axis=0, return_counts=True)
            keys = (f"{int.from_bytes(outcome.tobytes()):0{bits}b}" for outcome in outcomes)
            runs.setdefault(index, {})[name] = dict(zip(keys, counts.tolist(), strict=True))
    return [{"counts": counts_by_register} for counts_by_register in runs.values()]


def _check_width(bits: Any) -> None:
    if type(bits) is not int or not 0 < bits <= _MAX_REGISTER_BITS:
        raise InputError(
            f"a register must have 1 to {_MAX_REGISTER_BITS} bits. Give the counts of the phase "
            "register as a dict instead"
        )
