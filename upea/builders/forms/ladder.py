"""What the forms with no counting register share: their size is a depth and a budget."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from upea.builders.forms.base import Conditions, Form
from upea.errors import InputError
from upea.options import Choices
from upea.problems.base import Problem
from upea.records.tables import Settings

_NOT_FOR_A_LADDER = (
    "bits",
    "method",
    "window",
    "kaiser_beta",
    "iterative",
    "chained",
    "approximation_degree",
    "offsets",
    "offset_range",
)


class Decay(NamedTuple):
    """Minus the logarithm of the chance of no error: in readout, at power 0, and for each more."""

    readout: float
    start: float
    step: float


class Ladder(Form):
    """Circuits of many depths, each of which gives one bit."""

    consults_backend = True

    @classmethod
    def is_asked(cls, choices: Choices) -> bool:
        return choices.ladder is True or choices.depth is not None or choices.calls is not None

    @staticmethod
    def check_options(choices: Choices) -> None:
        """Refuse what only a register takes."""
        if not choices.ladder:
            raise InputError("depth and calls belong to the ladder form: add ladder=True")
        for name in _NOT_FOR_A_LADDER:
            if getattr(choices, name) != Choices.model_fields[name].default:
                raise InputError(
                    f"a ladder has no counting register, so {name} does not apply: its size is "
                    "depth, with calls, shots or precision"
                )
        if sum(size is not None for size in (choices.calls, choices.shots, choices.precision)) > 1:
            raise InputError("give only one of calls, shots and precision")

    def trial(self, size: int) -> Settings:
        """Return one setting of the circuit of that size."""
        one = np.ones(1, np.int64)
        return Settings(np.zeros(1), 0 * one, one, 0 * one, power=size * one)

    def decay(self, conditions: Conditions, short: int, long: int) -> Decay | None:
        """Transpile two circuits, and return how the stated errors grow, if any are stated."""
        first, second = (conditions.losses(self.protocol, self.trial(n)) for n in (short, long))
        if first is None or second is None:
            return None
        step = max(0.0, (sum(second) - sum(first)) / (long - short))
        return Decay(first[0], max(0.0, first[1] - short * step), step)

    def depth(self, settings: Settings) -> int | None:
        return int(settings.power.max())

    def calls(self, problem: Problem, power: int) -> int:
        return power

    def advice(self, problem: Problem, settings: Settings, fidelity: float) -> str:
        depth = int(settings.power.max())
        fewer = int(depth * 0.7 / -math.log(max(fidelity, 1e-300)))
        if not fewer:
            return "Even one Grover step is too deep: use a smaller problem or a better device."
        return f"A depth of {fewer} would do better than {depth}."

    def recommendation(self, problem: Problem) -> str | None:
        return "The ladder is the form to pick: it has the least error for its calls and gates."
