"""The angle of a device's own operation: one level, a free constant, and a watch for drift.

A drift is a line and a parabola over the run's settings, each of mean 0 and rms 1. So the value is
the mean over the run, and the size of the drift is how far it wandered.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upea.arrays import Complexes, Floats
from upea.inference.fit import Check, Finding
from upea.inference.goodness import FALSE_ALARM, chi_squared_tail
from upea.inference.hadamard.data import DECAY, GAIN, LOPSIDED, TWIST, Tests
from upea.inference.hadamard.fit import HadamardFit
from upea.inference.hadamard.model import Signal
from upea.inference.levels import Level
from upea.inference.optimiser import Evaluation, climb, scaled_inverse
from upea.inference.warning_texts import WarningText
from upea.records.record import Record

# The mean, the line and the parabola are sought up to so many turns at the highest power.
_GRIDS = [np.arange(-size, size + 1) / 9 for size in (14, 12, 7)]
# Chance gives some drift on those grids this much log-likelihood in about 1 of 100 runs.
_PROVED = 7.0
_SUSPECT = 0.05
# A large drift is first found by the powers up to these shares of the highest, and then refined.
_SHALLOW, _SEARCHES = (0.12, 0.27, 1.0), 2


class Drift(NamedTuple):
    """The sizes of the line and the parabola, in turns, and their errors."""

    sizes: Floats
    errors: Floats

    def finding(self, level: Level, z: float) -> Finding | None:
        """Span the values that the angle took, if it changed by more than chance would show."""
        chance = chi_squared_tail(2, float(np.sum((self.sizes / self.errors) ** 2)))
        if chance > _SUSPECT:
            return None
        wander = math.sqrt(max(0.0, float(np.sum(self.sizes**2 - self.errors**2))))
        allowed = level.allowing(level.allowance + z * wander)
        return Finding([allowed], WarningText.DRIFTED if chance < FALSE_ALARM else None)


NO_DRIFT = Drift(np.zeros(2), np.ones(2))


def _drifted(fit: AngleFit, levels: list[Level]) -> Finding | None:
    return fit.drift.finding(levels[0], fit.z)


class AngleFit(HadamardFit):
    """Both states are eigenstates, so there is one level."""

    own_checks: tuple[Check, ...] = (_drifted,)
    drift = NO_DRIFT

    def __init__(self, record: Record, tests: Tests | None = None) -> None:
        super().__init__(record, tests)
        known = np.zeros(2)
        for _ in range(_SEARCHES if self.signal_shots and not self.is_ideal else 0):
            tests, (more, is_proved) = self.signal.tests, _drift_of(self.signal)
            self.drift = Drift(known := known + more.sizes, more.errors)
            if not is_proved:
                break
            # It is then a known part of each offset.
            turned = np.exp(2j * np.pi * more.sizes @ _rates(tests)[1:])
            super().__init__(record, replace(tests, turns=tests.turns * turned))
        self.method = "repeats with no ancilla"


def _rates(tests: Tests) -> Floats:
    """Return how fast each row's fringe turns with the mean, the line and the parabola."""
    times = (2 * tests.setting + 1) / (tests.setting.max() + 1) - 1
    shapes = np.array([times**0, math.sqrt(3) * times, math.sqrt(5) * (3 * times**2 - 1) / 2])
    return np.asarray(shapes * tests.powers[tests.point])


def _drift_of(signal: Signal) -> tuple[Drift, bool]:
    """Return the drift that matches the outcomes best, and whether it is past doubt."""
    tests, channel, rates = signal.tests, signal.channels[0], _rates(signal.tests)
    constant = math.atan2(channel[TWIST], channel[GAIN]) * tests.signs
    turn = np.exp(2j * np.pi * signal.phases[0] * rates[0] + 1j * constant)
    # Half of a cosine turns the other way. In a shuffled run, that would look like a drift.
    known = channel[LOPSIDED] + signal.terms.direct * signal.terms.whole / 2
    seen = (tests.zeros - tests.ones - tests.shots * known) * tests.turns * turn
    top = tests.powers.max()
    # A drift dims the deep powers, so the stated decay is tried beside the fitted one.
    stated, best = np.exp(-signal.priors.means[0, DECAY] * tests.lengths), []
    trials = [(stated * (tests.lengths <= share), share * top) for share in _SHALLOW]
    for left, scale in [*trials, (signal.visibilities, top)]:
        weights = left[tests.point] / tests.shares + 1e-30
        weights /= math.sqrt(tests.shots @ weights**2 / 2)
        grids = [each / scale for each in _GRIDS]
        mean, line, bow = (np.exp(2j * np.pi * x) for x in map(np.outer, grids, rates))
        matches = ((mean[:, None] * line) @ (bow * seen * weights).T).real
        peak = np.unravel_index(matches.argmax(), matches.shape)
        start = np.array([grid[index] for grid, index in zip(grids, peak, strict=True)])
        best.append((*_climbed(seen * weights, rates, start), weights))
    steady = float(np.sum(seen * weights).real)
    near = *_climbed(seen * weights, rates, np.zeros(3)), weights
    is_proved = (max(each[0] for each in best) ** 2 - steady**2) / 2 > _PROVED
    _, point, curvature, weights = max(best, key=lambda each: each[0]) if is_proved else near
    influences = scaled_inverse(curvature) @ (2 * np.pi * rates * weights)
    return Drift(point[1:], np.sqrt(influences**2 @ tests.shots / 2 + 1e-300)[1:]), is_proved


def _climbed(seen: Complexes, rates: Floats, start: Floats) -> tuple[float, Floats, Floats]:
    """Return the nearest peak of the match, its place and its curvature."""

    def evaluate(point: Floats) -> Evaluation:
        turned = seen * np.exp(2j * np.pi * point @ rates)
        curvature = 4 * np.pi**2 * (rates * turned.real) @ rates.T
        if np.linalg.eigvalsh(curvature)[0] <= 0:
            curvature = 4 * np.pi**2 * (rates * np.abs(turned)) @ rates.T
        return float(turned.real.sum()), lambda: (-2 * np.pi * rates @ turned.imag, curvature)

    point = climb(evaluate, start, (np.full(3, -np.inf), np.full(3, np.inf)))
    match, derivatives = evaluate(point)
    return match, point, derivatives()[1]
