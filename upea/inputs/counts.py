"""Read other people's counts of a plain PEA run: a dict, or a file of JSON or printed Python."""

from __future__ import annotations

import ast
import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from upea.errors import InputError, excerpt
from upea.files import MEBIBYTE, parse_json
from upea.records.record import Record
from upea.records.schema import MAX_BITS, Protocol, Quantity, Run
from upea.records.tables import Counts, Settings

MAX_PRINTED_BYTES = 4 * MEBIBYTE
MAX_COUNT = 10**12
_BITS_KEYS = ("bits", "num_eval_qubits", "num_evaluation_qubits")


def parse_data(text: str) -> Any:
    """Parse JSON, or a dict as Python prints it. Nothing is executed."""
    try:
        return parse_json(text)
    except json.JSONDecodeError as error:
        complaint = f"neither JSON nor a printed dict (line {error.lineno}: {error.msg})"
    if len(text) > MAX_PRINTED_BYTES:
        raise InputError(f"{complaint}; a printed dict is limited to 4 MiB")
    text = re.sub(r"(?m)(^|\s)//.*$", "", text)
    text = re.sub(r"\b(?:np|numpy)\.\w+\(([^()]*)\)|\b(?:Counter|Counts)(?=\()", r"\1", text)
    try:
        tree = ast.parse(f"(\n{text}\n)", mode="eval")
        for node in ast.walk(tree):
            if isinstance(node, ast.Dict):
                keys = Counter(getattr(key, "value", None) for key in node.keys)
                if len(keys) < len(node.keys):
                    raise InputError(f"the key {excerpt(keys.most_common(1)[0][0])} appears twice")
        return ast.literal_eval(tree)
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(complaint) from None


def plain_record(data: Any, bits: int | None, reverse: bool) -> Record:
    """Return the record of `{outcome: count}`, or of a dict that has one under "counts"."""
    backend, stated_shots = "unknown", None
    if isinstance(data, Mapping):
        fields = {str(key).strip().lower(): value for key, value in data.items()}
        if "counts" in fields:
            data, backend = fields["counts"], str(fields.get("backend", backend))
            bits = bits or next((fields[key] for key in _BITS_KEYS if key in fields), None)
            stated_shots = fields.get("shots")
    if not isinstance(data, Mapping) or not data:
        raise InputError("expected a record, or counts such as {'001': 950, '010': 50}")
    if bits is not None and (type(bits) is not int or not 1 <= bits <= MAX_BITS):
        raise InputError(f"bits must be a whole number from 1 to {MAX_BITS}, not {excerpt(bits)}")
    histogram, bits = read_histogram(data.items(), bits)
    if bits > MAX_BITS:
        raise InputError(f"the outcomes have {bits} bits, past the limit of {MAX_BITS}")
    if reverse:
        histogram = {int(f"{key:0{bits}b}"[::-1], 2): n for key, n in histogram.items()}
    outcomes, counts = np.array(list(histogram.items()), np.int64).T
    shots, zero = int(counts.sum()), np.zeros(1, np.int64)
    if not shots:
        raise InputError("the counts are all zero")
    notes = []
    if stated_shots not in (None, shots):
        notes.append(
            f"The counts add up to {shots}, but shots is given as {excerpt(stated_shots)}."
        )
    return Record(
        Quantity(fingerprint="plain counts"),
        Protocol(bits=bits, method="pea"),
        Settings(np.zeros(1), zero, zero + shots, zero),
        Counts.tally(np.zeros_like(outcomes), outcomes, counts),
        (Run(backend=backend, warnings=tuple(notes)),),
    )


def read_histogram(
    items: Iterable[tuple[Any, Any]], bits: int | None
) -> tuple[dict[int, int], int]:
    """Return integer outcomes with their counts, and the number of bits."""
    pairs = list(items)
    words = [re.sub(r"[\s_]", "", str(key)).lower() for key, _ in pairs]
    typed = all(isinstance(key, str) for key, _ in pairs)
    widths = {len(word) for word in words}
    base = 0
    if (
        typed
        and all(re.fullmatch("[01]+", word) for word in words)
        and not (widths == {1} and bits)
    ):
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
        numeric = isinstance(count, Real) and not isinstance(count, bool)
        if not numeric or not 0 <= count <= MAX_COUNT or count != int(count):
            raise InputError(
                f"the count of {excerpt(key)} is {excerpt(count)}: give whole numbers of shots, "
                "not probabilities"
            )
        histogram[outcome] = int(count)
    return histogram, bits or 1
