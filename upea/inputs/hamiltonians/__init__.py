"""Read a Hamiltonian from a Python object, a file or a text. The content decides the format.

This file recognises the format, and hands the input to one of these modules:

- `objects`: the operators of Qiskit and other packages, matrices, dicts and lists;
- `sums`: text that is a sum of Pauli terms;
- `columns`: text that is a table, with a column of Pauli strings and one of coefficients;
- `families`: such a table with a further column, which tells several Hamiltonians apart;
- `fcidump` and `integral_arrays`: a molecule's integrals, which become a `Molecule`;
- `pyscf_states`: the state that the settings of one of PySCF's objects select.

Throughout, `notes` is a list to which warnings for the user are appended.
"""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from qiskit.quantum_info import SparsePauliOp

from upea.errors import InputError
from upea.files import MEBIBYTE, decode, read_bytes
from upea.inputs.hamiltonians import integral_arrays, paulis
from upea.inputs.hamiltonians.columns import named_column, table_terms, word_column
from upea.inputs.hamiltonians.families import Family, several_hamiltonians_error
from upea.inputs.hamiltonians.fcidump import is_fcidump, parse_fcidump
from upea.inputs.hamiltonians.molecules import ActiveSpace, Molecule
from upea.inputs.hamiltonians.objects import matrix_terms, object_terms
from upea.inputs.hamiltonians.paulis import MAX_TERMS, Terms
from upea.inputs.hamiltonians.sums import pytket_terms, qiskit_terms, sum_terms
from upea.inputs.literals import literal_part, parse_literal
from upea.inputs.number_tables import parse_array, read_npy
from upea.inputs.pyscf_objects import is_pyscf
from upea.inputs.tables import REAL, Lines, Table, content_lines
from upea.records.schema import Label

Hamiltonian: TypeAlias = Any

# The limits below are round numbers that bound the time spent on an input.
MAX_FILE_BYTES = 16 * MEBIBYTE
# PySCF writes about 180 MiB for 64 orbitals with no symmetry.
MAX_FCIDUMP_BYTES = 256 * MEBIBYTE
# The header of such a file is looked for in this many first bytes.
_SAMPLE_BYTES = 2**16
# The format is recognised from this many first lines. A file may have as many lines of titles and
# headings, besides its terms.
_SAMPLE_LINES = 100
# The format is recognised from this many first characters of a text or a line.
_SAMPLE_CHARACTERS = 4096
# A table's label is looked for among this many first cells of a row, when tables are told from
# sums.
_SAMPLE_CELLS = 4
# A generous allowance of commas for each term of a printed dict or list. With it, a text that has
# far too many terms is refused before it is parsed.
_COMMAS_PER_TERM = 8
# The longest path that Linux accepts.
_MAX_PATH_LENGTH = 4096

_NPY_SIGNATURE = b"\x93NUMPY"
# A slash that is not a division by a number, or a file extension. An extension cannot start with
# i, j, x, y or z, since `1.XX` is a term and `1.jZ` has an imaginary coefficient.
_LOOKS_LIKE_PATH = re.compile(r"[/\\][^0-9]|\.[a-hk-w][a-z]\w*$", re.IGNORECASE)
# Something that Pauli terms have and a matrix of numbers lacks: a word of the letters i, x, y, z;
# a capital X, Y or Z; `2I`; `Identity`; or a coefficient before a square bracket, as in `0.5 []`.
_HAS_PAULIS = re.compile(r"(?<![a-z0-9])(?i:[ixyz]+)(?![a-z])|[XYZ]|\dI\b|Identity|[\d)] ?\[")
# A Pauli as PennyLane or Cirq prints it: `X(0)`, `I([0, 1])`, `X(wires=[0])` or `X(q(0))`.
_PAULI_CALL = re.compile(r"[IXYZ]\([\[\dqw]")
# A square bracket, or an operator between spaces. A sum may have these, and a table does not.
_SUM_SYNTAX = re.compile(r"\[|(^|\s)[-+*](\s|$)")
# A cell that is one real number, with either decimal mark, and a cell that is one name.
_NUMBER_CELL = re.compile(rf"[-+]?(?:[0-9]+,)?{REAL}")
_NAME_CELL = re.compile(r"[^\W\d][\w.]*[-+]?")

_NOT_A_TABLE = (
    "--label-column needs a table of Pauli terms with a column for the labels, as in a CSV file, "
    "and this is not one. Leave the flag out, and give a file for each Hamiltonian"
)
_SPLIT_WORDS = (
    "the lines look like a table with a column beside the terms and their coefficients, but spaces "
    "separate both its columns and the factors of a term. Put commas between the columns. If the "
    "lines are a sum, put a space after each sign"
)


def read_hamiltonian(source: Hamiltonian, qubits: int | None) -> SparsePauliOp:
    """Return the Hamiltonian in an object, a file or a text, and discard any warnings.

    If its terms name their qubits, as `X0 Z1` does, idle qubits are added up to `qubits` in all.
    """
    return read_operator(source, []).on(qubits)


@dataclass(frozen=True)
class ReadOperator:
    """A Hamiltonian that has been read, with what else its source said about it."""

    operator: SparsePauliOp
    # Whether the terms name their qubits, as `X0 Z1` does. The source then does not say how many
    # idle qubits follow the highest one.
    has_open_width: bool = False
    # The molecule whose Hamiltonian `operator` is, if the source held integrals.
    molecule: Molecule | None = None
    # Whether the source's orbitals were rotated to Hartree-Fock orbitals.
    is_rotated: bool = False
    # For a molecule, the same active space before its orbitals were rotated among themselves.
    unrotated: ReadOperator | None = None

    def on(self, qubits: int | None) -> SparsePauliOp:
        """Return the operator, padded with idle qubits up to `qubits` if its width is open."""
        if not self.has_open_width or qubits is None or qubits <= self.operator.num_qubits:
            return self.operator
        return self.operator.expand(SparsePauliOp("I" * (qubits - self.operator.num_qubits)))


@dataclass(frozen=True)
class Parsed:
    """A Hamiltonian from `read_each` with its warnings, which `read_operator` takes as a source."""

    content: ReadOperator | Molecule
    notes: tuple[str, ...]


class ParsedFamily(NamedTuple):
    """The Hamiltonians of one table by their labels, and the heading of the labels' column."""

    heading: str
    members: dict[Label, Parsed]
    # The number of rows of each Hamiltonian.
    sizes: list[int]


def read_each(path: os.PathLike[str], label_column: str | None) -> Parsed | ParsedFamily:
    """Return a file's Hamiltonian, or all of them if a column of its table tells several apart.

    `label_column` names that column. Without it, a table is split only where the column is plain to
    see. The file is read just once, so it may be a pipe.
    """
    notes: list[str] = []
    content = _read_file(path, notes, label_column)
    if not isinstance(content, Family):
        return Parsed(content, tuple(notes))
    members = {}
    for label, terms in content.terms.items():
        try:
            members[label] = Parsed(_operator_of(terms), tuple(notes))
        except InputError as error:
            raise InputError(f"{path}, {content.heading} = {label}: {error}") from None
    return ParsedFamily(content.heading, members, [len(x) for x in content.terms.values()])


def read_operator(
    source: Hamiltonian,
    notes: list[str],
    active_space: ActiveSpace | None = None,
    *,
    may_rotate: bool = False,
) -> ReadOperator:
    """Return the Hamiltonian in an object, a file or a text.

    The last two arguments are for molecules. `active_space` keeps only some electrons and orbitals.
    With `may_rotate`, orbitals that are far from the Hartree-Fock ones are replaced by those.
    """
    content = read_content(source, notes, active_space)
    if isinstance(content, Molecule):
        return _molecule_operator(content, active_space, may_rotate=may_rotate)
    return content


def read_content(
    source: Hamiltonian, notes: list[str], active_space: ActiveSpace | None
) -> ReadOperator | Molecule:
    """Return a qubit operator, or a whole molecule that has not been mapped to qubits.

    `active_space` is not applied. It is only refused if the source is no molecule.
    """
    content = _read_source(source, notes)
    if active_space is not None and not isinstance(content, Molecule):
        raise InputError(
            "active_space needs a molecule's integrals, as in an FCIDUMP file, but this "
            "Hamiltonian is a qubit operator: leave active_space out, or give the integrals"
        )
    return content


def _molecule_operator(
    original: Molecule, active_space: ActiveSpace | None, *, may_rotate: bool
) -> ReadOperator:
    """Return the qubit Hamiltonian of a molecule's active space, or of the whole molecule.

    With `may_rotate`, the result is in Hartree-Fock orbitals where those are better.
    """
    whole = active = original
    if original.selection is not None and original.selection.state and active_space is None:
        may_rotate = False  # the selected state is written in the source's own orbitals
    if active_space is not None:
        if may_rotate:
            whole = original.with_orbitals_for(active_space)
        active = whole.within(active_space)
    unrotated = ReadOperator(active.operator(), molecule=active)
    final = active.relaxed if may_rotate else active
    return ReadOperator(
        unrotated.operator if final is active else final.operator(),
        molecule=final,
        is_rotated=final is not active or whole is not original,
        unrotated=unrotated,
    )


def _read_source(source: Hamiltonian, notes: list[str]) -> ReadOperator | Molecule:
    """Return the qubit operator or the molecule in a file, a Python object or a text."""
    if isinstance(source, Parsed):
        notes += source.notes
        return source.content
    if isinstance(source, os.PathLike) or (isinstance(source, str) and is_path(source)):
        return _only_one(_read_file(source, notes), f"{source}: ")
    if is_pyscf(source):
        return integral_arrays.pyscf_molecule(source, notes)
    if integral_arrays.holds_integrals(source):
        return integral_arrays.molecule_of(source)
    if not isinstance(source, str):
        return _operator_of(object_terms(source, notes))
    if len(source) > MAX_FILE_BYTES:
        raise InputError(
            f"a Hamiltonian's text is limited to {MAX_FILE_BYTES // MEBIBYTE} MiB: give fewer "
            "terms, or pass the operator as an object"
        )
    try:
        content = _read_text(decode(source.encode(), "the text"), notes)
    except ValueError as error:
        raise InputError(f"the Hamiltonian is neither a file nor a sum of terms: {error}") from None
    return _only_one(content)


def _only_one(
    content: ReadOperator | Molecule | Family, prefix: str = ""
) -> ReadOperator | Molecule:
    """Return the content, or refuse it with a message after `prefix` if it is a family."""
    if not isinstance(content, Family):
        return content
    first, second, *_ = content.terms
    raise InputError(f"{prefix}{several_hamiltonians_error(content.heading, first, second)}")


def _read_file(
    path: str | os.PathLike[str], notes: list[str], label_column: str | None = None
) -> ReadOperator | Molecule | Family:
    """Return what `_read_text` finds in a text file, or the matrix in a NumPy file."""
    content = read_bytes(path, MAX_FCIDUMP_BYTES)
    if len(content) > MAX_FILE_BYTES and not _starts_as_fcidump(content, path):
        raise InputError(
            f"{path} is larger than the limit of {MAX_FILE_BYTES // MEBIBYTE} MiB, which only an "
            "FCIDUMP file may exceed. Check that it is the right file, or make it smaller"
        )
    if content.startswith(_NPY_SIGNATURE):
        if label_column is not None:
            raise InputError(f"{path}: {_NOT_A_TABLE}")
        return _operator_of(matrix_terms(read_npy(content, path)))
    text = decode(content, path)
    try:
        if label_column is not None:
            return _named_family(text, label_column, notes)
        return _read_text(text, notes)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _starts_as_fcidump(content: bytes, path: str | os.PathLike[str]) -> bool:
    """Return whether a large file is in the FCIDUMP format, by decoding only its beginning."""
    try:
        return is_fcidump(decode(content[:_SAMPLE_BYTES], path))
    except InputError:
        return False


def _read_text(text: str, notes: list[str]) -> ReadOperator | Molecule | Family:
    """Return the molecule in an FCIDUMP text, or the qubit operator or family in any other text."""
    if is_fcidump(text):
        return parse_fcidump(text, notes)
    terms = _text_terms(text, notes)
    return terms if isinstance(terms, Family) else _operator_of(terms)


def _named_family(text: str, name: str, notes: list[str]) -> Family:
    """Return the Hamiltonians of a table, which the column of this name tells apart."""
    if is_fcidump(text) or literal_part(text):
        raise InputError(_NOT_A_TABLE)
    table = Table.of(content_lines(text, MAX_TERMS + _SAMPLE_LINES))
    if word_column(table) is None:
        raise InputError(_NOT_A_TABLE)
    label_column = named_column(table, name)
    pauli_column = word_column(table, label_column)
    if pauli_column is None:
        raise InputError(
            "--label-column names the column of Pauli strings: name the one that tells the "
            "Hamiltonians apart"
        )
    if table.separator == " " and _has_split_words(table, label_column):
        raise InputError(_SPLIT_WORDS)
    family = table_terms(table, pauli_column, notes, label_column)
    assert isinstance(family, Family)
    return family


def _operator_of(terms: Terms) -> ReadOperator:
    """Return the sum of the terms, and whether they leave the number of qubits open."""
    return ReadOperator(paulis.combine(terms), has_open_width=paulis.has_numbered_qubits(terms))


def is_path(text: str) -> bool:
    """Return whether a string is meant as a file's path, rather than as the Hamiltonian itself.

    A string that merely looks like a path counts too, so that a missing file is reported as such.
    """
    if "\n" in text or len(text) > _MAX_PATH_LENGTH:
        return False
    exists = os.path.lexists(os.path.expanduser(text))  # noqa: PTH111 (Path would raise)
    return exists or bool(_LOOKS_LIKE_PATH.search(text))


def has_paulis(text: str) -> bool:
    """Return whether a text has something that Pauli terms have, and plain numbers lack."""
    return bool(_HAS_PAULIS.search(text))


def _text_terms(text: str, notes: list[str]) -> Terms | Family:
    """Return the Pauli terms in a text, after recognising its format.

    The formats are tried in this order: an operator as Qiskit or pytket prints it, a dict or a
    list, a matrix of numbers, and lastly a table or a sum.
    """
    paulis.refuse_unmapped(text[:_SAMPLE_CHARACTERS])
    printed_terms = qiskit_terms(text) or pytket_terms(text)
    if printed_terms:
        return printed_terms
    literal = literal_part(text)
    # A list with no quotes or braces holds numbers only, and is read as a matrix below.
    if literal and re.search("[\"'{]", literal):
        paulis.check_term_count(literal.count(",") // _COMMAS_PER_TERM)
        return object_terms(parse_literal(literal), notes)
    lines = content_lines(text, MAX_TERMS + _SAMPLE_LINES)
    sample = "\n".join(line for _, line in lines[:_SAMPLE_LINES])
    if not has_paulis(sample):
        return matrix_terms(parse_array(text, "the matrix", vector=False))
    return _table_or_sum_terms(lines, sample, notes)


def _table_or_sum_terms(lines: Lines, sample: str, notes: list[str]) -> Terms | Family:
    """Return the terms in numbered lines that are a table or a sum. `sample` is their beginning.

    Lines with a column of Pauli strings and a separator such as a comma are a table. Lines that are
    separated by spaces could be either. They are a table if each has an extra cell. Otherwise they
    are read as a sum first, and as a table only if that fails and nothing suggests that a sum was
    meant.
    """
    # The lines are shortened, since a sum on one long line has more "columns" than a table may.
    sample_table = Table.of(
        [(number, line[:_SAMPLE_CHARACTERS]) for number, line in lines[:_SAMPLE_LINES]]
    )
    pauli_column = None if _PAULI_CALL.search(sample) else word_column(sample_table)
    if pauli_column is not None and sample_table.separator != " ":
        return table_terms(Table.of(lines), pauli_column, notes)
    if pauli_column is not None and _has_extra_cells(sample_table):
        if _has_split_words(sample_table):
            raise InputError(_SPLIT_WORDS)
        return table_terms(Table.of(lines), pauli_column, notes)
    # A spreadsheet may state its separator in a line such as `sep=;`.
    sum_lines = [(number, line) for number, line in lines if not line.lower().startswith("sep=")]
    try:
        return sum_terms(sum_lines, notes)
    except InputError:
        if pauli_column is None or _SUM_SYNTAX.search(sample):
            raise
        table = Table.of(lines)
        if _has_split_words(table):
            raise
        return table_terms(table, pauli_column, notes)


def _has_split_words(table: Table, label_column: int | None = None) -> bool:
    """Return whether spaces spread some term over several cells, as in `0.5 X0 Z1`."""
    columns = [column for column in range(_SAMPLE_CELLS) if column != label_column]
    return any(sum(paulis.is_word(row[x]) for x in columns) > 1 for row in table.rows)


def _has_extra_cells(table: Table) -> bool:
    """Return whether several lines hold one term each, and all have a further number or name.

    As a sum, the row `0.5 ZZ -1` would be half of ZZ with a constant, and `weak ZZ -1` a remark.
    """
    counts = []
    for row in table.rows:
        words = [column for column, cell in enumerate(row.cells) if paulis.is_word(cell)]
        others = [cell for cell in row.cells if not paulis.is_word(cell)]
        if not words or not any(re.search("[0-9]", cell) for cell in others):
            continue
        is_one_term = words[-1] - words[0] < len(words)
        are_plain = all(_NUMBER_CELL.fullmatch(x) or _NAME_CELL.fullmatch(x) for x in others)
        counts.append(len(others) if is_one_term and are_plain else 0)
    return len(counts) > 1 and min(counts) > 1
