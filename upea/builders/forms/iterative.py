"""Iterative phase estimation: one counting qubit, measured and reset for each bit in turn."""

from typing import Self

import numpy as np

from upea.builders.circuits import add_blocks
from upea.builders.forms.register import Register, Round
from upea.errors import InputError
from upea.evolution.base import Control, Evolution
from upea.options import Choices
from upea.synthesis.blocks import Stages

_NO_FEED_FORWARD = (
    "the iterative form needs if_else and reset, which this backend lacks: use the static form "
    "(iterative=False, or --no-iterative), or another device"
)


class Iterative(Register):
    """The inverse QFT becomes rotations that depend on the bits already read."""

    name = "iterative"

    @classmethod
    def is_allowed_by(cls, choices: Choices) -> bool:
        return choices.iterative

    @classmethod
    def of(cls, evolution: Evolution, choices: Choices) -> Self:
        if choices.window not in (None, "uniform") or choices.approximation_degree:
            raise InputError(
                "the iterative form has one counting qubit, so it takes neither a tapered window "
                "nor an approximation_degree: leave those out, or use iterative=False"
            )
        return super().of(evolution, choices)

    @property
    def needs(self) -> dict[str, str]:
        return dict.fromkeys(("if_else", "reset"), _NO_FEED_FORWARD)

    @property
    def width(self) -> int:
        return self.evolution.num_qubits + 1

    def stages(self, size: int) -> Stages:
        exponents = reversed(range(self.protocol.bits))
        return [self.evolution.blocks(2**k, Control.REVERSAL) for k in exponents]

    def write(self, round_: Round, stages: Stages) -> None:
        """Append one round. It reads the lowest bit first, from the highest power of U."""
        circuit, bits, qubit = round_.circuit, self.protocol.bits, round_.circuit.qubits[0]
        for bit, blocks in enumerate(stages):
            if bit:
                circuit.reset(qubit)
            circuit.h(qubit)
            add_blocks(circuit, blocks, [qubit])
            if bit + 1 == bits:
                round_.release_system()
            round_.add_setting(bits - 1 - bit, qubit)
            # Devices take flat conditions on single bits, with constant angles inside.
            for lower in range(bit):
                with circuit.if_test((round_.clbits[lower], 1)):
                    circuit.rz(-np.pi / 2 ** (bit - lower), qubit)
            circuit.h(qubit)
            circuit.measure(qubit, round_.clbits[bit])
