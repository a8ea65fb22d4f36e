"""A device's own operation, repeated on a superposition of two of its eigenstates.

The operation is run exactly as the user wrote it, since its errors are what is measured.
"""

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from upea.arrays import Floats
from upea.errors import InputError
from upea.evolution.base import Control, Evolution
from upea.records.tables import Settings
from upea.synthesis.blocks import Block


@dataclass(frozen=True, eq=False, kw_only=True)
class AsWritten(Evolution):
    """Qubit 0 of both circuits is the measured one, and the others are those of `state`."""

    # It takes the measured qubit's 0 and 1 to the two eigenstates.
    branching: QuantumCircuit
    operation: QuantumCircuit
    # The device's qubit for each qubit of the circuits.
    physical_qubits: tuple[int, ...]
    # Whether a Z gate swaps the two eigenstates. Z is free of error, so a setting that applies it
    # (a "mirrored" one) sees the angle with the opposite sign, and the same error of preparation.
    is_reversible: bool
    control: Control = Control.BRANCHES

    def blocks(self, size: int, control: Control) -> list[Block]:
        entering, step = self.branching.copy(), self.operation.copy_empty_like()
        if self.is_reversible:
            entering.rz(Parameter("mirror"), 0)
        leaving = entering.inverse()
        entering.barrier()
        for item in self.operation.data:
            if item.name != "delay":  # a delay means nothing without a device, which adds it back
                step._append(item)
        step.barrier()
        return [Block(entering, (0,)), Block(step, (0,), size), Block(leaving, (0,))]

    def angles(self, settings: Settings) -> dict[str, Floats]:
        return {"mirror": np.pi * settings.mirror.astype(float)}

    @property
    def shortcut_obstacle(self) -> str:
        return "the operation whose angle is to be measured"

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        raise InputError(
            "an angle is a property of the device, so no true value is known to score it by: "
            "use estimate_angle, and not a sweep"
        )
