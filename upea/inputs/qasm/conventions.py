"""What other tools mean by a file: the gates it need not define, and its global phase."""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit, library

from upea.arrays import Complexes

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


class KnownGate(NamedTuple):
    """How many angles and qubits a gate takes, and what makes it from the angles."""

    angles: int
    qubits: int
    make: Callable[..., Gate]


_SYNONYMS = {
    "id": "i",
    "p": "phase phaseshift",
    "cp": "cphase cphaseshift",
    "cx": "cnot",
    "ccx": "ccnot toffoli",
    "cswap": "fredkin",
    "sdg": "si",
    "tdg": "ti",
    "sx": "v",
    "sxdg": "vi",
    "csx": "cv",
    "rxx": "xx",
    "ryy": "yy",
    "rzz": "zz",
    "r": "prx u1q",
    "rcccx": "rc3x",
    "c3sx": "c3sqrtx",
}


@cache
def known_gates() -> dict[str, KnownGate]:
    """Return the gates by their names in lower case."""
    gates = {
        name: KnownGate(len(gate.params), gate.num_qubits, gate.base_class)
        for name, gate in library.get_standard_gate_name_mapping().items()
        if isinstance(gate, Gate) and gate.num_qubits
    }
    gates |= {other: gates[name] for name, others in _SYNONYMS.items() for other in others.split()}
    return gates | {
        "c3x": KnownGate(0, 4, lambda: library.MCXGate(3)),
        "c4x": KnownGate(0, 5, lambda: library.MCXGate(4)),
        "u0": KnownGate(1, 1, lambda _: library.IGate()),
        "zzmax": KnownGate(0, 2, lambda: library.RZZGate(np.pi / 2)),
        "xy": KnownGate(1, 2, lambda angle: library.XXPlusYYGate(-angle)),
        "cphaseshift00": KnownGate(1, 2, partial(_phase_on, 0)),
        "cphaseshift01": KnownGate(1, 2, partial(_phase_on, 2)),
        "cphaseshift10": KnownGate(1, 2, partial(_phase_on, 1)),
        "pswap": KnownGate(1, 2, _phased_swap),
        "gpi": KnownGate(1, 1, lambda angle: library.UnitaryGate(_axis(angle))),
        "gpi2": KnownGate(1, 1, lambda angle: library.RGate(np.pi / 2, angle)),
        "ms": KnownGate(3, 2, _molmer_sorensen),
    }


def as_gate(circuit: QuantumCircuit) -> Gate:
    """Return a gate that is defined by a circuit, without copying it."""
    gate = Gate("defined", circuit.num_qubits, [])
    gate.definition = circuit
    return gate


def with_phase(gate: Gate, angle: float) -> Gate:
    """Return a gate times exp(i·angle)."""
    circuit = QuantumCircuit(gate.num_qubits, global_phase=angle)
    circuit.append(gate, circuit.qubits)
    return as_gate(circuit)


def _phase_on(state: int, angle: float) -> Gate:
    return library.DiagonalGate(list(np.exp(1j * angle * (np.arange(4) == state))))


def _phased_swap(angle: float) -> Gate:
    return library.UnitaryGate(np.diag(np.exp(1j * angle * np.array([0, 1, 1, 0])))[[0, 2, 1, 3]])


def _axis(angle: float) -> Complexes:
    return np.array([[0, np.exp(-1j * angle)], [np.exp(1j * angle), 0]])


def _molmer_sorensen(first: float, second: float, angle: float) -> Gate:
    axes = np.kron(_axis(second), _axis(first))
    return library.UnitaryGate(np.cos(angle / 2) * np.eye(4) - 1j * np.sin(angle / 2) * axes)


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
