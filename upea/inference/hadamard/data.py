"""A record's Hadamard tests, as the arrays that the fit works on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from upea.arrays import Complexes, Floats, Ints
from upea.inference.circle import circular_distance
from upea.inference.goodness import MIN_SHOTS_TO_FIT
from upea.records.record import Record

_SHOTS_A_POINT, _MOSTLY = 32, 0.7


@dataclass(frozen=True, eq=False)
class Tests:
    """A row for each setting and channel, and a point for each distinct evolution.

    Channel 0 holds the shots that passed the check, or all of them, and channel 1 the others. A
    point has a power, a `length` that noise grows with, and a `coarseness`, the square of its
    Trotter step over that of the longest. `shares` is the part of a row's shots that its channel
    gets, and `turns` is exp(2πi·offset). A mirrored row turns backwards, which is as if its offset
    and any constant phase had the other one of the `signs`.
    """

    powers: Floats
    lengths: Floats
    coarseness: Floats
    point: Ints
    channel: Ints
    turns: Complexes
    shares: Floats
    zeros: Floats
    ones: Floats
    replicate: Ints
    setting: Ints
    signs: Ints
    reversal: bool
    # What the coarsest step may add to a phase, by its square, fourth and sixth power.
    drifts: Floats
    is_merged: bool = False

    @classmethod
    def of(cls, record: Record) -> Tests:
        """Return the measured shots."""
        settings, counts, protocol = record.settings, record.counts, record.protocol
        split = record.kept_share is not None and not record.noiseless
        split = split and int(counts.count @ counts.passed) >= MIN_SHOTS_TO_FIT
        # Where more fail than noise explains, the passing share swings with the power, which few
        # shots cannot trace.
        rough = record.shots < _SHOTS_A_POINT * len(np.unique(settings.power + 1j * settings.steps))
        split = split and not (rough and (record.kept_share or 0) < _MOSTLY * record.fidelity**0.5)
        # With no ancilla, the shots that fail the check follow no model, and only count as lost.
        split = split if protocol.has_ancilla else True
        keys, row = np.unique(2 * counts.setting + split * (1 - counts.passed), return_inverse=True)
        setting, channel = keys // 2, keys % 2
        shots, ones = (
            np.bincount(row, counts.count).astype(float),
            np.bincount(row, counts.count * counts.outcome).astype(float),
        )
        places = (settings.power + settings.fraction + 1j * settings.steps)[setting]
        points, point = np.unique(places, return_inverse=True)
        powers, steps = points.real, points.imag
        lengths = steps if steps.any() else powers
        squares = (powers / np.maximum(steps, 1)) ** 2 * bool(protocol.step_errors)
        passed = np.bincount(point, shots * (1 - channel)).astype(float)
        passing = _passing(passed, np.bincount(point, shots).astype(float), steps)
        if not protocol.has_ancilla:
            # A point at which none passed keeps an empty row.
            kept = (channel == 0) | (passed[point] == 0)
            shots, ones = (shots * (1 - channel))[kept], (ones * (1 - channel))[kept]
            setting, point, channel = setting[kept], point[kept], 0 * channel[kept]
        signs = 1 - 2 * settings.mirror[setting]
        return cls(
            powers,
            lengths / (lengths.max() or 1),
            squares / (squares.max() or 1),
            point,
            channel,
            np.exp(2j * np.pi * signs * settings.offset[setting]),
            np.where(channel, 1 - passing[point], passing[point]),
            shots - ones,
            ones,
            settings.replicate[setting],
            setting,
            signs,
            protocol.reversal,
            np.multiply(protocol.step_errors or 0, squares.max() ** np.arange(1, 4)),
        )

    @cached_property
    def shots(self) -> Floats:
        return self.zeros + self.ones

    @cached_property
    def excess(self) -> Floats:
        """Each point's coarseness, less that of a typical shot."""
        return np.asarray(
            self.coarseness - np.average(self.coarseness[self.point], weights=self.shots + 1e-9)
        )

    @cached_property
    def is_split(self) -> bool:
        """Whether the shots that passed are told from the others."""
        return bool(self.channel.any())

    @cached_property
    def is_periodic(self) -> bool:
        """Whether phases a whole turn apart are one."""
        return bool(np.abs(circular_distance(self.powers)).max() < 0.01)

    @cached_property
    def is_even(self) -> bool:
        """Whether every test is of the cosine, so that φ and -φ give the same outcomes."""
        return bool(np.abs(self.turns.imag).max() < 1e-9)

    def at_points(self, values: Complexes) -> Complexes:
        """Add up a value of each row."""
        real, imaginary = (np.bincount(self.point, part) for part in (values.real, values.imag))
        return np.asarray(real + 1j * imaginary)


def _passing(passed: Floats, shots: Floats, steps: Floats) -> Floats:
    """Return each point's chance to pass.

    It is drawn to the mean of those with as many steps, as far as chance explains the difference.
    """
    group = np.unique(steps, return_inverse=True)[1]
    means = ((np.bincount(group, passed) + 0.5) / (np.bincount(group, shots) + 1))[group]
    noise, gaps = means * (1 - means) / shots, passed / shots - means
    real = max(0.0, float(np.average(gaps**2 - noise, weights=shots)))
    return np.asarray(
        means + gaps * real / (real + noise) if (passed < shots).any() else gaps * 0 + 1
    )
