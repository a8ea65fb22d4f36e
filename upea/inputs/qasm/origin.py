"""What a file's origin means for its global phase."""

import re

_ADVICE = "That shifts every eigenphase. To be sure, write the file with upea.export, or as QPY."
QASM2_NOTE = f"OpenQASM 2 cannot hold a global phase, so one may have been lost. {_ADVICE}"
EXPORTER_NOTE = (
    "This OpenQASM 3 may come from Qiskit or Cirq, whose exporters drop the global phase. "
    f"{_ADVICE} If the file is right as it stands, add `gphase(0);`."
)
CONVENTION_NOTE = (
    "The file uses U, u2 or u3, whose global phase differs between Qiskit and the OpenQASM 3 "
    f"specification. The specification's was taken. {_ADVICE}"
)
GPHASE_NOTE = (
    "gphase(x) is not OpenQASM 2. It was read as PennyLane writes it: a global phase of exp(-ix)."
)
CONTROLLED_CONVENTION_NOTE = (
    "The file controls U, u2 or u3, which Qiskit and the OpenQASM 3 specification define with "
    "different phases. The specification's was taken: use cu or standard rotations to be sure."
)
# These matter only where the global phase does.
PHASE_DOUBTS = (QASM2_NOTE, EXPORTER_NOTE, CONVENTION_NOTE, GPHASE_NOTE)


def is_exported(text: str, code: str) -> bool:
    """Return whether OpenQASM 3 looks as Qiskit or Cirq write it. `code` has no comments."""
    if "Generated from Cirq" in text or "_gate_q_" in code:
        return True
    opening = re.match(r'\s*OPENQASM 3(\.0)?;\s*include "stdgates.inc";', code)
    return bool(opening and re.search(r"qubit\[|\$\d", code) and not re.search(r"\bgphase\b", code))


def without_phase_doubts(found: list[str], notes: list[str]) -> bool:
    """Add the other notes of `found` to `notes`, and return whether there were such doubts."""
    notes += [note for note in found if note not in PHASE_DOUBTS]
    return any(note in PHASE_DOUBTS for note in found)
