"""OpenQASM as exporters write it, and as its specifications define it."""

import re
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit

from upea.errors import InputError, excerpt
from upea.files import MEBIBYTE, PathLike
from upea.inputs.qasm.conventions import EXPORTER_NOTE, is_exported
from upea.inputs.qasm.version_2 import load_plain, load_version_2
from upea.synthesis.flatten import MAX_GATES, MAX_NESTING, MAX_QUBITS

MAX_QASM3_BYTES = MEBIBYTE
MAX_OPERATORS = 256
_COMMENT = re.compile(
    r"//[^\n]*|/\*.*?(?:\*/|\Z)|^[ \t]*(?:```|#(?!pragma|dim))[^\n]*", re.DOTALL | re.M
)
_REGISTER = re.compile(r"\b(?:[qc]reg\s+\w+|qubit|bit)\s*\[\s*([0-9]+)\s*\]")
_QASM_WORD = re.compile(r"^[ \t]*(openqasm\s+\d|qreg\s|qubit[\s\[].*;|include\s*\")", re.I | re.M)
_VERSION = re.compile(r"^[ \t]*OPENQASM\s+(\d)", re.IGNORECASE | re.MULTILINE)


def is_qasm(text: str) -> bool:
    """Return whether a text is OpenQASM."""
    return bool(_QASM_WORD.search(text[:MEBIBYTE].replace(";", ";\n")))


def read_qasm(text: str, path: PathLike, notes: list[str]) -> QuantumCircuit:
    """Return a file's circuit, and note what its origin leaves in doubt."""
    code = _COMMENT.sub(lambda match: " " + "\n" * match[0].count("\n"), text)
    version = _VERSION.search(code)
    if version and ";" not in code[: version.start()]:  # what stands above is a title
        code = "\n" * code.count("\n", 0, version.start()) + f"OPENQASM {code[version.start(1) :]}"
    is_second = version[1] == "2" if version else "qelib1.inc" in code
    if not is_second and len(code) > MAX_QASM3_BYTES:
        raise InputError(f"{path}: OpenQASM 3 is limited to 1 MiB, as it parses slowly. Use QPY")
    _check_size(code, path)
    try:
        if is_second:
            return load_version_2(code, Path(path).expanduser().parent, notes)
        if (circuit := load_plain(code)) is not None:
            notes += [EXPORTER_NOTE] * is_exported(text, code)
            return circuit
        from upea.inputs.qasm.version_3 import load_version_3

        return load_version_3(code, is_exported(text, code), notes)
    except RecursionError:
        raise InputError(f"{path} nests expressions too deeply") from None
    except Exception as error:  # the parsers share no exception class
        language = f"OpenQASM {2 if is_second else 3}"
        raise InputError(f"{path} is not valid {language}: {excerpt(error, 200)}") from None


def _check_size(code: str, path: PathLike) -> None:
    """Refuse from the text alone what would take long to parse or to expand."""
    too_long = InputError(f"{path} expands to more than {MAX_GATES:,} gates")
    if code.count(";") > MAX_GATES + MAX_QUBITS:
        raise too_long
    if sum(int(size[:10]) for size in _REGISTER.findall(code)) > 2 * MAX_QUBITS:
        raise InputError(f"{path}: registers may have at most {MAX_QUBITS} qubits in all")
    characters = np.frombuffer(code.encode(), np.uint8)
    brackets = characters[np.isin(characters, list(b"(){}[]"), kind="table")]
    if np.where(np.isin(brackets, list(b"({[")), 1, -1).cumsum().max(initial=0) > MAX_NESTING:
        raise InputError(f"{path} nests brackets more than {MAX_NESTING} deep")
    plain = re.sub(r"#?pragma[^\n]*", "", code)
    if re.search(rf"(?:\A|;)(?:[^-+*/@;~!]*[-+*/@~!]){{{MAX_OPERATORS + 1}}}", plain):
        raise InputError(f"{path}: a statement has more than {MAX_OPERATORS} operators")
    sizes: dict[str, int] = {}

    def size(body: str) -> int:
        calls = re.findall(r"(?:\A|[;@{}])\s*(\w+)", body)
        return min(sum(sizes.get(name, 1) for name in calls), 2 * MAX_GATES)

    def define(match: re.Match[str]) -> str:
        sizes[match[1]] = size(match[2])
        return ";"

    if size(re.sub(r"\bgate\s+(\w+)[^{};]*\{([^{}]*)\}", define, plain)) > MAX_GATES + MAX_QUBITS:
        raise too_long
