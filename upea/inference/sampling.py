"""The mean of an observable from direct samples, corrected for the errors of the readout.

The observable is Σ c·P, and a shot gives each term P of one *group* the sign ±1. Random flips
before the readout, which are undone here, make its errors symmetric. They then multiply the mean
sign s of each term by a *contrast* f. A *calibration* circuit prepares nothing, and so measures f:

    mean = Σ c·s/f.

This is the method of van den Berg, Minev and Temme (arXiv:2012.09738). It assumes nothing about the
size of the readout's errors. Errors in the preparation are not corrected, so the interval gets an
*allowance* for them. A *fraction* is the mean's position in its range, from 0 to 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from upea.arrays import Floats, Ints
from upea.inference.circle import to_phase
from upea.inference.fit import Finding, Fit, Fringes
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText
from upea.records.migrations import damaged_record
from upea.records.record import Record
from upea.records.schema import TermGroup

# A fault moves a term by about its own size. The allowance is for a device with this many times its
# stated faults, and for coherent errors of this many radians, which no backend states. Both are
# empirical, from device models.
_FAULTS_OVER_STATED = 2.0
_COHERENT_RADIANS = 0.004
# A smaller measured contrast is raised to this, so that dividing by it stays finite.
_LEAST_CONTRAST = 0.05
# Signs are computed for this many terms at a time, to bound the memory.
_TERMS_A_BATCH = 256
# The plot spans this many standard errors on each side, with this many points.
_PLOTTED_SIGMAS = 6
_PLOTTED_POINTS = 257


def bias_bound(gate_loss: float, size: float) -> float:
    """Return the allowance for errors in the preparation, for an observable of that typical size.

    `gate_loss` is minus the logarithm of the stated chance of no fault before the readout.
    """
    return size * (_COHERENT_RADIANS - math.expm1(-_FAULTS_OVER_STATED * gate_loss))


class _Shots(NamedTuple):
    """The distinct outcomes of one group's settings with the flips undone, and their counts."""

    outcomes: Ints
    counts: Ints
    # Each outcome's pair of settings. Different pairs have independent flips and twirls.
    pairs: Ints

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def variance_of_mean(self, values: Floats) -> float:
        """Return the variance of the mean of a value that is given for each outcome.

        It is that of independent shots, or that which the pairs' scatter shows if this is larger.
        """
        if self.total < 2:
            return 0.0
        deviations = values - np.average(values, weights=self.counts)
        squares = float(self.counts @ deviations**2) * self.total / (self.total - 1)
        pairs, index = np.unique(self.pairs, return_inverse=True)
        if len(pairs) > 1:
            by_pair = np.bincount(index, self.counts * deviations)
            squares = max(squares, float(by_pair @ by_pair) * len(pairs) / (len(pairs) - 1))
        return squares / self.total**2


def _unstated_errors(fit: SamplingFit, levels: list[Level]) -> Finding | None:
    """Warn if the backend states no errors, so that the allowance for them has no basis."""
    if fit.is_ideal or fit.record.stated_losses is not None:
        return None
    return Finding(levels, WarningText.UNSTATED_PREPARATION)


class SamplingFit(Fit):
    """The corrected mean. Its variance comes from the shots' scatter, by the delta method."""

    specific_checks = (_unstated_errors,)
    method = "direct sampling"
    estimator = "mean, corrected for readout"
    goodness = None
    resolution = 1.0

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        groups, quantity = record.protocol.groups, record.quantity
        if not groups or record.settings.steps.max() > len(groups) or not quantity.scale:
            raise damaged_record("a run of direct sampling must list the terms of every group")
        self.is_ideal = record.noiseless
        calibration = _shots_of(record, 0)
        mean, variance = 0.0, 0.0
        # How far each of the calibration's outcomes moves the result.
        influences = np.zeros(len(calibration.outcomes))
        self._contrasts: list[tuple[int, float]] = []
        for number, group in enumerate(groups, start=1):
            shots = _shots_of(record, number)
            values = self._corrected(group, shots, calibration, influences)
            mean += float(shots.counts @ values) / max(shots.total, 1)
            variance += shots.variance_of_mean(values) + self._unseen_error(group, shots) ** 2
        variance += calibration.variance_of_mean(influences)

        constant = sum(group.constant for group in groups) / quantity.scale
        self._fraction = mean + constant - quantity.shift / quantity.scale
        self._stderr = math.sqrt(variance)
        allowance = 0.0
        if not self.is_ideal:
            _, gate_loss = record.stated_losses or (0.0, 0.0)
            size = math.hypot(*(group.size for group in groups)) / abs(quantity.scale)
            allowance = bias_bound(gate_loss, max(size, abs(mean)))
        if not (calibration.total or self.is_ideal):  # its job has failed, so nothing is corrected
            allowance = 1.0
        self.levels = [self._level(allowance)]

    def _corrected(
        self, group: TermGroup, shots: _Shots, calibration: _Shots, influences: Floats
    ) -> Floats:
        """Return Σ c·sign/f for each of a group's outcomes, as a share of the mean's range.

        The constant term is left out. The group's part is added to the calibration's `influences`.
        """
        all_masks = np.array(group.masks)
        all_coefficients = np.array(group.coefficients) / self.record.quantity.scale
        terms = np.flatnonzero(all_masks)
        values = np.zeros(len(shots.outcomes))
        for start in range(0, len(terms), _TERMS_A_BATCH):
            batch = terms[start : start + _TERMS_A_BATCH]
            masks = all_masks[batch]
            signs, calibration_signs = _signs(shots, masks), _signs(calibration, masks)
            contrasts = np.ones(len(masks))
            if calibration.total:
                contrasts = calibration.counts @ calibration_signs / calibration.total
                contrasts = contrasts.clip(_LEAST_CONTRAST)
            weights = all_coefficients[batch] / contrasts
            values += signs @ weights
            mean_signs = shots.counts @ signs / max(shots.total, 1)
            influences -= calibration_signs @ (weights * mean_signs / contrasts)
            self._contrasts += zip(np.bitwise_count(masks).tolist(), contrasts, strict=True)
        return values

    def _unseen_error(self, group: TermGroup, shots: _Shots) -> float:
        """Return a standard error for outcomes that are too rare to have appeared.

        After n equal outcomes, Wilson's interval still allows a share z²/n of others. Those may lie
        at the other end of the group's range.
        """
        sizes = np.abs(group.coefficients) @ (np.array(group.masks) > 0)
        group_range = min(1.0, 2 * float(sizes) / abs(self.record.quantity.scale))
        return self.z * group_range / (shots.total + self.z**2)

    def _level(self, allowance: float) -> Level:
        """Return the fraction and its interval as the phases φ for which sin²(πφ) equals them."""
        half_width = self.z * self._stderr
        shifts = [-half_width - allowance, -half_width, 0, half_width, half_width + allowance]
        fractions = np.clip(self._fraction + np.array(shifts), 0, 1)
        lowest, low, phase, high, highest = to_phase(fractions).tolist()
        # A mean that lies far outside its range has an interval of no width, but still an error.
        stderr = max((high - low) / (2 * self.z), self._stderr / np.pi)
        return Level(phase, stderr, low, high).allowing_range(lowest, highest)

    @classmethod
    def merged(cls, record: Record, copies: Sequence[Any]) -> Fit:
        """Pool the copies. Each has the same shots, so the pooled s/f still cancels the readout."""
        return cls(record.of_copies([copy.record for copy in copies]))

    def fraction(self, level: Level) -> tuple[float, float, float]:
        return self._fraction, self._fraction, self._stderr

    def picture(self, value: float) -> Fringes:
        """Return a normal log-likelihood, and the readout's contrast by the qubits in a term."""
        sigmas = np.linspace(-_PLOTTED_SIGMAS, _PLOTTED_SIGMAS, _PLOTTED_POINTS)
        values = value + sigmas * self._stderr * abs(self.record.quantity.scale)
        lengths, contrasts = np.array(self._contrasts).T
        distinct, index = np.unique(lengths, return_inverse=True)
        means = np.bincount(index, contrasts) / np.bincount(index)
        errors = np.sqrt((1 - means**2) / max(_shots_of(self.record, 0).total, 1))
        return Fringes(values, -(sigmas**2) / 2, "qubits in a term", distinct, means, errors, means)


def _shots_of(record: Record, number: int) -> _Shots:
    """Return the shots of the group of that number, or for 0 those of the calibration."""
    settings = record.settings
    counts = record.counts.take(settings.steps[record.counts.setting] == number)
    flips = (settings.offset[counts.setting] * 2**record.bits).astype(np.int64)
    return _Shots(counts.outcome ^ flips, counts.count, settings.replicate[counts.setting])


def _signs(shots: _Shots, masks: Ints) -> Floats:
    """Return the sign of each term in each outcome, indexed [outcome, term]."""
    return np.asarray(1.0 - 2 * (np.bitwise_count(shots.outcomes[:, None] & masks) & 1))
