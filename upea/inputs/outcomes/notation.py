"""Other notations for counts: outcomes as lists of bits or as phases, and probabilities.

Functions that take `notes` append their warnings for the user to that list.
"""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError, excerpt

_BIT = "(?:[01]|zero|one|false|true)"
# An outcome such as "[0 1 1]", "(0, 1, 1)" or "[Zero, One]".
_LIST_OF_BITS = re.compile(rf"[\[(] ?{_BIT}(?:(?:, ?| ){_BIT})*,? ?[\])]", re.IGNORECASE)
# An outcome that is a fraction of a turn, such as "0.375" or "1.5e-05".
_PHASE = re.compile(r"0|0?\.[0-9]+(e-[0-9]+)?|[0-9.]+e-[0-9]+")

# Three empirical allowances for values that were printed with few digits: how far a phase may be
# from the register's grid, in steps of that grid,
_GRID_TOLERANCE = 0.01
# how far probabilities may be from adding up to 1,
_SUM_TOLERANCE = 0.01
# and how far a probability times the shots may be from a whole number.
_COUNT_TOLERANCE = 0.1
# An empirical allowance for quasi-probabilities, which readout mitigation can put outside [0, 1].
_QUASI_PROBABILITY_MARGIN = 0.1


def with_bit_string_keys(
    data: Mapping[Any, Any], bits: int | None, reverse: bool, notes: list[str]
) -> Mapping[Any, Any]:
    """Return counts with keys such as "[0 1 1]" or 0.375 rewritten as bit strings such as "011".

    Counts with any other keys are returned unchanged. `reverse` affects only the wording of a
    warning, since the caller reverses the bits.
    """
    texts = [str(key).strip() for key in data]
    if all(isinstance(key, str) for key in data) and all(map(_LIST_OF_BITS.fullmatch, texts)):
        first = "least" if reverse else "most"
        notes.append(
            f"Each outcome lists its qubits, and the first was read as the {first} significant "
            "bit. If the order is the opposite, change the option reverse."
        )
        keys = [_list_as_bit_string(text) for text in texts]
    elif all(map(_PHASE.fullmatch, texts)) and texts != ["0"]:
        keys = _phases_as_bit_strings(texts, bits)
    else:
        return data
    if len(set(keys)) < len(keys):
        raise InputError("an outcome appears twice, written in two ways. List each outcome once")
    return dict(zip(keys, data.values(), strict=True))


def _list_as_bit_string(text: str) -> str:
    words = re.findall(_BIT, text.lower())
    return "".join("1" if word in ("1", "one", "true") else "0" for word in words)


def _phases_as_bit_strings(texts: list[str], bits: int | None) -> list[str]:
    """Return the bit string of the integer φ·2^bits for each phase φ, which is in turns."""
    if bits is None:
        raise InputError("phases as outcomes do not show the register's size: give bits")
    steps = [float(text) * 2**bits for text in texts]
    if any(abs(step - round(step)) > _GRID_TOLERANCE or step >= 2**bits for step in steps):
        raise InputError(
            f"phases as outcomes must be multiples of 1/{2**bits}, below 1. Check the value of "
            "bits, and give the phases with enough digits"
        )
    return [f"{round(step):0{bits}b}" for step in steps]


def counts_from_probabilities(data: Any, shots: Any, notes: list[str]) -> Any:
    """Return {outcome: count} if `data` is {outcome: probability} and `shots` is a whole number.

    Otherwise `data` is returned unchanged. A slightly negative probability counts as 0.
    """
    values = list(data.values()) if isinstance(data, Mapping) else []
    margin = _QUASI_PROBABILITY_MARGIN
    are_in_range = all(
        isinstance(value, Real) and -margin <= float(value) <= 1 + margin for value in values
    )
    if not are_in_range or abs(sum(values) - 1) > _SUM_TOLERANCE:
        return data
    if not re.fullmatch(r"[1-9][0-9]{0,11}(\.0)?", str(shots)):
        return data
    if min(values) < 0:
        notes.append(
            f"The probability of {excerpt(min(data, key=data.get))} is negative, and was taken as "
            "0. Mitigated data scatters more than counts do, so the interval is not valid: give "
            "the raw counts."
        )
    counts = rounded_counts(np.array(values, float).clip(0, 1), float(shots), notes)
    return dict(zip(data, counts.tolist(), strict=True))


def rounded_counts(probabilities: Floats, shots: Ints | float, notes: list[str]) -> Ints:
    """Return probabilities times shots, rounded, with a warning if those are not nearly whole."""
    counts = probabilities * shots
    if np.abs(counts - counts.round()).max() > _COUNT_TOLERANCE:
        notes.append(
            "The probabilities are not whole counts of their shots, and were rounded. If they were "
            "mitigated or computed, the interval is not valid: give the raw counts."
        )
    return np.asarray(counts.round(), np.int64)
