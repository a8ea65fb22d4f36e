"""OpenQASM 2 through Qiskit's parser, which also reads plain OpenQASM 3 far faster than its own."""

import re
from pathlib import Path

from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import library
from qiskit.exceptions import QiskitError

from upea.files import read_text
from upea.inputs.qasm.conventions import GPHASE_NOTE, QASM2_NOTE, KnownGate, known_gates, with_phase

_STANDARD_INCLUDE = re.compile(r'include\s*"(qelib1|hqslib1(_dev)?|stdgates)\.inc"\s*;', re.I)
_KEYWORDS = ("qreg", "creg", "include", "gate", "measure", "barrier", "reset")
_STATEMENT_START = re.compile(r"((?:\A|[;{}])\s*)([A-Z]\w*)")
_HEADER = re.compile(r'OPENQASM 3(\.0)?|include "stdgates\.inc"|')
_QUBITS = re.compile(r"qubit(?:\[([0-9]+)\])? ([a-z][a-z0-9_]*)")
# The versions agree on these gates, phase and all.
_CALL = re.compile(
    r"(?:[hxyzst]|sdg|tdg|sx|c?r[xyz]|c?p|c[xyzh]|c?swap|ccx)"
    r"(?:\((?:[-+*/(). 0-9]|(?<=[0-9])e|pi)+\))? [a-z][][a-z0-9_, ]*"
)
# Version 3 divides whole numbers as whole numbers.
_MAY_DIVIDE_INTEGERS = re.compile(r"[0-9)] ?/")


def load_version_2(code: str, folder: Path, notes: list[str]) -> QuantumCircuit:
    """Return the circuit of code without comments. Other includes are looked for in `folder`."""
    notes.append(QASM2_NOTE)
    gates = dict(known_gates())
    code = _STATEMENT_START.sub(_in_lower_case, _STANDARD_INCLUDE.sub("", code))
    # A file's own definition wins over ours.
    defined = set(re.findall(r"\b(?:gate|opaque|[qc]reg)\s+(\w+)", code))
    includes = re.findall(r'include\s*"([^"]*)"', code)
    for name in includes[:16]:
        defined |= set(re.findall(r"\b(?:gate|opaque)\s+(\w+)", read_text(folder / name)))
    register = re.search(r"\bqreg\s+(\w+)", code)
    if register and "gphase" not in defined and re.search(r"\bgphase\b", code):
        notes.append(GPHASE_NOTE)
        gates["gphase"] = KnownGate(1, 1, lambda angle: with_phase(library.IGate(), -angle))
        code = re.sub(r"\b(gphase\s*\([^;]*\))[^;()]*;", rf"\1 {register[1]}[0];", code)
    used = set(re.findall(r"(?:\A|[;{})])\s*([a-z]\w*)", code)) if not includes else set(gates)
    needed = (name for name in gates if name in used - defined)
    extra = [qasm2.CustomInstruction(name, *gates[name], builtin=True) for name in needed]
    extra += [x for x in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if x.name == "delay"]
    custom = {"custom_instructions": extra, "custom_classical": qasm2.LEGACY_CUSTOM_CLASSICAL}
    return qasm2.loads(code, include_path=[folder], **custom)


def _in_lower_case(match: re.Match[str]) -> str:
    """The parser takes only lower case, where pytket writes RZZ and U1q."""
    name = "zzmax" if match[2] == "ZZ" else match[2].lower()
    known = (name in known_gates() or name in _KEYWORDS) and match[2] not in ("U", "CX")
    return match[1] + name if known else match[0]


def load_plain(code: str) -> QuantumCircuit | None:
    """Return the circuit of code without comments, or None if it needs the whole language."""
    *statements, rest = (each.strip() for each in " ".join(code.split()).split(";"))
    lines = []
    for statement in statements:
        if qubits := _QUBITS.fullmatch(statement):
            lines.append(f"qreg {qubits[2]}[{qubits[1] or 1}];")
        elif _CALL.fullmatch(statement) and not _MAY_DIVIDE_INTEGERS.search(statement):
            lines.append(f"{statement};")
        elif not _HEADER.fullmatch(statement):
            return None
    try:
        return None if rest else load_version_2("\n".join(lines), Path(), [])
    except (QiskitError, RecursionError):  # the full parser will say what is wrong, and where
        return None
