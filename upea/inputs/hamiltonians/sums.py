"""Read a Hamiltonian that is written as a sum of terms, by hand or by another package's `print`.

A *term* is a coefficient and a Pauli string, which is called a *word*. A word is a label such as
`XZ`, or a product of numbered *factors* such as `X1 Z0`, `X(1) @ Z(0)` or `X(q(1))*Z(q(0))`.

Qiskit's and pytket's printed operators have readers of their own. Any other text is read in two
passes. The first *normalises* the lines: it drops prose, writes each product of factors as
OpenFermion does, `[X1 Z0]`, and multiplies out parentheses. The second reads terms from the result.

`Lines` is a list of (line number, text), and `notes` a list to which warnings for the user are
appended.
"""

import re
from typing import NamedTuple

from upea.errors import InputError, excerpt
from upea.inputs.hamiltonians import paulis
from upea.inputs.hamiltonians.paulis import Terms, Word
from upea.inputs.tables import ERROR_CELL, REAL, Lines, is_numeric, parse_number

_CIRQ_ROUNDING_NOTE = (
    "Cirq prints each coefficient to three decimals, and the confidence interval does not include "
    "that rounding. Pass the PauliSum itself to keep every digit."
)

# Parentheses are multiplied out to this depth, which bounds the work on a line.
_MAX_NESTING = 8
# Prose is recognised from this many first characters of a line, which bounds the work too.
_PROSE_SAMPLE_CHARACTERS = 200
# A generous allowance of plus and minus signs for each term, as in `+ (-1e-3+0j) X`. With it, a
# text that has far too many terms is refused before it is parsed.
_SIGNS_PER_TERM = 4

# The parts of a term in a normalised line. There may be two signs, as in `+ -0.5 X`.
_SIGN = r"(?P<sign>(?:[-+] ?){0,2})"
_NUMBER = rf"(?P<number>\([^()]*\)|{REAL}(?:j|[-+]{REAL}j)?)"
_WORD = r"(?P<word>[IXYZ]+(?![\w.])|\[[^\]]*\])"
# `0.5 XZ`, `0.5*XZ` or `0.5,XZ`.
_COEFFICIENT_FIRST = re.compile(rf" ?{_SIGN}{_NUMBER} ?(?:[*,;] ?)?{_WORD}", re.IGNORECASE)
# `XZ 0.5`, `XZ,0.5` or `XZ: -0.5`, which must end the line.
_COEFFICIENT_LAST = re.compile(rf" ?{_WORD} ?(?:[,;:] ?)?{_SIGN}{_NUMBER} ?$", re.IGNORECASE)
# `XZ` or `- XZ`, whose coefficient is ±1.
_NO_COEFFICIENT = re.compile(rf" ?{_SIGN}{_WORD}(?P<number>)(?= ?$| ?[-+])", re.IGNORECASE)
# `XZ * 0.5`.
_TIMES_COEFFICIENT = re.compile(rf" ?{_SIGN}{_WORD} ?\* ?{_NUMBER}(?= ?$| ?[-+])", re.IGNORECASE)
# The forms of a term, in the order in which they are tried.
_TERM_FORMS = (_COEFFICIENT_FIRST, _COEFFICIENT_LAST, _NO_COEFFICIENT, _TIMES_COEFFICIENT)

# One factor: `X(q(0))`, `PauliX(wires=[0])`, `X(0)`, `Identity(wires=[0])`, `X0` or `X_0`.
_FACTOR = (
    r"(?:Pauli)?[IXYZ]\((?:q\(\d+\)|(?:wires=)?\[?[\d, ]*\]?)\)|Identity\([\w=\[\], ]*\)"
    r"|[IXYZ]_?\d+(?=[IXYZ]_?\d|\b)"
)
# Factors that are joined by `@`, `*`, a space or nothing; or a word already in square brackets.
_PRODUCT = re.compile(rf"\[[^\[\]]*\]|(?<![A-Za-z_])(?:{_FACTOR})(?: ?[@*]? ?(?:{_FACTOR}))*")
# A number that stands alone within a sum, after the sign or the start of the line in group 1.
_CONSTANT = re.compile(rf"(^[-+]?|[^eE(,*][-+]) ?({REAL})(?= ?$| ?[-+](?!{REAL}j))")
# An innermost sum in parentheses with its factors, as in `- 2*(X + Z)/4`.
_PARENTHESISED_SUM = re.compile(
    rf"(?P<sign>[-+]? ?)(?:(?P<before>{REAL}) ?\*? ?)?\((?P<sum>[^()]*[\[IXYZ][^()]*)\)"
    rf"(?: ?(?P<operation>[*/]) ?(?P<after>{REAL}))?(?= ?$| ?[-+)])"
)
# A word and then a sign with spaces on both sides or on neither. `Z0 - 2` is a sum, whereas
# `Z0 -2` is a word and its coefficient.
_WORD_THEN_OPERATOR = re.compile(rf"{_WORD}( [-+] |[-+])")
# A name before the sum, such as `H =` or `Hamiltonian:`.
_NAME = re.compile(r"^(?:[^\W\d]\w* ?=|(?:hamiltonian|h|\w*operator) ?:) ?", re.IGNORECASE)
# The `d` of an exponent as Fortran writes it, in `1.5d-3`.
_FORTRAN_EXPONENT = re.compile(r"(?<=[0-9.])[dD](?=[-+]?[0-9]{1,3}\b)")
# A complex number as C++ prints it, `(0.5,0)`.
_NUMBER_PAIR = re.compile(rf"(?<![\w\]])\(([-+]?{REAL}), ?([-+]?{REAL})\)")
# A line as older versions of PennyLane print it, `+ (0.25) [Z0]`.
_OLD_PENNYLANE_LINE = re.compile(r"(\+ )?\([^()]*\) \[.*\]")
# One of Cirq's grid qubits, `q(0, 1)`.
_GRID_QUBIT = re.compile(r"q\((-?\d+), ?(-?\d+)\)")

# One of pytket's terms, `(Xq[0], Zq[1]): 0.5`.
_PYTKET_TERM = re.compile(r"\(((?:[IXYZ]\w+\[\d+\](?:, )?)*)\): ([^,}]+)")
_PRINTED_OPERATOR = re.compile(r"SparsePauliOp\(\[([^\]]*)\],\s*coeffs=\[([^\]]*)\]")
_PRINTED_OBSERVABLE = re.compile(r"<SparseObservable with \d+ terms? on (\d{1,4}) qubits?:([^>]*)>")


def qiskit_terms(text: str) -> Terms | None:
    """Return the terms of a printed `SparsePauliOp` or `SparseObservable`, and otherwise None."""
    if text.count("SparsePauliOp(") + text.count("<SparseObservable") > 1:
        raise InputError("the text holds several operators: keep only the Hamiltonian")
    if operator := _PRINTED_OPERATOR.search(text):
        paulis.check_term_count(operator[1].count(","))
        labels, numbers = (re.sub("['\"]", "", part).split(",") for part in operator.groups())
        if "..." in operator[0] or len(labels) != len(numbers):
            raise InputError("the printed operator is cut short: print its to_list() instead")
        coefficients = [parse_number("".join(number.split())) for number in numbers]
        return list(zip(map(paulis.parse_word, labels), coefficients, strict=True))
    if observable := _PRINTED_OBSERVABLE.search(text):
        qubits, body = int(observable[1]), " ".join(observable[2].split())
        # `(0.5+0j)(X_1 Z_0)` becomes `(0.5+0j) [X_1 Z_0]`.
        body = re.sub(r"\)\(([^()]*)\)", r") [\1]", body)
        terms = sum_terms([(1, body)], [])
        # A zero term on the highest qubit preserves the number of qubits.
        return [*terms, (paulis.word_of_factors([(qubits - 1, "I")]), 0)]
    return None


def pytket_terms(text: str) -> Terms | None:
    """Return the terms of pytket's printed `QubitPauliOperator`, or None for other text.

    Such a text looks like `{(): -0.5, (Xq[0], Zq[1]): 0.25}`.
    """
    opens_like_pytket = re.search(r"\{\s*\((\)|[IXYZ]\w+\[\d)", text)
    if not opens_like_pytket or not re.search(r"[IXYZ]\w+\[\d", text):
        return None
    paulis.check_term_count(text.count("):"))
    body = " ".join(text[text.index("{") :].split()).removesuffix("```").strip()
    without_terms = _PYTKET_TERM.sub("", body)
    if not re.fullmatch(r"\{[, ]*\}", without_terms):
        raise InputError(
            "cannot read this as pytket's printed operator: check whether it is cut short, or "
            "pass the operator itself"
        )
    registers = set(re.findall(r"[IXYZ](\w+)\[", body))
    if len(registers) > 1:
        raise InputError("the operator is on several registers: put all its qubits in one")
    terms: Terms = []
    for word_text, number in _PYTKET_TERM.findall(body):
        factors = re.findall(r"([IXYZ])\w+\[(\d{1,9})", word_text)
        word = paulis.word_of_factors((int(qubit), letter) for letter, qubit in factors)
        terms.append((word, parse_number(number.strip())))
    return terms


def sum_terms(lines: Lines, notes: list[str]) -> Terms:
    """Return the terms of a sum, whose lines each hold one or more terms.

    Lines are added together whether or not a sign joins them. A sign at the end of a line belongs
    to the next line's first term.
    """
    if any("(q(" in line for _, line in lines):
        notes.append(_CIRQ_ROUNDING_NOTE)
        lines = _with_grid_qubits_numbered(lines, notes)
    lines = _normalised(lines, notes)
    # A real number in parentheses is normally refused, as accountants mean a negative number by it.
    is_old_pennylane = len(lines) > 1 and all(
        _OLD_PENNYLANE_LINE.fullmatch(line) for _, line in lines
    )

    terms: Terms = []
    bare_lines: Lines = []  # those that hold just a word, with no coefficient and no sign near it
    follows_a_sign = False
    carried_sign = 1
    for number, line in lines:
        body = line.removesuffix("+").removesuffix("-").rstrip()
        position = 0
        while position < len(body):
            try:
                term = _read_term(body, position, carried_sign, strip_parentheses=is_old_pennylane)
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
            terms.append((term.word, term.coefficient))
            paulis.check_term_count(len(terms))
            fills_the_line = position == 0 and term.end == len(line)
            if fills_the_line and term.is_bare and not follows_a_sign:
                bare_lines.append((number, line))
            position = term.end
            carried_sign = 1
        follows_a_sign = line[-1] in "+-"
        if line[-1] == "-":
            carried_sign = -carried_sign
    if follows_a_sign:
        raise InputError(
            "the last line ends with a sign: the file may have been cut short. Add the missing "
            "terms, or remove the sign"
        )
    _check_missing_coefficients(lines, bare_lines)
    return terms


class _ParsedTerm(NamedTuple):
    """A term that was read from a line."""

    word: Word
    coefficient: complex
    # The position in the line just after the term.
    end: int
    # Whether the term was written with neither a number nor a sign.
    is_bare: bool


def _read_term(line: str, position: int, sign: int, *, strip_parentheses: bool) -> _ParsedTerm:
    """Read the term that starts at `position` in a normalised line, and multiply it by `sign`.

    Every term but a line's first must start with a sign of its own. With `strip_parentheses`, any
    parentheses around the coefficient are ignored.
    """
    matches = (form.match(line, position) for form in _TERM_FORMS)
    match = next(filter(None, matches), None)
    if match is None or (position > 0 and not match["sign"]):
        raise InputError(
            f"cannot read {excerpt(line[position:])}. A term looks like `0.5 XZ`, `XZ,0.5` or "
            "`0.5 [X1 Z0]`, with a decimal point"
        )
    number = match["number"].strip("()") if strip_parentheses else match["number"]
    coefficient = parse_number(number or "1") * sign * (-1) ** match["sign"].count("-")
    word = paulis.parse_word(match["word"])
    return _ParsedTerm(word, coefficient, match.end(), is_bare=not number and not match["sign"])


def _check_missing_coefficients(lines: Lines, bare_lines: Lines) -> None:
    """Refuse a line that holds just a word, if its coefficient may have been lost.

    `bare_lines` are those lines. They have the coefficient 1 if every line is bare, or if only the
    first is and each later line starts with a sign and a space, as in a sum set over several lines.
    """
    if not bare_lines or len(bare_lines) == len(lines):
        return
    if bare_lines == lines[:1] and all(re.match("[-+] ", line) for _, line in lines[1:]):
        return
    number, line = bare_lines[0]
    raise InputError(
        f"line {number}: {excerpt(line)} has no coefficient. Write one, even if it is 1"
    )


def _normalised(lines: Lines, notes: list[str]) -> Lines:
    """Return the lines that hold terms, rewritten so that `_read_term` can read them.

    Each product of factors is written like `[X0 Z1]`, parentheses around sums are multiplied out,
    and decimal commas become points. Prose is dropped, with a warning if it states a number.
    """
    signs = sum(line.count("+") + line.count("-") for _, line in lines)
    paulis.check_term_count(signs // _SIGNS_PER_TERM)
    term_lines = []
    for number, raw_line in lines:
        line = _cleaned(raw_line)
        if not _is_prose(line):
            line = _PRODUCT.sub(_as_bracketed_word, line)
            line = re.sub(r"\( ?(\[[^\[\]]*\]) ?\)", r"\1", line)  # `([X0])` becomes `[X0]`
            line = _multiplied_out(number, line)
            line = _with_constants_as_terms(line, is_only_line=len(lines) == 1)
            term_lines.append((number, line))
        elif _states_a_number(line):
            notes.append(
                f"Line {number} was read as a note, so its number is not in the energy. If the "
                "number is a constant of the Hamiltonian, write it as the coefficient of an "
                "identity term."
            )
    # PennyLane prints a long sum between parentheses that have lines of their own.
    if len(term_lines) > 2 and term_lines[0][1] == "(" and term_lines[-1][1] == ")":
        term_lines = term_lines[1:-1]
    return _with_decimal_points(term_lines)


def _cleaned(line: str) -> str:
    """Return a line with no quotes, spare spaces or leading `H =`, and with Python's numbers."""
    line = " ".join(re.sub("[\"']", "", line).split()).strip(" ,;")
    line = _FORTRAN_EXPONENT.sub("e", line)
    line = _NUMBER_PAIR.sub(_as_python_complex, line)
    without_name = _NAME.sub("", line)
    # A line such as `distance = 0.7` keeps its name, so that it is recognised as prose.
    if without_name != line and not is_numeric(without_name):
        return without_name
    return line


def _states_a_number(line: str) -> bool:
    """Return whether prose gives a decimal number, as `Nuclear repulsion: 0.71 Ha` does."""
    ends_in_number = re.search(r"[=: ] ?[-+]?[0-9]*\.[0-9]+( \w+)?$", line)
    return bool(ends_in_number and re.search("[=:]", line))


def _as_python_complex(pair: re.Match[str]) -> str:
    """Rewrite a complex number from C++'s form, `(0.5,0)`, to Python's, `(0.5+0.0j)`.

    A pair such as `(0,5)` is left alone, since a spreadsheet with decimal commas means -0.5 by it.
    """
    real, imaginary = float(pair[1]), float(pair[2])
    if "." not in pair[0] and imaginary:
        return pair[0]
    return f"({real!r}{imaginary:+}j)"


def _multiplied_out(number: int, line: str) -> str:
    """Return a line with its sums in parentheses multiplied out, from the innermost outwards.

    For example, `2*(X - Z)` becomes `+2.0 X -2.0 Z`. `number` is the line's number, for messages.
    """
    if "(" not in line:
        return line
    for _ in range(_MAX_NESTING):
        line = _PARENTHESISED_SUM.sub(lambda match: _expanded_sum(number, match), line)
    return line


def _expanded_sum(number: int, match: re.Match[str]) -> str:
    """Return the text of the terms in a match of `_PARENTHESISED_SUM`, each times the factors.

    The match is returned unchanged if something other than a sign or `(` comes just before it, as
    it is then part of a product that cannot be multiplied out. `number` is the line's number.
    """
    start = match.start()
    starts_a_term = start == 0 or match["sign"].strip() or match.string[start - 1] == "("
    if not starts_a_term:
        return match[0]
    trailing_factor = float(match["after"] or 1)
    if not trailing_factor:
        raise InputError(
            f"line {number}: a sum is multiplied or divided by 0. Correct that number, or remove "
            "the sum"
        )
    if match["operation"] == "/":
        trailing_factor **= -1
    factor = float(match["before"] or 1) * trailing_factor
    if "-" in match["sign"]:
        factor = -factor
    terms = sum_terms([(number, match["sum"])], [])
    return " ".join(_term_text(word, coefficient * factor) for word, coefficient in terms)


def _term_text(word: Word, coefficient: complex) -> str:
    """Return a term as text that starts with its sign, such as `+0.5 XZ` or `-2.0 [X0 Z1]`."""
    number = f"{coefficient.real:+}"
    if coefficient.imag:
        number += f"{coefficient.imag:+}j"
    if isinstance(word, str):
        return f"{number} {word}"
    factors = " ".join(f"{letter}{qubit}" for qubit, letter in word.items())
    return f"{number} [{factors}]"


def _with_constants_as_terms(line: str, *, is_only_line: bool) -> str:
    """Return a line in which each constant within a sum has the empty word, as in `+ 2 []`.

    A line such as `Z - 2` could be a sum, or a word and its coefficient. It is taken for a sum only
    if it is the text's only line.
    """
    reads_as_sum = is_only_line and _WORD_THEN_OPERATOR.match(line)
    if _COEFFICIENT_LAST.match(line) and not reads_as_sum:
        return line
    has_word = re.search(r"[\[IXYZ]", line)
    if not has_word or not _CONSTANT.search(line):
        return line
    line = line.replace("+ ", "+").replace("- ", "-")
    return _CONSTANT.sub(r"\1 \2 []", line).strip()


def _with_grid_qubits_numbered(lines: Lines, notes: list[str]) -> Lines:
    """Return the lines with Cirq's grid qubits, `q(row, column)`, as `q(n)` in sorted order."""

    def coordinates(match: re.Match[str]) -> tuple[int, int]:
        return int(match[1]), int(match[2])

    qubits = {coordinates(match) for _, line in lines for match in _GRID_QUBIT.finditer(line)}
    if not qubits:
        return lines
    if any(re.search(r"q\(\d+\)", line) for _, line in lines):
        raise InputError("the sum mixes line qubits with grid qubits: use one kind")
    index_of = paulis.number_qubits(qubits, notes)
    return [
        (number, _GRID_QUBIT.sub(lambda match: f"q({index_of[coordinates(match)]})", line))
        for number, line in lines
    ]


def _is_prose(line: str) -> bool:
    """Return whether a line is a title, a heading or a remark, and can safely be skipped.

    A line that could be a damaged term is not prose, so that it gives an error and is not lost.
    """
    sample = line[:_PROSE_SAMPLE_CHARACTERS]
    tokens = [token for token in re.split(r"[\s,;:*]+", sample.lstrip("+- ")) if token]
    if not tokens:
        return not line
    has_factor = re.search(r"\[(\]|[IXYZ]?\d)|[IXYZ]\(", line)
    starts_with_failed_number = ERROR_CELL.match(tokens[0])  # such as `nan` or `#DIV/0!`
    if has_factor or starts_with_failed_number or _COEFFICIENT_FIRST.match(line):
        return False
    # A term whose coefficient comes last, or is damaged: `XZ 0.5 coupling`, or `XZ abc`.
    if paulis.is_word(tokens[0]) and (len(tokens) < 3 or is_numeric(tokens[1])):
        return False
    # A term with one damaged half: `abc XZ`, or `0.7 constant`.
    has_decimal = any(re.fullmatch(r"-?\d*\.\d+", token) for token in tokens)
    if len(tokens) == 2 and (paulis.is_word(tokens[1]) or has_decimal):
        return False
    # A term has no letters but the Paulis, the E of an exponent and the imaginary unit J. Beside
    # digits, one other letter may be a typing error, so it takes two to make prose.
    other_letters = set(re.findall(r"[^\W\d_]", sample.upper())) - set("IXYZEJ")
    return len(other_letters) >= (2 if re.search("[0-9]", line) else 1)


def _as_bracketed_word(product: re.Match[str]) -> str:
    """Rewrite a product of factors, such as `PauliX(0) @ Z(1)`, as `[X0 Z1]`."""
    if product[0].startswith("["):
        return product[0]
    factors = []
    for factor in re.findall(_FACTOR, product[0]):
        letter = factor.removeprefix("Pauli")[0]
        # An identity may list several qubits.
        factors += [letter + qubit for qubit in re.findall(r"\d+", factor)]
    return f"[{' '.join(factors)}]"


def _with_decimal_points(lines: Lines) -> Lines:
    """Return the lines with a spreadsheet's decimal commas, as in `0,5 XZ`, replaced by points.

    Commas between digits are decimal only if no line has a point, and every line has a space or a
    semicolon as its separator. If they could all be thousands marks, the text is refused.
    """
    numbers = [match for _, line in lines for match in re.findall(r"\b[0-9]+,[0-9]+", line)]
    if not numbers or any("." in line or not re.search("[; ]", line) for _, line in lines):
        return lines
    if all(re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", number) for number in numbers):
        raise InputError(f"{numbers[0]} is ambiguous: use a decimal point and no thousands mark")
    return [(number, re.sub(r"(?<=[0-9]),(?=[0-9])", ".", line)) for number, line in lines]
