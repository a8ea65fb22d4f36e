"""The terms that every reader of a Hamiltonian gives, and their sum."""

import cmath
import re
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from upea.errors import InputError, excerpt
from upea.synthesis.matrices import MAX_WIDTH

# A label, whose rightmost letter is qubit 0, or the Pauli on each numbered qubit.
Word = str | dict[int, str]
Terms = list[tuple[Word, complex]]

MAX_TERMS = 100_000
_WORD = re.compile(r"[IXYZ]+|\[? ?(?:[IXYZ]_?[0-9]+[ *]?)+\]?|\[ ?\]", re.IGNORECASE)


def is_word(text: str) -> bool:
    """Return whether a text is a label, or factors such as `X0 Z1`."""
    return bool(_WORD.fullmatch(text))


def parse_word(text: str) -> Word:
    """Return the word of a label or of factors."""
    if re.fullmatch("[IXYZ]+", text := text.strip().upper()):
        return text
    if text and not is_word(text):
        raise not_paulis(text)
    return factors((int(q[:10]), p) for p, q in re.findall("([IXYZ])_?([0-9]+)", text))


def factors(pairs: Iterable[tuple[object, object]]) -> dict[int, str]:
    """Return the word of (qubit, Pauli) pairs."""
    word: dict[int, str] = {}
    for qubit, pauli in pairs:
        if not isinstance(qubit, Integral) or int(qubit) < 0:
            raise InputError(f"qubits must be numbered from 0, and one is {excerpt(qubit)}")
        if not isinstance(pauli, str) or pauli not in tuple("IXYZ") or int(qubit) in word:
            raise not_paulis(f"{pauli} on qubit {qubit}")
        if int(qubit) >= MAX_WIDTH:
            raise InputError(f"qubit {qubit} is past the limit of {MAX_WIDTH} qubits")
        word[int(qubit)] = pauli
    return word


def not_paulis(text: str) -> InputError:
    """Return the error for a term that is no Pauli word."""
    return InputError(
        f"{excerpt(text)} is not a product of Paulis on distinct qubits, such as X0 Z1. Map a "
        "fermion operator to qubits first"
    )


def check_term_count(count: int) -> None:
    """Refuse too many terms."""
    if count > MAX_TERMS:
        raise InputError(f"a Hamiltonian is limited to {MAX_TERMS:,} terms")


def combine(terms: Terms) -> SparsePauliOp:
    """Return a Hermitian operator without repeated or zero terms, in the order given."""
    check_term_count(len(terms))
    if not terms:
        raise InputError("the Hamiltonian has no terms")
    totals: dict[str, complex] = {}
    labels = _labels([word for word, _ in terms])
    width = len(labels[0])
    if not 1 <= width <= MAX_WIDTH:
        raise InputError(f"a Hamiltonian needs 1 to {MAX_WIDTH} qubits, not {width}")
    for label, (_, coefficient) in zip(labels, terms, strict=True):
        if len(label) != width:
            raise InputError(f"the term {excerpt(label)} has {len(label)} qubits, not {width}")
        if not cmath.isfinite(coefficient):
            raise InputError(f"the term {excerpt(label)} has a coefficient that is not finite")
        totals[label] = totals.get(label, 0) + coefficient
    largest = max(map(abs, totals.values()))
    for label, total in totals.items():
        if abs(total.imag) > 1e-10 * largest:
            raise InputError(
                f"the Hamiltonian is not Hermitian: the term {excerpt(label)} has the complex "
                f"coefficient {total:.6g}"
            )
    kept = {label: total.real for label, total in totals.items() if total.real} or {"I" * width: 0}
    return SparsePauliOp(list(kept), np.array(list(kept.values())))


def has_numbered_qubits(terms: Terms) -> bool:
    """Return whether the terms name their qubits, and so leave the number of idle ones open."""
    return bool(_numbered([word for word, _ in terms]))


def _numbered(words: list[Word]) -> list[dict[int, str]]:
    """Return the words that number their qubits. A bare constant goes with labels too."""
    sparse = [word for word in words if isinstance(word, dict)]
    return sparse if any(sparse) or len(sparse) == len(words) else []


def refuse_unmapped(printed: str) -> None:
    """Refuse Qiskit Nature's operators, whose X, Y and Z are not Pauli matrices."""
    kinds = "Spin|Fermionic|Bosonic|Vibrational|Majorana"
    if found := re.search(rf"(?m)^\W*({kinds})(Op\b| Operator.*\nnumber )", printed):
        mapper = {"Spin": "LogarithmicMapper", "Fermionic": "JordanWignerMapper"}.get(found[1])
        raise InputError(
            f"a {found[1]}Op is not a sum of Paulis: map it to qubits first, with "
            + (f"{mapper}().map(operator)" if mapper else "one of Qiskit Nature's mappers")
        )


def _labels(words: list[Word]) -> list[str]:
    sparse = _numbered(words)
    if sparse and any(isinstance(word, str) and word != "I" for word in words):
        raise InputError("the Hamiltonian mixes `[X0 Z1]` terms with labels")
    width = 1 + max((qubit for word in sparse for qubit in word), default=0)

    def label(word: Word) -> str:
        letters = ["I"] * width
        for qubit, pauli in word.items() if isinstance(word, dict) else ():
            letters[-1 - qubit] = pauli
        return "".join(letters)

    if sparse:
        return list(map(label, words))
    first = next(word for word in words if isinstance(word, str))
    return [word if isinstance(word, str) else "I" * len(first) for word in words]


def numbered(qubits: Iterable[Any], notes: list[str]) -> dict[Any, int]:
    """Return a number for each qubit that has a name or a place instead, and say which."""
    order = sorted(set(qubits))
    notes.append(
        f"The qubits were numbered from 0 in sorted order, {excerpt(', '.join(map(str, order)))}. "
        "A state's rightmost character is the first of them."
    )
    return {qubit: number for number, qubit in enumerate(order)}
