"""All shots of a count as rounds of one circuit, so that they share the phase's sign."""

from __future__ import annotations

from collections.abc import Iterable

from upea.builders.forms.base import Form
from upea.builders.forms.iterative import Iterative
from upea.builders.forms.register import Register, Round
from upea.errors import InputError
from upea.options import Choices
from upea.problems.base import Problem
from upea.records.tables import Settings
from upea.synthesis.blocks import Stages

MAX_CHAINED_ROUNDS = 1024

_NO_RESET = "chained rounds need reset, which this backend lacks: use chained=False"


class Chained(Register):
    """Rounds of the register or the iterative form, on one copy of the system."""

    name = "chained"

    @classmethod
    def is_asked(cls, choices: Choices) -> bool:
        return choices.chained

    @classmethod
    def chosen(cls, problem: Problem, choices: Choices) -> Form:
        each = (Iterative if Iterative.is_asked(choices) else Register).chosen(problem, choices)
        rounds = cls.size(problem, choices)[1]
        if not problem.two_sided:
            raise InputError("chained rounds are for counts and amplitudes")
        if rounds > MAX_CHAINED_ROUNDS:
            raise InputError(
                "with chained=True, shots is the number of rounds in one circuit: give at most "
                f"{MAX_CHAINED_ROUNDS}"
            )
        changes = {
            "form": cls.name,
            "chained_rounds": rounds,
            "window": choices.window or "uniform",
        }
        return cls(each.protocol.model_copy(update=changes))

    @property
    def rounds(self) -> int:
        return self.protocol.chained_rounds

    @property
    def suffixes(self) -> list[str]:
        return [f"_round_{index}" for index in range(self.rounds)]

    @property
    def needs(self) -> dict[str, str]:
        return ({"reset": _NO_RESET} if self.rounds > 1 else {}) | self._each.needs

    def width(self, problem: Problem) -> int:
        return self._each.width(problem)

    def stages(self, problem: Problem, size: int) -> Stages:
        return self._each.stages(problem, size)

    def write(self, this: Round, stages: Stages) -> None:
        self._each.write(this, stages)

    def outcomes(self, measured: int, settings: Settings, row: int) -> Iterable[int]:
        bits = self.protocol.bits
        return (measured >> (index * bits) & (2**bits - 1) for index in range(self.rounds))

    @property
    def _each(self) -> Register:
        return (Iterative if self.protocol.iterative else Register)(self.protocol)
