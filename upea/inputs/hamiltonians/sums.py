"""A Hamiltonian written as a sum: typed, or printed by OpenFermion, PennyLane, Cirq or Qiskit."""

import re

from upea.errors import InputError, excerpt
from upea.inputs.hamiltonians import paulis
from upea.inputs.hamiltonians.paulis import Terms
from upea.inputs.tables import ERROR_CELL, REAL, Lines, is_numeric, parse_number

CIRQ_ROUNDS = (
    "Cirq prints each coefficient to three decimals, and that rounding is not in the interval. "
    "Pass the PauliSum itself to keep every digit."
)
_SIGN = r"(?P<sign>(?:[-+] ?){0,2})"
_NUMBER = rf"(?P<number>\([^()]*\)|{REAL}(?:j|[-+]{REAL}j)?)"
_LABEL = r"(?P<word>[IXYZ]+(?![\w.])|\[[^\]]*\])"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf" ?{_SIGN}{_NUMBER} ?(?:[*,;] ?)?{_LABEL}",
        rf" ?{_LABEL} ?(?:[,;:] ?)?{_SIGN}{_NUMBER} ?$",
        rf" ?{_SIGN}{_LABEL}(?P<number>)(?= ?$| ?[-+])",
        rf" ?{_SIGN}{_LABEL} ?\* ?{_NUMBER}(?= ?$| ?[-+])",
    )
]
_FACTOR = (
    r"(?:Pauli)?[IXYZ]\((?:q\(\d+\)|(?:wires=)?\[?[\d, ]*\]?)\)|Identity\([\w=\[\], ]*\)"
    r"|[IXYZ]_?\d+(?=[IXYZ]_?\d|\b)"
)
_PRODUCT = re.compile(rf"\[[^\[\]]*\]|(?<![A-Za-z_])(?:{_FACTOR})(?: ?[@*]? ?(?:{_FACTOR}))*")
# A number that stands alone within a sum.
_CONSTANT = re.compile(rf"(^[-+]?|[^eE(,*][-+]) ?({REAL})(?= ?$| ?[-+](?!{REAL}j))")
_BRACKETS = re.compile(
    rf"(?P<sign>[-+]? ?)(?:(?P<before>{REAL}) ?\*? ?)?\((?P<sum>[^()]*[\[IXYZ][^()]*)\)"
    rf"(?: ?(?P<operation>[*/]) ?(?P<after>{REAL}))?(?= ?$| ?[-+)])"
)
# `Z0 - 2` is a sum, though `Z0 -2` is a term and its coefficient.
_JOINED = re.compile(rf"{_LABEL}( [-+] |[-+])")
_MAX_NESTING = 8
_PYTKET_TERM = re.compile(r"\(((?:[IXYZ]\w+\[\d+\](?:, )?)*)\): ([^,}]+)")
_NAME = re.compile(r"^(?:[^\W\d]\w* ?=|(?:hamiltonian|h|\w*operator) ?:) ?", re.IGNORECASE)
_PRINTED_OPERATOR = re.compile(r"SparsePauliOp\(\[([^\]]*)\],\s*coeffs=\[([^\]]*)\]")
_PRINTED_OBSERVABLE = re.compile(r"<SparseObservable with \d+ terms? on (\d{1,4}) qubits?:([^>]*)>")


def qiskit_terms(text: str) -> Terms | None:
    """Return the terms of a printed `SparsePauliOp` or `SparseObservable`, if the text is one."""
    if text.count("SparsePauliOp(") + text.count("<SparseObservable") > 1:
        raise InputError("there are several operators, where one is needed")
    if found := _PRINTED_OPERATOR.search(text):
        paulis.check_term_count(found[1].count(","))
        labels, numbers = (re.sub("['\"]", "", part).split(",") for part in found.groups())
        if "..." in found[0] or len(labels) != len(numbers):
            raise InputError("the printed operator is cut short: print its to_list() instead")
        values = [parse_number("".join(number.split())) for number in numbers]
        return list(zip(map(paulis.parse_word, labels), values, strict=True))
    if found := _PRINTED_OBSERVABLE.search(text):
        body = re.sub(r"\)\(([^()]*)\)", r") [\1]", " ".join(found[2].split()))
        return [*sum_terms([(1, body)], []), (paulis.factors([(int(found[1]) - 1, "I")]), 0)]
    return None


def pytket_terms(text: str) -> Terms | None:
    """Return the terms of a printed `QubitPauliOperator`, if the text is one."""
    if not re.search(r"\{\s*\((\)|[IXYZ]\w+\[\d)", text) or not re.search(r"[IXYZ]\w+\[\d", text):
        return None
    paulis.check_term_count(text.count("):"))
    body = " ".join(text[text.index("{") :].split()).removesuffix("```").strip()
    if not re.fullmatch(r"\{[, ]*\}", _PYTKET_TERM.sub("", body)):
        raise InputError("cannot read this as pytket's printed operator: is it cut short?")
    if len(set(re.findall(r"[IXYZ](\w+)\[", body))) > 1:
        raise InputError("the operator is on several registers: put all its qubits in one")
    terms: Terms = []
    for word, value in _PYTKET_TERM.findall(body):
        pairs = re.findall(r"([IXYZ])\w+\[(\d{1,9})", word)
        terms.append((paulis.factors((int(q), p) for p, q in pairs), parse_number(value.strip())))
    return terms


def sum_terms(lines: Lines, notes: list[str]) -> Terms:
    """Return the terms of lines that each hold one or more."""
    if any("(q(" in line for _, line in lines):
        notes.append(CIRQ_ROUNDS)
        lines = _on_a_line(lines, notes)
    lines = _plain(lines, notes)
    # PennyLane once printed every coefficient in brackets.
    in_brackets = (re.fullmatch(r"(\+ )?\([^()]*\) \[.*\]", line) for _, line in lines)
    bracketed = len(lines) > 1 and all(in_brackets)
    terms: Terms = []
    unjoined, continued, sign = [], False, 1
    for number, line in lines:
        body, position, first = line.removesuffix("+").removesuffix("-").rstrip(), 0, len(terms)
        while position < len(body):
            match = next(filter(None, (form.match(body, position) for form in _FORMS)), None)
            try:
                if match is None or (position and not match["sign"]):
                    raise InputError(
                        f"cannot read {excerpt(body[position:])}. A term looks like `0.5 XZ`, "
                        "`XZ,0.5` or `0.5 [X1 Z0]`, with a decimal point"
                    )
                digits = match["number"].strip("()") if bracketed else match["number"]
                value = parse_number(digits or "1") * sign * (-1) ** match["sign"].count("-")
                terms.append((paulis.parse_word(match["word"]), value))
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
            alone = len(terms) == first + 1 and match.end() == len(line)
            if alone and not (digits or match["sign"] or continued):
                unjoined.append((number, line))
            position, sign = match.end(), 1
            paulis.check_term_count(len(terms))
        continued, sign = line[-1] in "+-", -sign if line[-1] == "-" else sign
    if continued:
        raise InputError("the last line ends with a sign: the file may have been cut short")
    if unjoined == lines[:1] and all(re.match("[-+] ", line) for _, line in lines[1:]):
        return terms
    if 0 < len(unjoined) < len(lines):
        number, line = unjoined[0]
        raise InputError(f"line {number}: {excerpt(line)} has no coefficient. Write 1 if meant")
    return terms


def _plain(lines: Lines, notes: list[str]) -> Lines:
    """Return the lines with terms, in which each product of factors is written [X0 Z1]."""
    paulis.check_term_count(sum(line.count("+") + line.count("-") for _, line in lines) // 4)
    kept = []
    for number, line in lines:
        line = " ".join(re.sub("[\"']", "", line).split()).strip(" ,;")
        line = re.sub(r"(?<=[0-9.])[dD](?=[-+]?[0-9]{1,3}\b)", "e", line)  # Fortran's exponent
        line = re.sub(rf"(?<![\w\]])\(([-+]?{REAL}), ?([-+]?{REAL})\)", _as_complex, line)
        if (unnamed := _NAME.sub("", line)) != line and not is_numeric(unnamed):
            line = unnamed
        if not _is_prose(line):
            line = re.sub(r"\( ?(\[[^\[\]]*\]) ?\)", r"\1", _PRODUCT.sub(_as_factors, line))
            kept.append((number, _multiplied_out(number, line, alone=len(lines) == 1)))
        elif re.search(r"[=: ] ?[-+]?[0-9]*\.[0-9]+( \w+)?$", line) and re.search("[=:]", line):
            notes.append(f"Line {number} was read as a note, so its number is not in the energy.")
    if len(kept) > 2 and (kept[0][1], kept[-1][1]) == ("(", ")"):
        kept = kept[1:-1]
    return _with_decimal_points(kept)


def _as_complex(pair: re.Match[str]) -> str:
    """Return C++'s (real,imaginary) as Python's. A spreadsheet's (0,5) is a negative number."""
    if "." not in pair[0] and float(pair[2]):
        return pair[0]
    return f"({float(pair[1])!r}{float(pair[2]):+}j)"


def _multiplied_out(number: int, line: str, *, alone: bool) -> str:
    """Return a line without brackets around sums, in which a constant is a term like any other."""

    def spread(found: re.Match[str]) -> str:
        if found.start() and not found["sign"].strip() and line[: found.start()][-1:] != "(":
            return found[0]
        after = float(found["after"] or 1)
        if not after:
            raise InputError(f"line {number}: a sum is multiplied or divided by 0")
        factor = float(found["before"] or 1) * after ** (-1 if found["operation"] == "/" else 1)
        factor *= -1 if "-" in found["sign"] else 1
        parts = []
        for word, value in sum_terms([(number, found["sum"])], []):
            if isinstance(text := word, dict):
                text = f"[{' '.join(f'{pauli}{qubit}' for qubit, pauli in text.items())}]"
            value *= factor
            parts.append(f"{value.real:+}{f'{value.imag:+}j' if value.imag else ''} {text}")
        return " ".join(parts)

    for _ in range(_MAX_NESTING if "(" in line else 0):
        line = _BRACKETS.sub(spread, line)
    is_one_term = _FORMS[1].match(line) and not (alone and _JOINED.match(line))
    if is_one_term or not (re.search(r"[\[IXYZ]", line) and _CONSTANT.search(line)):
        return line
    return _CONSTANT.sub(r"\1 \2 []", line.replace("+ ", "+").replace("- ", "-")).strip()


def _on_a_line(lines: Lines, notes: list[str]) -> Lines:
    """Number Cirq's grid qubits in their sorted order."""
    grid = re.compile(r"q\((-?\d+), ?(-?\d+)\)")
    found = {(int(x), int(y)) for _, line in lines for x, y in grid.findall(line)}
    if not found:
        return lines
    if any(re.search(r"q\(\d+\)", line) for _, line in lines):
        raise InputError("the sum mixes line qubits with grid qubits: use one kind")
    names = {place: f"q({number})" for place, number in paulis.numbered(found, notes).items()}
    return [(n, grid.sub(lambda x: names[int(x[1]), int(x[2])], line)) for n, line in lines]


def _is_prose(line: str) -> bool:
    """Return whether a line is a title, a heading or a note, and cannot be a damaged term."""
    words = [word for word in re.split(r"[\s,;:*]+", line[:200].lstrip("+- ")) if word]
    if not words:
        return not line
    has_factor = re.search(r"\[(\]|[IXYZ]?\d)|[IXYZ]\(", line)
    if has_factor or ERROR_CELL.match(words[0]) or _FORMS[0].match(line):
        return False
    if paulis.is_word(words[0]) and (len(words) < 3 or is_numeric(words[1])):
        return False
    has_decimal = any(re.fullmatch(r"-?\d*\.\d+", word) for word in words)
    if len(words) == 2 and (paulis.is_word(words[1]) or has_decimal):
        return False
    letters = set(re.findall(r"[^\W\d_]", line[:200].upper())) - set("IXYZEJ")
    return len(letters) >= (2 if re.search("[0-9]", line) else 1)


def _as_factors(product: re.Match[str]) -> str:
    if product[0].startswith("["):
        return product[0]
    found = (factor.removeprefix("Pauli") for factor in re.findall(_FACTOR, product[0]))
    words = [factor[0] + qubit for factor in found for qubit in re.findall(r"\d+", factor)]
    return f"[{' '.join(words)}]"


def _with_decimal_points(lines: Lines) -> Lines:
    """Turn a spreadsheet's decimal commas into points, unless they could mark thousands."""
    numbers = [match for _, line in lines for match in re.findall(r"\b[0-9]+,[0-9]+", line)]
    if not numbers or any("." in line or not re.search("[; ]", line) for _, line in lines):
        return lines
    if all(re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", number) for number in numbers):
        raise InputError(f"{numbers[0]} is ambiguous: use a decimal point and no thousands mark")
    return [(number, re.sub(r"(?<=[0-9]),(?=[0-9])", ".", line)) for number, line in lines]
