"""Knowles and Handy's FCIDUMP format: a Fortran namelist, then an integral on each line."""

from __future__ import annotations

import math
import re

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError
from upea.inputs.hamiltonians.molecules import MAX_ORBITALS, Molecule, pair_numbers

_START = re.compile(r"^[ \t\"]*[&$]FCI\b", re.IGNORECASE | re.MULTILINE)
_END = re.compile(r"[&$]END\b|/", re.IGNORECASE)
_MAX_HEADER = 2**14
_MAX_LINES = 400_000
# Two lines for one integral must agree this well, in hartrees.
_AGREEMENT = 1e-7
NO_CONSTANT = (
    "The FCIDUMP file has no line for the constant energy (0 0 0 0), which usually comes last. It "
    "may be cut short. If not, the energies leave out the repulsion of the nuclei."
)


def is_fcidump(text: str) -> bool:
    """Return whether a text starts as an FCIDUMP file does, after any title."""
    return bool(_START.search(text[:_MAX_HEADER]))


def parse_fcidump(text: str, notes: list[str]) -> Molecule:
    """Return the molecule of a file with restricted, real orbitals."""
    if text.count("\n") > 2 * _MAX_LINES:
        raise InputError(f"there are more than {_MAX_LINES:,} lines")
    text = re.sub(r"[!#].*|^//.*|^```.*", "", text, flags=re.MULTILINE)
    start = _START.search(text)
    end = start and _END.search(text, start.end(), start.end() + _MAX_HEADER)
    if not start or not end:
        raise InputError("the FCIDUMP header has no &END")
    header = text[start.end() : end.start()]
    if re.search(r"\b(I?UHF|TREL)\s*=\s*(1|\.?T)", header, re.IGNORECASE):
        raise InputError(
            "unrestricted and relativistic integrals are not supported: use RHF or ROHF"
        )
    orbitals, electrons = _setting(header, "NORB"), _setting(header, "NELEC")
    if not 1 <= orbitals <= MAX_ORBITALS:
        raise InputError(f"NORB must be from 1 to {MAX_ORBITALS}: write an active space alone")
    values, indices = _integrals(text[end.end() :], text.count("\n", 0, end.end()) + 1, orbitals)

    # With 0 as an orbital of its own, the one-body integrals and the constant share the table.
    numbers = pair_numbers(orbitals + 1)
    places = np.sort([numbers[tuple(indices.T[:2])], numbers[tuple(indices.T[2:])]], axis=0)
    table = np.zeros((numbers.max() + 1,) * 2)
    table[places[0], places[1]] = table[places[1], places[0]] = values
    if np.any(clashes := np.abs(table[places[0], places[1]] - values) > _AGREEMENT):
        raise InputError(
            f"the integral {' '.join(map(str, indices[clashes.argmax()]))} has two different "
            "values. The orbitals must be real and restricted, in chemists' notation"
        )
    pairs = numbers[1:, 1:]
    one_body = table[0, pairs]
    if not one_body.diagonal().all():
        orbital = one_body.diagonal().astype(bool).argmin() + 1
        if not one_body.any():
            raise InputError("there are no one-electron integrals: is the file cut short?")
        if indices.any(axis=1).all():
            raise InputError(
                f"orbital {orbital} has no one-electron integral: is the file cut short?"
            )
    if indices.any(axis=1).all():
        notes.append(NO_CONSTANT)
    spin = _setting(header, "MS2", electrons % 2)
    return Molecule(one_body, table[pairs][:, :, pairs], electrons, float(table[0, 0]), spin)


def _setting(header: str, name: str, default: int | None = None) -> int:
    found = set(re.findall(rf"\b{name}\s*=\s*([^\s,;\"]*)", header, re.IGNORECASE))
    if not found and default is not None:
        return default
    if len(found) != 1 or not re.fullmatch("[-+]?[0-9]{1,6}", value := found.pop()):
        raise InputError(f"the FCIDUMP header needs one whole number for {name}")
    return int(value)


def _integrals(body: str, first_line: int, orbitals: int) -> tuple[Floats, Ints]:
    lines = re.sub("[dD]", "e", body).replace(",", " ").replace(";", " ").split("\n")
    if len(lines) - lines.count("") > _MAX_LINES:
        raise InputError(f"there are more than {_MAX_LINES:,} lines")
    values, indices = [], []
    for number, line in enumerate(lines, first_line):
        if not (cells := line.split()):
            continue
        try:
            value, (p, q, r, s) = float(cells[0]), map(int, cells[1:])
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or "_" in line:
            raise InputError(f"line {number} must hold one real number and four orbitals")
        if not 0 <= min(p, q, r, s) <= max(p, q, r, s) <= orbitals:
            raise InputError(f"line {number} names an orbital outside 1 to {orbitals}")
        if not (p and q and r and s) and (r or s or (q and not p)):
            raise InputError(f"line {number} has a 0 where an orbital is due")
        if q or not p:  # "p 0 0 0" is an orbital's energy, which is no part of H
            values.append(value)
            indices.append((p, q, r, s))
    return np.array(values), np.array(indices, np.int64).reshape(-1, 4)
