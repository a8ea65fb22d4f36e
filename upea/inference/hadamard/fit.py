"""What a record of Hadamard tests says."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats
from upea.errors import InputError
from upea.inference.checks.other_levels import MIXED, second_weight
from upea.inference.circle import circular_distance, mapped
from upea.inference.fit import RESOLUTION, Check, Fit, Fringes, Spectrum, pooled_signal, search_grid
from upea.inference.goodness import MIN_SHOTS_TO_FIT, STALENESS
from upea.inference.hadamard import selection
from upea.inference.hadamard.checks import CHECKS
from upea.inference.hadamard.data import DECAY, LOPSIDED, SQUARED, TWIST, Priors, Tests
from upea.inference.hadamard.likelihood import errors, fit, goodness, weight_errors
from upea.inference.hadamard.merging import merged_tests
from upea.inference.hadamard.model import PHASE, Signal
from upea.inference.hadamard.scan import first_level_scan, posterior_of, spectrum_of
from upea.inference.hadamard.selection import Rivals
from upea.inference.levels import Level
from upea.records.record import Record

# Below so many shots' worth of full signal, the likelihood is no bell, and is integrated.
_FEW_SHOTS = 150
# From so many on, the signal's size is known to a few percent.
_MANY_SHOTS = 1000
# What unknown drifts and twists add is bounded at so many of its standard deviations.
_ALLOWANCE_SIGMAS = 1.5
# An alias counts if it holds about a hundredth of the likelihood, at 95%.
_ALIAS_MARGIN = 2.5
# A level with less weight is not listed unless it has one place.
_HEAVY = 0.15
# Levels that are fitted but not proved count as missing, if the moments agree and they weigh this.
_MUCH_UNPROVED = 0.25
# Circuits up to this share of the longest are fitted alone. Chance makes them differ by so many
# errors in about 1 of 100,000 runs.
_SHALLOW, _DISAGREEMENT = 0.5, 4.5
# Coherent errors, which no backend states, added up to this much decay on device models.
_UNSTATED_DECAY = 0.1
# Swaps and CX gates on a few qubits repeat themselves within so many powers.
_LONGEST_PERIOD = 4


def _with_positive_values(
    signal: Signal, rivals: list[Rivals], scale: float
) -> tuple[Signal, list[Rivals]]:
    """Of each phase and its negative, which cosines cannot tell apart, take one."""

    def folded(phases: ArrayLike) -> Floats:
        return np.asarray(np.copysign(circular_distance(phases), scale))

    levels, channels = signal.levels.copy(), signal.channels.copy()
    channels[:, TWIST] *= np.sign(folded(signal.phases[0]) * circular_distance(signal.phases[0]))
    levels[:, PHASE] = folded(signal.phases)
    rivals = [each._replace(phases=folded(each.phases).tolist()) for each in rivals]
    return replace(signal, levels=levels, channels=channels), rivals


class HadamardFit(Fit):
    """Levels with their weights, and the noise of each channel."""

    own_checks: tuple[Check, ...] = CHECKS
    harmless_misfit = 0.05
    alias_chance = 0.0

    def __init__(self, record: Record, tests: Tests | None = None) -> None:
        super().__init__(record)
        tests = tests or Tests.of(record)
        if not tests.powers.any():
            raise InputError("every test has power 0, which says nothing of the phase")
        priors = Priors.of(record, tests)
        self.signal, rivals = selection.select(priors)
        if record.quantity.kind == "gap":
            self.signal, rivals = selection.with_echoes(self.signal, rivals)
        if tests.is_even:
            self.signal, rivals = _with_positive_values(self.signal, rivals, record.quantity.scale)
        signal, total = self.signal, float(self.signal.weights.sum())
        self.is_ideal, self.resolution = priors.is_ideal, RESOLUTION / signal.typical_power
        self.goodness = goodness(signal)
        self._gains = selection.likelihood_gains(signal) / self.dispersion
        # Noise takes signal from every level alike, but no more than is plausible.
        self._whole = whole = max(total, priors.least_weight)
        self._weights = signal.weights / whole
        shots = np.bincount(tests.point, tests.shots)
        self.signal_shots = float(shots @ (total * signal.visibilities) ** 2)
        self._is_faint = self.signal_shots < _FEW_SHOTS and not tests.drifts.any()
        spreads, self.levels = weight_errors(signal, whole) * self.dispersion**0.5, []
        rows = np.column_stack([signal.phases, *errors(signal), self._weights, spreads])
        for phase, error, unknown, weight, spread in rows.tolist():
            level = Level.around(phase, error * self.dispersion**0.5, self.z, weight)
            level = replace(level, weight_stderr=spread)
            self.levels.append(level.allowing(_ALLOWANCE_SIGMAS * unknown))
        is_plain = not (rivals[0].crowded or tests.is_even or priors.has_one_level)
        if self._is_faint and len(self.levels) == 1 and is_plain:
            self._integrate()
        else:
            self._list_levels(rivals)
        self.unresolved_weight = max(0.0, 1 - sum(level.weight for level in self.levels))
        is_judged = record.shots >= MIN_SHOTS_TO_FIT and not (self._is_faint and self.is_ideal)
        if is_judged and len(self.levels) == 1:
            self.has_signal = self._gains[0] >= selection.threshold(signal, listed=True)
        self.has_signal = bool(self.has_signal and tests.shots.any())
        self.verified = not record.protocol.has_ancilla
        # Steps of many sizes reach several times with the same noise, which a blend would not heed.
        self.sees_blends = bool(record.protocol.step_errors) and self.signal_shots > _MANY_SHOTS
        self.method = "ladder with no control" if self.verified else "ladder of Hadamard tests"
        if record.protocol.step_errors:
            self.method += ", extrapolated to a Trotter step of 0"
        self.estimator = "multi-level mle" if len(self.levels) > 1 else "mle"
        if not self.is_ideal:
            kept = signal.visibilities * whole ** (2 if signal.channels[0, SQUARED] else 1)
            self.estimator, self.visibilities = "noise-aware mle", tuple(kept.clip(max=1).tolist())
            self.noise_floor = float(1 + signal.channels[0, LOPSIDED]) / 2

    @classmethod
    def merged(cls, record: Record, copies: Sequence[HadamardFit]) -> Fit | None:
        if not all(each.has_signal for each in copies):
            return None
        tests = merged_tests(Tests.of(record), [each.signal for each in copies])
        return cls(record.of_copies([each.record for each in copies]), tests) if tests else None

    @property
    def missing_weight(self) -> float:
        if second_weight(self.record) > MIXED and self.unresolved_weight > _MUCH_UNPROVED:
            return self.unresolved_weight
        listed = sum(level.weight for level in self.levels) * self._whole
        return max(0.0, 1 - listed / max(self.signal.priors.least_weight, listed))

    def faint_levels(self, above: float) -> tuple[Floats, Floats]:
        likely = self._gains > selection.threshold(self.signal, listed=True) - 2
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

    def unexplained_loss(self) -> tuple[float, float] | None:
        if (losses := self.record.stated_losses) is None or self.is_ideal or self._is_faint:
            return None
        if self.signal.priors.has_one_level:  # so no blend could explain it
            return None
        decay, likely = self.signal.channels[0, DECAY], self.signal.priors.means[0, DECAY]
        # The decay's error is about 3 over the root of the shots' worth of signal.
        if decay < STALENESS * losses[1] + _UNSTATED_DECAY + 10 / math.sqrt(self.signal_shots + 1):
            return None
        return float(self.signal.tests.powers.max()), math.exp(likely - decay)

    def picture(self, value: float) -> Fringes | Spectrum:
        signal, tests, quantity = self.signal, self.signal.tests, self.record.quantity
        if quantity.mapping == "linear":
            return spectrum_of(signal, self.record)
        phases = search_grid(value / quantity.scale, 0, 1, signal.typical_power)
        seen = np.asarray(self.visibilities or signal.visibilities)[tests.point]
        used, lopsided = tests.channel == 0, signal.channels[0, LOPSIDED]
        swing = (signal.terms.contrasts - lopsided) / np.maximum(seen, 1e-9)
        excess = tests.zeros - tests.ones - tests.shots * lopsided
        name = "repeats" if quantity.kind == "angle" else "power of U"
        depths = tests.powers[tests.point]
        matches, weights = excess * swing, tests.shots * swing**2
        pooled = pooled_signal(depths[used], matches[used], weights[used], seen[used], 1.0)
        return Fringes(mapped(quantity, phases), first_level_scan(signal, phases), name, *pooled)

    def _integrate(self) -> None:
        """Take a lone level's error bar from its whole likelihood."""
        posterior, phase = posterior_of(self.signal)
        fitted, level = self.levels[0], posterior.level(phase, self.record)
        level = replace(level, weight=fitted.weight, weight_stderr=fitted.weight_stderr)
        self.levels = [level.allowing(fitted.allowance)]
        moved = self.signal.levels.copy()
        moved[0, PHASE] = phase
        self.signal = replace(self.signal, levels=moved)
        is_distant = np.abs(circular_distance(posterior.phases, phase)) > self.resolution
        self.alias_chance = float(posterior.masses[is_distant].sum())

    def _list_levels(self, rivals: list[Rivals]) -> None:
        """Keep the levels that the data proves, each with its aliases."""
        aliases = [self._aliases_of(*each) for each in zip(self.levels, rivals, strict=True)]
        listed = self._gains > selection.threshold(self.signal, listed=True)
        listed[0] = True
        if self.is_ideal:  # the weights add up to 1, so a level that fills a gap needs less proof
            error = math.sqrt(1.5 * len(listed) / self.record.shots)
            missing = 1 - self.signal.weights[listed].sum()
            fills = (np.abs(missing - self.signal.weights) < 2 * error) & (missing > 1.5 * error)
            listed |= fills & (self._gains > selection.threshold(self.signal, listed=False) + 0.5)
        for index, level in enumerate(self.levels[1:], start=1):
            # A faint level that could lie anywhere is weight without a place.
            gaps = np.abs(circular_distance(aliases[index], level.phase))
            listed[index] &= level.weight > _HEAVY or not np.any(gaps > self.resolution)
            listed[index] &= not self._may_be_a_ghost(level)
        self.unlisted_phases = self.signal.phases[~listed].tolist()
        self.levels = list(itertools.compress(self.levels, listed))
        self.aliases = list(itertools.compress(aliases, listed))

    def _may_be_a_ghost(self, level: Level) -> bool:
        """Whether noise that recurs with the power could imitate this level.

        Gates cancel at some powers, as those of a CZ do at even ones. A signal that fades and
        recovers every n powers has side peaks at multiples of 1/n turns from its level.
        """
        signal, first = self.signal, self.levels[0]
        if self.is_ideal or self.record.runs[0].powers != "repeated" or signal.tests.reversal:
            return False
        if self.record.kept_share is not None:  # the check on the system tells better
            return False
        damage = STALENESS * (1 - self.record.fidelity)
        periods = np.arange(2, _LONGEST_PERIOD + 1)
        gaps = np.abs(circular_distance(periods * (level.phase - first.phase))) / periods
        is_faint = level.weight < min(damage / 2, _HEAVY)
        return bool(is_faint and gaps.min() < 3 * math.hypot(level.stderr, first.stderr))

    def _aliases_of(self, level: Level, rivals: Rivals) -> list[float]:
        if rivals.crowded:
            return [level.phase + 0.5]
        # A rival that ends on another level has only changed places with it.
        others = [x.phase for x in self.levels if x is not level and x.weight > level.weight / 2]
        cut = (self.z**2 / 2 + _ALIAS_MARGIN) * self.dispersion
        return [
            phase + side * level.half_width
            for phase, loss in zip(rivals.phases, rivals.losses, strict=True)
            if loss < cut and abs(circular_distance(phase, level.phase)) > level.half_width
            if np.all(np.abs(circular_distance(others, phase)) > self.resolution / 2)
            for side in (-1, 1)
        ]
