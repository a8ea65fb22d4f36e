"""OpenQASM 3 that only lists gates, which Qiskit's OpenQASM 2 parser reads far faster."""

from __future__ import annotations

import re
from pathlib import Path

from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError

from upea.inputs.qasm.version_2 import load_version_2

_HEADER = re.compile(r'OPENQASM 3(\.0)?|include "stdgates\.inc"|')
_QUBITS = re.compile(r"qubit(?:\[([0-9]+)\])? ([a-z][a-z0-9_]*)")
# The versions agree on these gates, phase and all.
_CALL = re.compile(
    r"(?:[hxyzst]|sdg|tdg|sx|c?r[xyz]|c?p|c[xyzh]|c?swap|ccx)"
    r"(?:\((?:[-+*/(). 0-9]|(?<=[0-9])e|pi)+\))? [a-z][][a-z0-9_, ]*"
)
# Version 3 divides whole numbers as whole numbers.
_MAY_DIVIDE_INTEGERS = re.compile(r"[0-9)] ?/")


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
