"""What there is to draw of Hadamard tests of energies."""

from __future__ import annotations

import numpy as np

from upea.arrays import Floats, Ints
from upea.inference.circle import circular_distance
from upea.inference.curves import mapped
from upea.inference.hadamard.model import DRIFTS, Signal
from upea.inference.pictures import Spectrum
from upea.records.record import Record

_TIMES, _STEP_SIZES = 24, 7


def spectrum_of(signal: Signal, record: Record) -> Spectrum:
    """Turn the outcomes back by the heaviest level, which leaves its decay and others' beats."""
    tests, quantity, point = signal.tests, record.quantity, signal.tests.point
    carrier = tests.turns * signal.terms.half_waves[0, point] ** 2
    shots = tests.shots * (tests.channel == 0)
    seen, fitted = (tests.zeros - tests.ones) * (tests.channel == 0), shots * signal.terms.contrasts
    times = 2 * np.pi * tests.powers[point] / quantity.value_per_turn
    group = _groups(times, _TIMES)
    norm = np.bincount(group, shots * carrier.real**2) + 1e-12
    means = [
        np.bincount(group, x * carrier.real) / norm
        for x in (times * shots * carrier.real, seen, fitted)
    ]
    told = norm > 16
    in_time = means[0][told], means[1][told], means[2][told], norm[told] ** -0.5
    if not tests.drifts.any():
        return Spectrum(*in_time, np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((2, 0)))

    def level_at(coarseness: Floats) -> Floats:
        drift = signal.levels[0, DRIFTS] @ coarseness ** np.arange(1, 4)[:, None]
        return np.asarray(circular_distance(signal.phases[0]) + drift)

    slopes = signal.slopes(np.arange(len(signal.parameters)) == 0)[0] * (tests.channel == 0)
    group = _groups(tests.coarseness[point], _STEP_SIZES)
    information = np.bincount(group, shots * slopes**2) + 1e-300
    coarseness = np.bincount(group, shots * slopes**2 * tests.coarseness[point]) / information
    phases = level_at(coarseness) + np.bincount(group, (seen - fitted) * slopes) / information
    longest = (
        np.max(record.settings.power / record.settings.steps) * 2 * np.pi / quantity.value_per_turn
    )
    longest, grid = (longest / (1 + tests.reversal)) ** 2, np.linspace(0, 1, 50)
    told = information > 1e-3 * information.max()
    return Spectrum(
        *in_time,
        longest * coarseness[told],
        mapped(quantity, phases[told]),
        quantity.value_per_turn * information[told] ** -0.5,
        np.array([longest * grid, mapped(quantity, level_at(grid))]),
    )


def _groups(values: Floats, most: int) -> Ints:
    return np.unique(np.floor(values / values.max() * (most - 1e-9)), return_inverse=True)[1]
