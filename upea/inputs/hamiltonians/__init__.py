"""A Hamiltonian in any form that people hold it in, told apart by its content."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from typing import Any, TypeAlias

from qiskit.quantum_info import SparsePauliOp

from upea.errors import InputError
from upea.files import MEBIBYTE, decode, read_bytes
from upea.inputs.hamiltonians import molecules, paulis
from upea.inputs.hamiltonians.columns import table_terms, word_column
from upea.inputs.hamiltonians.fcidump import is_fcidump, parse_fcidump
from upea.inputs.hamiltonians.molecules import ActiveSpace, Molecule
from upea.inputs.hamiltonians.objects import matrix_terms, object_terms
from upea.inputs.hamiltonians.paulis import MAX_TERMS, Terms
from upea.inputs.hamiltonians.sums import pytket_terms, qiskit_terms, sum_terms
from upea.inputs.literals import literal_part, parse_literal
from upea.inputs.number_tables import parse_array, read_npy
from upea.inputs.tables import Table, content_lines

Hamiltonian: TypeAlias = Any

MAX_FILE_BYTES = 16 * MEBIBYTE
_TITLE_LINES = 100
_SIGN_OF_TERMS = re.compile(r"(?<![a-z0-9])(?i:[ixyz]+)(?![a-z])|[XYZ]|\dI\b|Identity|[\d)] ?\[")


def read_hamiltonian(source: Hamiltonian, qubits: int | None) -> SparsePauliOp:
    """Return the operator. Where terms number their qubits, `qubits` may add idle ones."""
    return read_operator(source, []).on(qubits)


@dataclass(frozen=True)
class ReadOperator:
    """An operator, whether its source left the number of qubits `open`, and any molecule."""

    operator: SparsePauliOp
    open: bool = False
    molecule: Molecule | None = None
    is_rotated: bool = False
    # The molecule in the orbitals that it was given in, with its operator.
    unrotated: ReadOperator | None = None

    def on(self, qubits: int | None) -> SparsePauliOp:
        """Return the operator, with idle qubits up to that number if its width is open."""
        extra = (qubits or 0) - self.operator.num_qubits if self.open else 0
        return self.operator.expand(SparsePauliOp("I" * extra)) if extra > 0 else self.operator


def read_operator(
    source: Hamiltonian,
    notes: list[str],
    active_space: ActiveSpace | None = None,
    *,
    may_rotate: bool = False,
) -> ReadOperator:
    """Return what an object, a file or a text holds, if need be in mean-field orbitals."""
    found = _read(source, notes)
    if isinstance(found, Molecule):
        # Listed orbitals are the file's, but a number of them means those around the gap.
        by_energy = active_space is not None and molecules.parts_of(active_space)[2] is None
        whole = found.relaxed if may_rotate and by_energy else found
        given = whole if active_space is None else whole.within(active_space)
        operator = given.operator()
        molecule = given.relaxed if may_rotate else given
        unrotated = ReadOperator(operator, molecule=given)
        operator = operator if molecule is given else molecule.operator()
        is_rotated = molecule is not given or whole is not found
        return ReadOperator(operator, False, molecule, is_rotated, unrotated)
    if active_space is not None:
        raise InputError("active_space needs a molecule's integrals, as in an FCIDUMP file")
    return found


def _read(source: Hamiltonian, notes: list[str]) -> ReadOperator | Molecule:
    if isinstance(source, os.PathLike) or (isinstance(source, str) and _is_path(source)):
        content = read_bytes(source, MAX_FILE_BYTES)
        if content.startswith(b"\x93NUMPY"):
            return _summed(matrix_terms(read_npy(content, source)))
        text = decode(content, source)
        try:
            return _from_text(text, notes)
        except ValueError as error:
            raise InputError(f"{source}: {error}") from None
    if molecules.is_pyscf(source):
        return molecules.pyscf_molecule(source, notes)
    if molecules.holds_integrals(source):
        return molecules.molecule_of(source)
    if not isinstance(source, str):
        return _summed(object_terms(source, notes))
    if len(source) > MAX_FILE_BYTES:
        raise InputError("a Hamiltonian's text is limited to 16 MiB")
    try:
        return _from_text(decode(source.encode(), "the text"), notes)
    except ValueError as error:
        raise InputError(f"the Hamiltonian is neither a file nor a sum of terms: {error}") from None


def _from_text(text: str, notes: list[str]) -> ReadOperator | Molecule:
    return parse_fcidump(text, notes) if is_fcidump(text) else _summed(_text_terms(text, notes))


def _summed(terms: Terms) -> ReadOperator:
    return ReadOperator(paulis.combine(terms), paulis.has_numbered_qubits(terms))


def _is_path(text: str) -> bool:
    if "\n" in text or len(text) > 4096:
        return False
    exists = os.path.lexists(os.path.expanduser(text))  # noqa: PTH111 (Path would raise)
    return exists or bool(re.search(r"[/\\][^0-9]|\.[a-hk-w][a-z]\w*$", text, re.IGNORECASE))


def _text_terms(text: str, notes: list[str]) -> Terms:
    paulis.refuse_unmapped(text[:4096])
    if terms := qiskit_terms(text) or pytket_terms(text):
        return terms
    literal = literal_part(text)
    if literal and re.search("[\"'{]", literal):
        paulis.check_term_count(literal.count(",") // 8)
        return object_terms(parse_literal(literal), notes)
    lines = content_lines(text, MAX_TERMS + _TITLE_LINES)
    start = "\n".join(line for _, line in lines[:_TITLE_LINES])
    if not _SIGN_OF_TERMS.search(start):
        return matrix_terms(parse_array(text, "the matrix", vector=False))
    # A sum on one long line has more "columns" than a table may.
    table = Table.of([(number, line[:4096]) for number, line in lines[:_TITLE_LINES]])
    words = None if re.search(r"[IXYZ]\([\[\dqw]", start) else word_column(table)
    if words is not None and table.separator != " ":
        return table_terms(Table.of(lines), words, notes)
    try:
        return sum_terms([each for each in lines if not each[1].lower().startswith("sep=")], notes)
    except InputError:
        if words is None or re.search(r"\[|(^|\s)[-+*](\s|$)", start):
            raise
        whole = Table.of(lines)
        if any(sum(map(paulis.is_word, row.cells[:4])) > 1 for row in whole.rows):
            raise
        return table_terms(whole, words, notes)
