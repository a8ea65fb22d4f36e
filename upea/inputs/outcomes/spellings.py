"""Outcomes as other programs give them: lists of qubits, phases, single shots and shares."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError, excerpt
from upea.records.schema import MAX_BITS

_QUBIT = "(?:[01]|zero|one|false|true)"
_LIST_OF_QUBITS = re.compile(rf"[\[(] ?{_QUBIT}(?:(?:, ?| ){_QUBIT})*,? ?[\])]", re.IGNORECASE)
_CIRQ_LINE = re.compile(r"([^=\n]{1,200})=([01]+(?:, ?[01]+)*)")
# Shares that were rounded to a few digits add up to 1 this well.
_ROUNDED = 0.01
# Mitigating the readout puts a share up to so far outside 0 to 1.
_QUASI = 0.1


def is_shot_list(data: object) -> bool:
    """Return whether data lists the outcome of each shot."""
    return (
        isinstance(data, list | tuple)
        and bool(data)
        and all(isinstance(x, str) and re.fullmatch("[01 ]+|0x[0-9a-fA-F]+", x) for x in data)
    )


def cirq_counts(text: str) -> dict[str, Counter[str]] | None:
    """Return each key's counts, if a text is a printed result: a row of shots for each qubit."""
    lines = [line.strip(' \t"') for line in re.sub("(?m)(#|//).*", "", text).split("\n")]
    found = [match for line in lines if (match := _CIRQ_LINE.fullmatch(line))]
    is_data = [bool(re.search(r"[:=,;\s][0-9]+$", line)) for line in lines]
    if not found or len(found) < sum(is_data):
        return None
    counts = {}
    for match in found:
        qubits = match[2].replace(" ", "").split(",")
        if len(set(map(len, qubits))) > 1 or match[1] in counts:
            raise InputError(
                f"{excerpt(match[1])} is repeated, or its qubits' shots differ in number"
            )
        if len(qubits) > MAX_BITS:
            raise InputError(f"the outcomes have {len(qubits)} bits, past the limit of {MAX_BITS}")
        shots = Counter(zip(*qubits, strict=True))
        counts[match[1]] = Counter({f"[{' '.join(bits)}]": n for bits, n in shots.items()})
    return counts


def respelled(
    data: Mapping[Any, Any], bits: int | None, reverse: bool, notes: list[str]
) -> Mapping[Any, Any]:
    """Return counts whose keys are lists of qubits, or phases, with bit strings for keys."""
    texts = [str(key).strip() for key in data]
    if all(isinstance(key, str) for key in data) and all(map(_LIST_OF_QUBITS.fullmatch, texts)):
        first = "least" if reverse else "most"
        notes.append(
            f"Each outcome lists its qubits, and the first was read as the {first} significant "
            "bit. The option reverse turns that round."
        )
        words = (re.findall(_QUBIT, text.lower()) for text in texts)
        keys = ["".join("01"[bit in ("1", "one", "true")] for bit in word) for word in words]
    elif all(
        re.fullmatch(r"0|0?\.[0-9]+(e-[0-9]+)?|[0-9.]+e-[0-9]+", x) for x in texts
    ) and texts != ["0"]:
        if bits is None:
            raise InputError("phases as outcomes do not show the register's size: give bits")
        steps = [float(text) * 2**bits for text in texts]
        if any(abs(step - round(step)) > _ROUNDED or step >= 2**bits for step in steps):
            raise InputError(f"phases as outcomes must be multiples of 1/{2**bits}, below 1")
        keys = [f"{round(step):0{bits}b}" for step in steps]
    else:
        return data
    if len(set(keys)) < len(keys):
        raise InputError("an outcome appears twice")
    return dict(zip(keys, data.values(), strict=True))


def from_shares(data: Any, shots: Any, notes: list[str]) -> Any:
    """Return the counts of probabilities, if they are that and their shots are known."""
    shares = list(data.values()) if isinstance(data, Mapping) else []
    if (
        not all(isinstance(x, Real) and -_QUASI <= float(x) <= 1 + _QUASI for x in shares)
        or abs(sum(shares) - 1) > _ROUNDED
    ):
        return data
    if not re.fullmatch(r"[1-9][0-9]{0,11}(\.0)?", str(shots)):
        return data
    if min(shares) < 0:
        notes.append(
            f"The probability of {excerpt(min(data, key=data.get))} is negative, and was taken as "
            "0. Mitigated data scatters more than counts do, so the interval does not hold: give "
            "the raw counts."
        )
    counts = whole_counts(np.array(shares, float).clip(0, 1), float(shots), notes)
    return dict(zip(data, counts.tolist(), strict=True))


def whole_counts(shares: Floats, shots: Ints | float, notes: list[str]) -> Ints:
    """Return the counts that these shares of the shots stand for."""
    counts = shares * shots
    if np.abs(counts - counts.round()).max() > _ROUNDED * 10:
        notes.append(
            "The probabilities are not whole counts of their shots, and were rounded. If they "
            "were mitigated or computed, the interval does not hold: give the raw counts."
        )
    return np.asarray(counts.round(), np.int64)
