"""Read the Pauli terms of a Python object: an operator, a matrix, a dict or a list.

The operators of OpenFermion, PennyLane, Cirq and pytket are recognised by their attributes, and
QuSpin's lists of couplings by their shape, so none of those packages is imported. A *word* is a
Pauli string, held as a label such as "XZ" or as a dict from qubits to letters. A *term* is a word
with its coefficient.
"""

import itertools
from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any

import numpy as np
import scipy
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp

from upea.errors import InputError, excerpt
from upea.formatting import counted
from upea.inputs.hamiltonians.families import Column, warn_if_ignored
from upea.inputs.hamiltonians.paulis import (
    MAX_TERMS,
    Terms,
    Word,
    check_term_count,
    is_word,
    not_a_pauli_error,
    number_qubits,
    parse_word,
    refuse_unmapped,
    word_of_factors,
)
from upea.inputs.labelled import as_series, entries_of, is_frame, matrix_in_basis_order
from upea.inputs.tables import parse_number
from upea.synthesis.hamiltonians.units import rounding_scale
from upea.synthesis.matrices import MAX_UNITARY_QUBITS, as_numbers, walsh_hadamard

# The most numbers that `matrix_terms` transforms in all: the matrix's rows times its distinct
# flips. It is a round number that bounds the time and the memory.
_MAX_TRANSFORMED_VALUES = 2**26
# A Pauli coefficient below this fraction of a matrix's largest entry is a rounding error.
_NEGLIGIBLE_COEFFICIENT = 1e-13
# The keys under which a dict may hold its list of terms.
_TERM_LIST_KEYS = ("paulis", "terms")

_QUSPIN_CONVENTION = (
    "The couplings were read as QuSpin's with pauli=1: x, y and z are Pauli matrices, not spins of "
    "1/2. Site 0 is qubit 0, at the right of a label, and spin up is 0."
)


def object_terms(source: Any, notes: list[str]) -> Terms:
    """Return the terms of an operator, a matrix, a dict of coefficients or a list of terms.

    Any warnings for the user are appended to `notes`.
    """
    source = _without_pandas(source, notes)
    if isinstance(source, SparseObservable):
        source = SparsePauliOp.from_sparse_observable(source)
    if isinstance(source, SparsePauliOp | Pauli):
        check_term_count(getattr(source, "size", 1))
        try:
            return [(label, complex(value)) for label, value in SparsePauliOp(source).to_list()]
        except TypeError:
            raise InputError(
                "the Hamiltonian has unbound parameters: assign values to them"
            ) from None
    if isinstance(source, Operator) or scipy.sparse.issparse(source) or _is_dense_matrix(source):
        return matrix_terms(source)
    refuse_unmapped(type(source).__name__)
    _refuse_other_bases(source)

    # Other packages' operators are unwrapped to the list or the dict that they hold.
    if hasattr(source, "all_qubits") and hasattr(source, "to_list"):  # pytket
        source = source.to_list()
    for attribute in ("terms", "pauli_rep"):  # OpenFermion, and PennyLane
        if isinstance(getattr(source, attribute, None), Mapping):
            source = getattr(source, attribute)
    if callable(getattr(source, "terms", None)):  # a PennyLane operator that has no `pauli_rep`
        return _pennylane_terms(source)

    if isinstance(source, Mapping):
        return _mapping_terms(source)
    if isinstance(source, Iterable) and not isinstance(source, bytes):
        # One entry past the limit is enough to have an endless iterable refused later.
        entries = list(itertools.islice(source, MAX_TERMS + 1))
        if entries and all(map(_is_cirq_string, entries)):
            return _cirq_terms(entries, notes)
        if entries and all(map(_is_quspin_entry, entries)):
            return _quspin_terms(entries, notes)
        return [_entry_term(entry) for entry in entries]
    raise InputError(
        f"cannot use this {type(source).__name__} as a Hamiltonian: give a SparsePauliOp, a "
        "matrix, a dict or a list of Pauli terms, or a path"
    )


def package_of(source: object) -> str:
    """Return the name of the package that defines an object's class, such as "numpy"."""
    return (type(source).__module__ or "").split(".")[0]


def _without_pandas(source: Any, notes: list[str]) -> Any:
    """Return a Series or a DataFrame as a list of terms or as a matrix. Leave any other object."""
    if is_frame(source):
        if source.shape[1] > 1 and source.to_numpy().dtype.kind in "biufc":
            return np.asarray(matrix_in_basis_order(source, "the Hamiltonian", notes))
        if source.shape[1] > 1:
            _check_extra_columns(source, notes)
            return source.to_dict("records")
    series = as_series(source)
    if series is None:
        return source
    entries = entries_of(series) or []
    has_words = any(isinstance(label, str | Pauli) for label, _ in entries)
    return entries if has_words else series.tolist()


def _check_extra_columns(frame: Any, notes: list[str]) -> None:
    """Refuse a DataFrame of terms if a column or its index tells several Hamiltonians apart.

    Any other extra column is refused later. An index is dropped, so one that varies gets a warning.
    """
    check_term_count(len(frame))
    columns = [Column(str(name), list(map(str, cells))) for name, cells in frame.items()]
    words = next((column.cells for column in columns if all(map(is_word, column.cells))), None)
    if words is None:
        return
    levels = [
        Column(str(name or "index"), list(map(str, frame.index.get_level_values(level))))
        for level, name in enumerate(frame.index.names)
        if name is not None or level < frame.index.nlevels - 1  # else it only numbers the rows
    ]
    # Of two columns, the other one holds the coefficients.
    for column in [*levels, *columns] if len(columns) > 2 else levels:
        if column.tells_apart(words):
            raise column.refusal()
    for level in levels:
        warn_if_ignored(level, notes, is_split=False)


def _refuse_other_bases(source: object) -> None:
    """Raise `InputError` for an operator that is not written on qubits, with a form that works."""
    name, package = type(source).__name__, package_of(source)
    if package == "ffsim":
        operator = "operator" if name == "FermionOperator" else "ffsim.fermion_operator(operator)"
        raise InputError(
            f"ffsim's {name} is not a sum of Paulis: map it to qubits first, with "
            f"ffsim.qiskit.jordan_wigner({operator}). That puts all the orbitals with spin up on "
            "the first qubits, so write the state in that order too"
        )
    if package == "openfermion" and name != "QubitOperator" and name != "IsingOperator":
        raise InputError(
            f"OpenFermion's {name} is not a sum of Paulis: map it to qubits first, as with "
            "openfermion.jordan_wigner(operator)"
        )
    if package == "quspin":
        raise InputError(
            f"QuSpin's {name} is written in a basis of its own, which symmetries may reduce. Give "
            'its static list of couplings instead, such as [["zz", [[0.8, 0, 1]]]]'
        )


def _is_quspin_entry(entry: object) -> bool:
    """Return whether an object is an operator's name with its couplings: ["zz", [[0.8, 0, 1]]]."""
    if not isinstance(entry, list | tuple) or len(entry) != 2 or not isinstance(entry[0], str):
        return False
    couplings = entry[1]
    return isinstance(couplings, list | tuple) and all(
        isinstance(coupling, list | tuple) for coupling in couplings
    )


def _quspin_terms(entries: list[Any], notes: list[str]) -> Terms:
    """Return the terms of a QuSpin static list. Each coupling is a strength and then its sites."""
    terms: Terms = []
    for letters, couplings in entries:
        if not letters or set(letters) - set("xyzI"):
            raise InputError(
                f"QuSpin's operator {excerpt(letters)} depends on its basis, so only x, y, z and I "
                'are read. Write it with those, as in [["xx", [[0.5, 0, 1]]], ["yy", [[0.5, 0, '
                "1]]]], and map fermions or bosons to qubits first"
            )
        check_term_count(len(terms) + len(couplings))
        for coupling in couplings:
            if len(coupling) != 1 + len(letters):
                raise InputError(
                    f"the coupling {excerpt(coupling)} of {excerpt(letters)} must have a strength "
                    f"and then {counted(len(letters), 'site')}"
                )
            word = word_of_factors(zip(coupling[1:], letters.upper(), strict=True))
            terms.append((word, as_coefficient(coupling[0], letters)))
    notes.append(_QUSPIN_CONVENTION)
    return terms


def _is_dense_matrix(source: object) -> bool:
    """Return whether an object is a numeric array, or a list whose first row holds only numbers."""
    if isinstance(source, np.ndarray):
        return source.dtype.kind in "biufc"
    if not isinstance(source, list | tuple) or not source:
        return False
    first_row = source[0]
    if not isinstance(first_row, list | tuple | np.ndarray):
        return False
    return all(isinstance(entry, Number) for entry in first_row)


def _pennylane_terms(operator: Any) -> Terms:
    """Return the terms of a PennyLane operator: a Pauli sum, a small matrix, or a sum of those."""
    if isinstance(getattr(operator, "pauli_rep", None), Mapping):
        return _mapping_terms(operator.pauli_rep)
    if getattr(operator, "has_matrix", False) and len(operator.wires) <= MAX_UNITARY_QUBITS:
        # The first wire is the most significant in the matrix, so it has a label's first letter.
        return [
            (word_of_factors(zip(operator.wires, label, strict=True)), coefficient)
            for label, coefficient in matrix_terms(np.asarray(operator.matrix()))
        ]
    try:
        parts = list(zip(*operator.terms(), strict=True))
    except Exception:  # PennyLane's own error, for an operator that is not a sum
        parts = []
    if not parts or any(part is operator for _, part in parts):
        raise InputError(
            f"cannot write {excerpt(operator)} as a sum of Paulis: convert it with "
            "qml.pauli_decompose(qml.matrix(operator), wire_order=operator.wires)"
        )
    return [
        (word, as_coefficient(coefficient) * weight)
        for coefficient, part in parts
        for word, weight in _pennylane_terms(part)
    ]


def _mapping_terms(content: Mapping[Any, Any]) -> Terms:
    """Return the terms of a dict from words to coefficients, or of one like {"terms": [...]}."""
    check_term_count(len(content))
    term_lists = [content[key] for key in content if key in _TERM_LIST_KEYS]
    if not term_lists or not isinstance(term_lists[0], list):
        return [(_as_word(key), as_coefficient(value, key)) for key, value in content.items()]
    if len(content) > 1:
        other_keys = ", ".join(str(key) for key in content if key not in _TERM_LIST_KEYS)
        raise InputError(
            "beside the terms there are other keys, which may hold part of the energy: "
            f"{excerpt(other_keys)}. Remove them, and give any constant as an identity term"
        )
    return [_entry_term(entry) for entry in term_lists[0]]


def _is_cirq_string(entry: object) -> bool:
    """Return whether an object has the attributes of Cirq's `PauliString`."""
    return hasattr(entry, "coefficient") and hasattr(entry, "items")


def _cirq_terms(strings: list[Any], notes: list[str]) -> Terms:
    """Return the terms of Cirq's Pauli strings.

    A `LineQubit` keeps its number. Other qubits are numbered in sorted order, with a warning.
    """
    qubits = {qubit for string in strings for qubit, _ in string.items()}
    if all(hasattr(qubit, "x") and not hasattr(qubit, "y") for qubit in qubits):
        index_of = {qubit: qubit.x for qubit in qubits}
    else:
        index_of = number_qubits(qubits, notes)
    terms: Terms = []
    for string in strings:
        word = word_of_factors((index_of[qubit], str(pauli)) for qubit, pauli in string.items())
        terms.append((word, as_coefficient(string.coefficient)))
    return terms


def _pytket_term(string: Any, coefficient: Any) -> tuple[Word, complex]:
    """Return a term from pytket's serialised form.

    `string` is a list like [[["q", [0]], "X"], ...], and `coefficient` may be [real, imaginary].
    """
    try:
        factors = [
            (index, pauli) for (register, (index,)), pauli in string if register in ("q", "node")
        ]
        value = complex(*coefficient) if isinstance(coefficient, list) else coefficient
    except (TypeError, ValueError):
        raise not_a_pauli_error(str(string)) from None
    if len(factors) < len(string):
        raise InputError(
            "the pytket operator uses an unknown register: put all its qubits in the register q"
        )
    return word_of_factors(factors), as_coefficient(value)


def _entry_term(entry: Any) -> tuple[Word, complex]:
    """Return the term that one entry of a list stands for.

    The entry may be a word and a coefficient in either order, Qiskit's sparse triple such as
    ("XZ", [0, 3], 0.5), a dict whose values are one of those, or pytket's serialised term.
    """
    if isinstance(entry, dict):
        if entry.keys() == {"string", "coefficient"} and not isinstance(entry["string"], str):
            return _pytket_term(entry["string"], entry["coefficient"])
        parts = list(entry.values())
    else:
        parts = list(entry) if isinstance(entry, list | tuple) else []

    if len(parts) == 3:
        letters, qubits, value = parts
        is_triple = isinstance(letters, str) and isinstance(qubits, list | tuple)
        if is_triple and len(letters) == len(qubits):
            word = word_of_factors(zip(qubits, letters, strict=True))
            return word, as_coefficient(value, letters)
    elif len(parts) == 2:
        for key, value in (parts, parts[::-1]):
            if isinstance(key, Pauli | tuple) or (isinstance(key, str) and is_word(key.strip())):
                return _as_word(key), as_coefficient(value, key)

    message = f'{excerpt(entry)} is not a label with a coefficient: write each term as ["XZ", 0.5]'
    if isinstance(entry, dict):
        keys = excerpt(", ".join(map(str, entry)))
        message += f". Of its keys, {keys}, keep two: the label's and the coefficient's"
    raise InputError(message)


def _as_word(key: Any) -> Word:
    """Return the word of a text, a `Pauli`, a pytket string, or (qubit, letter) pairs.

    The pairs may be a sequence, as in OpenFermion, or a mapping, as in PennyLane.
    """
    if isinstance(key, str):
        return parse_word(key)
    if isinstance(key, Pauli):
        return parse_word(key.to_label())
    if isinstance(getattr(key, "map", None), Mapping):  # pytket's `QubitPauliString`
        word, _ = _pytket_term(key.to_list(), coefficient=1)
        return word
    pairs = list(key.items()) if isinstance(key, Mapping) else key
    is_sequence = isinstance(pairs, list | tuple)
    if not is_sequence or not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        raise not_a_pauli_error(str(key))
    return word_of_factors(pairs)


def as_coefficient(value: Any, word: object = "a term") -> complex:
    """Return a number, its text, or a dict of "real" and "imag" as a complex number.

    `word` names the term in messages. True and False are refused, though Python counts them as
    numbers.
    """
    try:
        if isinstance(value, dict) and "real" in value and value.keys() <= {"real", "imag"}:
            return complex(value["real"], value.get("imag", 0))
        if isinstance(value, bool):
            raise TypeError
        return parse_number(value.strip()) if isinstance(value, str) else complex(value)
    except InputError as error:
        raise InputError(f"the coefficient of {excerpt(word)}: {error}") from None
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"the coefficient of {excerpt(word)} is {excerpt(value)}, not a number: give a real "
            "number, such as 0.5"
        ) from None


def matrix_terms(source: Any) -> Terms:
    """Return the Pauli decomposition of a dense or sparse matrix.

    An entry's *flip* is its row XOR its column. The entries with the flip f come from the products
    X^f·Z^s, where f and s are bit masks of qubits. As a function of the column, those entries have
    the products' coefficients as their Walsh-Hadamard transform. So each flip takes one transform.
    """
    matrix = _as_sparse_matrix(source)
    size = matrix.shape[0]
    qubits = size.bit_length() - 1
    entry_flips = matrix.row ^ matrix.col
    flips = np.unique(entry_flips).tolist()
    if max(1, len(flips)) * size > _MAX_TRANSFORMED_VALUES:
        raise InputError("the matrix is too large to expand in Paulis: give its Pauli terms")
    threshold = _NEGLIGIBLE_COEFFICIENT * _rounding_scale_of(matrix)

    terms: Terms = [("I" * qubits, 0)]  # so that even a matrix of zeros has a term
    for x_mask in flips:
        has_this_flip = entry_flips == x_mask
        coefficients = np.zeros(size, complex)
        coefficients[matrix.col[has_this_flip]] = matrix.data[has_this_flip]
        walsh_hadamard(coefficients)
        z_masks = np.flatnonzero(np.abs(coefficients) > threshold)
        check_term_count(len(terms) + len(z_masks))
        for z_mask in z_masks.tolist():
            letters = ["IXZY"[(x_mask >> q & 1) + 2 * (z_mask >> q & 1)] for q in range(qubits)]
            y_count = (x_mask & z_mask).bit_count()  # each X·Z is -i·Y
            terms.append(("".join(reversed(letters)), coefficients[z_mask] * (-1j) ** y_count))
    return terms


def _rounding_scale_of(matrix: Any) -> float:
    """Return a sparse matrix's largest entry, or less if that is mostly a huge constant term."""
    constant = matrix.trace() / matrix.shape[0]
    off_diagonal = matrix.data[matrix.row != matrix.col]
    largest = np.abs(np.append(off_diagonal, matrix.diagonal() - constant)).max()
    return rounding_scale(largest, np.abs(matrix.data).max(initial=0))


def _as_sparse_matrix(source: Any) -> Any:
    """Return a matrix as SciPy's `coo_array`, after checking its shape and that it is finite."""
    if isinstance(source, Operator):
        source = source.data
    if not scipy.sparse.issparse(source):
        source = as_numbers(source, "a Hamiltonian")
    size = source.shape[0]
    if source.shape != (size, size) or size < 2 or size & (size - 1):
        raise InputError(
            f"a Hamiltonian's matrix must be square, of size 2, 4, 8..., not {source.shape}"
        )
    matrix = scipy.sparse.coo_array(source, dtype=complex, copy=True)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise InputError(
            "the Hamiltonian holds NaN or infinity: every entry must be a finite number"
        )
    return matrix
