"""Other people's methods, as a schedule of circuits and a way to read their record.

Each gets the depth and the calls of upea's own ladder for the same options, on the same backend,
with the same twirl and decoupling. None uses the check on the system, and none gives an interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from upea.arrays import Complexes, Floats, Ints
from upea.builders.plan import Plan
from upea.builders.schedules import Budget, equal_rows
from upea.errors import InputError
from upea.experiment import Experiment
from upea.inference.circle import circular_distance, to_fraction
from upea.inference.curves import mapped
from upea.inference.grover.model import Rungs
from upea.options import Choices
from upea.problems.base import Problem
from upea.records.record import Record
from upea.records.tables import Settings
from upea.sizing.drafts import Drafter

# Enough for a twirl's frames.
_ROWS = 256
# The shots of each lower doubling of robust phase estimation, over those of the last.
_LOWER_SHOTS = 1 / 8
_QMEGS_TIMES = 48


class Rival(NamedTuple):
    """`schedule` gives powers up to a depth, and their shots in any unit. `read` gives a phase."""

    schedule: Callable[[int, np.random.Generator], tuple[Ints, Floats]]
    read: Callable[[Record], float]
    is_for_fractions: bool = False

    def value(self, record: Record) -> float:
        """Return the estimate in the value's own units."""
        phase, quantity = self.read(record), record.quantity
        if quantity.mapping == "turns":
            return phase % 1 * quantity.scale
        return float(
            mapped(quantity, (to_fraction if quantity.is_fraction else circular_distance)(phase))
        )


class RivalExperiment(Experiment):
    """A ladder's circuits, at a rival's powers and with its fixed offsets."""

    def __init__(self, rival: Rival, problem: Problem, **options: Any) -> None:
        self._rival = rival
        options["verify"] = False
        super().__init__(problem, **options)

    @cached_property
    def _chosen(self) -> tuple[Drafter, Choices, Plan]:
        drafter, choices, plan = super()._chosen
        if self._rival.is_for_fractions != plan.quantity.is_fraction or plan.evolution.step_sizes:
            raise InputError(
                "ml_amplitude is for counts and amplitudes, and the other rivals are for phases, "
                "and for energies without noise"
            )
        rng = np.random.default_rng(drafter.streams[0])
        powers, shots = self._rival.schedule(plan.depth or 1, rng)
        axes = 1 if plan.quantity.is_fraction else 2  # the cosine and the sine
        budget, shots = (
            Budget(max(plan.total_calls // axes, int(powers.sum())), True),
            shots / (shots @ powers),
        )
        point, sizes = equal_rows(budget, powers, shots * budget.amount, _ROWS // axes)
        point, sizes = point.repeat(axes), sizes.repeat(axes)
        rows = np.arange(len(point))
        circuits = np.unique(point, return_inverse=True)[1] * (
            not plan.evolution.has_computed_powers
        )
        settings = Settings(rows % axes / 4, 0 * rows, sizes, rows // axes, circuits, powers[point])
        return drafter, choices, replace(plan, settings=settings.take(rng.permutation(rows)))


def _doublings(depth: int, _: np.random.Generator) -> tuple[Ints, Floats]:
    return 2 ** np.arange(depth.bit_length()), np.ones(depth.bit_length())


def _robust_doublings(depth: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """The last doubling sets the error, so it gets most of the calls."""
    powers, _ = _doublings(depth, rng)
    return powers, np.where(powers == powers[-1], 1, _LOWER_SHOTS)


def _normal_times(depth: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """The times are normal, of that spread, and cut off there. Their sign tells nothing more."""
    drawn = np.ceil(np.abs(rng.normal(0, depth, 4 * _QMEGS_TIMES))).astype(np.int64)
    powers, counts = np.unique(drawn[drawn <= depth][:_QMEGS_TIMES], return_counts=True)
    return powers, counts.astype(float)


def _from_zero(depth: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    powers = np.append(0, _doublings(depth, rng)[0])
    return powers, np.ones(len(powers))


def _signals(record: Record) -> tuple[Ints, Complexes]:
    """Return each power, and the sum of its shots' estimates of ⟨U^k⟩."""
    settings, counts = record.settings.take(record.counts.setting), record.counts
    powers, index = np.unique(settings.power, return_inverse=True)
    sums = np.zeros(len(powers), complex)
    np.add.at(
        sums, index, counts.count * (1 - 2 * counts.outcome) * np.exp(-2j * np.pi * settings.offset)
    )
    return powers, sums


def _robust(record: Record) -> float:
    """Kimmel, Low and Yoder's: each doubling picks the branch nearest to the estimate so far."""
    phase = 0.0
    for power, signal in zip(*_signals(record), strict=True):
        phase += float(circular_distance(np.angle(signal) / math.tau, power * phase)) / power
    return phase


def _kitaev(record: Record) -> float:
    """Each doubling's phase is rounded to an eighth, and the bits are read from the last one up."""
    eighths = np.rint(np.angle(_signals(record)[1]) / math.tau * 8) / 8
    phase = eighths[-1] % 1
    for measured in eighths[-2::-1]:
        phase = phase / 2 + 0.5 * (abs(circular_distance(phase / 2, measured)) > 0.25)
    return float(phase)


def _qmegs(record: Record) -> float:
    """Ding, Li, Lin, Ni, Ying and Zhang's: the peak of a filter, real for times of both signs."""
    powers, signals = _signals(record)
    return _peak(
        lambda x: (np.exp(-2j * np.pi * np.outer(x, powers)) @ signals).real, 1, powers[-1]
    )


def _likeliest(record: Record) -> float:
    """Suzuki, Uno, Raymond, Tanaka, Onodera and Yamamoto's: the MLE of the noiseless model."""
    rungs = Rungs.of(record)
    return _peak(
        lambda x: rungs.log_likelihood(to_fraction(np.outer(x, rungs.rates))),
        0.5,
        8 * rungs.rates[-1],
    )


def _peak(function: Callable[[Floats], Floats], end: float, rate: float) -> float:
    grid = np.linspace(0, end, int(32 * rate) + 1)
    for _ in range(4):
        best = grid[function(grid).argmax()]
        grid = best + np.linspace(-1, 1, 33) * (grid[1] - grid[0])
    return float(best)


RIVALS = {
    "kitaev": Rival(_doublings, _kitaev),
    "rpe": Rival(_robust_doublings, _robust),
    "qmegs": Rival(_normal_times, _qmegs),
    "ml_amplitude": Rival(_from_zero, _likeliest, is_for_fractions=True),
}
