"""What goes into a fit: a record's Hadamard tests as arrays, and what is known of their noise."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Complexes, Floats, Ints
from upea.inference.circle import circular_distance
from upea.inference.goodness import MIN_SHOTS_TO_FIT, STALENESS
from upea.records.record import Record

_SHOTS_A_POINT, _MOSTLY = 32, 0.7
# A channel's row: its gains on g(k), on i·g(k) and on g(k/2)², its lopsidedness, its decay, and
# how far that bends away from an exponential.
GAIN, TWIST, SQUARED, LOPSIDED, DECAY, BEND = range(6)

# Noise of unknown size may leave anything from all of the signal to none.
_UNKNOWN_DECAY = 30.0
# Stated errors are trusted to within their own size, and this much more.
_UNSTATED = 0.03
# Twirled coherent errors make the decay a little Gaussian. Only many copies' shots show that, and
# two close levels would then be taken to explain it.
_BEND = 0.2
# With no twirl, a fault that flips the phase costs the signal twice.
_ANGLE_DECAY = 1.4
# A fault leaves the system on other levels for a while, which turns the fringe a little. The check
# removes most such shots. In data from elsewhere, preparing and measuring may turn it too.
_TWIST_UNCHECKED, _TWIST_CHECKED, _TWIST_UNKNOWN = 0.3, 0.03, 0.02
# With no noise and no ancilla, the shots that pass have nearly full contrast, and a level too faint
# to fit would make some all but impossible. So this share of the others count, as fair coins.
_FAILURES_AS_COINS = 0.5
# How much of a level's weight the coarsest Trotter step may move to others.
_RESHARING = 0.03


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
    def of(cls, record: Record) -> Self:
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
            np.bincount(row, counts.count * x).astype(float) for x in (1, counts.outcome)
        )
        places = (settings.power + settings.fraction + 1j * settings.steps)[setting]
        points, point = np.unique(places, return_inverse=True)
        powers, steps = points.real, points.imag
        lengths = steps if steps.any() else powers
        squares = (powers / np.maximum(steps, 1)) ** 2 * bool(protocol.step_errors)
        passed = np.bincount(point, shots * (1 - channel)).astype(float)
        passing = _passing(passed, np.bincount(point, shots).astype(float), steps)
        if not protocol.has_ancilla:
            coins = _FAILURES_AS_COINS * record.noiseless
            shots, ones = (
                np.bincount(setting, np.where(channel, share * shots, own))[setting]
                for own, share in ((shots, coins), (ones, coins / 2))
            )
            # A point at which none passed keeps an empty row.
            kept = (np.diff(setting, prepend=-1) > 0) & ((shots > 0) | (passed[point] == 0))
            shots, ones, setting, point = shots[kept], ones[kept], setting[kept], point[kept]
            passing, channel = passing + coins * (1 - passing), 0 * setting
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
        typical = np.average(self.coarseness[self.point], weights=self.shots + 1e-9)
        return np.asarray(self.coarseness - typical)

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
    drawn = means + gaps * real / (real + noise)
    return np.asarray(drawn if (passed < shots).any() else np.ones(len(shots)))


@dataclass(frozen=True, eq=False)
class Priors:
    """What is known before the fit: each channel's likely values, and their spreads.

    A spread of 0 fixes the value.
    """

    tests: Tests
    means: Floats
    spreads: Floats
    # The least that an eigenstate's fitted weight may plausibly be, beside the likely gain.
    least_weight: float = 1.0
    has_one_level: bool = False

    @classmethod
    def of(cls, record: Record, tests: Tests) -> Self:
        """Take the backend's stated errors as a guide to the noise."""
        means, spreads = np.zeros((2, 2, 6))
        readout, decay = record.stated_losses or (0.0, 0.0)
        is_stated, kept = record.stated_losses is not None, math.exp(-2 * readout)
        main = SQUARED if tests.reversal and tests.is_split else GAIN
        means[0, main] = 1
        is_angle = record.protocol.form == "angle"
        if record.noiseless:
            return cls(tests, means, spreads, has_one_level=is_angle)
        # Where powers are angles of one circuit, all of them meet the same noise.
        grows = not is_stated or len(np.unique(record.settings.circuit)) > len(record.runs)
        means[0, main] = max(kept * (1 if grows else math.exp(-decay)), 0.2)
        means[:, DECAY] = 0.7 * decay * grows
        spreads[:, DECAY] = (decay * grows + _UNSTATED) if is_stated else _UNKNOWN_DECAY
        spreads[0, LOPSIDED], spreads[:, BEND] = 0.1, _BEND * decay * tests.is_merged
        spreads[0, GAIN] = 1 - kept + _UNSTATED
        spreads[0, main] = 1 - means[0, main] + (_UNSTATED + decay / 4 if is_stated else 0.5)
        a_step = decay / max(1, record.settings.steps.max() or record.settings.power.max())
        is_checked = tests.is_split or not record.protocol.has_ancilla
        twist = (_TWIST_CHECKED if is_checked else _TWIST_UNCHECKED) * min(a_step, 0.5)
        spreads[0, TWIST] = twist if is_stated else _TWIST_UNKNOWN
        # Many copies' shallow powers would take levels too faint to fit for a twist of them all.
        spreads[0, TWIST] *= not (is_checked and tests.is_merged)
        if is_angle:
            # A faulty preparation or readout turns the fringe at every power alike. And with no
            # echo, slow noise makes the decay Gaussian, and far quicker than the device states.
            spreads[0, [TWIST, LOPSIDED]] = 1.0, 0.3
            spreads[0, [DECAY, BEND]] = _UNKNOWN_DECAY, _UNKNOWN_DECAY / 3
            means[0, DECAY] = _ANGLE_DECAY * decay
        if tests.is_split:
            means[1, [GAIN, SQUARED]] = means[0, main] * tests.reversal * np.array([1, -1])
            # Under a reversal the two channels add up to g(k), which fixes this one's gain on it.
            spreads[1, :DECAY] = 0.1 if tests.reversal else 0.3, 0.3, 0.3 * tests.reversal, 0.1
        else:
            spreads[1] = 0
        # What is lost at power 0: in readout, and in the gates that every circuit has.
        fixed = 2 * readout + decay * (0.3 if grows else 1)
        least = math.exp(-(STALENESS - 1) * fixed) - _UNSTATED if is_stated else 0.0
        return cls(tests, means, spreads, least, is_angle)

    @property
    def is_ideal(self) -> bool:
        return not self.spreads.any()

    @cached_property
    def least(self) -> Floats:
        """The smallest chance that each row's outcomes are given. Failed shots follow less well."""
        if self.is_ideal:
            return np.full(len(self.tests.point), min(1e-3, 0.05 / (self.tests.shots.sum() or 1)))
        return np.where(self.tests.channel, 0.06, 0.004)

    def for_levels(self, levels: int) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """Return every parameter's mean and precision, and which are free."""
        drifts = self.tests.drifts
        spreads = np.tile([np.inf, np.inf, _RESHARING * drifts.any(), *drifts], levels)
        spreads = np.append(spreads, self.spreads)
        free = spreads > 0
        return np.append(np.zeros(6 * levels), self.means), free / (spreads + ~free) ** 2, free
