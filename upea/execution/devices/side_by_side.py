"""Join transpiled circuits into one wide circuit, in which each runs on qubits of its own.

The wide circuit has one register for the outcomes and one for the checks. Its *copies* are numbered
from 0, whether they repeat one circuit or hold different ones, and their classical bits are
interleaved: bit n of a register belongs to copy n % copies. A copy with fewer bits than the others
leaves its highest ones at 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Barrier, CircuitInstruction

from upea.arrays import Floats, Ints
from upea.builders.circuits import CHECK_REGISTER, REGISTER
from upea.builders.plan import Program

Qubits = tuple[int, ...]


class Part(NamedTuple):
    """A circuit, its parameter values for each row, and the places at which it is to run.

    Each of the `places` lists the new positions of the circuit's `qubits`. A part with no `qubits`
    stays where it is. It may then be wide itself, with one copy at each of its `places`.
    """

    circuit: QuantumCircuit
    values: Floats
    qubits: Qubits
    places: tuple[Qubits, ...]

    @property
    def copies(self) -> int:
        return len(self.places) or 1


def movable(circuit: QuantumCircuit, qubits: Qubits) -> QuantumCircuit:
    """Return a circuit whose barriers span only its own `qubits`.

    A barrier on the whole chip would make every copy wait for the one before it.
    """
    narrowed = circuit.copy()
    barrier = CircuitInstruction(Barrier(len(qubits)), [narrowed.qubits[q] for q in qubits])
    for index in [n for n, item in enumerate(narrowed.data) if item.name == "barrier"]:
        narrowed.data[index] = barrier
    return narrowed


def side_by_side(parts: Sequence[Part], rows: Ints, outcome_bits: int) -> Program:
    """Return the program that runs all parts at once, with `outcome_bits` for each copy.

    Parts that move must be `movable`. The parts must have parameters of their own, whose names
    sort in the order of the parts.
    """
    first, copies = parts[0].circuit, sum(part.copies for part in parts)
    sizes = {REGISTER: outcome_bits, CHECK_REGISTER: max(map(_check_bits, parts))}
    registers = {
        name: ClassicalRegister(size * copies, name) for name, size in sizes.items() if size
    }
    wide = QuantumCircuit(*first.qregs, *registers.values(), name=first.name)
    singles: list[QuantumCircuit] = []
    first_copy = 0
    for part in parts:
        # Each entry is the qubits of one call of `compose`, and the copies that it adds.
        calls = [(_destinations(part, place), 1) for place in part.places if part.qubits]
        for qubits, added in calls or [(list(range(part.circuit.num_qubits)), part.copies)]:
            bits = [
                registers[own.name][index // added * copies + first_copy + index % added]
                for own in part.circuit.cregs
                for index in range(len(own))
            ]
            wide.compose(part.circuit, qubits, bits, inplace=True, copy=False)
            singles.append(part.circuit)
            first_copy += added
    values = parts[0].values if len(parts) == 1 else np.hstack([part.values for part in parts])
    places = tuple(place for part in parts for place in part.places)
    return Program(wide, rows, values, places, tuple(singles))


def _check_bits(part: Part) -> int:
    """Return the size of the check register of one of a part's copies."""
    size = sum(len(each) for each in part.circuit.cregs if each.name == CHECK_REGISTER)
    return size if part.qubits else size // part.copies


def _destinations(part: Part, place: Qubits) -> list[int]:
    """Return where each of the circuit's qubits goes. `compose` needs that of the idle ones too."""
    moves = dict(zip(part.qubits, place, strict=True))
    every_qubit = range(part.circuit.num_qubits)
    spare = (qubit for qubit in every_qubit if qubit not in place)
    return [moves[qubit] if qubit in moves else next(spare) for qubit in every_qubit]
