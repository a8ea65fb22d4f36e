"""What the other stages need from a problem."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats
from upea.records.schema import Powers, Quantity
from upea.records.tables import Settings
from upea.synthesis.blocks import Block

# More powers than any counting register has.
ANY_SPAN = 2**48


class Venue(NamedTuple):
    """What a problem may adapt to: the backend, and whether the form has one ancilla."""

    noiseless: bool
    on_a_line: bool
    ladder: bool


class Problem(ABC):
    """A state and the controlled powers of a unitary, with the meaning of its phase."""

    default_bits = 4
    # Whether the powers are those of a Grover operator, whose phase comes with either sign.
    two_sided = False
    powers: Powers = "repeated"
    # Shown beside the result, and never part of it.
    mean_energy: float | None = None
    lowest_determinant: float | None = None
    # What the result should say of how the problem was prepared.
    remarks: tuple[str, ...] = ()
    # Whether its own arguments call for a ladder, and how many of its qubits were dropped.
    needs_ladder = False
    dropped_qubits = 0
    # What a problem of this kind needs in order to fit a device.
    smaller = "fewer gates in U"

    def __init__(self, num_qubits: int, notes: list[str]) -> None:
        self.num_qubits = num_qubits
        self.notes = notes

    @property
    @abstractmethod
    def quantity(self) -> Quantity:
        """What is estimated, and how it follows from the phase."""

    @abstractmethod
    def preparation(self) -> QuantumCircuit:
        """Return the circuit that prepares the system from all zeros."""

    @abstractmethod
    def controlled_power(self, k: int) -> list[Block]:
        """Return U^(2^k) under counting qubit k, up to an uncontrolled power of U."""

    @abstractmethod
    def spectrum(self, span: int = ANY_SPAN) -> tuple[Floats, Floats]:
        """Return phases and weights with the state's own ⟨U^j⟩ for all j below `span`.

        They are for noiseless simulators alone.
        """

    def intended_spectrum(self) -> tuple[Floats, Floats]:
        """Return the spectrum without the circuit's approximations, for scoring studies alone."""
        return self.spectrum()

    @property
    def value_per_turn(self) -> float:
        """The most that the value changes with the phase."""
        return 1.0

    def variants(self, like: Quantity) -> Iterator[Problem]:
        """Yield the problem with each set of its own choices that a record's run may have made."""
        yield self

    def adapted(self, venue: Venue) -> Problem:
        """Return the same problem in the shape that suits a run."""
        return self

    def resolved(self, *, noiseless: bool, phase_error: float, shortcut: bool) -> Problem:
        """Return the problem with the choices made that depend on the backend and the shots."""
        return self

    def companion(self) -> tuple[float, float] | None:
        """Return the weight and the distance in turns of a second level, if one is known of."""
        return None

    def outlined(self) -> Problem:
        """Return the problem as a device would run it. Long blocks may give only their size."""
        return self

    def all_powers(self, bits: int) -> list[Block]:
        """Return all the controlled powers, for the static circuit."""
        return [block for k in range(bits) for block in self.controlled_power(k)]

    def whole_power(self, power: int) -> list[Block]:
        """Return U^power under counting qubit 0, or a circuit that `power_angles` makes so."""
        bits = (k for k in range(power.bit_length()) if power >> k & 1)
        blocks = (block for k in bits for block in self.controlled_power(k))
        return [replace(block, controls=(0,) * len(block.controls)) for block in blocks]

    @property
    def has_power_angles(self) -> bool:
        """Whether one circuit serves all whole powers."""
        return False

    def power_angles(self, settings: Settings) -> dict[str, Floats]:
        """Return the values of that circuit's parameters for each setting."""
        return {}

    def unitary_calls(self, bits: int) -> int:
        """Return how often one shot applies U."""
        return int(2**bits - 1)


class NoSystem(Problem):
    """What is left of a problem once its phase is part of the offsets."""

    powers: Powers = "matrix"

    def __init__(self) -> None:
        super().__init__(0, [])

    @property
    def quantity(self) -> Quantity:
        return Quantity()

    def preparation(self) -> QuantumCircuit:
        return QuantumCircuit()

    def controlled_power(self, k: int) -> list[Block]:
        return []

    def spectrum(self, span: int = ANY_SPAN) -> tuple[Floats, Floats]:
        return np.zeros(1), np.ones(1)


def fingerprint(*parts: object) -> str:
    """Return a hash that tells one problem from another, so that only like records are pooled."""
    digest = hashlib.sha256()

    def add(part: object) -> None:
        if isinstance(part, QuantumCircuit):
            add(f"{part.num_qubits} {float(part.global_phase):.12f}")
            for item in part.data:
                add(f"{item.name} {[part.find_bit(qubit).index for qubit in item.qubits]}")
                add(np.asarray(item.params))
        elif isinstance(part, np.ndarray):
            digest.update((np.round(part.astype(complex), 12) + 0.0).tobytes())
        else:
            digest.update(f"{part};".encode())

    for part in parts:
        add(part)
    return digest.hexdigest()[:16]
