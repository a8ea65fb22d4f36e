"""Tables as spreadsheets save them and people type them. No cell's value is ever guessed."""

import csv
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from upea.errors import InputError, excerpt

Lines = list[tuple[int, str]]

MAX_WORD_LENGTH = 4096
MAX_COLUMNS = 8192
REAL = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# What spreadsheets write for a failed formula in any language, or for a column that is too narrow.
_ERROR = r"#(?:[^\W\d_a-z][^\s,;a-z]{1,12}[!?]|N/?[ABDV]\b|#{2,40}(?=\"?[,;\t]))"
ERROR_CELL = re.compile(rf"{_ERROR}|\b(?i:nan|inf|null|none|n/a|na|err:\d+)\b")
BRACKETED_NUMBER = re.compile(r"(?<!\w)\( ?[0-9.][0-9.,]{0,40}(?:[eE][-+]?[0-9]+)? ?\)")
_COMMENT = re.compile(rf"(?!{_ERROR})(?<!#)#.*|//.*|(?:^|(?<=[^0-9] ))%.*")
_DECORATION = re.compile(r"(```|~~~).*|[-=+|: \t]{3,}|[,;\t \"]*")
_SEPARATOR_LINE = re.compile(r"\"?sep=(.)\"?[,;\t ]*", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_NUMERIC = re.compile(r"[-+( ]*\.?[0-9][-+0-9.,'eEij*%() ]*")
_THOUSANDS = r"[-+]?[1-9][0-9]{{0,2}}(?:[{0}][0-9]{{3}})+"
_UNIT = re.compile(r"[\[(].*[\])]|-?|rad\w*|deg\w*|turns|counts?|[munf]?s|a\.?u\.?", re.IGNORECASE)
_INDEX = re.compile(r"|#|no\.?|nr\.?|i|id|idx|index|row|line|term|shot|setting|number|column \d+")
_REMARK = re.compile(r"(note|comment|remark|description)s?")
_TOTAL = re.compile(r"(grand )?(total|sum)s?:?", re.IGNORECASE)


def content_lines(text: str, limit: int) -> Lines:
    """Return up to `limit` numbered lines, without comments, code fences, rules and empty rows."""
    if text.count("\n") > 4 * limit:
        raise InputError(f"there are more than {limit:,} lines")
    if re.search(rf"(?<![\w.])[\w.]{{{MAX_WORD_LENGTH + 1}}}", text):
        raise InputError(f"a word or number has more than {MAX_WORD_LENGTH:,} characters")
    if "  " in text:
        text = re.sub("  +", " ", text)
    lines = text.split("\n")
    if len(lines) - lines.count("") > 2 * limit:
        raise InputError(f"there are more than {limit:,} lines")
    if any(mark in text for mark in ("#", "//", "%")):
        lines = [_COMMENT.sub("", line) for line in lines]
    kept = [(n, x.strip(" ")) for n, x in enumerate(lines, 1) if not _DECORATION.fullmatch(x)]
    if len(kept) > limit:
        raise InputError(f"there are more than {limit:,} lines")
    return kept


def plain_heading(text: object) -> str:
    """Return a heading or a key in lower case, with spaces between its words."""
    return " ".join(str(text).lower().replace("_", " ").split())


def counts_up(cells: list[str]) -> bool:
    """Return whether cells number their rows."""
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def name_unread(columns: Mapping[str, Sequence[object]], notes: list[str]) -> None:
    """Warn of columns that were not applied, unless they only number the rows or never change."""
    for heading, cells in columns.items():
        texts = [str(cell) for cell in cells]
        harmless = _REMARK.fullmatch(heading) or (counts_up(texts) and _INDEX.fullmatch(heading))
        if len(set(texts)) > 1 and not harmless:
            notes.append(
                f"The column {excerpt(heading)} varies, and was not applied. If it tells runs or "
                "problems apart, give one at a time."
            )


def is_numeric(cell: str) -> bool:
    """Return whether a cell was meant as a number, even one that cannot be read."""
    return bool(_NUMERIC.fullmatch(cell) or ERROR_CELL.fullmatch(cell))


@dataclass(frozen=True)
class Row:
    """The cells of one line. Those past its end are empty."""

    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_heading(self) -> bool:
        """Whether it fills several cells, and none with a number."""
        return sum(map(bool, self.cells)) > 1 and not any(map(is_numeric, self.cells))

    def fault(self, complaint: str) -> InputError:
        """Return an error that names this row."""
        row = excerpt(", ".join(self.cells))
        return InputError(f"line {self.line}, the row {row}: {complaint}")


@dataclass(frozen=True)
class Table:
    """Rows of text cells. A `separator` of " " stands for any white space."""

    rows: list[Row]
    separator: str

    @classmethod
    def of(cls, lines: Lines) -> Self:
        """Split lines at the separator that a `sep=` line names, or that most of them have."""
        stated = _SEPARATOR_LINE.fullmatch(lines[0][1]) if lines else None
        lines = lines[1:] if stated else lines
        separator = stated[1] if stated else _separator([text for _, text in lines[:2000]])
        rows = []
        for number, text in lines:
            if text.count(separator) > MAX_COLUMNS:
                raise InputError(f"line {number} has more than {MAX_COLUMNS:,} columns")
            text = text.replace("\t", " ") if separator == " " else text
            try:
                cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
            except (csv.Error, ValueError) as error:
                raise InputError(f"line {number}: {error}") from None
            # A spreadsheet keeps a number as text by writing '011 or ="011".
            rows.append(Row(number, [cell.strip(" \t\"'`=") for cell in cells]))
        return cls(rows, separator)

    @cached_property
    def width(self) -> int:
        """The number of cells in the longest row."""
        return max((len(row.cells) for row in self.rows), default=0)

    def headed(self, pattern: str) -> list[int]:
        """Return the columns whose heading starts so, in the last row of text that has any."""
        found: list[int] = []
        for row in (row for row in self.rows[:50] if row.is_heading):
            found = [
                i for i, cell in enumerate(row.cells) if re.match(pattern, cell, re.I)
            ] or found
        return found

    def headings(self) -> list[str]:
        """Return each column's heading with any unit below it, in lower case and plain words."""
        above = itertools.takewhile(lambda row: sum(map(is_numeric, row.cells)) < 2, self.rows[:50])
        rows = [row for row in above if row.is_heading]
        filled = [sum(map(bool, row.cells)) for row in rows]
        widest = [n for n, cells in enumerate(filled) if cells == max(filled)]
        units = [n for n in widest if not all(_UNIT.fullmatch(cell) for cell in rows[n].cells)]
        rows = rows[(units or widest or [0])[-1] :]
        return [plain_heading(" ".join(row[n] for row in rows)) for n in range(self.width)]

    def others(self, rows: list[Row], taken: set[int]) -> dict[str, list[str]]:
        """Return the cells of the columns that are not taken, by heading."""
        names = (heading or f"column {n + 1}" for n, heading in enumerate(self.headings()))
        return {name: [row[n] for row in rows] for n, name in enumerate(names) if n not in taken}

    def count(self, column: int, test: Callable[[str], object]) -> int:
        """Return how many of a column's cells pass a test."""
        return sum(bool(test(row[column])) for row in self.rows[:2000])

    def data(
        self, key: int, is_key: Callable[[str], object], value: int, notes: list[str]
    ) -> list[Row]:
        """Return the rows with a key. Any other must be plain text: a title, heading or note."""
        data = [row for row in self.rows if is_key(row[key])]
        if not data:
            raise InputError("the table has no rows of data")
        heading = self._heading(key, value, data[0].line)
        for row in self.rows:
            if is_key(row[key]) or _TOTAL.fullmatch(row[key]):
                continue
            words = re.split(r"[\s,;:|*]+", " ".join(row.cells).strip(), maxsplit=2)[:2]
            misplaced = any(map(is_key, words)) and all(is_key(w) or is_numeric(w) for w in words)
            if heading and row.line < heading.line and not misplaced:
                if is_numeric(row[value]):
                    notes.append(f"Line {row.line}, above the heading, was read as a title.")
            elif misplaced or is_numeric(row[value]):
                raise row.fault(f"cannot read {excerpt(row[key])}")
        for row in data:
            spills = not heading or len(row.cells) > len(heading.cells) or not heading[value + 1]
            halves = re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", f"{row[value]},{row[value + 1]}")
            if self.separator == "," and value + 1 != key and spills and halves:
                raise row.fault("a comma is ambiguous: use a decimal point and no thousands mark")
        return data

    def number(self, row: Row, column: int) -> complex:
        """Return a cell's number, which may be complex, and may have a decimal comma."""
        text = self._filled(row, column)
        if re.fullmatch(_THOUSANDS.format(" '") + "[.,][0-9]+", text):
            text = re.sub("[ ']", "", text)
        elif self._decimal_comma and re.fullmatch(_THOUSANDS.format(".") + "(,[0-9]+)?", text):
            if "," not in text:
                raise row.fault(f"{text} is ambiguous beside decimal commas")
            text = text.replace(".", "")
        elif re.fullmatch(_THOUSANDS.format(",") + r"(\.[0-9]+)?", text):
            if "." not in text and not self._decimal_comma:
                raise row.fault(f"{text} is ambiguous: use a decimal point and no thousands mark")
            text = text.replace(",", "") if "." in text else text
        try:
            return parse_number(text.replace(",", "."))
        except InputError as error:
            raise row.fault(str(error)) from None

    def whole(self, row: Row, column: int) -> int:
        """Return a cell's whole number, which may have thousands marks."""
        text = self._filled(row, column)
        if re.fullmatch(_THOUSANDS.format(".,"), text) and ("." in text or self._all_end_in_zeros):
            raise row.fault(f"{text} is ambiguous: write it with no thousands mark or decimals")
        if re.fullmatch(_THOUSANDS.format(", '"), text):
            return int(re.sub("[, ']", "", text)[:40])
        value = self.number(row, column)
        if value.imag or not 0 <= value.real < 1e18 or value.real % 1:
            raise row.fault("give whole numbers, not probabilities")
        return int(value.real)

    def _filled(self, row: Row, column: int) -> str:
        if not row[column]:
            raise row.fault("a cell is empty. Write 0 if that is meant")
        return row[column]

    def _heading(self, key: int, value: int, first: int) -> Row | None:
        above = (row for row in self.rows if row.line < first)
        return next((r for r in above if r[key] and r[value] and not is_numeric(r[value])), None)

    @cached_property
    def _with_commas(self) -> list[str]:
        return [cell for row in self.rows for cell in row.cells if "," in cell and is_numeric(cell)]

    @cached_property
    def _decimal_comma(self) -> bool:
        grouped = re.compile(_THOUSANDS.format(",") + r"(\.[0-9]+)?")
        return not all(map(grouped.fullmatch, self._with_commas))

    @cached_property
    def _all_end_in_zeros(self) -> bool:
        """Whether ",000" may be three decimals."""
        return len(self._with_commas) > 1 and all(x.endswith(",000") for x in self._with_commas)


def parse_number(text: str) -> complex:
    """Return a real or complex number, whose imaginary unit is i or j."""
    if BRACKETED_NUMBER.fullmatch(text):
        raise InputError(
            f"{text} is ambiguous, since accountants mean a negative number by it: use a sign"
        )
    try:
        if "_" in text or ERROR_CELL.search(text) or not re.search("[0-9]", text):
            raise ValueError
        return complex(re.sub(r"\*?[iI](?=\)?$)", "j", re.sub(r" ?([-+()]) ?", r"\1", text)))
    except ValueError:
        raise InputError(f"{excerpt(text)} is not a number") from None


def _separator(lines: list[str]) -> str:
    lines = [_QUOTED.sub("x", line) for line in lines]
    # Titles and notes are not what the separator is for.
    lines = [line for line in lines if not re.search("[a-hk-w]{3}", line)] or lines
    for mark in "\t;|,":
        if 2 * sum(mark in line for line in lines) > len(lines):
            lone = (re.search(r"\.|(?<![0-9]),|,(?![0-9])", line) for line in lines)
            are_decimal_marks = mark == "," and all(" " in x for x in lines) and not any(lone)
            return " " if are_decimal_marks else mark
    return " "
