"""Circuits from OpenQASM 2 and 3, as the specifications define them and as exporters write them.

Here `text` is a file as it was read, and `code` is that text without its comments.
"""

import re
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit

from upea.errors import InputError, excerpt
from upea.files import MEBIBYTE, PathLike
from upea.inputs.qasm.conventions import EXPORTER_NOTE, is_exported
from upea.inputs.qasm.version_2 import load_plain, load_version_2
from upea.synthesis.flatten import MAX_GATES, MAX_NESTING, MAX_QUBITS

# Practical limits on the size of a file, and on the operators in one statement. The reference
# parser of OpenQASM 3 is slow, and recurses on long expressions.
MAX_QASM3_BYTES = MEBIBYTE
MAX_OPERATORS = 256
# Besides its gates, a file may have a statement for each qubit, such as a measurement.
_MAX_STATEMENTS = MAX_GATES + MAX_QUBITS

# OpenQASM's own comments, Markdown code fences, and lines that start with # but are not directives.
_COMMENT = re.compile(
    r"//[^\n]*|/\*.*?(?:\*/|\Z)|^[ \t]*(?:```|#(?!pragma|dim))[^\n]*", re.DOTALL | re.M
)
_REGISTER = re.compile(r"\b(?:[qc]reg\s+\w+|qubit|bit)\s*\[\s*([0-9]+)\s*\]")
_GATE_DEFINITION = re.compile(r"\bgate\s+(\w+)[^{};]*\{([^{}]*)\}")
_QASM_WORD = re.compile(r"^[ \t]*(openqasm\s+\d|qreg\s|qubit[\s\[].*;|include\s*\")", re.I | re.M)
_VERSION = re.compile(r"^[ \t]*OPENQASM\s+(\d)", re.IGNORECASE | re.MULTILINE)


def is_qasm(text: str) -> bool:
    """Return whether a text has an OpenQASM header, include or qubit declaration near its start."""
    return bool(_QASM_WORD.search(text[:MEBIBYTE].replace(";", ";\n")))


def read_qasm(text: str, path: PathLike, notes: list[str]) -> QuantumCircuit:
    """Return the circuit in an OpenQASM text, which was read from `path`.

    Warnings, such as that the global phase may have been lost, are appended to `notes`.
    """
    # Line breaks are kept throughout, so that line numbers in messages match the file.
    code = _COMMENT.sub(lambda match: " " + "\n" * match[0].count("\n"), text)
    version = _VERSION.search(code)
    if version and ";" not in code[: version.start()]:  # any text above the header is a title
        code = "\n" * code.count("\n", 0, version.start()) + f"OPENQASM {code[version.start(1) :]}"
    is_version_2 = version[1] == "2" if version else "qelib1.inc" in code
    if not is_version_2 and len(code) > MAX_QASM3_BYTES:
        raise InputError(f"{path}: OpenQASM 3 is limited to 1 MiB, as it parses slowly. Use QPY")
    _check_size(code, path)
    try:
        if is_version_2:
            return load_version_2(code, Path(path).expanduser().parent, notes)
        circuit = load_plain(code)
        if circuit is not None:
            if is_exported(text, code):
                notes.append(EXPORTER_NOTE)
            return circuit
        from upea.inputs.qasm.version_3 import load_version_3  # imported late: its parser is large

        return load_version_3(code, is_exported(text, code), notes)
    except RecursionError:
        raise InputError(f"{path} nests expressions too deeply. Simplify them") from None
    except Exception as error:  # the parsers share no exception class
        language = "OpenQASM 2" if is_version_2 else "OpenQASM 3"
        raise InputError(
            f"{path} is not valid {language}: {excerpt(error, 200)}. Correct the file, or give "
            "the circuit as QPY"
        ) from None


def _check_size(code: str, path: PathLike) -> None:
    """Refuse code that would take too long to parse or to expand, without parsing it."""
    too_many_gates = f"{path} expands to more than {MAX_GATES:,} gates. Give a shorter circuit"
    if code.count(";") > _MAX_STATEMENTS:
        raise InputError(too_many_gates)
    # The sum includes classical registers, hence the factor 2. Ten digits are past the limit.
    if sum(int(size[:10]) for size in _REGISTER.findall(code)) > 2 * MAX_QUBITS:
        raise InputError(
            f"{path}: registers may have at most {MAX_QUBITS} qubits in all. Declare fewer"
        )
    if _bracket_depth(code) > MAX_NESTING:
        raise InputError(f"{path} nests brackets more than {MAX_NESTING} deep. Use fewer levels")
    without_pragmas = re.sub(r"#?pragma[^\n]*", "", code)
    if re.search(rf"(?:\A|;)(?:[^-+*/@;~!]*[-+*/@~!]){{{MAX_OPERATORS + 1}}}", without_pragmas):
        raise InputError(
            f"{path}: a statement has more than {MAX_OPERATORS} operators. Simplify or split it"
        )
    if _expanded_size(without_pragmas) > _MAX_STATEMENTS:
        raise InputError(too_many_gates)


def _bracket_depth(code: str) -> int:
    """Return the deepest nesting of brackets of any kind."""
    characters = np.frombuffer(code.encode(), np.uint8)
    brackets = characters[np.isin(characters, list(b"(){}[]"), kind="table")]
    steps = np.where(np.isin(brackets, list(b"({[")), 1, -1)
    return int(steps.cumsum().max(initial=0))


def _expanded_size(code: str) -> int:
    """Estimate the number of statements once each call of a defined gate is replaced by its body.

    Loops are not unrolled. The result is capped at 2·MAX_GATES.
    """
    gate_sizes: dict[str, int] = {}

    def size_of(body: str) -> int:
        calls = re.findall(r"(?:\A|[;@{}])\s*(\w+)", body)
        return min(sum(gate_sizes.get(name, 1) for name in calls), 2 * MAX_GATES)

    def record_and_remove(definition: re.Match[str]) -> str:
        gate_sizes[definition[1]] = size_of(definition[2])
        return ";"

    return size_of(_GATE_DEFINITION.sub(record_and_remove, code))
