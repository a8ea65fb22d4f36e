"""The terms of Python objects. Other packages' operators are known by their shape alone."""

import itertools
from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any

import numpy as np
import scipy
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp

from upea.errors import InputError, excerpt
from upea.inputs.hamiltonians.paulis import (
    MAX_TERMS,
    Terms,
    Word,
    check_term_count,
    factors,
    is_word,
    not_paulis,
    numbered,
    parse_word,
    refuse_unmapped,
)
from upea.inputs.tables import parse_number
from upea.synthesis.matrices import as_numbers, walsh_hadamard

# The rows, times the sets of bits that the entries flip.
MAX_TRANSFORMED = 2**26
_ROUNDING = 1e-13


def object_terms(source: Any, notes: list[str]) -> Terms:
    """Return the terms of an operator, a matrix, a dict or a list of pairs."""
    if isinstance(source, SparseObservable):
        source = SparsePauliOp.from_sparse_observable(source)
    if isinstance(source, SparsePauliOp | Pauli):
        check_term_count(getattr(source, "size", 1))
        try:
            return [(label, complex(x)) for label, x in SparsePauliOp(source).to_list()]
        except TypeError:
            raise InputError("the Hamiltonian has unbound parameters: assign them") from None
    if isinstance(source, Operator) or scipy.sparse.issparse(source) or _is_matrix(source):
        return matrix_terms(source)
    refuse_unmapped(type(source).__name__)
    if hasattr(source, "all_qubits") and hasattr(source, "to_list"):  # pytket's
        source = source.to_list()
    for name in ("terms", "pauli_rep"):  # OpenFermion's, and PennyLane's
        if isinstance(getattr(source, name, None), Mapping):
            source = getattr(source, name)
    if callable(getattr(source, "terms", None)):
        return _weighted_sum(*source.terms())
    if isinstance(source, Mapping):
        return _from_mapping(source)
    if isinstance(source, Iterable) and not isinstance(source, bytes):
        entries = list(itertools.islice(source, MAX_TERMS + 1))
        return _from_entries(entries, notes)
    raise InputError(
        f"cannot use this {type(source).__name__} as a Hamiltonian: give a SparsePauliOp, a "
        "matrix, a dict or a list of Pauli terms, or a path"
    )


def _is_matrix(source: object) -> bool:
    if isinstance(source, np.ndarray):
        return source.dtype.kind in "biufc"
    rows = source if isinstance(source, list | tuple) and source else [None]
    first = rows[0]
    return isinstance(first, list | tuple | np.ndarray) and all(
        isinstance(x, Number) for x in first
    )


def _weighted_sum(coefficients: Iterable[Any], operators: Iterable[Any]) -> Terms:
    terms: Terms = []
    for coefficient, each in zip(coefficients, operators, strict=True):
        if not isinstance(getattr(each, "pauli_rep", None), Mapping):
            raise not_paulis(str(each))
        words = _from_mapping(each.pauli_rep)
        terms += [(word, _coefficient(coefficient) * size) for word, size in words]
    return terms


def _from_mapping(content: Mapping[Any, Any]) -> Terms:
    check_term_count(len(content))
    lists = [content[key] for key in content if key in ("paulis", "terms")]
    if lists and isinstance(lists[0], list):
        if len(content) > 1:
            others = ", ".join(str(key) for key in content if key not in ("paulis", "terms"))
            raise InputError(
                f"beside the terms there are other keys, which may hold energy: {excerpt(others)}"
            )
        return [_from_entry(entry) for entry in lists[0]]
    return [(_word(key), _coefficient(value, key)) for key, value in content.items()]


def _from_entries(entries: list[Any], notes: list[str]) -> Terms:
    if not (entries and all(hasattr(x, "coefficient") and hasattr(x, "items") for x in entries)):
        return [_from_entry(entry) for entry in entries]
    qubits = {qubit for entry in entries for qubit, _ in entry.items()}  # Cirq's
    on_a_line = all(hasattr(qubit, "x") and not hasattr(qubit, "y") for qubit in qubits)
    numbers = {qubit: qubit.x for qubit in qubits} if on_a_line else numbered(qubits, notes)
    return [
        (factors((numbers[q], str(pauli)) for q, pauli in x.items()), _coefficient(x.coefficient))
        for x in entries
    ]


def _from_pytket(string: Any, coefficient: Any) -> tuple[Word, complex]:
    try:
        pairs = [(index, pauli) for (name, (index,)), pauli in string if name in ("q", "node")]
        value = complex(*coefficient) if isinstance(coefficient, list) else coefficient
    except (TypeError, ValueError):
        raise not_paulis(str(string)) from None
    if len(pairs) < len(string):
        raise InputError("put all of the operator's qubits in the register q")
    return factors(pairs), _coefficient(value)


def _from_entry(entry: Any) -> tuple[Word, complex]:
    is_named = isinstance(entry, dict) and entry.keys() == {"string", "coefficient"}
    if is_named and not isinstance(entry["string"], str):
        return _from_pytket(entry["string"], entry["coefficient"])
    parts = list(entry.values()) if isinstance(entry, dict) else entry
    parts = parts if isinstance(parts, list | tuple) else []
    if len(parts) == 3 and isinstance(parts[0], str) and isinstance(parts[1], list | tuple):
        if len(parts[0]) == len(parts[1]):  # as in SparsePauliOp.from_sparse_list
            return factors(zip(parts[1], parts[0], strict=True)), _coefficient(parts[2], parts[0])
    elif len(parts) == 2:
        for word, value in (parts, parts[::-1]):
            if isinstance(word, Pauli | tuple) or (isinstance(word, str) and is_word(word.strip())):
                return _word(word), _coefficient(value, word)
    text = f'{excerpt(entry)} is not a label with a coefficient, as ["XZ", 0.5]'
    if isinstance(entry, dict):
        text += f". Of its keys, {excerpt(', '.join(map(str, entry)))}, keep two"
    raise InputError(text)


def _word(key: Any) -> Word:
    if isinstance(key, str | Pauli):
        return parse_word(key if isinstance(key, str) else key.to_label())
    if isinstance(getattr(key, "map", None), Mapping):  # pytket's
        return _from_pytket(key.to_list(), 1)[0]
    pairs = list(key.items()) if isinstance(key, Mapping) else key
    is_listed = isinstance(pairs, list | tuple)
    if not is_listed or any(not isinstance(x, tuple) or len(x) != 2 for x in pairs):
        raise not_paulis(str(key))
    return factors(pairs)


def _coefficient(value: Any, word: object = "a term") -> complex:
    try:
        if isinstance(value, dict) and "real" in value and value.keys() <= {"real", "imag"}:
            return complex(value["real"], value.get("imag", 0))
        if isinstance(value, bool):
            raise TypeError
        return parse_number(value.strip()) if isinstance(value, str) else complex(value)
    except InputError as error:
        raise InputError(f"the coefficient of {excerpt(word)}: {error}") from None
    except (TypeError, ValueError, OverflowError):
        name = f"the coefficient of {excerpt(word)}"
        raise InputError(f"{name} is {excerpt(value)}, not a number") from None


def matrix_terms(source: Any) -> Terms:
    """Return the terms, by one Walsh-Hadamard transform for each set of flipped bits."""
    if not scipy.sparse.issparse(source):
        source = as_numbers(
            source.data if isinstance(source, Operator) else source, "a Hamiltonian"
        )
    size = source.shape[0]
    if source.shape != (size, size) or size < 2 or size & (size - 1):
        raise InputError(
            f"a Hamiltonian's matrix must be square, of size 2, 4, 8..., not {source.shape}"
        )
    matrix = scipy.sparse.coo_array(source, dtype=complex, copy=True)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise InputError("the Hamiltonian holds NaN or infinity")
    qubits, flips = size.bit_length() - 1, matrix.row ^ matrix.col
    distinct = np.unique(flips).tolist()
    if max(1, len(distinct)) * size > MAX_TRANSFORMED:
        raise InputError("the matrix is too large to expand in Paulis: give its Pauli terms")
    terms: Terms = [("I" * qubits, 0)]
    for flip in distinct:
        values = np.zeros(size, complex)
        values[matrix.col[flips == flip]] = matrix.data[flips == flip]
        walsh_hadamard(values)
        kept = np.flatnonzero(np.abs(values) > _ROUNDING * np.abs(matrix.data).max())
        check_term_count(len(terms) + len(kept))
        for signs in kept.tolist():
            letters = ("IXZY"[(flip >> q & 1) + 2 * (signs >> q & 1)] for q in range(qubits))
            size_of_term = values[signs] * (-1j) ** (flip & signs).bit_count()
            terms.append(("".join(letters)[::-1], size_of_term))
    return terms
