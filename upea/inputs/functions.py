"""The function whose mean is to be estimated, and the probabilities of the states that it is on.

A function is a callable of a bit string, a flat list with a value for each basis state, a dict or a
pandas Series by label, or a file with such a list or table. Anything else is an operator.

Functions that take `notes` append their warnings for the user to that list.
"""

import os
from collections.abc import Mapping
from numbers import Complex, Real
from typing import Any

import numpy as np

from upea.arrays import Floats
from upea.errors import InputError, excerpt
from upea.files import read_bytes
from upea.formatting import counted
from upea.inputs.basis_tables import parse_function
from upea.inputs.hamiltonians import MAX_FILE_BYTES, is_path
from upea.inputs.hamiltonians.objects import package_of
from upea.inputs.hamiltonians.paulis import is_word
from upea.inputs.labelled import are_basis_labels, as_series, by_basis_state, entries_of
from upea.inputs.operands import MAX_VECTOR_QUBITS
from upea.synthesis.matrices import require_width

# Beyond this size a function's circuit takes minutes to build, and is far too deep to run.
MAX_TABLE_QUBITS = 14
# Probabilities may miss a sum of 1 by this much, which allows for rounding.
_SUM_TOLERANCE = 1e-6

_FEWEST_QUBITS = (
    "The probabilities are labelled by numbers, which do not show how many qubits there are. They "
    "were taken to be on {}, the fewest that can represent those labels. To choose the number of "
    "qubits, use bit strings."
)


def function_of(observable: Any, notes: list[str]) -> Any:
    """Return the function that a user gave, with a file read. Return None for an operator."""
    if isinstance(observable, os.PathLike) or (isinstance(observable, str) and is_path(observable)):
        path = os.path.expanduser(observable)  # noqa: PTH111 (Path would raise)
        if not os.path.isfile(path):  # noqa: PTH113
            return None  # a pipe can be read only once, which is left to the operator's reader
        return parse_function(read_bytes(path, MAX_FILE_BYTES), observable, notes)
    if package_of(observable) in ("pyscf", "quspin", "ffsim"):
        return None
    entries = entries_of(observable)
    if entries is not None:
        labels = [label for label, _ in entries]
        if isinstance(observable, Mapping):
            return observable if are_basis_labels(labels) else None
        are_paulis = all(isinstance(label, str) and is_word(label) for label in labels)
        return None if are_paulis or isinstance(entries[0][1], str) else observable
    if callable(observable):
        is_operator = any(hasattr(observable, name) for name in ("num_qubits", "wires", "mol"))
        return None if is_operator else observable
    if hasattr(observable, "ndim"):
        return observable if observable.ndim == 1 else None
    is_listed = isinstance(observable, list | tuple | range)
    return observable if is_listed and isinstance(next(iter(observable), 0), Real) else None


def joined(function: Any, probabilities: Any) -> tuple[Any, Any]:
    """Return a function and probabilities as two lists, if their labels match them with each other.

    That is so if both have labels and the function has every label of the probabilities, whatever
    those are, such as prices or names. Bit strings, and all other data, are returned unchanged.
    """
    function_entries, entries = entries_of(function), entries_of(probabilities)
    if not function_entries or not entries:
        return function, probabilities
    values, chances = dict(function_entries), dict(entries)
    has_repeats = len(values) < len(function_entries) or len(chances) < len(entries)
    has_bit_strings = are_basis_labels(list(values)) and isinstance(entries[0][0], str)
    if has_repeats or has_bit_strings or not chances.keys() <= values.keys():
        if not are_basis_labels(list(values)) and not are_basis_labels(list(chances)):
            raise InputError(
                "the values and the probabilities have different or repeated labels. Give one "
                "value for each label of the probabilities, or give two plain lists"
            )
        return function, probabilities
    labels = sorted(values) if are_basis_labels(list(values)) else list(values)
    padding = 2 ** max(1, (len(labels) - 1).bit_length()) - len(labels)
    return (
        [values[label] for label in labels + labels[:1] * padding],
        [chances.get(label, 0) for label in labels] + [0] * padding,
    )


def qubits_of(function: Any) -> int | None:
    """Return the number of qubits that a function's length or its bit strings show, if any."""
    if callable(function):
        return None
    entries = entries_of(function)
    if entries and isinstance(entries[0][0], str):
        labelled = by_basis_state(function, "the values", [])
        if labelled is not None:
            return labelled.qubits
    size = len(entries or function)
    return size.bit_length() - 1 if size > 1 and size.bit_count() == 1 else None


def amplitudes_with(probabilities: Any, qubits: int | None, notes: list[str]) -> Floats:
    """Return the state vector of real amplitudes that has these probabilities.

    A basis state that labelled probabilities leave out has the probability 0. `qubits` is the
    number of qubits, if the observable shows it.
    """
    labelled = by_basis_state(probabilities, "the probabilities", notes, qubits)
    if labelled is not None:
        width = labelled.qubits or qubits or labelled.least_qubits
        require_width(width, MAX_VECTOR_QUBITS, "a table of probabilities")
        if not (labelled.qubits or qubits) and len(labelled.values) < 2**width:
            notes.append(_FEWEST_QUBITS.format(counted(width, "qubit")))
        probabilities = labelled.as_list(width, missing=0)
    chances = _numbers(probabilities, "the probability")
    if len(chances) < 2 or len(chances).bit_count() > 1:
        raise InputError(f"give a probability for each of 2, 4, 8, … states, not {len(chances)}")
    if chances.min() < 0 or abs(chances.sum() - 1) > _SUM_TOLERANCE:
        raise InputError(f"probabilities must be 0 or more and add up to 1, not {chances.sum():g}")
    return np.asarray(np.sqrt(chances / chances.sum()))


def values_of(function: Any, qubits: int, notes: list[str]) -> Floats:
    """Return the function's value for each basis state of `qubits` qubits."""
    if qubits > MAX_TABLE_QUBITS:
        raise InputError(
            "a function or list to average is tabulated for every basis state, so it is limited "
            f"to {MAX_TABLE_QUBITS} qubits, and this state has {qubits}. Use fewer qubits, or give "
            "a sum of Pauli strings"
        )
    labelled = by_basis_state(function, "the values", notes, qubits)
    if labelled is not None:
        if labelled.qubits not in (None, qubits):
            raise InputError(
                f"the values are for {counted(labelled.qubits, 'qubit')}, but the state has "
                f"{qubits}. Give both on the same number of qubits"
            )
        if missing := set(range(2**qubits)) - labelled.values.keys():
            raise InputError(
                f"the basis state {min(missing):0{qubits}b} has no value. Give one for each of the "
                f"{2**qubits} states, and write 0 if that is meant"
            )
        function = labelled.as_list(qubits, missing=None)
    elif callable(function):
        function = [function(f"{index:0{qubits}b}") for index in range(2**qubits)]
    values = _numbers(function, "the value")
    if len(values) != 2**qubits:
        raise InputError(
            f"the state has {2**qubits} basis states, but {len(values)} values were "
            "given: give one for each"
        )
    return values


def _numbers(values: Any, name: str) -> Floats:
    """Return a list as finite real numbers. `name` says in an error what each one is."""
    if (series := as_series(values)) is not None:
        values = series
    if not np.iterable(values) or isinstance(values, str | set) or hasattr(values, "columns"):
        raise InputError(
            f"a {type(values).__name__} cannot be used here: give a list with {name} of each basis "
            "state, in the order 0, 1, 2 and so on, or a dict or a Series by bit string"
        )
    # Numbers in files are parsed as complex ones.
    numbers = [x.real if isinstance(x, Complex) and not x.imag else x for x in values]
    for index, value in enumerate(numbers):
        if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
            raise InputError(
                f"{name} of basis state {index} is {excerpt(value)}, not a finite real number"
            )
    return np.array(numbers, float)
