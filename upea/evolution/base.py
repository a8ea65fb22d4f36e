"""The interface between the powers of a unitary U and the circuits that measure its phase.

An *evolution* holds a start state and gives the gates of U^k. A *form* (in `builders/`) arranges
those gates into circuits: a *register* of counting qubits, or a *ladder* of separate circuits for
many powers k. Phases are in turns: U|ψ⟩ = exp(2πiφ)|ψ⟩.
"""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats
from upea.classical.mixture import Mixture
from upea.classical.moments import Moments
from upea.errors import InputError
from upea.records.schema import Powers, Quantity, StartStates
from upea.records.tables import Settings
from upea.synthesis.blocks import Block

# A fingerprint ignores digits beyond this one, which differ from machine to machine.
_FINGERPRINT_DECIMALS = 12
_FINGERPRINT_LENGTH = 16


class Control(Enum):
    """How the measured qubit, which is qubit 0 of a block, comes to hold the phase of U^k."""

    # There is no such qubit, and U^k acts on the system alone.
    NONE = auto()
    # U^k acts if the qubit is 1.
    ANCILLA = auto()
    # U^(k/2) acts if the qubit is 1, and U^(-k/2) if it is 0. The two cases differ by U^k here
    # too, so an evolution for which reversal is no cheaper may use the plain control.
    REVERSAL = auto()
    # The qubit controls nothing. Its two values are expanded into two states of the system, U^k
    # acts on their superposition, and the expansion is undone. Only the shots in which all other
    # qubits return to 0 carry the signal.
    BRANCHES = auto()


class RunContext(NamedTuple):
    """The facts about a run on which the choice of an evolution may depend.

    The defaults describe a counting register on an ideal simulator.
    """

    noiseless: bool = True
    # Whether the backend's qubits are only known to be coupled to their neighbours on a line.
    on_a_line: bool = False
    # Whether the circuits form a ladder, in which each circuit may have its own Trotter step.
    for_ladder: bool = False
    # Whether a simulator may replace the system's gates by its eigenvalues (the "shortcut").
    allows_shortcut: bool = True
    # Whether it must do so, however small the system is.
    requires_shortcut: bool = False
    # The run's statistical error in turns. The evolution's own error should be comparable.
    phase_error: float = 1e-3
    # Whether qubits that a symmetry fixes may be removed.
    may_taper: bool = True
    # Whether the powers of U may be computed from its matrix, in place of repeating U.
    may_merge: bool = True
    # Whether H may be diagonalised to find the Trotter error, which takes exponential time.
    may_diagonalise: bool = True
    # The quantity of a saved run that is being extended. Its evolution must be built again.
    saved: Quantity | None = None

    @property
    def may_renumber(self) -> bool:
        """Whether qubits may be renumbered, to bring those that interact close together.

        That changes the Trotter error, so it is not done when extending a run from before version 6
        of the record, which kept the user's numbering. Only those records lack `coefficients`.
        """
        return self.saved is None or self.saved.coefficients is not None


class StepSizes(NamedTuple):
    """The range of Trotter steps from which a ladder may choose.

    The size of a step is the power of U that it stands for, so size = power / steps.
    """

    largest: float
    # Whether the user fixed the size at `largest`.
    is_fixed: bool
    # Whether the fit is to extrapolate to size 0 from steps of several sizes.
    extrapolates: bool
    # The likely coefficients of size², size⁴ and size⁶ in the shift of a phase, in turns.
    errors: Floats


class Start(NamedTuple):
    """What is known of a start state that differs among one problem's evolutions.

    For a gap, each figure is that of the difference between its two states.
    """

    mean_energy: float
    moments: Moments | None
    mixture: Mixture
    states: StartStates


@dataclass(frozen=True, eq=False, kw_only=True)
class Evolution(ABC):
    """A start state, the powers of U as gates, and the `quantity` that U's phase stands for."""

    state: QuantumCircuit
    quantity: Quantity
    # The kind of control that a Hadamard test should ask `blocks` for.
    control: Control = Control.ANCILLA
    default_bits: int = 4
    powers: Powers = "repeated"
    # Qubits beyond the state's, which start and end in 0.
    work_qubits: int = 0
    # Qubits of the problem that were removed because a symmetry fixes them.
    dropped_qubits: int = 0
    # What the result should say about how the powers were made.
    remarks: tuple[str, ...] = ()
    # Set if upea chose how much of the start state to prepare.
    start: Start | None = None

    @abstractmethod
    def blocks(self, size: int, control: Control) -> list[Block]:
        """Return the gates of U^size, or of `size` Trotter steps if there are `step_sizes`."""

    def register_blocks(self, bits: int) -> list[Block]:
        """Return the gates of U^(2^k) under the control of counting qubit k, for every k."""
        return [
            replace(block, controls=(k,) * len(block.controls))
            for k in range(bits)
            for block in self.blocks(2**k, Control.REVERSAL)
        ]

    def register_calls(self, bits: int) -> int:
        """Return how often the gates of `register_blocks` apply U."""
        return int(2**bits - 1)

    @property
    def step_sizes(self) -> StepSizes | None:
        """The Trotter steps that each circuit may choose from, or None if U is always the same."""
        return None

    def angles(self, settings: Settings) -> dict[str, Floats]:
        """Return the value of each of the blocks' parameters, by name, for every setting."""
        return {}

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        """Return phases φ and weights w with Σ w·exp(2πijφ) = ⟨ψ|U^j|ψ⟩ for all j below `span`.

        This takes exponential time. It is for noiseless simulators and for scoring studies, and
        no estimate may read it.
        """
        raise InputError(
            "the exact backend draws outcomes from the eigenvalues of one fixed U, but the "
            'circuits of this run are not all powers of one U: use backend="aer"'
            'use backend="aer"'
        )

    @property
    def shortcut_obstacle(self) -> str | None:
        """What the circuits hold that a spectrum cannot stand in for, if anything."""
        if self.step_sizes is not None:
            return "Trotter steps of several sizes"
        if self.control is Control.BRANCHES:
            return "an evolution with no control"
        return None

    @property
    def fingerprint(self) -> str:
        """A hash of the problem and of every choice that moves U's phases."""
        return self.quantity.fingerprint

    def recorded(self, step_size: float = 0.0) -> Quantity:
        """Return the quantity for a record, with this evolution's fingerprint and its own error.

        `step_size` is the largest that the settings chose from `step_sizes`, if there are any.
        """
        return self.quantity.model_copy(update={"fingerprint": self.fingerprint})

    def warnings(self, largest_power: int) -> tuple[str, ...]:
        """Return the warnings that arose while the powers up to this one were built."""
        return ()

    @property
    def on_a_device(self) -> Evolution:
        """The evolution that a device would run in place of this one."""
        return self

    @property
    def cost_remarks(self) -> tuple[str, ...]:
        """What a dry run should say about the choices behind its gate counts."""
        return ()

    @property
    def outline(self) -> Evolution:
        """The same as `on_a_device`, for counting gates: long blocks may give only their size."""
        return self

    @property
    def num_qubits(self) -> int:
        """The qubits that the blocks act on, other than the measured one."""
        return int(self.state.num_qubits + self.work_qubits)

    @property
    def has_computed_powers(self) -> bool:
        """Whether the powers come from U's matrix, so that one circuit's angles give any power."""
        return self.powers in ("merged", "matrix")

    @property
    def is_merged_in_a_register(self) -> bool:
        """Whether a transpiler would multiply out the repeats of U under a counting register."""
        return False


class NoSystem(Evolution):
    """An evolution with no qubits and no gates, for a run whose phase is added to its offsets."""

    def __init__(self) -> None:
        super().__init__(state=QuantumCircuit(), quantity=Quantity(), powers="matrix")

    def blocks(self, size: int, control: Control) -> list[Block]:
        return []

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        return np.zeros(1), np.ones(1)


def fingerprint(*parts: object) -> str:
    """Return a hash of circuits, arrays and other values, which identifies a problem.

    Records are pooled only if their fingerprints agree. They are stored, so the way in which they
    are computed must not change.
    """
    digest = hashlib.sha256()

    def add(part: object) -> None:
        if isinstance(part, QuantumCircuit):
            add(f"{part.num_qubits} {float(part.global_phase):.{_FINGERPRINT_DECIMALS}f}")
            for item in part.data:
                add(f"{item.name} {[part.find_bit(qubit).index for qubit in item.qubits]}")
                add(np.asarray(item.params))
        elif isinstance(part, np.ndarray):
            rounded = np.round(part.astype(complex), _FINGERPRINT_DECIMALS)
            digest.update((rounded + 0.0).tobytes())  # adding 0 turns -0 into 0
        else:
            digest.update(f"{part};".encode())

    for part in parts:
        add(part)
    return digest.hexdigest()[:_FINGERPRINT_LENGTH]
