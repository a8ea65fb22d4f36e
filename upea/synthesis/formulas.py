"""Boolean formulas, and their truth tables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

from upea.errors import InputError

MAX_ENUMERATED_VARIABLES = 26


@dataclass(frozen=True)
class Formula:
    """A variable (`operator` "variable"), or "and", "or" or "xor" of `operands`.

    An "and" of nothing is true, and an "or" of nothing false.
    """

    operator: str
    operands: tuple[Formula, ...] = ()
    variable: int = 0
    negated: bool = False

    def __invert__(self) -> Formula:
        return Formula(self.operator, self.operands, self.variable, not self.negated)


def truth_table(formula: Formula, variables: int) -> NDArray[np.bool_]:
    """Return the formula's value at each index, whose bit i is variable i."""
    if variables > MAX_ENUMERATED_VARIABLES:
        raise InputError(
            f"enumerating a formula is limited to {MAX_ENUMERATED_VARIABLES} variables, "
            f"and this has {variables}"
        )
    length = max(1, 2**variables // 8)
    operations = {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}

    @cache
    def column(variable: int) -> NDArray[np.uint8]:
        if variable < 3:
            return np.full(length, (0xAA, 0xCC, 0xF0)[variable], np.uint8)
        return np.resize(np.array([0, 255], np.uint8).repeat(2 ** (variable - 3)), length)

    def packed(node: Formula) -> NDArray[np.uint8]:
        if node.operator == "variable":
            values = column(node.variable)
        else:
            neutral = np.full(length, 255 * (node.operator == "and"), np.uint8)
            values = reduce(operations[node.operator], map(packed, node.operands), neutral)
        return ~values if node.negated else values

    return np.unpackbits(packed(formula), bitorder="little")[: 2**variables].astype(bool)
