"""A device's own operation, repeated between two of its eigenstates with no control."""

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
    """`branching` and `operation` act on the qubit that branches, and then on those of `state`.

    It `is_reversible` if a Z swaps its eigenstates. Z is free of error, so a mirrored setting then
    turns the other way beside the same constant, which doubles the slope's lever.
    """

    branching: QuantumCircuit
    operation: QuantumCircuit
    is_reversible: bool
    is_branched: bool = True

    def blocks(self, size: int, control: Control) -> list[Block]:
        entering, step = self.branching.copy(), self.operation.copy_empty_like()
        if self.is_reversible:
            entering.rz(Parameter("mirror"), 0)
        leaving = entering.inverse()
        entering.barrier()
        for item in self.operation.data:
            if item.name != "delay":  # which does nothing without a device
                step._append(item)
        step.barrier()
        return [Block(entering, (0,)), Block(step, (0,), size), Block(leaving, (0,))]

    def angles(self, settings: Settings) -> dict[str, Floats]:
        return {"mirror": np.pi * settings.mirror.astype(float)}

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        raise InputError("an angle is the device's own, so no true value is known to score it by")
