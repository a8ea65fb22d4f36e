"""Boolean formulas in the DIMACS CNF format.

The header `p cnf VARIABLES CLAUSES` is followed by clauses. A clause is a list of literals that
ends at 0, and not at the end of a line. The literal n is variable n, counted from 1, and -n is its
negation. Lines that start with `c` are comments.

Two extensions from model counters are applied: a clause that starts with `x` is the XOR of its
literals, and `c must multiply by N` multiplies the count by N. Other directives bring a warning.
"""

import itertools
import re
from typing import NamedTuple

from upea.errors import InputError, excerpt
from upea.files import PathLike
from upea.synthesis.matrices import MAX_WIDTH
from upea.synthesis.oracles import Formula

# A practical limit on the time that reading a formula and building its circuit take.
MAX_CLAUSES = 100_000

DIMACS_HEADER = re.compile(r"^[ \t]*p\s+p?cnf\b", re.IGNORECASE | re.MULTILINE)
IGNORED_WEIGHTS = (
    "The file's projection or weight lines were ignored, so each satisfying assignment of all the "
    "variables counts as 1. For a projected or weighted count, use another tool."
)
# The lines by which model counters ask for a projected or weighted count.
_PROJECTION_OR_WEIGHT = re.compile(
    r"(c\s+(ind|weights?|p\s+(show|weight))|cr|vp|w)\s+-?[\d.]|c\s+t\s+(p|w|pw)mc|p\s+pcnf"
    r"|p\s+cnf(\s+\d+){3}"
)
# A comment is taken for a directive to some program if it starts with `c p`, or if it has numbers
# that end in 0 as a clause does. Group 1 is the directive's name.
_DIRECTIVE = re.compile(r"(c\s+p\s+[a-z]+(?=\s+-?\d)|c\s*[a-z_ ]{1,30}(?=(?:\s+-?\d+)+\s+0$)).*")
_COMMENT_START = re.compile(r"(?:^|\s)c|[#%]|//")
# No more directives are reported once there are this many warnings.
_MAX_NOTES = 20


class _Header(NamedTuple):
    variables: int
    clauses: int


def parse_dimacs(text: str, source: PathLike, notes: list[str]) -> tuple[Formula, int, int]:
    """Return the formula, its number of variables, and the factor to multiply its count by.

    `source` names the file in messages. Warnings are appended to `notes`.
    """
    header: _Header | None = None
    clauses: list[list[int]] = [[]]  # the last clause is the one being read
    xor_indices: set[int] = set()
    multiplier = 1
    for number, raw_line in enumerate(text.lower().split("\n"), start=1):
        line = raw_line.strip()
        where = f"{source}, line {number}"
        clauses_begun = len(clauses) if clauses[-1] else len(clauses) - 1
        if line.startswith("%") and header and clauses_begun >= header.clauses:
            break  # SATLIB's files end with % and a stray 0

        if multiply := re.match(r"c\s+(o\s+)?must multiply by\b(.*)", line):
            multiplier *= _parse_multiplier(multiply[2], where)
            if multiplier > 2**MAX_WIDTH:
                raise InputError(
                    f"{where}: the multiplier is past the limit of 2**{MAX_WIDTH}. Remove the "
                    "line, and multiply the count yourself"
                )
        elif _PROJECTION_OR_WEIGHT.match(line):
            if IGNORED_WEIGHTS not in notes:
                notes.append(IGNORED_WEIGHTS)
            if line[0] in "vw":  # `vp` and `w` lines are not comments, and hold no clause
                continue
        else:
            _warn_of_directive(line, notes)

        if line.startswith("x") and not clauses[-1]:
            xor_indices.add(len(clauses) - 1)
            line = line[1:]
        if line.startswith("p"):
            if header:
                raise InputError(f"{where}: this is a second header. Keep one formula in a file")
            header = _parse_header(line, where)
            continue
        for word in _COMMENT_START.split(line, maxsplit=1)[0].split():
            if literal := _parse_literal(word, header, where):
                clauses[-1].append(literal)
            elif len(clauses) > MAX_CLAUSES:
                raise InputError(
                    f"{source} has more than {MAX_CLAUSES:,} clauses. Simplify the formula first"
                )
            else:
                clauses.append([])

    if header is None:
        raise InputError(f"{source} lacks the header. Start it with `p cnf VARIABLES CLAUSES`")
    if not clauses[-1]:
        clauses.pop()
    else:
        notes.append("The last clause has no closing 0. Check that the file was not cut short.")
    if len(clauses) != header.clauses:
        raise InputError(
            f"{source}: the header promises {header.clauses} clauses, but the file has "
            f"{len(clauses)}. Correct the header or the clauses: each ends with 0, and a lone 0 "
            "is an empty clause"
        )
    return _conjunction(clauses, xor_indices), header.variables, multiplier


def _warn_of_directive(line: str, notes: list[str]) -> None:
    """Append a warning to `notes` if a comment looks like a directive to another program."""
    directive = _DIRECTIVE.fullmatch(line)
    if directive and len(notes) < _MAX_NOTES:
        notes.append(
            f"The file's directive {excerpt(directive[1].strip())} was not applied. Check that "
            "the count you want does not depend on it."
        )


def _parse_literal(word: str, header: _Header | None, where: str) -> int:
    """Return a signed variable number, or the 0 that ends a clause."""
    if header is None:
        raise InputError(f"{where}: expected the header `p cnf VARIABLES CLAUSES` before this line")
    if not re.fullmatch(r"[-+]?[0-9]{1,9}", word):
        raise InputError(
            f"{where}: {excerpt(word)} is not a literal. Write whole numbers in a clause, and "
            "start a comment with c"
        )
    if abs(int(word)) > header.variables:
        raise InputError(
            f"{where}: literal {word} is out of range, as the header has {header.variables} "
            "variables. Correct the literal or the header"
        )
    return int(word)


def _parse_multiplier(text: str, where: str) -> int:
    """Return the number after `must multiply by`, which is written in digits or as 2**n or 2^n."""
    match = re.fullmatch(r"\s*(?:2\s*(?:\*\*|\^)\s*([0-9]{1,4})|([1-9][0-9]{0,200}))(\s+0)?", text)
    if not match:
        raise InputError(f"{where}: the multiplier must be a positive whole number, or 2**n")
    exponent, digits = match[1], match[2]
    return int(digits) if digits else 2 ** int(exponent)


def _parse_header(line: str, where: str) -> _Header:
    match = re.fullmatch(
        r"p\s+p?cnf\s+([0-9]{1,9})\s+([0-9]{1,9})(\s+[0-9]+)?\s*((\sc|#|//).*)?", line
    )
    if not match:
        raise InputError(f"{where}: the header must be `p cnf VARIABLES CLAUSES`")
    header = _Header(variables=int(match[1]), clauses=int(match[2]))
    if not 1 <= header.variables <= MAX_WIDTH or header.clauses > MAX_CLAUSES:
        raise InputError(
            f"{where}: the limits are 1 to {MAX_WIDTH} variables and {MAX_CLAUSES:,} clauses. "
            "Correct the header, or give a smaller formula"
        )
    return header


def _conjunction(clauses: list[list[int]], xor_indices: set[int]) -> Formula:
    """Return the AND of the distinct clauses. Those at `xor_indices` are XORs, the others ORs."""
    # A repeated literal changes nothing in an OR, but cancels in an XOR, so an XOR keeps them all.
    distinct = dict.fromkeys(
        ("xor", tuple(clause)) if index in xor_indices else ("or", tuple(sorted(set(clause))))
        for index, clause in enumerate(clauses)
    )
    return Formula("and", tuple(itertools.starmap(_clause, distinct)))


def _clause(operator: str, literals: tuple[int, ...]) -> Formula:
    """Return the "or" or "xor" of DIMACS literals, with the variables numbered from 0."""
    operands = (
        Formula("variable", variable=abs(literal) - 1, negated=literal < 0) for literal in literals
    )
    return Formula(operator, tuple(operands))
