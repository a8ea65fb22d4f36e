"""Pauli terms, which every reader of a qubit Hamiltonian returns, and their sum.

A *term* is a Pauli string with its coefficient. The string is called a *word*, and has two forms:

- a *label*, such as "XIZ", which has a letter for every qubit and qubit 0 on the right;
- *numbered factors*, written `X2 Z0` and held as the dict {2: "X", 0: "Z"}. These do not say how
  many qubits there are in all. The empty dict is the constant term.
"""

import cmath
import re
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from upea.errors import InputError, excerpt
from upea.synthesis.hamiltonians.units import rounding_scale
from upea.synthesis.matrices import MAX_WIDTH

Word = str | dict[int, str]
Terms = list[tuple[Word, complex]]

# A round number that bounds the time and memory spent on reading a Hamiltonian.
MAX_TERMS = 100_000
# An imaginary part below this fraction of the largest coefficient is taken for a rounding error.
_HERMITIAN_TOLERANCE = 1e-10
# Only this many digits of a qubit's number are converted, as a longer one is past the limit anyway.
_MAX_QUBIT_DIGITS = 10

# A label; or numbered factors, such as `X0 Z1`, `X_0*Z_1` or `[X0 Z1]`; or `[]` for the constant.
_WORD = re.compile(r"[IXYZ]+|\[? ?(?:[IXYZ]_?[0-9]+[ *]?)+\]?|\[ ?\]", re.IGNORECASE)
# The class name of one of Qiskit Nature's operators, or the heading that it prints.
_NATURE_OPERATOR = re.compile(
    r"^\W*(Spin|Fermionic|Bosonic|Vibrational|Majorana)(Op\b| Operator.*\nnumber )", re.MULTILINE
)
_NATURE_MAPPERS = {"Spin": "LogarithmicMapper", "Fermionic": "JordanWignerMapper"}


def is_word(text: str) -> bool:
    """Return whether a text is a Pauli string: a label, or numbered factors such as `X0 Z1`."""
    return bool(_WORD.fullmatch(text))


def parse_word(text: str) -> Word:
    """Return a label in upper case, or numbered factors as a dict. An empty text is a constant."""
    text = text.strip().upper()
    if re.fullmatch("[IXYZ]+", text):
        return text
    if text and not is_word(text):
        raise not_a_pauli_error(text)
    factors = re.findall("([IXYZ])_?([0-9]+)", text)
    return word_of_factors((int(digits[:_MAX_QUBIT_DIGITS]), letter) for letter, digits in factors)


def word_of_factors(pairs: Iterable[tuple[object, object]]) -> dict[int, str]:
    """Return (qubit, letter) pairs as a dict, and refuse invalid letters or qubits, and repeats."""
    word: dict[int, str] = {}
    for qubit, letter in pairs:
        if not isinstance(qubit, Integral) or int(qubit) < 0:
            raise InputError(
                f"qubits must be numbered from 0, and one is {excerpt(qubit)}: rename it to a "
                "whole number"
            )
        if not isinstance(letter, str) or letter not in tuple("IXYZ") or int(qubit) in word:
            raise not_a_pauli_error(f"{letter} on qubit {qubit}")
        if int(qubit) >= MAX_WIDTH:
            raise InputError(
                f"qubit {qubit} is past the limit of {MAX_WIDTH} qubits: number the qubits from 0 "
                f"to {MAX_WIDTH - 1}"
            )
        word[int(qubit)] = letter
    return word


def not_a_pauli_error(text: str) -> InputError:
    """Return the error to raise for a term that is not a Pauli string."""
    return InputError(
        f"{excerpt(text)} is not a product of Paulis on distinct qubits, such as X0 Z1. Write it "
        "in that form, or if it is a fermion operator, map it to qubits first"
    )


def check_term_count(count: int) -> None:
    """Raise `InputError` if a Hamiltonian has more than `MAX_TERMS` terms."""
    if count > MAX_TERMS:
        raise InputError(
            f"a Hamiltonian is limited to {MAX_TERMS:,} terms, and this has more: drop the "
            "smallest terms, or use a smaller model"
        )


def combine(terms: Terms) -> SparsePauliOp:
    """Return the sum of the terms, which must be Hermitian, with real coefficients.

    Terms with the same string are added up, and those that come to zero are dropped. The others
    keep the order in which they first appear.
    """
    check_term_count(len(terms))
    if not terms:
        raise InputError("the Hamiltonian has no terms: give at least one, such as `0.5 XZ`")
    labels = _as_labels([word for word, _ in terms])
    width = len(labels[0])
    if not 1 <= width <= MAX_WIDTH:
        raise InputError(f"a Hamiltonian needs 1 to {MAX_WIDTH} qubits, not {width}")

    totals: dict[str, complex] = {}
    for label, (_, coefficient) in zip(labels, terms, strict=True):
        if len(label) != width:
            raise InputError(
                f"the term {excerpt(label)} has {len(label)} qubits, not {width} as the first term "
                "has: pad the labels with I to the same length"
            )
        if not cmath.isfinite(coefficient):
            raise InputError(
                f"the term {excerpt(label)} has a coefficient that is not finite: replace the NaN "
                "or infinity by a number"
            )
        totals[label] = totals.get(label, 0) + coefficient

    identity = "I" * width
    largest = max((abs(total) for label, total in totals.items() if label != identity), default=0)
    scale = rounding_scale(largest, abs(totals.get(identity, 0)))
    for label, total in totals.items():
        if abs(total.imag) > _HERMITIAN_TOLERANCE * max(scale, abs(total)):
            raise InputError(
                f"the Hamiltonian is not Hermitian: the term {excerpt(label)} has the complex "
                f"coefficient {total:.6g}. Every Pauli coefficient must be real, so check for a "
                "missing Hermitian conjugate"
            )
    nonzero = {label: total.real for label, total in totals.items() if total.real}
    if not nonzero:
        nonzero = {identity: 0}
    return SparsePauliOp(list(nonzero), np.array(list(nonzero.values())))


def has_numbered_qubits(terms: Terms) -> bool:
    """Return whether the terms are numbered factors, which leave the number of qubits open."""
    return bool(_numbered_words([word for word, _ in terms]))


def _numbered_words(words: list[Word]) -> list[dict[int, str]]:
    """Return the words that are numbered factors, or none if the Hamiltonian is in labels.

    The constant's empty dict fits either form, so it does not count if all else is labels.
    """
    dicts = [word for word in words if isinstance(word, dict)]
    has_factors = any(dicts)
    has_labels = len(dicts) < len(words)
    return dicts if has_factors or not has_labels else []


def refuse_unmapped(printed: str) -> None:
    """Raise `InputError` if a class name or a printed text is that of a Qiskit Nature operator.

    Such an operator must be mapped to qubits first. Even a `SpinOp`'s X, Y and Z are not Paulis.
    """
    match = _NATURE_OPERATOR.search(printed)
    if match is None:
        return
    kind = match[1]
    if kind in _NATURE_MAPPERS:
        remedy = f"{_NATURE_MAPPERS[kind]}().map(operator)"
    else:
        remedy = "one of Qiskit Nature's mappers"
    raise InputError(f"a {kind}Op is not a sum of Paulis: map it to qubits first, with {remedy}")


def _as_labels(words: list[Word]) -> list[str]:
    """Return every word as a label, with I on the qubits that it does not name.

    Numbered factors get as many qubits as the highest number needs. They cannot be mixed with
    labels, except for the label "I" as the constant.
    """
    numbered_words = _numbered_words(words)
    if not numbered_words:
        first_label = next(word for word in words if isinstance(word, str))
        return [word if isinstance(word, str) else "I" * len(first_label) for word in words]
    if any(isinstance(word, str) and word != "I" for word in words):
        raise InputError(
            "the Hamiltonian mixes `[X0 Z1]` terms with labels such as `ZX`: write all the terms "
            "in one of the two forms"
        )
    width = 1 + max((qubit for word in numbered_words for qubit in word), default=0)
    labels = []
    for word in words:
        letters = ["I"] * width
        if isinstance(word, dict):
            for qubit, letter in word.items():
                letters[-1 - qubit] = letter
        labels.append("".join(letters))
    return labels


def number_qubits(qubits: Iterable[Any], notes: list[str]) -> dict[Any, int]:
    """Number named qubits or grid qubits from 0 in sorted order, and warn of that in `notes`."""
    order = sorted(set(qubits))
    notes.append(
        f"The qubits were numbered from 0 in sorted order, {excerpt(', '.join(map(str, order)))}. "
        "Write a state's bit string with the first of them on the right."
    )
    return {qubit: number for number, qubit in enumerate(order)}
