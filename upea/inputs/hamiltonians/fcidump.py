"""Knowles and Handy's FCIDUMP format: a Fortran namelist, then an integral on each line."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Floats, Ints
from upea.classical.mean_field import Integrals
from upea.errors import InputError, excerpt
from upea.inputs.hamiltonians.molecules import MAX_ORBITALS, Molecule, pair_numbers

_START = re.compile(r"^[ \t\"]*[&$]FCI\b", re.IGNORECASE | re.MULTILINE)
_END = re.compile(r"[&$]END\b|/", re.IGNORECASE)
_MAX_HEADER = 2**14
_MAX_LINES = 400_000
# Two lines for one integral must agree this well, in hartrees.
_AGREEMENT = 1e-7
# The Coulomb integral of two orbitals, as a share of their own.
_SAME_PLACE = 0.9
SPIN_ORBITALS = (
    "The integrals look like those of spin orbitals, but each orbital was given both spins. If "
    "they are, write restricted orbitals, or put the spins in turn and say UHF=.TRUE."
)
NO_CONSTANT = (
    "The FCIDUMP file has no line for the constant energy (0 0 0 0), which usually comes last. It "
    "may be cut short. If not, the energies leave out the repulsion of the nuclei."
)
_APPLIED = {"NORB", "NELEC", "MS2", "ORBSYM", "ISYM", "UHF", "IUHF"}
# These describe the run that wrote the file, or steer the program that reads it.
_HARMLESS = {"PNTGRP", "OCC", "CLOSED", "NROOT", "MEMORY", "SYML", "PROPBITLEN", "III", "ST"}
# Where these are set, the integrals have less symmetry than those of real orbitals.
_COMPLEX = ("SYMLZ", "KSYM", "TREL", "COMPLEX", "ICOMPLEX", "GHF", "IGHF", "IGENERAL", "GENERAL")
_OFF = re.compile(r"[-+]?0+|\.?F\w*\.?")
_MAX_REPEATS = 4096
_IRREPS = 8


def is_fcidump(text: str) -> bool:
    """Return whether a text starts as an FCIDUMP file does, after any title."""
    return bool(_START.search(text[:_MAX_HEADER]))


def parse_fcidump(text: str, notes: list[str]) -> Molecule:
    """Return the molecule of a file with real orbitals, restricted or not."""
    if text.count("\n") > 2 * _MAX_LINES:
        raise InputError(f"there are more than {_MAX_LINES:,} lines")
    text = re.sub(r"[!#].*|^//.*|^```.*", "", text, flags=re.MULTILINE)
    start = _START.search(text)
    end = start and _END.search(text, start.end(), start.end() + _MAX_HEADER)
    if not start or not end:
        raise InputError("the FCIDUMP header has no &END")
    header = Namelist(text[start.end() : end.start()], notes)
    orbitals, electrons = header.whole("NORB"), header.whole("NELEC")
    if not 1 <= orbitals <= MAX_ORBITALS:
        raise InputError(f"NORB must be from 1 to {MAX_ORBITALS}: write an active space alone")
    # Fortran skips the rest of the line that ends a namelist.
    body = re.sub(r"\A[ \t]*[^-+.\d\s].*", "", text[end.end() :], count=1)
    values, indices = _integrals(body, text.count("\n", 0, end.end()) + 1, orbitals)
    _check_real(values, indices, orbitals)
    irreps, symmetry = header.symmetries(orbitals)
    if not header.is_unrestricted:
        integrals = _restricted(values, indices, orbitals)
        notes += [SPIN_ORBITALS] * _has_twins(integrals)
    elif (ends := np.flatnonzero(~indices.any(axis=1))).size > 1 or header.is_on("IUHF"):
        integrals = _from_blocks(values, indices, orbitals, ends)
    else:
        integrals = _from_spin_orbitals(_restricted(values, indices, orbitals))
        if symmetry is not None and (irreps[::2] != irreps[1::2]).any():
            raise InputError("the two spins' ORBSYM differ, so ISYM cannot be applied: remove it")
        irreps = irreps[::2] * (irreps[::2] == irreps[1::2]).all()
    _check_whole(integrals, indices, notes)
    if not _obeys(integrals, irreps):
        if symmetry is not None:
            raise InputError("the integrals lack the symmetry ORBSYM, so ISYM cannot be applied")
        irreps = 0 * irreps
    return Molecule.of(integrals, electrons, header.whole("MS2", electrons % 2), irreps, symmetry)


def _table(values: Floats, indices: Ints, orbitals: int, *, mirrored: bool = True) -> Floats:
    """Return the values by their two pairs. With 0 as an orbital, every kind of line fits in."""
    numbers = pair_numbers(orbitals + 1)
    places = np.array([numbers[tuple(indices.T[:2])], numbers[tuple(indices.T[2:])]])
    places = np.sort(places, axis=0) if mirrored else places
    table = np.zeros((numbers.max() + 1,) * 2)
    table[places[0], places[1]] = values
    if np.any(clashes := np.abs(table[places[0], places[1]] - values) > _AGREEMENT):
        raise InputError(
            f"the integral {' '.join(map(str, indices[clashes.argmax()]))} has two different "
            "values. The orbitals must be real, in chemists' notation, and restricted unless the "
            "header says IUHF=1"
        )
    return table + np.triu(table, 1).T if mirrored else table


def _restricted(values: Floats, indices: Ints, orbitals: int) -> Integrals:
    table, pairs = _table(values, indices, orbitals), pair_numbers(orbitals + 1)[1:, 1:]
    return Integrals(table[0, pairs][None], table[pairs][:, :, pairs][None, None], table[0, 0])


def _from_blocks(values: Floats, indices: Ints, orbitals: int, ends: Ints) -> Integrals:
    """Read Molpro's order, in which a line of zeros ends each block."""
    blocks = np.split(np.arange(len(values)), ends + 1)
    kinds = [set(np.count_nonzero(indices[rows[:-1]], axis=1).tolist()) for rows in blocks]
    fits = all(found <= {due} for found, due in zip(kinds, (4, 4, 4, 2, 2, 0), strict=False))
    if len(ends) not in (5, 6) or len(blocks[-1]) or not fits or values[ends[:5]].any():
        raise InputError(
            "unrestricted integrals need five blocks, each ended by `0.0 0 0 0 0`: up-up, "
            "down-down and up-down, then one-electron up and down. The constant comes last"
        )
    pairs = pair_numbers(orbitals + 1)[1:, 1:]
    tables = [
        _table(values[rows], indices[rows], orbitals, mirrored=number != 2)
        for number, rows in enumerate(blocks[:5])
    ]
    if len(ends) == 5:
        raise InputError("the constant's line is missing after the last block: is it cut short?")
    up, down, mixed = (table[pairs][:, :, pairs] for table in tables[:3])
    two_body = np.array([[up, mixed], [mixed.transpose(2, 3, 0, 1), down]])
    return Integrals(np.array([x[0, pairs] for x in tables[3:]]), two_body, values[ends[5]])


def _from_spin_orbitals(whole: Integrals) -> Integrals:
    """Read Psi4's and NECI's order, in which odd orbitals have spin up."""
    one, two = whole.one_body[0], whole.two_body[0, 0]
    if whole.orbitals % 2 or max(abs(x[::2, 1::2]).max() for x in (one, two)) > _AGREEMENT:
        raise InputError(
            "with UHF=.TRUE., odd orbitals must have spin up and even ones spin down, and these "
            "integrals mix them. Write restricted or unrestricted orbitals, not general ones"
        )
    sides = slice(0, None, 2), slice(1, None, 2)
    two_body = [[two[ours, ours, theirs, theirs] for theirs in sides] for ours in sides]
    return Integrals(np.array([one[x, x] for x in sides]), np.array(two_body), whole.constant)


def _has_twins(integrals: Integrals) -> bool:
    """Return whether each orbital shares its place with another, yet has no exchange with it."""
    coulomb, tiny = integrals.coulomb[0, 0], _AGREEMENT * integrals.scale
    own = np.abs(coulomb.diagonal())
    apart = (np.abs(integrals.exchange[0]) < tiny) & (np.abs(integrals.one_body[0]) < tiny)
    return bool((apart & (coulomb > _SAME_PLACE * np.sqrt(np.outer(own, own)))).any(axis=1).all())


def _check_real(values: Floats, indices: Ints, orbitals: int) -> None:
    """Refuse a file that lists (pq|rs) and (qp|sr), but not (qp|rs), which real orbitals equal."""
    p, q, r, s = indices.T
    turnable = (p != q) & (r != s) & (np.abs(values) > _AGREEMENT)

    def are_listed(*columns: Ints) -> NDArray[np.bool_]:
        shape = (orbitals + 1,) * 4
        sought, listed = (np.ravel_multi_index(x, shape) for x in (columns, (p, q, r, s)))
        return np.isin(sought, listed)

    conjugated = turnable & are_listed(q, p, s, r)
    if np.any(lacking := conjugated & ~are_listed(q, p, r, s) & ~are_listed(p, q, s, r)):
        raise InputError(
            f"the integral {' '.join(map(str, indices[lacking.argmax()]))} has only the 4-fold "
            "symmetry of complex orbitals, such as plane waves. Write it in real orbitals"
        )


def _check_whole(integrals: Integrals, indices: Ints, notes: list[str]) -> None:
    if not integrals.one_body.any():
        raise InputError("there are no one-electron integrals: is the file cut short?")
    if not indices.any(axis=1).all():  # the constant, which comes last
        return
    listed = indices[(indices[:, 0] == indices[:, 1]) & (indices[:, 2] == 0), 0]
    lacking = np.setdiff1d(np.arange(indices.max()) + 1, listed)
    # A lattice model, whose sites have no exchange, may well have no energies on them either.
    if lacking.size and np.triu(integrals.exchange[0], 1).any():
        raise InputError(f"orbital {lacking[0]} has no one-electron integral: is it cut short?")
    notes.append(NO_CONSTANT)


def _obeys(integrals: Integrals, irreps: Ints) -> bool:
    if not irreps.any():
        return True
    pairs = (irreps[:, None] ^ irreps).astype(np.int8)
    broken = pairs[..., None, None] != pairs
    forbidden = integrals.one_body[:, pairs > 0], integrals.two_body[:, :, broken]
    return all(np.abs(each).max(initial=0) < _AGREEMENT for each in forbidden)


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


class Namelist:
    """The values of each key."""

    def __init__(self, text: str, notes: list[str]) -> None:
        _, *parts = re.split(r"\b([A-Z]\w*)(?:\(1\))?\s*=", text.upper())
        self._values: dict[str, list[str]] = {}
        for key, given in zip(parts[::2], parts[1::2], strict=True):
            values: list[str] = []
            for count, value in re.findall(r"(?:(\d{1,9})\*)?([^\s,;\"]+)", given):
                values += [value] * min(int(count or 1), _MAX_REPEATS - len(values))
            if self._values.setdefault(key, values) != values:
                raise InputError(f"the FCIDUMP header gives two values for {excerpt(key)}")
        periodic = set(self._values.get("NPROP", [])) - {"0", "1"}
        if key := next(filter(self.is_on, _COMPLEX), "NPROP" if periodic else ""):
            raise InputError(
                f"{key} says that the orbitals are complex, relativistic or of mixed spin, which "
                "is not supported: write the integrals of real orbitals, from RHF, ROHF or UHF"
            )
        for key in sorted(self._values.keys() - {*_APPLIED, *_HARMLESS, *_COMPLEX, "NPROP"}):
            notes.append(f"The FCIDUMP header's key {excerpt(key)} was not applied.")

    def is_on(self, key: str) -> bool:
        """Return whether a key has any value but 0 or false."""
        return not all(map(_OFF.fullmatch, self._values.get(key, [])))

    @property
    def is_unrestricted(self) -> bool:
        """Whether each spin has its own orbitals."""
        return self.is_on("UHF") or self.is_on("IUHF")

    def whole(self, key: str, default: int | None = None) -> int:
        """Return a key's one whole number."""
        if key not in self._values and default is not None:
            return default
        values = self._values.get(key, [])
        if len(values) != 1 or not re.fullmatch("[-+]?[0-9]{1,6}", values[0]):
            raise InputError(f"the FCIDUMP header needs one whole number for {key}")
        return int(values[0])

    def symmetries(self, orbitals: int) -> tuple[Ints, int | None]:
        """Return each orbital's irrep from 0, and the state's. ISYM=1 is written regardless."""
        wanted, labels = self.whole("ISYM", 1), self._values.get("ORBSYM", [])
        usable = len(labels) == orbitals and all(re.fullmatch("[0-9]{1,3}", x) for x in labels)
        numbers = np.array(labels if usable else [1] * orbitals, np.int64)
        if wanted in (0, 1):
            # PySCF counts from 0, and a linear molecule's irreps go on in tens.
            return (numbers - 1 if numbers.all() else numbers % 10) % _IRREPS, None
        if not usable or min(wanted, numbers.min()) < 1 or max(wanted, numbers.max()) > _IRREPS:
            raise InputError(
                f"ISYM={wanted} needs an ORBSYM for each orbital, and both numbered from 1 to "
                f"{_IRREPS} as Molpro does. In PySCF, use molpro_orbsym=True"
            )
        return numbers - 1, wanted - 1
