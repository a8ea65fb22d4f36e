"""The conventions of the tools that write OpenQASM: their gate names, and the global phase.

Braket, pytket and others use gates that their files do not define, so those are defined here. The
global phase matters because phase estimation controls the unitary, so a phase that an exporter
dropped shifts every eigenphase.
"""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit, library

from upea.arrays import Complexes

_ADVICE = (
    "A wrong global phase shifts every eigenphase. To be sure, write the file with upea.export, "
    "or as QPY."
)
QASM2_NOTE = f"OpenQASM 2 cannot hold a global phase, so one may have been lost. {_ADVICE}"
EXPORTER_NOTE = (
    "This OpenQASM 3 may come from Qiskit or Cirq, whose exporters drop the global phase. "
    f"{_ADVICE} If the file is right as it stands, add `gphase(0);`."
)
CONVENTION_NOTE = (
    "The file uses U, u2 or u3, whose global phase differs between Qiskit and the OpenQASM 3 "
    f"specification. The specification's definition was used. {_ADVICE}"
)
GPHASE_NOTE = (
    "gphase(x) is not OpenQASM 2. It was read as PennyLane writes it: a global phase of exp(-ix). "
    "If you meant exp(ix), change the sign of x."
)
CONTROLLED_CONVENTION_NOTE = (
    "The file controls U, u2 or u3, which Qiskit and the OpenQASM 3 specification define with "
    "different phases. The specification's definition was used: use cu or standard rotations to be "
    "sure."
)
# The warnings that concern only the global phase, and can be dropped where that has no effect.
_GLOBAL_PHASE_NOTES = (QASM2_NOTE, EXPORTER_NOTE, CONVENTION_NOTE, GPHASE_NOTE)


class KnownGate(NamedTuple):
    """A gate's numbers of angles and qubits, and a function that builds it from the angles."""

    angles: int
    qubits: int
    make: Callable[..., Gate]


# Qiskit's name for a gate, and the names that other tools give it, separated by spaces.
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
    """Return the gates that a file may use without defining them, by their lower-case names."""
    gates = {
        name: KnownGate(len(gate.params), gate.num_qubits, gate.base_class)
        for name, gate in library.get_standard_gate_name_mapping().items()
        if isinstance(gate, Gate) and gate.num_qubits
    }
    for name, synonyms in _SYNONYMS.items():
        for synonym in synonyms.split():
            gates[synonym] = gates[name]
    return gates | {
        "c3x": KnownGate(0, 4, lambda: library.MCXGate(3)),
        "c4x": KnownGate(0, 5, lambda: library.MCXGate(4)),
        "u0": KnownGate(1, 1, lambda _: library.IGate()),
        "zzmax": KnownGate(0, 2, lambda: library.RZZGate(np.pi / 2)),
        "xy": KnownGate(1, 2, lambda angle: library.XXPlusYYGate(-angle)),
        # Braket writes the first qubit at the left, so its state 01 has the index 2 in Qiskit.
        "cphaseshift00": KnownGate(1, 2, partial(_phase_on_basis_state, 0)),
        "cphaseshift01": KnownGate(1, 2, partial(_phase_on_basis_state, 2)),
        "cphaseshift10": KnownGate(1, 2, partial(_phase_on_basis_state, 1)),
        "pswap": KnownGate(1, 2, _phased_swap),
        "gpi": KnownGate(1, 1, lambda angle: library.UnitaryGate(_equatorial_pauli(angle))),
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


def _phase_on_basis_state(state: int, angle: float) -> Gate:
    """Return the two-qubit gate that multiplies basis state number `state` by exp(i·angle)."""
    return library.DiagonalGate(list(np.exp(1j * angle * (np.arange(4) == state))))


def _phased_swap(angle: float) -> Gate:
    """Return a SWAP that also multiplies |01⟩ and |10⟩ by exp(i·angle)."""
    return library.UnitaryGate(np.diag(np.exp(1j * angle * np.array([0, 1, 1, 0])))[[0, 2, 1, 3]])


def _equatorial_pauli(angle: float) -> Complexes:
    """Return the matrix cos(angle)·X + sin(angle)·Y."""
    return np.array([[0, np.exp(-1j * angle)], [np.exp(1j * angle), 0]])


def _molmer_sorensen(first: float, second: float, angle: float) -> Gate:
    """Return the Mølmer-Sørensen gate exp(-i·angle/2·P⊗Q).

    P and Q are Pauli operators in the XY plane, at the azimuth `first` on the first qubit and
    `second` on the second.
    """
    axes = np.kron(_equatorial_pauli(second), _equatorial_pauli(first))
    return library.UnitaryGate(np.cos(angle / 2) * np.eye(4) - 1j * np.sin(angle / 2) * axes)


def is_exported(text: str, code: str) -> bool:
    """Return whether OpenQASM 3 seems to come from Qiskit or Cirq, which drop the global phase.

    `text` is the whole file, and `code` is the file without its comments. Without a telltale name,
    the signs are the exporters' usual opening lines and qubits, and the absence of `gphase`.
    """
    if "Generated from Cirq" in text or "_gate_q_" in code:
        return True
    opening = re.match(r'\s*OPENQASM 3(\.0)?;\s*include "stdgates.inc";', code)
    return bool(opening and re.search(r"qubit\[|\$\d", code) and not re.search(r"\bgphase\b", code))


def forward_notes_except_on_phase(file_notes: list[str], notes: list[str]) -> bool:
    """Append a file's warnings to `notes`, except those about its global phase.

    Return whether any was left out, which means that the global phase is uncertain.
    """
    notes.extend(note for note in file_notes if note not in _GLOBAL_PHASE_NOTES)
    return any(note in _GLOBAL_PHASE_NOTES for note in file_notes)
