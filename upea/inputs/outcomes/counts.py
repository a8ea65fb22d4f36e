"""Counts of textbook phase estimation (PEA) that another program produced, turned into a record.

An outcome is the integer in the phase register, most significant bit first. As in Qiskit, spaces
in a bit string separate classical registers, and register 0 is at the right.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from upea.errors import InputError, excerpt
from upea.inputs.labelled import are_row_numbers, as_series, entries_of, has_own_index, is_frame
from upea.inputs.outcomes.columns import MAX_COUNT
from upea.inputs.outcomes.files import MAX_TABLE_ROWS, is_shot_list, table_counts
from upea.inputs.outcomes.notation import counts_from_probabilities, with_bit_string_keys
from upea.inputs.tables import Table, content_lines
from upea.records.record import Record
from upea.records.schema import MAX_BITS, Protocol, Quantity, Run
from upea.records.tables import Counts, Settings

# The keys under which a dict may hold the outcomes, in order of preference.
_OUTCOME_KEYS = ("counts", "probabilities", "probs", "memory")
# Keys that only describe the run, and so can be ignored without a warning.
_ABOUT_THE_RUN = re.compile(
    r"shots|backend|device|job|(^|[_ ])id$|name|title|descr|note|comment|date|time|seed|status|"
    r"success|version|source|author|licen[cs]e|url"
)
BITS_KEYS = ("bits", "num_eval_qubits", "num_evaluation_qubits")
_INTEGER = re.compile(r"0x[0-9a-f]{1,9999}|0b[01]+|0|[1-9][0-9]{0,99}")


class _RunData(NamedTuple):
    """A run's counts, and what was stated beside them."""

    counts: Any
    bits: Any
    backend: str = "unknown"
    stated_shots: Any = None


# What the record has in place of a hash of its problem, which upea does not know.
FINGERPRINT = "plain counts"


def plain_record(
    data: Any, bits: int | None, reverse: bool, register: int | str | None = None
) -> Record:
    """Return the record of one run of textbook phase estimation.

    `data` may be `{outcome: count}`, a dict that has one under "counts", a table, a list of shots
    or a sampler's result. `bits` is the size of the phase register, `reverse` reverses its bit
    order, and `register` selects it by name or number if there are several.
    """
    notes: list[str] = []
    histogram, bits, backend = read_run(data, bits, reverse, register, notes)
    outcomes, counts = np.array(list(histogram.items()), np.int64).T
    shots = int(counts.sum())
    if not shots:
        raise InputError("the counts are all zero. Give data with at least one shot")
    # Textbook phase estimation has a single setting, with no phase offset.
    zero = np.zeros(1, np.int64)
    return Record(
        Quantity(fingerprint=FINGERPRINT),
        Protocol(bits=bits, method="pea"),
        Settings(offset=np.zeros(1), mirror=zero, shots=zero + shots, replicate=zero),
        Counts.tally(setting=zero, outcome=outcomes, count=counts),
        (Run(backend=backend, warnings=tuple(notes)),),
    )


def read_run(
    data: Any, bits: int | None, reverse: bool, register: int | str | None, notes: list[str]
) -> tuple[dict[int, int], int, str]:
    """Return one run's {outcome: count}, the size of its register and the name of its backend.

    The arguments are those of `plain_record`. Warnings for the user are appended to `notes`.
    """
    data, bits, backend, stated_shots = _unwrap(data, bits, notes)
    data, register = _select_named_register(data, register)
    if not isinstance(data, Mapping) or not data:
        raise InputError("expected a record, or counts such as {'001': 950, '010': 50}")
    if bits is not None and (type(bits) is not int or not 1 <= bits <= MAX_BITS):
        raise InputError(f"bits must be a whole number from 1 to {MAX_BITS}, not {excerpt(bits)}")
    data = with_bit_string_keys(data, bits, reverse, notes)
    histogram, bits = _register_histogram(data, bits, register)
    if bits > MAX_BITS:
        raise InputError(
            f"the outcomes have {bits} bits, past the limit of {MAX_BITS}. Keep only the bits of "
            "the phase register"
        )
    if reverse:
        histogram = {
            int(f"{outcome:0{bits}b}"[::-1], 2): count for outcome, count in histogram.items()
        }
    shots = sum(histogram.values())
    if stated_shots not in (None, shots, str(shots)):
        notes.append(
            f"The counts add up to {shots}, but shots is given as {excerpt(stated_shots)}. The "
            "counts were used: check that no outcome is missing."
        )
    return histogram, bits, backend


def warn_of_unread_keys(keys: Iterable[str], notes: list[str]) -> None:
    """Warn about the keys beside the counts that were not applied, unless they describe the run."""
    if unknown := ", ".join(key for key in keys if not _ABOUT_THE_RUN.search(key)):
        notes.append(
            f"Beside the counts, these keys were not applied: {excerpt(unknown)}. Check that they "
            "do not change what the outcomes mean."
        )


def _unwrap(data: Any, bits: int | None, notes: list[str]) -> _RunData:
    """Take the counts out of a table, a list of shots or a dict such as {"counts": ..., "bits": 3}.

    Other data is passed on unchanged. The caller's `bits` takes precedence over the dict's.
    """
    data = _without_pandas(data)
    if isinstance(data, Table):
        data = table_counts(data, bits, notes)
    elif is_shot_list(data):
        data = Counter(data)
    if not isinstance(data, Mapping):
        return _RunData(data, bits)
    fields = {str(key).strip().lower(): value for key, value in data.items()}
    outcome_key = next((key for key in _OUTCOME_KEYS if key in fields), None)
    if outcome_key is None:
        return _RunData(data, bits)

    outcomes, stated_shots = _without_pandas(fields[outcome_key]), fields.get("shots")
    if is_shot_list(outcomes):
        counts = Counter(outcomes)
    else:
        counts = counts_from_probabilities(outcomes, stated_shots, notes)
    warn_of_unread_keys((key for key in fields if key not in (*_OUTCOME_KEYS, *BITS_KEYS)), notes)
    return _RunData(
        counts=counts,
        bits=bits or next((fields[key] for key in BITS_KEYS if key in fields), None),
        backend=str(fields.get("backend", "unknown")),
        stated_shots=stated_shots,
    )


def _without_pandas(data: Any) -> Any:
    """Return a Series as counts by its labels or as a list of shots, and a DataFrame as a table."""
    if is_frame(data) and data.shape[1] > 1:
        has_bit_strings = all(isinstance(label, str) for label in data.index)
        text = data.to_csv(sep="\t", index=has_bit_strings, index_label="outcome")
        return Table.of(content_lines(text, MAX_TABLE_ROWS))
    series = as_series(data)
    if series is None:
        return data
    if is_shot_list(series.tolist()):
        return series.tolist()
    entries = entries_of(series) or []
    labels = [label for label, _ in entries]
    if are_row_numbers(labels) and not has_own_index(series):
        raise InputError(
            "a Series of numbers with the default index may hold shots or counts. Give "
            ".value_counts() if it lists shots, or .to_dict() if it lists each outcome's count"
        )
    if len(set(labels)) < len(labels):
        raise InputError("an outcome appears twice in the index. List each outcome once")
    are_numbers = all(isinstance(label, Integral) for label in labels)
    if are_numbers and max(labels) > 1 and all(re.fullmatch("[01]+", str(x)) for x in labels):
        raise InputError(
            "the outcomes in the index may be integers, or bit strings that lost their leading "
            "zeros. Read bit strings with dtype=str, or give integers as .to_dict()"
        )
    return dict(entries)


def _select_named_register(data: Any, register: int | str | None) -> tuple[Any, int | str | None]:
    """Return the counts of the register named `register`, in data that keeps registers by name.

    Such data is a result of Cirq or of a Qiskit sampler, or a dict of counts for each register.
    The second value is the choice of register that still has to be applied: None if it was
    applied here, and otherwise `register`.
    """
    measurements = getattr(data, "measurements", None)
    if isinstance(measurements, Mapping):  # Cirq's result has a row of bits for each shot
        data = {
            name: Counter(map(str, np.asarray(shots, int).tolist()))
            for name, shots in measurements.items()
        }
    if not isinstance(data, Mapping) and hasattr(getattr(data, "data", None), "items"):
        data = data.data  # a Qiskit sampler's result for one circuit
    registers = dict(data.items()) if hasattr(data, "items") else {}
    if registers and all(
        isinstance(value, Mapping) or hasattr(value, "get_counts") for value in registers.values()
    ):
        if register in registers:
            data = registers[register]
        elif register is None and len(registers) == 1:
            (data,) = registers.values()
        else:
            names = excerpt(", ".join(map(str, registers)))
            raise InputError(f"which register holds the phase? Give register, one of {names}")
        register = None
    counts = data.get_counts() if hasattr(data, "get_counts") else data
    return counts, register


def _register_histogram(
    data: Mapping[Any, Any], bits: int | None, register: int | str | None
) -> tuple[dict[int, int], int]:
    """Return the phase register's histogram, summed over any other registers, and its size.

    In keys such as "01 110", `register` counts from the right. If it is None, the whole key is
    used when `bits` is the total size, or when `bits` is None and every register has one bit.
    Otherwise the only register that has `bits` bits is used.
    """
    split_keys = [key.split() if isinstance(key, str) else [key] for key in data]
    layouts = {tuple(len(str(part)) for part in parts) for parts in split_keys}
    if max(map(len, layouts)) == 1 and register in (None, 0):
        return read_histogram(data.items(), bits)
    if len(layouts) > 1:
        raise InputError("the outcomes must be bit strings of one length, with the same registers")
    widths = layouts.pop()[::-1]
    if register is None:
        if bits == sum(widths) or (bits is None and set(widths) == {1}):
            return read_histogram(data.items(), bits)
        if bits is not None and widths.count(bits) == 1:
            register = widths.index(bits)
    if isinstance(register, bool) or register not in range(-len(widths), len(widths)):
        choices = ", ".join(f"{index} ({width} bits)" for index, width in enumerate(widths))
        raise InputError(
            f"which register holds the phase? Give register, counted from the right: {choices}. "
            f"If they all do, give bits={sum(widths)}"
        )
    joint_histogram, _ = read_histogram(data.items(), None)
    index = int(register or 0) % len(widths)
    width, bits_to_the_right = widths[index], sum(widths[:index])
    if bits not in (None, width):
        raise InputError(
            f"register {register} has {width} bits, not {bits}. Choose another register, or leave "
            "bits out"
        )
    histogram: Counter[int] = Counter()
    for outcome, count in joint_histogram.items():
        histogram[(outcome >> bits_to_the_right) % 2**width] += count
    return histogram, width


def _plain_key(key: Any) -> Any:
    """Return a tuple of bits or a ket such as "|01>" as a bit string. Leave any other key."""
    if isinstance(key, tuple) and all(bit in (0, 1) for bit in key):
        return "".join(str(int(bit)) for bit in key)
    return key.strip("|>⟩") if isinstance(key, str) else key


def read_histogram(
    items: Iterable[tuple[Any, Any]], bits: int | None
) -> tuple[dict[int, int], int]:
    """Return {outcome as an integer: count} for pairs of key and count, and the number of bits.

    Keys that are all strings of 0 and 1 are read as binary, and their length gives the number of
    bits. Any other keys are integers, in decimal or with 0x or 0b, and need `bits`.
    """
    pairs = [(_plain_key(key), count) for key, count in items]
    words = [re.sub(r"[\s_]", "", str(key)).lower() for key, _ in pairs]
    widths = {len(word) for word in words}
    are_strings = all(isinstance(key, str) for key, _ in pairs)
    are_bit_strings = are_strings and all(re.fullmatch("[01]+", word) for word in words)
    if widths == {1} and bits:
        are_bit_strings = False  # "0" and "1" are then integers, in a register of any size
    if are_bit_strings:
        if len(widths) > 1 or (bits and bits not in widths):
            length = f"{bits} bits" if bits else "one length"
            raise InputError(
                f"the outcomes must be bit strings of {length}: keep only the counting register, "
                "with its leading zeros"
            )
        bits = max(widths)

    histogram: dict[int, int] = {}
    for word, (key, count) in zip(words, pairs, strict=True):
        if not are_bit_strings and not _INTEGER.fullmatch(word):
            raise InputError(
                f"the outcome {excerpt(key)} is not a bit string, hex or an integer. Write it as "
                "'011', '0x3' or 3"
            )
        outcome = int(word, 2 if are_bit_strings else 0)  # base 0 follows a prefix such as 0x
        if bits is None:
            raise InputError("hex and integer outcomes do not show the register's size: give bits")
        if outcome >> bits:
            raise InputError(
                f"the outcome {excerpt(key)} does not fit in {bits} bits. Check the value of bits"
            )
        if outcome in histogram:
            raise InputError(f"the outcome {excerpt(key)} appears twice. List each outcome once")
        histogram[outcome] = _read_count(key, count)
    return histogram, bits or 1


def _read_count(key: Any, count: Any) -> int:
    """Return the count of the outcome `key`, given as a number, a string or a one-item array."""
    if isinstance(count, str) and re.fullmatch(r"\s*[0-9]{1,18}(\.0{1,2})?\s*", count):
        count = int(count.partition(".")[0])
    elif isinstance(count, np.ndarray) and count.size == 1:
        count = count.item()
    is_number = isinstance(count, Real) and not isinstance(count, bool)
    if not is_number or not 0 <= count <= MAX_COUNT or count != int(count):
        raise InputError(
            f"the count of {excerpt(key)} is {excerpt(count)}: give whole numbers of shots, "
            "not probabilities, or give shots beside them"
        )
    return int(count)
