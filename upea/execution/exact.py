"""Sample the theoretical distribution, as the paper's simulations do."""

from __future__ import annotations

import numpy as np

from upea.builders.cost import logical_cost
from upea.builders.plan import Plan
from upea.errors import InputError
from upea.execution.base import Compiled, LocalRunner
from upea.inference.sampling import sample_outcomes
from upea.inference.windows import Window
from upea.progress import track
from upea.record import Counts

_SHOTS_A_BATCH = 2**18


class ExactRunner(LocalRunner):
    """Computes the spectrum classically, and draws what an ideal circuit would give."""

    noiseless = True

    def __init__(self, name: str) -> None:
        self.name = name

    def compile(self, plan: Plan, seed: int) -> Compiled:
        if plan.protocol.approximation_degree:
            raise InputError("the exact backend has no approximate inverse QFT: use aer")
        cost = logical_cost(plan.problem, plan.protocol, mirror=plan.mirrored, gates=False)
        return Compiled(plan, None, np.zeros((len(plan.shots), 0)), cost)

    def sample(self, compiled: Compiled, rng: np.random.Generator) -> Counts:
        protocol, settings = compiled.plan.protocol, compiled.plan.settings
        phases, weights = compiled.plan.problem.spectrum()
        ends = settings.shots.cumsum()
        starts = range(0, ends[-1], _SHOTS_A_BATCH)
        parts = []
        for start in track(starts, "Sampling", len(starts)):
            shots = np.arange(start, min(start + _SHOTS_A_BATCH, ends[-1]))
            setting = np.searchsorted(ends, shots, side="right")
            # The first of a chain of rounds leaves the system in the level that it found.
            draws = 1 if protocol.chained_rounds else len(shots)
            total = rng.choice(phases, draws, p=weights / weights.sum()) + settings.offset[setting]
            signed = np.where(settings.mirror[setting], -total, total)
            parts.append(Counts.tally(setting, sample_outcomes(signed, Window.of(protocol), rng)))
        return Counts.join(parts)
