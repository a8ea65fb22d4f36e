"""DIMACS CNF. Clauses end at 0, not at the end of a line, and the header counts the variables."""

import itertools
import re

from upea.errors import InputError, excerpt
from upea.files import PathLike
from upea.synthesis.matrices import MAX_WIDTH
from upea.synthesis.oracles import Formula

MAX_CLAUSES = 100_000

DIMACS_HEADER = re.compile(r"^[ \t]*p\s+p?cnf\b", re.IGNORECASE | re.MULTILINE)
IGNORED_WEIGHTS = "The file's projection or weight lines were ignored: all models count 1."
_WEIGHTS = re.compile(
    r"(c\s+(ind|weights?|p\s+(show|weight))|cr|vp|w)\s+-?[\d.]|c\s+t\s+(p|w|pw)mc|p\s+pcnf"
    r"|p\s+cnf(\s+\d+){3}"
)
# A comment that starts with `p`, or whose numbers end in 0 as a clause's do, speaks to a program.
_DIRECTIVE = re.compile(r"(c\s+p\s+[a-z]+(?=\s+-?\d)|c\s*[a-z_ ]{1,30}(?=(?:\s+-?\d+)+\s+0$)).*")
_MAX_NOTES = 20


def parse_dimacs(text: str, source: PathLike, notes: list[str]) -> tuple[Formula, int, int]:
    """Return the formula, its number of variables, and what its count is to be multiplied by."""
    header: tuple[int, int] | None = None
    clauses: list[list[int]] = [[]]
    parities, multiplier = set(), 1
    for number, line in enumerate(text.lower().split("\n"), start=1):
        line, where = line.strip(), f"{source}, line {number}"
        if line.startswith("%") and header and len(clauses) - (not clauses[-1]) >= header[1]:
            break  # SATLIB's files end with % and a stray 0
        if found := re.match(r"c\s+(o\s+)?must multiply by\b(.*)", line):
            multiplier *= _multiplier(found[2], where)
            if multiplier > 2**MAX_WIDTH:
                raise InputError(f"{where}: the multiplier is past 2**{MAX_WIDTH}")
        elif _WEIGHTS.match(line):
            notes += [IGNORED_WEIGHTS] * (IGNORED_WEIGHTS not in notes)
            if line[0] in "vw":
                continue
        elif (found := _DIRECTIVE.fullmatch(line)) and len(notes) < _MAX_NOTES:
            notes.append(f"The file's directive {excerpt(found[1].strip())} was not applied.")
        if line.startswith("x") and not clauses[-1]:
            parities.add(len(clauses) - 1)
            line = line[1:]
        words = re.split(r"(?:^|\s)c|[#%]|//", line, maxsplit=1)[0] if line[:1] != "p" else line
        if words.startswith("p"):
            if header:
                raise InputError(f"{where}: a second header")
            header = _parse_header(words, where)
            continue
        for word in words.split():
            if header is None:
                raise InputError(f"{where}: expected the header `p cnf VARIABLES CLAUSES`")
            if not re.fullmatch(r"[-+]?[0-9]{1,9}", word):
                raise InputError(f"{where}: {excerpt(word)} is not a literal (a whole number)")
            if abs(int(word)) > (variables := header[0]):
                raise InputError(
                    f"{where}: literal {word}, but the header has {variables} variables"
                )
            if int(word):
                clauses[-1].append(int(word))
            elif len(clauses) > MAX_CLAUSES:
                raise InputError(f"{source} has more than {MAX_CLAUSES:,} clauses")
            else:
                clauses.append([])
    if header is None:
        raise InputError(f"{source} lacks the header `p cnf VARIABLES CLAUSES`")
    if not clauses[-1]:
        clauses.pop()
    else:
        notes.append("The last clause has no closing 0. Check that the file was not cut short.")
    if len(clauses) != header[1]:
        raise InputError(
            f"{source}: the header promises {header[1]} clauses, but the file has {len(clauses)} "
            "(each ends with 0, and a lone 0 is an empty clause)"
        )
    distinct = dict.fromkeys(
        ("xor", tuple(clause)) if number in parities else ("or", tuple(sorted(set(clause))))
        for number, clause in enumerate(clauses)
    )
    return Formula("and", tuple(itertools.starmap(_clause, distinct))), header[0], multiplier


def _multiplier(text: str, where: str) -> int:
    found = re.fullmatch(r"\s*(?:2\s*(?:\*\*|\^)\s*([0-9]{1,4})|([1-9][0-9]{0,200}))(\s+0)?", text)
    if not found:
        raise InputError(f"{where}: the multiplier must be a positive whole number, or 2**n")
    return int(found[2]) if found[2] else 1 << int(found[1])


def _parse_header(line: str, where: str) -> tuple[int, int]:
    pattern = r"p\s+p?cnf\s+([0-9]{1,9})\s+([0-9]{1,9})(\s+[0-9]+)?\s*((\sc|#|//).*)?"
    if not (match := re.fullmatch(pattern, line)):
        raise InputError(f"{where}: the header must be `p cnf VARIABLES CLAUSES`")
    if not 1 <= int(match[1]) <= MAX_WIDTH or int(match[2]) > MAX_CLAUSES:
        limits = f"1 to {MAX_WIDTH} variables, {MAX_CLAUSES:,} clauses"
        raise InputError(f"{where}: the limits are {limits}")
    return int(match[1]), int(match[2])


def _clause(operator: str, literals: tuple[int, ...]) -> Formula:
    variables = (Formula("variable", variable=abs(x) - 1, negated=x < 0) for x in literals)
    return Formula(operator, tuple(variables))
