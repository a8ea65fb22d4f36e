"""Read a molecule from Knowles and Handy's FCIDUMP format.

The header is a Fortran namelist, from `&FCI` to `&END`. Each line after it is `value p q r s`, with
orbitals numbered from 1:

- `p q r s` is the two-electron integral (pq|rs), in chemists' notation;
- `p q 0 0` is the one-electron integral h_pq;
- `p 0 0 0` is an orbital's energy, which is no part of the Hamiltonian;
- `0 0 0 0` is the constant energy, such as the nuclear repulsion.

In this file, `values` holds the lines' values and `indices` their orbitals, in the shape
(lines, 4). Orbitals are *restricted* if both spins have the same ones. An *irrep* is an irreducible
representation of the point group, numbered from 0 so that the product of two irreps is their XOR.
"""

import math
import re

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Floats, Ints
from upea.classical.mean_field import Integrals, energy_unit
from upea.errors import InputError, excerpt
from upea.inputs.hamiltonians.integral_arrays import pair_indices
from upea.inputs.hamiltonians.molecules import MAX_ORBITALS, Molecule

_HEADER_START = re.compile(r"^[ \t\"]*[&$]FCI\b", re.IGNORECASE | re.MULTILINE)
_HEADER_END = re.compile(r"[&$]END\b|/", re.IGNORECASE)
_COMMENT_OR_CODE_FENCE = re.compile(r"[!#].*|^//.*|^```.*", re.MULTILINE)
# Fortran may write an exponent with D, and a spreadsheet separates cells by commas or semicolons.
_PLAIN_NUMBERS = str.maketrans("dD,;", "ee  ")
# A namelist value that is zero or false, such as `0`, `F` or `.FALSE.`.
_FALSE_VALUE = re.compile(r"[-+]?0+|\.?F\w*\.?")

# The next three limits are round numbers that bound the time and memory spent on a file.
_MAX_HEADER_CHARACTERS = 2**14
_MAX_LINES = 5_000_000
_MAX_VALUES_PER_KEY = 4096
# The lines are parsed in pieces of about this many characters, which bounds the memory.
_PIECE_CHARACTERS = 2**20
_LINE_TYPE = np.dtype([("value", float), ("indices", np.int64, 4)])

# Integrals that differ by less than this many `energy_unit`s count as equal. The value is chosen to
# pass over the rounding of printed numbers.
_TOLERANCE = 1e-7
# Two orbitals have about the same density if (pp|qq) is above this fraction of its upper bound,
# √((pp|pp)·(qq|qq)). The value is empirical: below 1, as the two spins' orbitals may differ a bit.
_SAME_DENSITY = 0.9
# The number of irreps of D2h, the largest point group that the format allows.
_MAX_IRREPS = 8
# In Molpro's unrestricted layout, the number of non-zero indices on the lines of each block.
_INDICES_BY_BLOCK = (4, 4, 4, 2, 2, 0)

# The header's keys that are read.
_APPLIED_KEYS = {"NORB", "NELEC", "MS2", "ORBSYM", "ISYM", "UHF", "IUHF", "ST"}
# These keys describe the run that wrote the file, or steer the program that reads it.
_HARMLESS_KEYS = {"PNTGRP", "OCC", "CLOSED", "NROOT", "MEMORY", "SYML", "PROPBITLEN", "III"}
# If one of these keys is set, the integrals have less symmetry than those of real orbitals.
_COMPLEX_ORBITAL_KEYS = (
    "SYMLZ",
    "KSYM",
    "TREL",
    "COMPLEX",
    "ICOMPLEX",
    "GHF",
    "IGHF",
    "IGENERAL",
    "GENERAL",
)

_SPIN_ORBITALS_NOTE = (
    "The integrals look like those of spin orbitals, but they were read as spatial orbitals that "
    "each hold both spins. If they are spin orbitals, the energies are wrong: write the file in "
    "restricted orbitals, or alternate the spins (up, down, up...) and set UHF=.TRUE. in the "
    "header."
)
_NO_CONSTANT_NOTE = (
    "The FCIDUMP file has no line for the constant energy (0 0 0 0), which usually comes last. "
    "Check whether the file is cut short. If it is complete, the energies leave out the repulsion "
    "of the nuclei, and adding the line `0.0 0 0 0 0` avoids this warning."
)
_ODD_ELECTRONS_NOTE = (
    "The FCIDUMP header has MS2=0, which an odd number of electrons (NELEC={}) cannot have. MS2=1 "
    "was used. Check NELEC, and write MS2=1 to avoid this warning."
)
_TOO_MANY_LINES = (
    f"there are more than {_MAX_LINES:,} lines, which is the limit: write the integrals of a "
    "smaller active space"
)


def is_fcidump(text: str) -> bool:
    """Return whether a text starts as an FCIDUMP file does, after any title."""
    return bool(_HEADER_START.search(text[:_MAX_HEADER_CHARACTERS]))


def parse_fcidump(text: str, notes: list[str]) -> Molecule:
    """Return the molecule in an FCIDUMP text, and append any warnings for the user to `notes`.

    The orbitals must be real. They may be restricted, or unrestricted in one of two layouts:
    Molpro's blocks, or spin orbitals that alternate between up and down.
    """
    header_text, body, first_body_line = _split_header(text)
    header = _Header(header_text, notes)
    orbitals = header.integer("NORB")
    electrons = header.integer("NELEC")
    if not 1 <= orbitals <= MAX_ORBITALS:
        raise InputError(
            f"NORB must be from 1 to {MAX_ORBITALS}, not {orbitals}: for a larger molecule, write "
            "the integrals of an active space only"
        )
    values, indices = _parse_integral_lines(body, first_body_line, orbitals)
    _check_real_orbitals(values, indices, orbitals)
    irreps, state_irrep = header.symmetries(orbitals)

    zero_lines = np.flatnonzero(~indices.any(axis=1))
    if not header.is_unrestricted:
        integrals = _restricted_integrals(values, indices, orbitals)
        if _looks_like_spin_orbitals(integrals):
            notes.append(_SPIN_ORBITALS_NOTE)
    elif len(zero_lines) > 1 or header.is_set("IUHF"):
        integrals = _from_molpro_blocks(values, indices, orbitals, zero_lines)
    else:
        integrals = _from_spin_orbitals(_restricted_integrals(values, indices, orbitals))
        irreps = _spatial_irreps(irreps, is_required=state_irrep is not None)
    _check_not_truncated(integrals, indices, notes)

    if not _respects_symmetry(integrals, irreps):
        if state_irrep is not None:
            raise InputError(
                "the integrals lack the symmetry that ORBSYM states, so ISYM cannot be applied: "
                "correct ORBSYM, or remove ISYM from the header"
            )
        irreps = np.zeros_like(irreps)
    spin = header.integer("MS2", default=electrons % 2)
    if electrons % 2 and spin == 0:
        notes.append(_ODD_ELECTRONS_NOTE.format(electrons))
        spin = 1
    return Molecule.of(integrals, electrons, spin, irreps, state_irrep)


def _split_header(text: str) -> tuple[str, str, int]:
    """Return the header's content, the text after the header, and that text's first line number."""
    if text.count("\n") > _MAX_LINES:
        raise InputError(_TOO_MANY_LINES)
    # Most files have comments only at their start, and the pattern is slow on millions of lines.
    last_comment = max(map(text.rfind, ("!", "#", "//", "```")))
    comments_end = text.find("\n", max(last_comment, 0)) + 1 or len(text)
    text = _COMMENT_OR_CODE_FENCE.sub("", text[:comments_end]) + text[comments_end:]
    start = _HEADER_START.search(text)
    end = start and _HEADER_END.search(text, start.end(), start.end() + _MAX_HEADER_CHARACTERS)
    if not start or not end:
        raise InputError("the FCIDUMP header has no &END: add one before the first integral")
    # Fortran skips the rest of the line that ends a namelist. An integral there is kept, though.
    body = re.sub(r"\A[ \t]*[^-+.\d\s].*", "", text[end.end() :], count=1)
    return text[start.end() : end.start()], body, text.count("\n", 0, end.end()) + 1


def _parse_integral_lines(body: str, first_line: int, orbitals: int) -> tuple[Floats, Ints]:
    """Return the value and the four indices of each line, except the lines of orbital energies.

    `first_line` is the number in the file of the body's first line, for messages.
    """
    pieces, start = [np.zeros(0, _LINE_TYPE)], 0
    while start < len(body):
        stop = body.find("\n", start + _PIECE_CHARACTERS) + 1 or len(body)
        text = body[start:stop].translate(_PLAIN_NUMBERS)
        lines = text.split("\n")
        if text.strip():
            piece = _parse_quickly(lines, orbitals)
            pieces.append(
                _parse_one_by_one(lines, first_line, orbitals) if piece is None else piece
            )
        start, first_line = stop, first_line + len(lines) - 1
    table = np.concatenate(pieces)
    is_orbital_energy = (table["indices"][:, 0] > 0) & (table["indices"][:, 1] == 0)
    return table["value"][~is_orbital_energy], table["indices"][~is_orbital_energy]


def _parse_quickly(lines: list[str], orbitals: int) -> NDArray[np.void] | None:
    """Return the lines as an array of `_LINE_TYPE`, or None if any of them may be at fault."""
    try:
        table = np.loadtxt(lines, _LINE_TYPE, comments=None, ndmin=1)
    except ValueError:
        return None
    indices = table["indices"]
    is_used = indices > 0
    are_in_range = indices.min() >= 0 and indices.max() <= orbitals
    # The zeros come last, and a line has none, two, three or four of them.
    are_in_order = (is_used[:, 1:] <= is_used[:, :-1]).all() and (is_used.sum(axis=1) != 3).all()
    return table if are_in_range and are_in_order and np.isfinite(table["value"]).all() else None


def _parse_one_by_one(lines: list[str], first_line: int, orbitals: int) -> NDArray[np.void]:
    """Return the lines as an array of `_LINE_TYPE`, or raise an error that names the faulty one."""
    rows = []
    for number, line in enumerate(lines, first_line):
        cells = line.split()
        if not cells:
            continue
        try:
            value = float(cells[0])
            p, q, r, s = map(int, cells[1:])
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or "_" in line:  # Python would read 1_0 as 10
            raise InputError(
                f"line {number} must hold one real number and four orbitals, as in `0.67 1 1 2 2`"
            )
        if min(p, q, r, s) < 0 or max(p, q, r, s) > orbitals:
            raise InputError(
                f"line {number} names an orbital outside 1 to {orbitals}: correct the line, or "
                "NORB in the header"
            )
        is_two_electron = p and q and r and s
        if not is_two_electron and (r or s or (q and not p)):
            raise InputError(
                f"line {number} has a 0 where an orbital is needed. Orbitals are numbered from 1, "
                "and the indices must have the form `p q r s`, `p q 0 0`, `p 0 0 0` or `0 0 0 0`"
            )
        rows.append((value, (p, q, r, s)))
    return np.array(rows, _LINE_TYPE)


def _pair_table(values: Floats, indices: Ints, orbitals: int, *, symmetric: bool = True) -> Floats:
    """Return a square table of the values, whose row is the pair pq and whose column the pair rs.

    The pairs are unordered, and are numbered by `pair_indices` with 0 counted as an orbital. So in
    a `symmetric` table, where (pq|rs) = (rs|pq), row 0 holds the one-electron integrals, and entry
    (0, 0) the constant. Two lines that give one entry different values are refused.
    """
    pair_index = pair_indices(orbitals + 1)
    p, q, r, s = indices.T
    rows, columns = pair_index[p, q], pair_index[r, s]
    if symmetric:
        rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
    pairs = pair_index.max() + 1
    table = np.zeros((pairs, pairs))
    table[rows, columns] = values
    was_overwritten = np.abs(table[rows, columns] - values) > _tolerance_for(values, indices)
    if was_overwritten.any():
        raise InputError(
            f"the integral {_first_indices(indices, was_overwritten)} has two different values. "
            "The orbitals must be real, in chemists' notation, and restricted unless the header "
            "says IUHF=1. A non-Hermitian Hamiltonian, such as a transcorrelated one, cannot be "
            "used"
        )
    return table + np.triu(table, 1).T if symmetric else table


def _tolerance_for(values: Floats, indices: Ints) -> float:
    """Return the difference below which two of these lines' integrals count as equal."""
    is_integral = indices.any(axis=1)  # the other lines hold the constant
    return _TOLERANCE * energy_unit(np.abs(values[is_integral]).max(initial=0))


def _first_indices(indices: Ints, is_selected: NDArray[np.bool_]) -> str:
    """Return the four indices of the first selected line, as text for a message."""
    return " ".join(map(str, indices[is_selected.argmax()]))


def _restricted_integrals(values: Floats, indices: Ints, orbitals: int) -> Integrals:
    """Return the lines as full arrays of integrals, with the same orbitals for both spins."""
    table = _pair_table(values, indices, orbitals)
    pairs = pair_indices(orbitals + 1)[1:, 1:]
    one_body, two_body = table[0, pairs], table[pairs][:, :, pairs]
    return Integrals(one_body[None], two_body[None, None], table[0, 0])


def _from_molpro_blocks(
    values: Floats, indices: Ints, orbitals: int, zero_lines: Ints
) -> Integrals:
    """Return unrestricted integrals from lines in Molpro's layout.

    The blocks are the two-electron integrals for the spins up-up, down-down and up-down, then the
    one-electron integrals for up and for down. Each ends with the line `0.0 0 0 0 0`, and the
    constant follows. `zero_lines` holds the positions of the lines whose indices are all 0.
    """
    blocks = np.split(np.arange(len(values)), zero_lines + 1)
    has_expected_lines = all(
        (np.count_nonzero(indices[block[:-1]], axis=1) == expected).all()
        for block, expected in zip(blocks, _INDICES_BY_BLOCK, strict=False)
    )
    has_trailing_lines = len(blocks[-1]) > 0
    has_nonzero_separator = values[zero_lines[:5]].any()
    if (
        len(zero_lines) not in (5, 6)
        or not has_expected_lines
        or has_trailing_lines
        or has_nonzero_separator
    ):
        raise InputError(
            "unrestricted integrals need five blocks, each ended by `0.0 0 0 0 0`: two-electron "
            "up-up, down-down and up-down, then one-electron up and down. The constant comes last"
        )
    pairs = pair_indices(orbitals + 1)[1:, 1:]

    def table_of(block: Ints, *, symmetric: bool = True) -> Floats:
        return _pair_table(values[block], indices[block], orbitals, symmetric=symmetric)

    up_up = table_of(blocks[0])[pairs][:, :, pairs]
    down_down = table_of(blocks[1])[pairs][:, :, pairs]
    # Here the two pairs have different spins, so (pq|rs) and (rs|pq) differ.
    up_down = table_of(blocks[2], symmetric=False)[pairs][:, :, pairs]
    one_body = np.array([table_of(blocks[3])[0, pairs], table_of(blocks[4])[0, pairs]])
    if len(zero_lines) == 5:
        raise InputError(
            "the line for the constant energy is missing after the last block: check whether the "
            "file is cut short, and otherwise add that line"
        )
    two_body = np.array([[up_up, up_down], [up_down.transpose(2, 3, 0, 1), down_down]])
    return Integrals(one_body, two_body, values[zero_lines[5]])


def _from_spin_orbitals(spin_orbital_integrals: Integrals) -> Integrals:
    """Return unrestricted integrals from those over spin orbitals, as Psi4 and NECI write them.

    In the file, orbitals 1, 3, 5... have spin up, and orbitals 2, 4, 6... have spin down.
    """
    one_body = spin_orbital_integrals.one_body[0]
    two_body = spin_orbital_integrals.two_body[0, 0]
    up, down = slice(0, None, 2), slice(1, None, 2)
    tolerance = _TOLERANCE * spin_orbital_integrals.unit
    if spin_orbital_integrals.orbitals % 2 or any(
        np.abs(array[up, down]).max() > tolerance for array in (one_body, two_body)
    ):
        raise InputError(
            "with UHF=.TRUE., odd orbitals must have spin up and even ones spin down, and these "
            "integrals mix them. Write restricted or unrestricted orbitals, not general ones"
        )
    spins = up, down
    return Integrals(
        np.array([one_body[spin, spin] for spin in spins]),
        np.array([[two_body[first, first, second, second] for second in spins] for first in spins]),
        spin_orbital_integrals.constant,
    )


def _spatial_irreps(spin_orbital_irreps: Ints, *, is_required: bool) -> Ints:
    """Return one irrep for each up and down pair of alternating spin orbitals.

    If the two spins disagree, the symmetry cannot be used. That is an error if it `is_required`,
    and otherwise every orbital gets the irrep 0.
    """
    up, down = spin_orbital_irreps[::2], spin_orbital_irreps[1::2]
    if (up == down).all():
        return up
    if is_required:
        raise InputError(
            "ORBSYM differs between the two spins, so ISYM cannot be applied: remove ISYM from "
            "the header"
        )
    return np.zeros_like(up)


def _looks_like_spin_orbitals(integrals: Integrals) -> bool:
    """Return whether integrals that were read as restricted seem to be over spin orbitals.

    The sign is that every orbital has a partner with nearly the same density, but no exchange or
    one-electron integral with it. That is how the same orbital with the other spin would look.
    """
    coulomb = integrals.coulomb[0, 0]
    self_repulsions = np.abs(coulomb.diagonal())
    upper_bounds = np.sqrt(np.outer(self_repulsions, self_repulsions))
    have_same_density = coulomb > _SAME_DENSITY * upper_bounds
    threshold = _TOLERANCE * integrals.scale
    have_no_exchange = np.abs(integrals.exchange[0]) < threshold
    have_no_hopping = np.abs(integrals.one_body[0]) < threshold
    are_partners = have_same_density & have_no_exchange & have_no_hopping
    return bool(are_partners.any(axis=1).all())


def _check_real_orbitals(values: Floats, indices: Ints, orbitals: int) -> None:
    """Refuse a file whose lines show only the 4-fold symmetry of complex orbitals.

    With real orbitals, (pq|rs) = (qp|sr) = (qp|rs) = (pq|sr). With complex ones only the first two
    are related. So a file that lists those two, but neither of the others, has complex orbitals.
    """
    p, q, r, s = indices.T
    shape = (orbitals + 1,) * 4
    listed = np.ravel_multi_index((p, q, r, s), shape)

    def is_listed(*permuted: Ints) -> NDArray[np.bool_]:
        """Return, for each line, whether the file also has a line with these permuted indices."""
        return np.isin(np.ravel_multi_index(permuted, shape), listed)

    is_informative = (p != q) & (r != s) & (np.abs(values) > _tolerance_for(values, indices))
    has_conjugate = is_informative & is_listed(q, p, s, r)
    is_complex = has_conjugate & ~is_listed(q, p, r, s) & ~is_listed(p, q, s, r)
    if is_complex.any():
        raise InputError(
            f"the integral {_first_indices(indices, is_complex)} has only the 4-fold symmetry of "
            "complex orbitals, such as plane waves. Write the file in real orbitals"
        )


def _check_not_truncated(integrals: Integrals, indices: Ints, notes: list[str]) -> None:
    """Refuse a file that is clearly cut short, and warn of one that only lacks its constant.

    Programs write the one-electron integrals after the two-electron ones, and the constant last.
    They may leave out integrals that are 0, so a file that ends with its constant is complete.
    """
    indices_used = np.count_nonzero(indices, axis=1)
    ends_with_constant = len(indices) > 1 and indices_used[-1] == 0
    if not (indices_used == 2).any() and not ends_with_constant:
        raise InputError(
            "there are no one-electron integrals: the file may be cut short, so write it again"
        )
    has_constant = not indices.any(axis=1).all()
    if has_constant:
        return
    p, q, r, _ = indices.T
    with_diagonal = p[(p == q) & (r == 0)]
    without_diagonal = np.setdiff1d(np.arange(1, indices.max() + 1), with_diagonal)
    # A lattice model has no exchange between its sites, and may well have no site energies either.
    has_exchange = np.triu(integrals.exchange[0], 1).any()
    if without_diagonal.size and has_exchange:
        raise InputError(
            f"orbital {without_diagonal[0]} has no one-electron integral: the file may be cut "
            "short, so write it again"
        )
    notes.append(_NO_CONSTANT_NOTE)


def _respects_symmetry(integrals: Integrals, irreps: Ints) -> bool:
    """Return whether every integral that the orbitals' irreps forbid is zero.

    An integral is allowed only if the product (the XOR) of its orbitals' irreps is 0.
    """
    if not irreps.any():
        return True
    pair_irreps = (irreps[:, None] ^ irreps).astype(np.int8)
    forbidden_one_body = integrals.one_body[:, pair_irreps > 0]
    forbidden_two_body = integrals.two_body[:, :, pair_irreps[..., None, None] != pair_irreps]
    return all(
        np.abs(forbidden).max(initial=0) < _TOLERANCE * integrals.unit
        for forbidden in (forbidden_one_body, forbidden_two_body)
    )


def _parse_namelist(text: str) -> dict[str, list[str]]:
    """Return the values of each key in a Fortran namelist, all in upper case.

    `KEY(1)=` is the same as `KEY=`, and `3*1` stands for `1,1,1`.
    """
    _, *parts = re.split(r"\b([A-Z]\w*)(?:\(1\))?\s*=", text.upper())
    values_by_key: dict[str, list[str]] = {}
    for key, assigned in zip(parts[::2], parts[1::2], strict=True):
        values: list[str] = []
        for repeats, value in re.findall(r"(?:(\d{1,9})\*)?([^\s,;\"]+)", assigned):
            values += [value] * min(int(repeats or 1), _MAX_VALUES_PER_KEY - len(values))
        if values_by_key.setdefault(key, values) != values:
            raise InputError(f"the FCIDUMP header gives two values for {excerpt(key)}: keep one")
    return values_by_key


class _Header:
    """The keys of an FCIDUMP header, with their values."""

    def __init__(self, text: str, notes: list[str]) -> None:
        """Parse the namelist, refuse complex orbitals, and warn in `notes` of unknown keys."""
        self._values = _parse_namelist(text)
        if self.is_set("ST"):
            raise InputError(
                "ST says that the Hamiltonian is similarity-transformed (transcorrelated), and so "
                "is non-Hermitian. Its time evolution is not unitary, so phase estimation cannot "
                "use it: write the untransformed integrals"
            )
        unsupported = [key for key in _COMPLEX_ORBITAL_KEYS if self.is_set(key)]
        # NPROP above 1 marks a periodic system with several k-points, whose orbitals are complex.
        if set(self._values.get("NPROP", [])) - {"0", "1"}:
            unsupported.append("NPROP")
        if unsupported:
            raise InputError(
                f"{unsupported[0]} says that the orbitals are complex, relativistic or of mixed "
                "spin, which is not supported: write the integrals of real orbitals, from RHF, "
                "ROHF or UHF"
            )
        known_keys = {*_APPLIED_KEYS, *_HARMLESS_KEYS, *_COMPLEX_ORBITAL_KEYS, "NPROP"}
        for key in sorted(self._values.keys() - known_keys):
            notes.append(
                f"The FCIDUMP header's key {excerpt(key)} was not applied, as upea does not know "
                "it. Check that it does not change the meaning of the integrals."
            )

    def is_set(self, key: str) -> bool:
        """Return whether a key is present with any value other than 0 or false."""
        return not all(map(_FALSE_VALUE.fullmatch, self._values.get(key, [])))

    @property
    def is_unrestricted(self) -> bool:
        """Whether each spin has its own orbitals."""
        return self.is_set("UHF") or self.is_set("IUHF")

    def integer(self, key: str, default: int | None = None) -> int:
        """Return a key's value, which must be one integer. With no default, the key is required."""
        if key not in self._values and default is not None:
            return default
        values = self._values.get(key, [])
        if len(values) != 1 or not re.fullmatch("[-+]?[0-9]{1,6}", values[0]):
            raise InputError(f"the FCIDUMP header needs one whole number for {key}, as in {key}=2")
        return int(values[0])

    def symmetries(self, orbitals: int) -> tuple[Ints, int | None]:
        """Return each orbital's irrep (ORBSYM) and the state's irrep (ISYM), numbered from 0.

        Programs write ISYM=1 whatever the state is, so the state's irrep is None unless ISYM is
        above 1. If it is None, an unusable ORBSYM gives every orbital the irrep 0.
        """
        state_label = self.integer("ISYM", default=1)
        texts = self._values.get("ORBSYM", [])
        is_usable = len(texts) == orbitals and all(re.fullmatch("[0-9]{1,3}", x) for x in texts)
        labels = np.array(texts if is_usable else [1] * orbitals, np.int64)
        if state_label in (0, 1):
            # Molpro counts from 1. PySCF counts from 0, and for a linear molecule only the last
            # decimal digit of its label is the irrep of D2h.
            irreps = labels - 1 if labels.all() else labels % 10
            return irreps % _MAX_IRREPS, None
        all_labels = [state_label, *labels]
        if not is_usable or min(all_labels) < 1 or max(all_labels) > _MAX_IRREPS:
            raise InputError(
                f"ISYM={state_label} needs an ORBSYM for each orbital, and both numbered from 1 to "
                f"{_MAX_IRREPS} as Molpro does. In PySCF, use molpro_orbsym=True"
            )
        return labels - 1, state_label - 1
