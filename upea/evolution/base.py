"""What a form of circuit needs from the powers of a unitary U."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats
from upea.errors import InputError
from upea.records.schema import Powers, Quantity
from upea.records.tables import Settings
from upea.synthesis.blocks import Block


class Control(Enum):
    """What an extra qubit does to U^k."""

    # There is no extra qubit.
    NONE = auto()
    # U^k acts if it is 1.
    ANCILLA = auto()
    # U^(k/2) acts if it is 1, and U^(-k/2) if it is 0. The two branches differ by U^k here too,
    # so an evolution for which this is no cheaper may use the plain control.
    REVERSAL = auto()


class RunContext(NamedTuple):
    """What the choice of an evolution may depend on. The default is an ideal simulator."""

    noiseless: bool = True
    # Whether only neighbours on a line are sure to be coupled.
    on_a_line: bool = False
    ladder: bool = False
    # Whether a simulator may take the system's levels in place of its gates.
    shortcut: bool = True
    # Whether it must, however small the system.
    runs_no_system: bool = False
    # The run's statistical error in turns, beside which the evolution's own must be small.
    phase_error: float = 1e-3
    may_taper: bool = True
    # Whether an energy is to be measured against a reference state, where that was left open.
    reference: bool = False
    # Whether U's powers may be computed, in place of repeating it.
    may_merge: bool = True
    # That of a saved run, whose choices are to be made again.
    like: Quantity | None = None


class StepSizes(NamedTuple):
    """The Trotter steps that a setting may choose from. A size is in powers of U."""

    largest: float
    # Whether the user chose that size.
    is_fixed: bool
    # Whether the levels are to be fitted at size 0, from steps of several sizes.
    extrapolates: bool
    # The likely shifts of a phase, by the size's powers 2, 4 and 6.
    errors: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Evolution(ABC):
    """A state, the powers of U as gates, and the `quantity` that U's phase stands for."""

    state: QuantumCircuit
    quantity: Quantity
    default_bits: int = 4
    powers: Powers = "repeated"
    # Qubits beyond the state's, which start and end in 0.
    work_qubits: int = 0
    # Qubits of the problem that a symmetry has made needless.
    dropped_qubits: int = 0
    step_sizes: StepSizes | None = None
    # What the result should say of how the powers were made.
    remarks: tuple[str, ...] = ()
    # Whether qubit 0 controls nothing, but branches into two states on which U then acts.
    is_branched: bool = False
    # The device's qubits, if U is an operation of theirs that must be run as it is written.
    written_on: tuple[int, ...] = ()

    @abstractmethod
    def blocks(self, size: int, control: Control) -> list[Block]:
        """Return U^size, or with `step_sizes` that many steps. The control is qubit 0."""

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        """Return phases and weights with the state's own ⟨U^j⟩ for all j below `span`.

        They are for noiseless simulators and for scoring studies. No estimate may read them.
        """
        raise InputError("steps of many sizes have no one spectrum to sample: use aer")

    def register_blocks(self, bits: int) -> list[Block]:
        """Return U^(2^k) under each counting qubit k."""
        blocks = ((k, x) for k in range(bits) for x in self.blocks(2**k, Control.REVERSAL))
        return [replace(block, controls=(k,) * len(block.controls)) for k, block in blocks]

    def register_calls(self, bits: int) -> int:
        """Return how often those blocks apply U."""
        return int(2**bits - 1)

    def angles(self, settings: Settings) -> dict[str, Floats]:
        """Return the values of the blocks' parameters for each setting."""
        return {}

    def recorded(self, step_size: float = 0.0) -> Quantity:
        """Return the quantity with this evolution's own error, and its fingerprint.

        `step_size` is the largest that the settings chose, if they choose.
        """
        return self.quantity

    @property
    def on_a_device(self) -> Evolution:
        """What a device would run in its place."""
        return self

    @property
    def outline(self) -> Evolution:
        """The same, for counting gates. Long blocks may give only their size, which is quick."""
        return self

    @property
    def num_qubits(self) -> int:
        return int(self.state.num_qubits + self.work_qubits)

    @property
    def has_computed_powers(self) -> bool:
        """Whether powers come from U's matrix, so that one circuit's angles give any of them."""
        return self.powers in ("merged", "matrix")


class NoSystem(Evolution):
    """What is left of an evolution once its phase is part of the offsets."""

    def __init__(self) -> None:
        super().__init__(state=QuantumCircuit(), quantity=Quantity(), powers="matrix")

    def blocks(self, size: int, control: Control) -> list[Block]:
        return []

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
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
