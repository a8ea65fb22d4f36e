"""What a check is given, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass

from upea.inference.goodness import FALSE_ALARM, Goodness
from upea.inference.levels import Level
from upea.inference.register.model import Model, Sample
from upea.records.record import Record


@dataclass(frozen=True)
class Evidence:
    """A fit, with what the record says of its runs. `z` is the interval's normal quantile."""

    record: Record
    sample: Sample
    model: Model
    quality: Goodness | None
    unresolved: tuple[float, ...]
    z: float
    verified: bool = False
    is_spectrum: bool = False

    @property
    def bin(self) -> float:
        """The width of one bin, in turns."""
        return 1 / self.model.window.size

    @property
    def misfits(self) -> bool:
        """Whether the model fits worse than chance allows."""
        return self.quality is not None and self.quality.p_value < FALSE_ALARM

    @property
    def folded(self) -> bool:
        """Whether the value is a fraction, for which φ and -φ are one."""
        return self.record.quantity.mapping == "sine_squared"


@dataclass(frozen=True)
class Verdict:
    """The levels after a check, and its warning. If `void`, no earlier finding holds."""

    levels: list[Level]
    warning: str | None = None
    void: bool = False


def nothing_known(levels: list[Level], warning: str) -> Verdict:
    return Verdict([levels[0].unknown()], warning, void=True)
