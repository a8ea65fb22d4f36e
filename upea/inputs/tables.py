"""Tables of text, as spreadsheets save them and as people type them.

The separator and the decimal mark are worked out from the content. Titles, headings and comments
are told apart from rows of data. A cell that could mean two different numbers is refused.

Functions that take `notes` append their warnings for the user to that list.
"""

import csv
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from upea.errors import InputError, excerpt

# Lines of text, each with its line number in the file, counted from 1.
Lines = list[tuple[int, str]]

# Practical limits, which bound the time spent on a file that is not a table at all.
MAX_WORD_LENGTH = 4096
MAX_COLUMNS = 8192
# A table's layout is judged from its first rows only, which keeps long tables fast.
_SAMPLED_ROWS = 2000
_MAX_HEADING_ROWS = 50
# Whole numbers stay below this, so that they fit in 64 bits.
_MAX_WHOLE = 1e18
# A longer number is cut to this many digits, which is still past every limit, since Python refuses
# to convert thousands of digits.
MAX_DIGITS = 40

# An unsigned real number, with a decimal point and an exponent if it has them.
REAL = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# What spreadsheets write for a failed formula in any language (#REF!, #N/A), or for a column that
# is too narrow (####).
_ERROR = r"#(?:[^\W\d_a-z][^\s,;a-z]{1,12}[!?]|N/?[ABDV]\b|#{2,40}(?=\"?[,;\t]))"
# A cell that stands for a missing or failed number.
ERROR_CELL = re.compile(rf"{_ERROR}|\b(?i:nan|inf|null|none|n/a|na|err:\d+)\b")
# A number such as (3), which means -3 in a spreadsheet's accounting format.
BRACKETED_NUMBER = re.compile(r"(?<!\w)\( ?[0-9.][0-9.,]{0,40}(?:[eE][-+]?[0-9]+)? ?\)")
# A comment starts with #, // or %, but not with a spreadsheet's error code or a percent sign.
_COMMENT = re.compile(rf"(?!{_ERROR})(?<!#)#.*|//.*|(?:^|(?<=[^0-9] ))%.*")
# A code fence, a horizontal rule, or a row of empty cells.
_DECORATION = re.compile(r"(```|~~~).*|[-=+|: \t]{3,}|[,;\t \"]*")
# The first line by which a file tells Excel its separator, such as `sep=;`.
_SEPARATOR_LINE = re.compile(r"\"?sep=(.)\"?[,;\t ]*", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_NUMERIC = re.compile(r"[-+( ]*\.?[0-9][-+0-9.,'eEij*%() ]*")
# A cell in a row of units below the headings, such as "(ns)" or "rad".
_UNIT = re.compile(r"[\[(].*[\])]|-?|rad\w*|deg\w*|turns|counts?|[munf]?s|a\.?u\.?", re.IGNORECASE)
# The headings of a column of row numbers, and of a column of remarks.
_INDEX = re.compile(r"|#|no\.?|nr\.?|i|id|idx|index|row|line|term|shot|setting|number|column \d+")
_REMARK = re.compile(r"(note|comment|remark|description)s?")
_TOTAL = re.compile(r"(grand )?(total|sum)s?:?", re.IGNORECASE)


def _grouped_by(marks: str) -> str:
    """Return the pattern of a whole number with one of `marks` between its thousands."""
    return rf"[-+]?[1-9][0-9]{{0,2}}(?:[{marks}][0-9]{{3}})+"


_SPACE_GROUPED_DECIMAL = re.compile(_grouped_by(" '") + "[.,][0-9]+")  # 1 234,5 or 1'234.5
_POINT_GROUPED = re.compile(_grouped_by(".") + "(,[0-9]+)?")  # 1.234 or 1.234,5
_COMMA_GROUPED = re.compile(_grouped_by(",") + r"(\.[0-9]+)?")  # 1,234 or 1,234.5
_GROUPED_OR_DECIMAL = re.compile(_grouped_by(".,"))  # 1.234 or 1,234
_GROUPED_WHOLE = re.compile(_grouped_by(", '"))  # 1,234 or 1 234 or 1'234


def content_lines(text: str, limit: int) -> Lines:
    """Return a text's numbered lines, without comments, code fences, rules and empty rows.

    Runs of spaces become one space. More than `limit` such lines are refused.
    """
    too_many = f"there are more than {limit:,} lines, which is the limit. Give a shorter file"
    # The first two counts refuse a huge text before the slow work on each line. Their factors
    # leave room for blank lines and comments.
    if text.count("\n") > 4 * limit:
        raise InputError(too_many)
    if re.search(rf"(?<![\w.])[\w.]{{{MAX_WORD_LENGTH + 1}}}", text):
        raise InputError(
            f"a word or number has more than {MAX_WORD_LENGTH:,} characters. Check that this is "
            "the right file, and that its entries are separated"
        )
    if "  " in text:
        text = re.sub("  +", " ", text)
    lines = text.split("\n")
    if len(lines) - lines.count("") > 2 * limit:
        raise InputError(too_many)
    if any(mark in text for mark in ("#", "//", "%")):
        lines = [_COMMENT.sub("", line) for line in lines]
    kept = [
        (number, line.strip(" "))
        for number, line in enumerate(lines, start=1)
        if not _DECORATION.fullmatch(line)
    ]
    if len(kept) > limit:
        raise InputError(too_many)
    return kept


def plain_heading(text: object) -> str:
    """Return a heading or a key in lower case, with single spaces between its words."""
    return " ".join(str(text).lower().replace("_", " ").split())


def are_row_numbers(cells: list[str]) -> bool:
    """Return whether the cells are row numbers: 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == [str(first + row) for row in range(len(cells))] for first in (0, 1))


def is_harmless_column(heading: str, cells: Sequence[str]) -> bool:
    """Return whether a column holds only remarks or row numbers, so that it may be ignored."""
    numbers_the_rows = _INDEX.fullmatch(plain_heading(heading)) and are_row_numbers(list(cells))
    return bool(numbers_the_rows or _REMARK.fullmatch(plain_heading(heading)))


def warn_of_unread_columns(columns: Mapping[str, Sequence[object]], notes: list[str]) -> None:
    """Warn about each ignored column whose values vary, unless it holds row numbers or remarks.

    `columns` maps the heading of each column that the caller did not read to its cells.
    """
    for heading, cells in columns.items():
        texts = [str(cell) for cell in cells]
        if len(set(texts)) > 1 and not is_harmless_column(heading, texts):
            notes.append(
                f"The column {excerpt(heading)} varies, and was not applied. If it distinguishes "
                "several runs or problems, give the rows of one at a time."
            )


def is_numeric(cell: str) -> bool:
    """Return whether a cell was meant as a number, even one that cannot be read, such as #REF!."""
    return bool(_NUMERIC.fullmatch(cell) or ERROR_CELL.fullmatch(cell))


def bracketed_number_message(text: str) -> str:
    """Return the message that refuses a number such as (3)."""
    return (
        f"{text} is ambiguous, since accountants write a negative number in brackets. Remove the "
        "brackets, and add a minus sign if one is meant"
    )


@dataclass(frozen=True)
class Row:
    """The cells of line number `line`. Indexing past the last cell gives an empty string."""

    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_heading(self) -> bool:
        """Whether the row could be a heading: it has two or more filled cells, and no number."""
        return sum(map(bool, self.cells)) > 1 and not any(map(is_numeric, self.cells))

    def fault(self, complaint: str) -> InputError:
        """Return an error that quotes this row and its line number before the `complaint`."""
        row = excerpt(", ".join(self.cells))
        return InputError(f"line {self.line}, the row {row}: {complaint}")


@dataclass(frozen=True)
class Table:
    """Rows of text cells. A `separator` of " " stands for any white space."""

    rows: list[Row]
    separator: str

    @classmethod
    def of(cls, lines: Lines) -> Self:
        """Split lines into cells, at the separator that a `sep=` line names or most lines have."""
        stated = _SEPARATOR_LINE.fullmatch(lines[0][1]) if lines else None
        if stated:
            separator, lines = stated[1], lines[1:]
        else:
            separator = _detect_separator([text for _, text in lines[:_SAMPLED_ROWS]])
        rows = []
        for number, text in lines:
            if text.count(separator) > MAX_COLUMNS:
                raise InputError(
                    f"line {number} has more than {MAX_COLUMNS:,} columns. Check "
                    "that each row is on a line of its own"
                )
            text = text.replace("\t", " ") if separator == " " else text
            try:
                cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
            except (csv.Error, ValueError) as error:
                raise InputError(
                    f"line {number} cannot be split into cells ({error}). Check its quotes "
                    "and separators"
                ) from None
            # A spreadsheet keeps a number as text by writing '011 or ="011".
            rows.append(Row(number, [cell.strip(" \t\"'`=") for cell in cells]))
        return cls(rows, separator)

    @cached_property
    def width(self) -> int:
        """The number of cells in the longest row."""
        return max((len(row.cells) for row in self.rows), default=0)

    def headed(self, pattern: str) -> list[int]:
        """Return the indices of the columns whose heading starts with `pattern`, in any case.

        If several heading rows have a match, the last counts, since the earlier ones are titles.
        """
        columns: list[int] = []
        for row in self.rows[:_MAX_HEADING_ROWS]:
            if row.is_heading:
                matches = [
                    column
                    for column, cell in enumerate(row.cells)
                    if re.match(pattern, cell, re.IGNORECASE)
                ]
                columns = matches or columns
        return columns

    def headings(self) -> list[str]:
        """Return each column's heading in lower case, followed by any unit that is below it.

        The heading row is the last of the fullest text rows above the data, not counting a row
        of units. A column without a heading gets an empty string.
        """
        above_data = itertools.takewhile(
            lambda row: sum(map(is_numeric, row.cells)) < 2, self.rows[:_MAX_HEADING_ROWS]
        )
        rows = [row for row in above_data if row.is_heading]
        filled = [sum(map(bool, row.cells)) for row in rows]
        fullest = [index for index, count in enumerate(filled) if count == max(filled)]
        not_units = [index for index in fullest if not all(map(_UNIT.fullmatch, rows[index].cells))]
        heading_index = (not_units or fullest or [0])[-1]
        return [
            plain_heading(" ".join(row[column] for row in rows[heading_index:]))
            for column in range(self.width)
        ]

    def others(self, rows: list[Row], taken: set[int]) -> dict[str, list[str]]:
        """Return, by heading, the cells in `rows` of each column whose index is not in `taken`."""
        return {
            heading or f"column {column + 1}": [row[column] for row in rows]
            for column, heading in enumerate(self.headings())
            if column not in taken
        }

    def count(self, column: int, test: Callable[[str], object]) -> int:
        """Return how many of a column's cells pass a test, among the table's first rows."""
        return sum(bool(test(row[column])) for row in self.rows[:_SAMPLED_ROWS])

    def data(
        self, key: int, is_key: Callable[[str], object], value: int, notes: list[str]
    ) -> list[Row]:
        """Return the rows of data, which are those whose cell in column `key` passes `is_key`.

        A key says what a row is about, such as an outcome or a Pauli string, and column `value`
        holds its number. No data is dropped silently: each other row must be a title, a heading,
        a remark or a total.
        """
        data_rows = [row for row in self.rows if is_key(row[key])]
        if not data_rows:
            raise InputError("the table has no rows of data. Check that the file is complete")
        heading = self._heading_row(key, value, data_rows[0].line)
        for row in self.rows:
            if is_key(row[key]) or _TOTAL.fullmatch(row[key]):
                continue
            is_misaligned = _starts_like_data(row, is_key)
            if heading and row.line < heading.line and not is_misaligned:
                if is_numeric(row[value]):
                    notes.append(
                        f"Line {row.line}, above the heading, was read as a title. If it is data, "
                        "move it below the heading."
                    )
            elif is_misaligned or is_numeric(row[value]):
                raise row.fault(
                    f"cannot read {excerpt(row[key])}. Write this row like the others, or start "
                    "it with # if it is not data"
                )
        if self.separator == "," and value + 1 != key:
            for row in data_rows:
                _refuse_split_number(row, value, heading)
        return data_rows

    def number(self, row: Row, column: int) -> complex:
        """Return a cell's number, which may be complex and have thousands marks or a decimal comma.

        A mark that could be either is refused. So 1,234 is read, as 1.234, only if another cell
        shows that the table uses decimal commas.
        """
        text = self._nonempty_cell(row, column)
        if _SPACE_GROUPED_DECIMAL.fullmatch(text):
            text = re.sub("[ ']", "", text)
        elif self._uses_decimal_commas and _POINT_GROUPED.fullmatch(text):
            if "," not in text:
                raise row.fault(
                    f"{text} is ambiguous beside decimal commas. Use one decimal mark throughout, "
                    "and no thousands mark"
                )
            text = text.replace(".", "")
        elif _COMMA_GROUPED.fullmatch(text):
            if "." in text:
                text = text.replace(",", "")
            elif not self._uses_decimal_commas:
                raise row.fault(f"{text} is ambiguous: use a decimal point and no thousands mark")
        try:
            return parse_number(text.replace(",", "."))
        except InputError as error:
            raise row.fault(str(error)) from None

    def whole(self, row: Row, column: int) -> int:
        """Return a cell's whole number, such as a count, which may have thousands marks.

        1,234 is read as 1234. But 1.234 is refused, and so is 5,000 if every comma in the table
        is followed by 000, because those digits may be decimals.
        """
        text = self._nonempty_cell(row, column)
        if _GROUPED_OR_DECIMAL.fullmatch(text) and ("." in text or self._all_commas_precede_000):
            raise row.fault(f"{text} is ambiguous: write it with no thousands mark or decimals")
        if _GROUPED_WHOLE.fullmatch(text):
            return int(re.sub("[, ']", "", text)[:MAX_DIGITS])
        value = self.number(row, column)
        if value.imag or not 0 <= value.real < _MAX_WHOLE or value.real % 1:
            raise row.fault("give whole numbers, not probabilities or negative values")
        return int(value.real)

    def _nonempty_cell(self, row: Row, column: int) -> str:
        if not row[column]:
            raise row.fault("a cell is empty. Write 0 if that is meant")
        return row[column]

    def _heading_row(self, key: int, value: int, first_data_line: int) -> Row | None:
        """Return the first row above the data that has text in the columns `key` and `value`."""
        for row in self.rows:
            is_above = row.line < first_data_line
            if is_above and row[key] and row[value] and not is_numeric(row[value]):
                return row
        return None

    @cached_property
    def _numbers_with_commas(self) -> list[str]:
        return [cell for row in self.rows for cell in row.cells if "," in cell and is_numeric(cell)]

    @cached_property
    def _uses_decimal_commas(self) -> bool:
        """Whether some number has a comma that cannot be a thousands mark, as in 0,5."""
        return not all(map(_COMMA_GROUPED.fullmatch, self._numbers_with_commas))

    @cached_property
    def _all_commas_precede_000(self) -> bool:
        """Whether several numbers have commas and all end in ",000", which suggests decimals."""
        numbers = self._numbers_with_commas
        return len(numbers) > 1 and all(number.endswith(",000") for number in numbers)


def _starts_like_data(row: Row, is_key: Callable[[str], object]) -> bool:
    """Return whether a row's first two words are a key and a number, whatever separates them.

    This finds a row of data that has another separator or column order than the rest.
    """
    words = re.split(r"[\s,;:|*]+", " ".join(row.cells).strip(), maxsplit=2)[:2]
    return any(map(is_key, words)) and all(is_key(word) or is_numeric(word) for word in words)


def _refuse_split_number(row: Row, column: int, heading: Row | None) -> None:
    """Raise if a comma-separated row may have one number, such as 0,5, split over two cells.

    That is suspected when digits follow `column` in a cell that has no heading of its own.
    """
    next_is_unheaded = not heading or len(row.cells) > len(heading.cells) or not heading[column + 1]
    rejoined = f"{row[column]},{row[column + 1]}"
    if next_is_unheaded and re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", rejoined):
        raise row.fault("a comma is ambiguous: use a decimal point and no thousands mark")


def parse_number(text: str) -> complex:
    """Return a real or complex number, whose imaginary unit is i or j."""
    if BRACKETED_NUMBER.fullmatch(text):
        raise InputError(bracketed_number_message(text))
    try:
        # Python's complex() would accept 1_000, nan and a bare j.
        if "_" in text or ERROR_CELL.search(text) or not re.search("[0-9]", text):
            raise ValueError
        without_spaces = re.sub(r" ?([-+()]) ?", r"\1", text)
        return complex(re.sub(r"\*?[iI](?=\)?$)", "j", without_spaces))
    except ValueError:
        raise InputError(
            f"{excerpt(text)} is not a number. Write one such as 0.5, 1e-3 or 1+2j"
        ) from None


def _detect_separator(lines: list[str]) -> str:
    """Return the first of tab, `;`, `|` and `,` that most lines have, or " " for white space."""
    lines = [_QUOTED.sub("x", line) for line in lines]
    # Lines with words are titles or remarks, and are left out. The letters i, j, x, y and z do not
    # count, since they occur in complex numbers and Pauli strings.
    lines = [line for line in lines if not re.search("[a-hk-w]{3}", line)] or lines
    for mark in "\t;|,":
        if 2 * sum(mark in line for line in lines) > len(lines):
            return " " if mark == "," and _commas_are_decimal_marks(lines) else mark
    return " "


def _commas_are_decimal_marks(lines: list[str]) -> bool:
    """Return whether every line is like `0,5 1,5`: spaces, no points, and commas between digits."""
    point_or_loose_comma = re.compile(r"\.|(?<![0-9]),|,(?![0-9])")
    return all(" " in line and not point_or_loose_comma.search(line) for line in lines)
