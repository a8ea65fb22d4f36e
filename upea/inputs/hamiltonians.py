"""Read a Hamiltonian: OpenFermion's printed form, or Pauli labels as text, CSV or JSON."""

from __future__ import annotations

import cmath
import os
import re
from typing import Any, TypeAlias

import numpy as np
from qiskit.quantum_info import Pauli, SparsePauliOp

from upea.errors import InputError, excerpt
from upea.files import COMMENT_LINE, MEBIBYTE, PathLike, parse_json, read_text
from upea.inputs.number_tables import REAL

Hamiltonian: TypeAlias = SparsePauliOp | Pauli | PathLike
Terms = list[tuple[str, complex]]

MAX_TERMS = 50_000
MAX_QUBITS = 512
MAX_FILE_BYTES = 16 * MEBIBYTE

_SIGN = r"(?P<sign>(?:[-+]\s*){0,2})"
_NUMBER = rf"(?P<number>\([^()]*\)|{REAL}(?:j|[-+]{REAL}j)?)"
_LABEL = r"(?P<label>[IXYZ]+)(?![\w.])"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"\s*{_SIGN}{_NUMBER}\s*\[(?P<factors>[^\]]*)\]",
        rf"\s*{_SIGN}{_NUMBER}\s*(?:[*,;]\s*)?{_LABEL}",
        rf"\s*{_LABEL}\s*(?:[,;:]\s*)?{_SIGN}{_NUMBER}\s*$",
        rf"\s*{_SIGN}{_LABEL}(?P<number>)(?=\s*$|\s*[-+])",
    )
]
_HEADING = re.compile(
    r"(?:(?:paulis?|labels?|terms?|strings?|op(?:erator)?s?|coef\w*|weights?|values?)[\s,;_]*)+"
    r"|sep=.|QubitOperator:",
    re.IGNORECASE,
)


def read_hamiltonian(source: Hamiltonian, qubits: int | None) -> SparsePauliOp:
    """Return a Hermitian operator without repeated or zero terms, in the order given.

    OpenFermion's form does not say how many qubits there are, so `qubits` may add idle ones.
    """
    if isinstance(source, str | os.PathLike):
        text = read_text(source, MAX_FILE_BYTES)
        try:
            is_json = re.match(r"\s*[\[{]\s*[\[{\"]", COMMENT_LINE.sub("", text))
            terms = _from_json(parse_json(text)) if is_json else _from_lines(text, qubits or 1)
            return _combine(terms)
        except ValueError as error:
            raise InputError(f"{source}: {error}") from None
    if not isinstance(source, SparsePauliOp | Pauli):
        raise InputError(
            f"give the Hamiltonian as a SparsePauliOp or a path, not {type(source).__name__}"
        )
    try:
        return _combine([(label, complex(x)) for label, x in SparsePauliOp(source).to_list()])
    except TypeError:
        raise InputError("the Hamiltonian has unbound parameters: assign values to them") from None


def _combine(terms: Terms) -> SparsePauliOp:
    if not 1 <= len(terms) <= MAX_TERMS:
        raise InputError(f"a Hamiltonian needs 1 to {MAX_TERMS:,} terms, not {len(terms):,}")
    width = len(terms[0][0])
    if not 1 <= width <= MAX_QUBITS:
        raise InputError(f"a Hamiltonian needs 1 to {MAX_QUBITS} qubits, not {width}")
    totals: dict[str, complex] = {}
    for label, coefficient in terms:
        if len(label) != width:
            raise InputError(
                f"the term {excerpt(label)} has {len(label)} qubits, the first {width}"
            )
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


def _from_lines(text: str, qubits: int) -> Terms:
    lines = [re.sub(r"(#|//).*|[\"']", "", line).strip(" \t,;") for line in text.split("\n")]
    lines = _with_decimal_points(lines)
    found: list[tuple[str | dict[int, str], complex]] = []
    continued, sign = False, 1
    for number, line in enumerate(lines, start=1):
        if not line or (not found and _HEADING.fullmatch(line)):
            continue
        body, position = line.removesuffix("+").removesuffix("-").rstrip(), 0
        while position < len(body) and len(found) <= MAX_TERMS:
            match = next(filter(None, (form.match(body, position) for form in _FORMS)), None)
            if match is None or (position and not match["sign"]):
                raise InputError(
                    f"line {number}: cannot read {excerpt(body[position:])}. A term looks like "
                    "`0.5 XZ`, `XZ,0.5` or `0.5 [X1 Z0]`, with a decimal point"
                )
            value = _complex(match["number"] or "1") * sign * (-1) ** match["sign"].count("-")
            factors = match.groupdict().get("factors")
            found.append((match["label"].upper() if factors is None else _factors(factors), value))
            position, sign = match.end(), 1
        continued, sign = line[-1] in "+-", -sign if line[-1] == "-" else sign
    if continued:
        raise InputError("the last line ends with a sign: the file may have been cut short")
    sparse = [term for term, _ in found if isinstance(term, dict)]
    if 0 < len(sparse) < len(found):
        raise InputError("the file mixes `[X0 Z1]` terms with labels")
    width = max([qubits, *(qubit + 1 for term in sparse for qubit in term)])
    return [
        (
            term
            if isinstance(term, str)
            else "".join(term.get(q, "I") for q in range(width))[::-1],
            x,
        )
        for term, x in found
    ]


def _with_decimal_points(lines: list[str]) -> list[str]:
    """Turn a spreadsheet's decimal commas into points, unless they could mark thousands."""
    numbers = [match for line in lines for match in re.findall(r"[0-9]+,[0-9]+", line)]
    if not numbers or any("." in line or not re.search(r"[;\t ]|^$", line) for line in lines):
        return lines
    if all(re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", number) for number in numbers):
        raise InputError(f"{numbers[0]} is ambiguous: use a decimal point and no thousands mark")
    return [re.sub(r"(?<=[0-9]),(?=[0-9])", ".", line) for line in lines]


def _factors(text: str) -> dict[int, str]:
    factors: dict[int, str] = {}
    for word in text.upper().split():
        if not re.fullmatch(r"[IXYZ][0-9]{1,9}", word) or int(word[1:]) in factors:
            raise InputError(
                f"{excerpt(text)} is not a product of Paulis on distinct qubits, such as X0 Z1. "
                "Map a fermion operator to qubits first"
            )
        if int(word[1:]) >= MAX_QUBITS:
            raise InputError(f"{word} is past the limit of {MAX_QUBITS} qubits")
        factors[int(word[1:])] = word[0]
    return factors


def _complex(value: Any) -> complex:
    try:
        if isinstance(value, dict) and "real" in value and value.keys() <= {"real", "imag"}:
            return complex(value["real"], value.get("imag", 0))
        if isinstance(value, bool):
            raise TypeError
        return complex("".join(value.split()) if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"the coefficient {excerpt(value)} is not a number") from None


def _from_json(content: Any) -> Terms:
    if isinstance(content, dict):
        lists = [content[key] for key in ("paulis", "terms") if isinstance(content.get(key), list)]
        if lists and len(content) > 1:
            raise InputError("beside the list of terms there are other keys, which may hold energy")
        content = lists[0] if lists else [list(pair) for pair in content.items()]
    terms = []
    for entry in content:
        pair = list(entry.values()) if isinstance(entry, dict) else entry
        valid = isinstance(pair, list) and len(pair) == 2
        labels = [x for x in pair if re.fullmatch(r"\s*[IXYZ]+\s*", str(x), re.I)] if valid else []
        if len(labels) != 1:
            raise InputError(f'{excerpt(entry)} is not a label with a coefficient, as ["XZ", 0.5]')
        terms.append((labels[0].strip().upper(), _complex(pair[pair[0] is labels[0]])))
    return terms
