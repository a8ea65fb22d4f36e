"""What a record of Hadamard tests says."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.errors import InputError
from upea.inference.checks.other_levels import LIKE_WEIGHT, has_room
from upea.inference.circle import circular_distance
from upea.inference.curves import mapped
from upea.inference.doubts import Doubt
from upea.inference.fit import Finding, Fit
from upea.inference.goodness import MIN_SHOTS_TO_FIT
from upea.inference.hadamard.data import Tests
from upea.inference.hadamard.likelihood import errors, fit
from upea.inference.hadamard.model import PHASE
from upea.inference.hadamard.priors import DECAY, LOPSIDED, SQUARED, Priors
from upea.inference.hadamard.residuals import goodness
from upea.inference.hadamard.scan import first_level_scan, posterior_of
from upea.inference.hadamard.selection import (
    RESOLUTION,
    Rivals,
    likelihood_gains,
    select,
    threshold,
)
from upea.inference.levels import Level
from upea.inference.pictures import Fringes, pooled_signal, search_grid
from upea.records.record import Record

# Below so many shots' worth of full signal, the likelihood is no bell, and is integrated.
_FEW_SHOTS = 150
# What unknown drifts and twists add is bounded at so many of its standard deviations.
_ALLOWANCE_SIGMAS = 1.5
# An alias counts if it holds about a hundredth of the likelihood, at 95%.
_ALIAS_MARGIN = 2.5
# One that is left out of the interval is still named, if it has this chance.
_LIKELY_ENOUGH = 0.005
# A level with less weight is not listed unless it has one place.
_HEAVY = 0.15
# Circuits up to this share of the longest are fitted alone. Chance makes them differ by so many
# errors in about 1 of 100,000 runs.
_SHALLOW, _DISAGREEMENT = 0.5, 4.5


def _alias_left_out(found: HadamardFit, levels: list[Level]) -> Finding | None:
    """Name an alias that is too unlikely for the interval to span."""
    if found.alias_chance <= _LIKELY_ENOUGH:
        return None
    if levels[0].half_width > found.resolution:
        return Finding(levels, Doubt.ALIAS)
    return Finding(levels, Doubt.ALIAS_LEFT_OUT, (found.alias_chance,))


def _crowded_levels(found: HadamardFit, levels: list[Level]) -> Finding | None:
    """Under noise, mark the levels of a state far from any eigenstate: each may be several."""
    if found.is_ideal or levels[0].weight >= LIKE_WEIGHT:
        return None
    if not has_room(found.record, len(found.signal.levels)):
        return None
    return Finding(
        [replace(x.widened(found.resolution / 2, found.z), blended=True) for x in levels]
    )


def _untwirled(found: HadamardFit, levels: list[Level]) -> Finding | None:
    """Warn if data from elsewhere plainly fades with the power."""
    fades = found.signal.channels[0, DECAY] > 0.05 + 12 / math.sqrt(found.signal_shots + 1)
    is_known = all(run.twirl or run.fidelity for run in found.record.runs)
    return Finding(levels, Doubt.UNTWIRLED, ("does not allow",)) if fades and not is_known else None


class HadamardFit(Fit):
    """Levels with their weights, and the noise of each channel."""

    own_checks = _alias_left_out, _crowded_levels, _untwirled
    harmless_misfit = 0.05
    alias_chance = 0.0

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        tests = Tests.of(record)
        if not tests.powers.any():
            raise InputError("every test has power 0, which says nothing of the phase")
        priors = Priors.of(record, tests)
        self.signal, rivals = select(priors)
        signal, total = self.signal, float(self.signal.weights.sum())
        self.is_ideal, self.resolution = priors.is_ideal, RESOLUTION / signal.typical_power
        self.goodness = goodness(signal)
        self._gains = likelihood_gains(signal) / self.dispersion
        self._weights = signal.weights / (max(total, 1.0) if self.is_ideal else total)
        self.signal_shots = (
            np.bincount(tests.point, tests.shots) @ (total * signal.visibilities) ** 2
        )
        self._is_faint = self.signal_shots < _FEW_SHOTS and not tests.drifts.any()
        rows = np.column_stack([signal.phases, *errors(signal), self._weights]).tolist()
        self.levels = [
            Level.around(phase, error * self.dispersion**0.5, self.z, weight).allowing(
                _ALLOWANCE_SIGMAS * unknown
            )
            for phase, error, unknown, weight in rows
        ]
        if self._is_faint and len(self.levels) == 1 and not rivals[0].crowded:
            self._integrate()
        else:
            self._list_levels(rivals)
        self.unresolved_weight = max(0.0, 1 - sum(level.weight for level in self.levels))
        is_judged = record.shots >= MIN_SHOTS_TO_FIT and not (self._is_faint and self.is_ideal)
        if is_judged and len(self.levels) == 1:
            self.has_signal = self._gains[0] >= threshold(signal, listed=True)
        self.method = "ladder of Hadamard tests"
        if record.protocol.step_errors:
            self.method += ", extrapolated to a Trotter step of 0"
        self.estimator = "multi-level mle" if len(self.levels) > 1 else "mle"
        if not self.is_ideal:
            # Under noise the weights add up to 1, and what they lack is lost signal.
            kept = signal.visibilities * total ** (2 if signal.channels[0, SQUARED] else 1)
            self.estimator, self.visibilities = "noise-aware mle", tuple(kept.clip(max=1).tolist())
            self.noise_floor = float(1 + signal.channels[0, LOPSIDED]) / 2

    def faint_levels(self, above: float) -> tuple[Floats, Floats]:
        likely = self._gains > threshold(self.signal, listed=True) - 2
        return self.signal.phases[likely], self._weights[likely]

    def shallow_range(self) -> tuple[float, float] | None:
        signal, tests = self.signal, self.signal.tests
        kept = (tests.lengths <= _SHALLOW)[tests.point]
        if self._is_faint or tests.shots @ kept < 4 * MIN_SHOTS_TO_FIT or kept.all():
            return None
        part = replace(tests, zeros=tests.zeros * kept, ones=tests.ones * kept)
        alone = fit(replace(signal, priors=replace(signal.priors, tests=part)))
        gaps = circular_distance(alone.phases, signal.phases[0])
        level = int(np.abs(gaps).argmin())
        error = float(np.hypot(*errors(alone))[level]) * self.dispersion**0.5
        phase = float(signal.phases[0] + gaps[level])
        is_off = abs(gaps[level]) > _DISAGREEMENT * error
        return (phase - 3 * error, phase + 3 * error) if is_off else None

    def deepest_fringe(self) -> tuple[float, float] | None:
        if self.visibilities is None:
            return None
        deepest = int(self.signal.tests.powers.argmax())
        return float(self.signal.tests.powers[deepest]), self.visibilities[deepest]

    def picture(self, value: float) -> Fringes:
        signal, tests, quantity = self.signal, self.signal.tests, self.record.quantity
        best, low = float(circular_distance(signal.phases[0])), -0.5
        if quantity.mapping == "turns":
            best, low = value, 0.0
        phases = search_grid(best, low, low + 1, signal.typical_power)
        seen = np.asarray(self.visibilities or signal.visibilities)[tests.point]
        used, lopsided = tests.channel == 0, signal.channels[0, LOPSIDED]
        swing = (signal.terms.contrasts - lopsided) / np.maximum(seen, 1e-9)
        excess = tests.zeros - tests.ones - tests.shots * lopsided
        name = "Trotter steps, as a share of the most" if tests.reversal else "power of U"
        depths = (tests.lengths if tests.reversal else tests.powers)[tests.point]
        matches, weights = excess * swing, tests.shots * swing**2
        return Fringes(
            mapped(quantity, phases),
            first_level_scan(signal, phases),
            name,
            *pooled_signal(depths[used], matches[used], weights[used], seen[used], 1.0),
        )

    def _integrate(self) -> None:
        """Take a lone level's error bar from its whole likelihood."""
        posterior, phase = posterior_of(self.signal)
        fitted, level = self.levels[0], posterior.level(phase, self.record)
        self.levels = [replace(level, weight=fitted.weight).allowing(fitted.allowance)]
        moved = self.signal.levels.copy()
        moved[0, PHASE] = phase
        self.signal = replace(self.signal, levels=moved)
        is_distant = np.abs(circular_distance(posterior.phases, phase)) > self.resolution
        self.alias_chance = float(posterior.masses[is_distant].sum())

    def _list_levels(self, rivals: list[Rivals]) -> None:
        """Keep the levels that the data proves, each with its aliases."""
        aliases = [self._aliases_of(*each) for each in zip(self.levels, rivals, strict=True)]
        listed = self._gains > threshold(self.signal, listed=True)
        listed[0] = True
        if self.is_ideal:  # the weights add up to 1, so a level that fills a gap needs less proof
            error = math.sqrt(1.5 * len(listed) / self.record.shots)
            missing = 1 - self.signal.weights[listed].sum()
            fills = (np.abs(missing - self.signal.weights) < 2 * error) & (missing > 1.5 * error)
            listed |= fills & (self._gains > threshold(self.signal, listed=False) + 0.5)
        for index, level in enumerate(self.levels[1:], start=1):
            # A faint level that could lie anywhere is weight without a place.
            gaps = np.abs(circular_distance(aliases[index], level.phase))
            listed[index] &= level.weight > _HEAVY or not np.any(gaps > self.resolution)
        self.unlisted_phases = self.signal.phases[~listed].tolist()
        self.levels = list(itertools.compress(self.levels, listed))
        self.aliases = list(itertools.compress(aliases, listed))

    def _aliases_of(self, level: Level, rivals: Rivals) -> list[float]:
        if rivals.crowded:
            return [level.phase + 0.5]
        cut = (self.z**2 / 2 + _ALIAS_MARGIN) * self.dispersion
        return [
            phase + side * level.half_width
            for phase, loss in zip(rivals.phases, rivals.losses, strict=True)
            if loss < cut and abs(circular_distance(phase, level.phase)) > level.half_width
            for side in (-1, 1)
        ]
