"""OpenQASM 2, read by Qiskit's parser.

That parser is far faster than the one for OpenQASM 3, so simple OpenQASM 3 is also translated
into version 2 and read here. Throughout, `code` is a file's text without its comments.
"""

import re
from pathlib import Path

from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import library
from qiskit.exceptions import QiskitError

from upea.files import read_text
from upea.inputs.qasm.conventions import GPHASE_NOTE, QASM2_NOTE, KnownGate, known_gates, with_phase

# A practical limit on the included files that are searched for gate definitions.
_MAX_SEARCHED_INCLUDES = 16

# These includes are removed, because `known_gates` supplies their gates.
_STANDARD_INCLUDE = re.compile(r'include\s*"(qelib1|hqslib1(_dev)?|stdgates)\.inc"\s*;', re.I)
_KEYWORDS = ("qreg", "creg", "include", "gate", "measure", "barrier", "reset")
_STATEMENT_START = re.compile(r"((?:\A|[;{}])\s*)([A-Z]\w*)")

# The statements of OpenQASM 3 that `load_plain` accepts. A header may also be an empty statement.
_HEADER = re.compile(r'OPENQASM 3(\.0)?|include "stdgates\.inc"|')
_QUBITS = re.compile(r"qubit(?:\[([0-9]+)\])? ([a-z][a-z0-9_]*)")
# A call of a gate that is the same in both versions, global phase included, with numeric angles.
_CALL = re.compile(
    r"(?:[hxyzst]|sdg|tdg|sx|c?r[xyz]|c?p|c[xyzh]|c?swap|ccx)"
    r"(?:\((?:[-+*/(). 0-9]|(?<=[0-9])e|pi)+\))? [a-z][][a-z0-9_, ]*"
)
# Version 3 specifies integer division, so 1/2 is left to the full reader, which warns about it.
_MAY_DIVIDE_INTEGERS = re.compile(r"[0-9)] ?/")


def load_version_2(code: str, folder: Path, notes: list[str]) -> QuantumCircuit:
    """Return the circuit of OpenQASM 2 code, and append warnings to `notes`.

    The code may use any of the `known_gates` without defining it. Included files other than the
    standard ones are looked for in `folder`.
    """
    notes.append(QASM2_NOTE)
    gates = dict(known_gates())
    code = _STATEMENT_START.sub(_in_lower_case, _STANDARD_INCLUDE.sub("", code))
    # A name that the file or one of its includes declares takes precedence over a known gate.
    defined = set(re.findall(r"\b(?:gate|opaque|[qc]reg)\s+(\w+)", code))
    includes = re.findall(r'include\s*"([^"]*)"', code)
    for name in includes[:_MAX_SEARCHED_INCLUDES]:
        defined |= set(re.findall(r"\b(?:gate|opaque)\s+(\w+)", read_text(folder / name)))

    register = re.search(r"\bqreg\s+(\w+)", code)
    if register and "gphase" not in defined and re.search(r"\bgphase\b", code):
        # PennyLane writes gphase on any number of qubits. It becomes a gate on the first qubit.
        notes.append(GPHASE_NOTE)
        gates["gphase"] = KnownGate(1, 1, lambda angle: with_phase(library.IGate(), -angle))
        code = re.sub(r"\b(gphase\s*\([^;]*\))[^;()]*;", rf"\1 {register[1]}[0];", code)

    # Only the gates that are called are declared to the parser. An include may call any of them.
    called = set(gates) if includes else set(re.findall(r"(?:\A|[;{})])\s*([a-z]\w*)", code))
    instructions = [
        qasm2.CustomInstruction(name, gate.angles, gate.qubits, gate.make, builtin=True)
        for name, gate in gates.items()
        if name in called and name not in defined
    ]
    instructions += [each for each in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if each.name == "delay"]
    return qasm2.loads(
        code,
        include_path=[folder],
        custom_instructions=instructions,
        custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
    )


def _in_lower_case(match: re.Match[str]) -> str:
    """Return the start of a statement, with a known gate's name or a keyword in lower case.

    The parser accepts only lower case, except for the built-in U and CX, while pytket writes
    names such as RZZ and U1q. Its ZZ is the fixed gate ZZMax.
    """
    separator, word = match[1], match[2]
    name = "zzmax" if word == "ZZ" else word.lower()
    is_known = name in known_gates() or name in _KEYWORDS
    return separator + name if is_known and word not in ("U", "CX") else match[0]


def load_plain(code: str) -> QuantumCircuit | None:
    """Return the circuit of OpenQASM 3 code that only declares qubits and calls standard gates.

    The result is None for any other code, which needs the full OpenQASM 3 reader.
    """
    *statements, unterminated = (each.strip() for each in " ".join(code.split()).split(";"))
    if unterminated:
        return None
    translated = []
    for statement in statements:
        if declaration := _QUBITS.fullmatch(statement):
            size, name = declaration[1] or 1, declaration[2]
            translated.append(f"qreg {name}[{size}];")
        elif _CALL.fullmatch(statement) and not _MAY_DIVIDE_INTEGERS.search(statement):
            translated.append(f"{statement};")
        elif not _HEADER.fullmatch(statement):
            return None
    try:
        return load_version_2("\n".join(translated), Path(), [])
    except (QiskitError, RecursionError):  # the full parser will say what is wrong, and where
        return None
