"""The powers of U|x⟩ = |base·x mod N⟩, for order finding.

U^k is one multiplication by base^k mod N, a factor that is found by repeated squaring.
"""

from dataclasses import dataclass, replace

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Floats
from upea.evolution.base import Control, Evolution
from upea.synthesis.blocks import Block
from upea.synthesis.modular import multiplier, multiplier_gates, rotating_multiplier


@dataclass(frozen=True, eq=False, kw_only=True)
class Multiplication(Evolution):
    """The start state is the number 1.

    If there are no `work_qubits`, then N is 2^n - 1 and each power is a cyclic shift of the bits.
    """

    base: int
    modulus: int
    # Whether a block gives only its size, and holds no gates.
    is_outline: bool = False

    def blocks(self, size: int, control: Control) -> list[Block]:
        factor = pow(self.base, size, self.modulus)
        if not self.work_qubits:
            return [Block(rotating_multiplier(factor, self.modulus), (0,))]
        if self.is_outline:
            gates = multiplier_gates(self.modulus.bit_length())
            return [Block(QuantumCircuit(), (0,), 1, (gates, gates))]
        return [Block(multiplier(factor, self.modulus), (0,))]

    def register_calls(self, bits: int) -> int:
        return bits

    @property
    def outline(self) -> Evolution:
        return replace(self, is_outline=True)

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        """Return the r equally likely phases j/r, where r is the length of the state's cycle.

        Following the state round its cycle is the simulation itself. No circuit depends on it.
        """
        number, steps = self.base, 1
        while number != 1:
            number, steps = number * self.base % self.modulus, steps + 1
        return np.arange(steps) / steps, np.full(steps, 1 / steps)
