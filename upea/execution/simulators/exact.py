"""Sample the theoretical distribution, as the paper's simulations do."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from upea.builders.cost import logical_cost
from upea.builders.plan import Plan
from upea.errors import InputError
from upea.execution.base import Compiled, LocalRunner
from upea.progress import track
from upea.records.schema import Powers
from upea.records.tables import Counts

_SHOTS_A_BATCH = 2**18


class ExactRunner(LocalRunner):
    """Computes the spectrum classically, and draws what an ideal circuit would give."""

    noiseless = True

    def __init__(self, name: str) -> None:
        self.name = name

    def compile(self, plan: Plan, seed: int) -> Compiled:
        if plan.protocol.approximation_degree:
            raise InputError("the exact backend has no approximate inverse QFT: use aer")
        if plan.twirl or plan.decouple or plan.check:
            raise InputError("the exact backend runs no circuit to twirl, decouple or verify")
        if plan.protocol.reversal:
            raise InputError("the exact backend runs no Trotter steps to extrapolate: use aer")
        return Compiled(plan, (), logical_cost(plan, gates=False))

    def describe(self, compiled: Compiled) -> tuple[Powers, str | None]:
        return "spectrum", None

    def batches(self, compiled: Compiled, rng: np.random.Generator) -> Iterator[Counts]:
        return ideal_batches(compiled.plan, rng)


def ideal_batches(plan: Plan, rng: np.random.Generator) -> Iterator[Counts]:
    """Draw every shot from the closed form."""
    phases, weights = plan.spectrum
    ends = plan.settings.shots.cumsum()
    starts = range(0, ends[-1], _SHOTS_A_BATCH)
    for start in track(starts, "Sampling", len(starts)):
        shots = np.arange(start, min(start + _SHOTS_A_BATCH, ends[-1]))
        setting = np.searchsorted(ends, shots, side="right")
        # The first of a chain of rounds leaves the system in the level that it found.
        draws = 1 if plan.protocol.shares_state else len(shots)
        levels = rng.choice(phases, draws, p=weights / weights.sum())
        yield Counts.tally(setting, plan.form.ideal_outcomes(levels, plan.settings, setting, rng))
