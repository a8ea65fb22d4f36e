"""Matrices and vectors typed as text, or printed by NumPy, MATLAB or a spreadsheet."""

from __future__ import annotations

import re

import numpy as np

from upea.arrays import Complexes
from upea.errors import InputError, excerpt
from upea.files import PathLike

REAL = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SPACED_COMPLEX = re.compile(rf"(?<=[0-9.]) *([-+]) *({REAL}[ij])", re.IGNORECASE)
_WRAPPING = re.compile(r"(?:np\.|numpy\.)?array\(|dtype=[\w.]+|^sep=.$|[\"'()]", re.MULTILINE)


def parse_array(text: str, source: PathLike, *, vector: bool) -> Complexes:
    """Return the one square matrix (or `vector`) that the text can stand for.

    `1 -2j` may be one number or two, and a comma may be a separator or a decimal mark. Each
    reading is tried, and the shape decides.
    """
    text = _WRAPPING.sub("", re.sub(r"[#%].*", "", text))
    bracketed = text.count("[") > 1
    readings: list[Complexes] = []
    faults: list[str] = []
    for spelling in dict.fromkeys([text, _SPACED_COMPLEX.sub(r"\1\2", text)]):
        layouts = [(r"\]" if bracketed else r"[\n;]", False), (r"\n", False), (r"\n", True)]
        for row_end, decimal_comma in layouts[: 1 if bracketed else None]:
            if decimal_comma and ("." in text or re.search(r",(?![0-9])", text)):
                continue
            try:
                array = _read(
                    spelling.replace(",", ".") if decimal_comma else spelling, row_end, vector
                )
            except ValueError as fault:
                faults.append(str(fault))
                continue
            if not any(np.array_equal(array, known, equal_nan=True) for known in readings):
                readings.append(array)
    if vector and len(readings) > 1:
        readings = [
            array for array in readings if abs(np.linalg.norm(array) - 1) < 0.01
        ] or readings
    if not readings:
        raise InputError(f"{source} is neither a circuit nor a table of numbers: {faults[0]}")
    if len(readings) > 1:
        raise InputError(
            f"{source} is ambiguous: write each number without spaces and with a decimal point, "
            "as 0.5-0.5j"
        )
    return readings[0]


def _read(text: str, row_end: str, vector: bool) -> Complexes:
    rows = [re.findall(r"[^\s,;\[\]]+", row) for row in re.split(row_end, text)]
    table = [[_number(word) for word in row] for row in rows if row]
    lengths = sorted({len(row) for row in table})
    if vector:
        if (len(table) != 1 and lengths != [1]) or sum(map(len, table)) < 2:
            raise ValueError("a state is one row or one column, of two numbers or more")
        return np.array(table).ravel()
    if lengths != [len(table)]:
        raise ValueError(f"a matrix must be square, but has {len(table)} rows of {lengths} entries")
    return np.array(table)


def _number(word: str) -> complex:
    try:
        if "_" in word:
            raise ValueError
        return complex(re.sub(r"\*?[iI]$", "j", word))
    except ValueError:
        raise ValueError(f"{excerpt(word)} is not a number") from None
