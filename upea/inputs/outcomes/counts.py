"""Other people's counts of a plain PEA run, as a record."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from upea.errors import InputError, excerpt
from upea.inputs.outcomes.columns import MAX_COUNT
from upea.inputs.outcomes.files import from_shares, is_shot_list, respelled, table_counts
from upea.inputs.tables import Table
from upea.records.record import Record
from upea.records.schema import MAX_BITS, Protocol, Quantity, Run
from upea.records.tables import Counts, Settings

_OUTCOME_KEYS = ("counts", "probabilities", "probs", "memory")
_ABOUT_THE_RUN = re.compile(
    r"shots|backend|device|job|(^|_)id$|name|title|descr|note|comment|date|time|seed|status|"
    r"success|version|source|author|licen[cs]e|url"
)
_BITS_KEYS = ("bits", "num_eval_qubits", "num_evaluation_qubits")


def plain_record(
    data: Any, bits: int | None, reverse: bool, register: int | str | None = None
) -> Record:
    """Return the record of `{outcome: count}`, or of a dict that has one under "counts"."""
    backend, stated_shots = "unknown", None
    notes: list[str] = []
    if isinstance(data, Table):
        data = table_counts(data, bits, notes)
    elif is_shot_list(data):
        data = Counter(data)
    if isinstance(data, Mapping):
        fields = {str(key).strip().lower(): value for key, value in data.items()}
        if name := next((key for key in _OUTCOME_KEYS if key in fields), None):
            data, backend = fields[name], str(fields.get("backend", backend))
            bits = bits or next((fields[key] for key in _BITS_KEYS if key in fields), None)
            stated_shots = fields.get("shots")
            data = Counter(data) if is_shot_list(data) else from_shares(data, stated_shots, notes)
            unread = (key for key in fields if key not in (*_OUTCOME_KEYS, *_BITS_KEYS))
            if unknown := ", ".join(key for key in unread if not _ABOUT_THE_RUN.search(key)):
                notes.append(f"Beside the counts, these keys were not applied: {excerpt(unknown)}.")
    data, register = _named_register(data, register)
    if not isinstance(data, Mapping) or not data:
        raise InputError("expected a record, or counts such as {'001': 950, '010': 50}")
    if bits is not None and (type(bits) is not int or not 1 <= bits <= MAX_BITS):
        raise InputError(f"bits must be a whole number from 1 to {MAX_BITS}, not {excerpt(bits)}")
    data = respelled(data, bits, reverse, notes)
    histogram, bits = _register_histogram(data, bits, register)
    if bits > MAX_BITS:
        raise InputError(f"the outcomes have {bits} bits, past the limit of {MAX_BITS}")
    if reverse:
        histogram = {int(f"{key:0{bits}b}"[::-1], 2): n for key, n in histogram.items()}
    outcomes, counts = np.array(list(histogram.items()), np.int64).T
    shots, zero = int(counts.sum()), np.zeros(1, np.int64)
    if not shots:
        raise InputError("the counts are all zero")
    if stated_shots not in (None, shots, str(shots)):
        notes.append(
            f"The counts add up to {shots}, but shots is given as {excerpt(stated_shots)}."
        )
    quantity, protocol = Quantity(fingerprint="plain counts"), Protocol(bits=bits, method="pea")
    tables = Settings(np.zeros(1), zero, zero + shots, zero), Counts.tally(zero, outcomes, counts)
    return Record(quantity, protocol, *tables, (Run(backend=backend, warnings=tuple(notes)),))


def _named_register(data: Any, register: int | str | None) -> tuple[Any, int | str | None]:
    """Pick from a sampler's result, or from a dict of counts for each register."""
    if isinstance(measured := getattr(data, "measurements", None), Mapping):  # Cirq's
        rows = {name: np.asarray(each, int).tolist() for name, each in measured.items()}
        data = {name: Counter(map(str, each)) for name, each in rows.items()}
    if not isinstance(data, Mapping) and hasattr(getattr(data, "data", None), "items"):
        data = data.data
    parts = dict(data.items()) if hasattr(data, "items") else {}
    if parts and all(isinstance(x, Mapping) or hasattr(x, "get_counts") for x in parts.values()):
        if register not in parts and (register is not None or len(parts) > 1):
            names = excerpt(", ".join(map(str, parts)))
            raise InputError(f"which register holds the phase? Give register, one of {names}")
        data, register = parts.get(register, next(iter(parts.values()))), None
    return data.get_counts() if hasattr(data, "get_counts") else data, register


def _register_histogram(
    data: Mapping[Any, Any], bits: int | None, register: int | str | None
) -> tuple[dict[int, int], int]:
    """Return the histogram of the register that holds the phase. Spaces divide registers."""
    groups = [key.split() if isinstance(key, str) else [key] for key in data]
    layouts = {tuple(len(str(part)) for part in group) for group in groups}
    if max(map(len, layouts)) == 1 and register in (None, 0):
        return read_histogram(data.items(), bits)
    if len(layouts) > 1:
        raise InputError("the outcomes must be bit strings of one length, with the same registers")
    widths = layouts.pop()[::-1]
    if register is None:
        if bits == sum(widths) or (bits is None and set(widths) == {1}):
            return read_histogram(data.items(), bits)
        if widths.count(bits or 0) == 1:
            register = widths.index(bits or 0)
    if isinstance(register, bool) or register not in range(-len(widths), len(widths)):
        choices = ", ".join(f"{index} ({width} bits)" for index, width in enumerate(widths))
        raise InputError(
            f"which register holds the phase? Give register, counted from the right: {choices}. "
            f"If they all do, give bits={sum(widths)}"
        )
    whole, _ = read_histogram(data.items(), None)
    index = range(len(widths))[int(register or 0)]
    if bits not in (None, widths[index]):
        raise InputError(f"register {register} has {widths[index]} bits, not {bits}")
    histogram: Counter[int] = Counter()
    for outcome, count in whole.items():
        histogram[(outcome >> sum(widths[:index])) % 2 ** widths[index]] += count
    return histogram, widths[index]


def _spelled(key: Any) -> Any:
    """Return a tuple of bits, or a ket, as a bit string."""
    if isinstance(key, tuple) and all(bit in (0, 1) for bit in key):
        return "".join(str(int(bit)) for bit in key)
    return key.strip("|>⟩") if isinstance(key, str) else key


def read_histogram(
    items: Iterable[tuple[Any, Any]], bits: int | None
) -> tuple[dict[int, int], int]:
    """Return integer outcomes with their counts, and the number of bits."""
    pairs = [(_spelled(key), count) for key, count in items]
    words = [re.sub(r"[\s_]", "", str(key)).lower() for key, _ in pairs]
    typed = all(isinstance(key, str) for key, _ in pairs)
    widths = {len(word) for word in words}
    base = 0
    is_binary = typed and all(re.fullmatch("[01]+", word) for word in words)
    if is_binary and not (widths == {1} and bits):
        if len(widths) > 1 or (bits or max(widths)) != max(widths):
            raise InputError(
                f"the outcomes must be bit strings of {f'{bits} bits' if bits else 'one length'}"
                ": keep only the counting register, with its leading zeros"
            )
        base, bits = 2, max(widths)
    histogram: dict[int, int] = {}
    for word, (key, count) in zip(words, pairs, strict=True):
        if not base and not re.fullmatch(r"0x[0-9a-f]{1,9999}|0b[01]+|0|[1-9][0-9]{0,99}", word):
            raise InputError(f"the outcome {excerpt(key)} is not a bit string, hex or an integer")
        outcome = int(word, base)
        if bits is None:
            raise InputError("hex and integer outcomes do not show the register's size: give bits")
        if outcome >> bits:
            raise InputError(f"the outcome {excerpt(key)} does not fit in {bits} bits")
        if outcome in histogram:
            raise InputError(f"the outcome {excerpt(key)} appears twice")
        if isinstance(count, str) and re.fullmatch(r"\s*[0-9]{1,18}(\.0{1,2})?\s*", count):
            count = int(count.partition(".")[0])
        elif isinstance(count, np.ndarray) and count.size == 1:
            count = count.item()
        numeric = isinstance(count, Real) and not isinstance(count, bool)
        if not numeric or not 0 <= count <= MAX_COUNT or count != int(count):
            raise InputError(
                f"the count of {excerpt(key)} is {excerpt(count)}: give whole numbers of shots, "
                "not probabilities, or give shots beside them"
            )
        histogram[outcome] = int(count)
    return histogram, bits or 1
