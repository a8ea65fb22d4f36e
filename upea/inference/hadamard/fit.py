"""Fit a record of Hadamard tests, and decide which levels to report and with what error bars.

A test at the power k and the offset θ has P(0) - P(1) = v(k)·Re(exp(2πiθ)·Σ w·exp(2πikφ)). Each
*level* is an eigenphase φ, in turns, with its weight w in the state. The *visibility* v(k) is the
share of the signal that noise leaves. A *ladder* is a set of such tests at many powers.

Other terms used here:

- The `Signal` is the fitted model. It may hold faint levels that are not *listed* in the result.
- A level's *gain* is the log-likelihood that the model would lose without it.
- A level's *rivals* are other phases at which it also fits. Those that the data does not reject are
  its *aliases*.
- A *blend* is a fitted level that really consists of several levels, too close to resolve.
- The *check* undoes the state preparation and measures the system, to detect faulty shots.
- A *copy* is the same circuit, run side by side on other qubits.
- *Stated* noise is what the backend's calibration claims. It may be MAX_ERROR_RATE_FACTOR times too
  low.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from upea.arrays import Floats
from upea.errors import InputError
from upea.inference.checks.other_levels import MIXED_STATE_WEIGHT
from upea.inference.circle import circular_distance
from upea.inference.expansion import Expansion
from upea.inference.fit import RESOLUTION, Check, Fit, Fringes, Spectrum
from upea.inference.goodness import MAX_ERROR_RATE_FACTOR, MIN_SHOTS_TO_FIT
from upea.inference.hadamard import selection
from upea.inference.hadamard.checks import CHECKS
from upea.inference.hadamard.data import Tests
from upea.inference.hadamard.expansion import expansion_of
from upea.inference.hadamard.inversion import best_reading
from upea.inference.hadamard.likelihood import goodness, local_fit, phase_errors, weight_errors
from upea.inference.hadamard.merging import merged_tests
from upea.inference.hadamard.model import Signal
from upea.inference.hadamard.pictures import fringes_of, spectrum_of
from upea.inference.hadamard.priors import (
    ASYMMETRY,
    DECAY,
    PHASE,
    QUADRATURE,
    SQUARED_GAIN,
    Priors,
)
from upea.inference.hadamard.scan import posterior_of
from upea.inference.hadamard.scatter import allowing_for_scatter
from upea.inference.hadamard.selection import Rivals
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText
from upea.records.record import IMPORTED_TESTS_FINGERPRINT, Record

# The numbers below are empirical choices, unless their comment gives a reason.

# With fewer effective shots than this, the likelihood is far from Gaussian, and is integrated.
_FEW_SHOTS = 150
# A perfect shot gains 1 - ln 2 = 0.31 of log-likelihood over pure noise. A very short run could not
# show a signal at all if much more than a third of that were demanded of each shot.
_MOST_GAIN_A_SHOT = 0.12
# An interval allows for this many standard deviations of the systematic error.
_ALLOWANCE_SIGMAS = 1.5
# A rival is an alias if it loses less log-likelihood than z²/2 plus this margin. At 95% confidence,
# that is a likelihood ratio of about 1 to 100.
_ALIAS_MARGIN = 2.5
# A level with less weight is not listed if it has a distant alias, or if noise could imitate it.
_HEAVY_WEIGHT = 0.15
# Unlisted weight above this counts as missing, if the state's moments also show a second level.
_LARGE_UNLISTED_WEIGHT = 0.25
# A level whose gain is within this of the threshold for listing is still likely to be real.
_NEARLY_LISTED = 2

# With no noise, the variance of one fitted weight is taken to be this over the number of shots.
_WEIGHT_VARIANCE = 1.5
# Weight is missing if the shortfall from 1 exceeds the first number of standard errors. A level
# explains the shortfall if its weight agrees with it to within the second number.
_SHORTFALL_SIGMAS = 1.5
_AGREEMENT_SIGMAS = 2

# Circuits up to this share of the longest one's length are also fitted alone, given enough shots.
_SHALLOW_SHARE = 0.5
_MIN_SHALLOW_SHOTS = 4 * MIN_SHOTS_TO_FIT
# A normal error exceeds this many standard deviations in about 1 of 100,000 runs.
_DISAGREEMENT_SIGMAS = 4.5
# The half-width, in standard errors, of the range of phases that the shallow circuits allow.
_SHALLOW_RANGE_SIGMAS = 3

# Coherent errors, which no backend states, added up to this much decay on device models.
_UNSTATED_DECAY = 0.1
# The decay's standard error is roughly 3/√(effective shots), so this is about three of them.
_DECAY_ERROR_MARGIN = 10
# Swaps and CX gates on a few qubits return to the identity within this many powers.
_LONGEST_PERIOD = 4
# A level within this many standard errors of a side peak of periodic noise may be that peak.
_SIDE_PEAK_SIGMAS = 3


class HadamardFit(Fit):
    """The levels that a record of Hadamard tests shows, with their weights, and its noise.

    `tests` replaces the record's own counts, if they have been merged or corrected.
    """

    specific_checks: tuple[Check, ...] = CHECKS
    harmless_misfit = 0.05
    # The fitted model, with every level that it holds.
    signal: Signal
    # The effective shots: the number at full visibility that would hold as much signal.
    signal_shots: float
    # The posterior probability that the phase lies more than a resolution from the estimate. It is
    # computed only where the likelihood is integrated.
    alias_chance = 0.0
    # The warning if imported tests have, or may have, their outcomes 0 and 1 exchanged.
    inversion_warning: WarningText | None = None

    def __init__(self, record: Record, tests: Tests | None = None) -> None:
        super().__init__(record)
        tests = tests or Tests.of(record)
        # An angle has one level, so none can be invented. Merged copies are already rescaled.
        if record.protocol.form != "angle" and not tests.is_merged:
            tests = allowing_for_scatter(tests)
        if not tests.powers.any():
            raise InputError(
                "every Hadamard test has power 0 (or time 0), so the data says nothing about the "
                "phase. Add tests at powers or times above 0"
            )
        priors = Priors.of(record, tests)
        if record.quantity.fingerprint == IMPORTED_TESTS_FINGERPRINT:
            priors, self.inversion_warning = best_reading(priors)
        signal, rivals = _best_model(record, priors)
        self.signal = signal
        self.is_ideal = priors.is_ideal
        self.resolution = RESOLUTION / signal.typical_power
        self.goodness = goodness(signal)
        self._gains = selection.likelihood_gains(signal) / self.dispersion

        # Noise lowers all fitted weights alike, so they are scaled back up to a sum of 1. But they
        # are scaled up no further than noise can plausibly explain.
        total_weight = float(signal.weights.sum())
        self._normaliser = max(total_weight, priors.least_weight)
        self._weights = signal.weights / self._normaliser

        shots_by_point = np.bincount(tests.point, tests.shots)
        self.signal_shots = float(shots_by_point @ (total_weight * signal.visibilities) ** 2)
        self._has_few_shots = self.signal_shots < _FEW_SHOTS and not tests.extrapolates

        self.levels = self._levels_with_gaussian_errors()
        can_integrate = not (rivals[0].crowded or tests.is_cosine_only or priors.has_one_level)
        if self._has_few_shots and len(self.levels) == 1 and can_integrate:
            self._integrate_likelihood()
        else:
            self._list_levels(rivals)
        self.unresolved_weight = max(0.0, 1 - sum(level.weight for level in self.levels))

        # A few noiseless shots gain little over pure noise, although they certainly hold a signal.
        can_judge = record.shots >= MIN_SHOTS_TO_FIT and not (self._has_few_shots and self.is_ideal)
        if can_judge and len(self.levels) == 1:
            needed_gain = selection.threshold(signal, listed=True)
            self.has_signal = self._gains[0] >= min(needed_gain, _MOST_GAIN_A_SHOT * record.shots)
        self.has_signal = bool(self.has_signal and tests.shots.any())
        self._describe(signal)

    @classmethod
    def merged(cls, record: Record, copies: Sequence[HadamardFit]) -> Fit | None:
        """Fit the copies' shots as one data set, with each shot weighted by its copy's visibility.

        Return None if a copy shows no signal, or if the copies differ in their use of the check.
        """
        if not all(copy.has_signal for copy in copies):
            return None
        tests = merged_tests(Tests.of(record), [copy.signal for copy in copies])
        if tests is None:
            return None
        return cls(record.of_copies([copy.record for copy in copies]), tests)

    @property
    def missing_weight(self) -> float:
        """The share of the state that lies in no listed level, beyond what noise can explain."""
        second_weight, _gap = self.record.second_level
        if second_weight > MIXED_STATE_WEIGHT and self.unresolved_weight > _LARGE_UNLISTED_WEIGHT:
            return self.unresolved_weight
        listed_weight = sum(level.weight for level in self.levels) * self._normaliser
        return max(0.0, 1 - listed_weight / max(self.signal.priors.least_weight, listed_weight))

    def expansion(self) -> Expansion | None:
        """Return the log-posterior near the fit, or None if the data is known to hold one level."""
        if self.signal.priors.has_one_level:
            return None
        return expansion_of(self.signal, self._weights, self.dispersion)

    def faint_levels(self, above: float) -> tuple[Floats, Floats]:
        """Return the phases and weights of the model's levels that are listed, or nearly are.

        They are returned whatever their phase. The caller picks those beyond `above`.
        """
        is_likely = self._gains > selection.threshold(self.signal, listed=True) - _NEARLY_LISTED
        return self.signal.phases[is_likely], self._weights[is_likely]

    def shallow_range(self) -> tuple[float, float] | None:
        """Return the range of the first level's phase that the shallow circuits alone allow.

        Return None if they agree with the fit to all circuits, or have too few shots to tell.
        """
        signal, tests = self.signal, self.signal.tests
        is_shallow = (tests.lengths <= _SHALLOW_SHARE)[tests.point]
        if self._has_few_shots or tests.shots @ is_shallow < _MIN_SHALLOW_SHOTS or is_shallow.all():
            return None
        shallow_tests = replace(tests, zeros=tests.zeros * is_shallow, ones=tests.ones * is_shallow)
        shallow_fit = local_fit(replace(signal, priors=replace(signal.priors, tests=shallow_tests)))
        distances = circular_distance(shallow_fit.phases, signal.phases[0])
        nearest = int(np.abs(distances).argmin())
        error = float(np.hypot(*phase_errors(shallow_fit))[nearest]) * self.dispersion**0.5
        if abs(distances[nearest]) > _DISAGREEMENT_SIGMAS * error:
            phase = float(signal.phases[0] + distances[nearest])
            return phase - _SHALLOW_RANGE_SIGMAS * error, phase + _SHALLOW_RANGE_SIGMAS * error
        return None

    @property
    def decays_too_fast(self) -> bool:
        """Whether the signal decays faster than even a stale calibration explains.

        Such a decay may come from a blend, whose levels drift out of step as the power grows.
        """
        stated_losses = self.record.stated_losses
        if stated_losses is None or self.is_ideal or self._has_few_shots:
            return False
        if self.signal.priors.has_one_level:  # so no blend could explain the decay
            return False
        _, gate_loss = stated_losses
        sampling_margin = _DECAY_ERROR_MARGIN / math.sqrt(self.signal_shots + 1)
        most_plausible = MAX_ERROR_RATE_FACTOR * gate_loss + _UNSTATED_DECAY + sampling_margin
        return bool(self.signal.channels[0, DECAY] >= most_plausible)

    def picture(self, value: float) -> Fringes | Spectrum:
        """Return what to plot: an energy's signal in time, or else the likelihood near `value`."""
        quantity = self.record.quantity
        if quantity.mapping == "linear":
            return spectrum_of(self.signal, self.record)
        visibilities = np.asarray(self.visibilities or self.signal.visibilities)
        return fringes_of(self.signal, quantity, value, visibilities)

    def _levels_with_gaussian_errors(self) -> list[Level]:
        """Return every level of the model, with error bars from the likelihood's curvature.

        Statistical errors grow with any overdispersion. The systematic error, from the Trotter
        extrapolation and from a constant phase error, becomes a separate allowance.

        The curvature gives the error only to leading order in 1/gain. For a level near the limit of
        detection, a 95% interval would then cover under 94%. The factor 1 + 1/gain, whose
        coefficient comes from simulations, restores that.
        """
        inflation = self.dispersion**0.5
        statistical, systematic = phase_errors(self.signal)
        weight_stderrs = weight_errors(self.signal, self._normaliser) * inflation
        gains = np.maximum(self._gains, selection.threshold(self.signal, listed=True))
        statistical = statistical * (1 + 1 / gains)
        levels = []
        for index, phase in enumerate(self.signal.phases.tolist()):
            stderr = float(statistical[index]) * inflation
            level = Level.around(phase, stderr, self.z, float(self._weights[index]))
            level = replace(level, weight_stderr=float(weight_stderrs[index]))
            levels.append(level.with_allowance(_ALLOWANCE_SIGMAS * float(systematic[index])))
        return levels

    def _integrate_likelihood(self) -> None:
        """Replace the only level's phase and interval by those of its whole posterior.

        This also moves the level in `signal`, and sets `alias_chance`.
        """
        posterior, phase = posterior_of(self.signal)
        gaussian = self.levels[0]
        level = posterior.level(phase, self.record)
        level = replace(level, weight=gaussian.weight, weight_stderr=gaussian.weight_stderr)
        self.levels = [level.with_allowance(gaussian.allowance)]

        moved = self.signal.levels.copy()
        moved[0, PHASE] = phase
        self.signal = replace(self.signal, levels=moved)
        is_distant = np.abs(circular_distance(posterior.phases, phase)) > self.resolution
        self.alias_chance = float(posterior.masses[is_distant].sum())

    def _list_levels(self, rivals: list[Rivals]) -> None:
        """Keep in `levels` only those that the data proves, and set `aliases` to match.

        The heaviest level is always listed. The phases of the others go to `unlisted_phases`.
        """
        aliases = [
            self._aliases_of(level, level_rivals)
            for level, level_rivals in zip(self.levels, rivals, strict=True)
        ]
        listed = self._gains > selection.threshold(self.signal, listed=True)
        listed[0] = True
        if self.is_ideal:
            listed |= self._explains_shortfall(listed)
        for index, level in enumerate(self.levels[1:], start=1):
            # A light level with a distant alias shows that there is weight, but not where.
            distances = np.abs(circular_distance(aliases[index], level.phase))
            is_located = level.weight > _HEAVY_WEIGHT or not np.any(distances > self.resolution)
            if not is_located or self._may_be_a_side_peak(level):
                listed[index] = False
        self.unlisted_phases = self.signal.phases[~listed].tolist()
        self.levels = list(itertools.compress(self.levels, listed))
        self.aliases = list(itertools.compress(aliases, listed))

    def _explains_shortfall(self, listed: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Return which levels have just the weight that the `listed` ones lack of a sum of 1.

        With no noise the weights must add up to 1, so such a level needs a smaller gain as proof.
        """
        weights = self.signal.weights
        error = math.sqrt(_WEIGHT_VARIANCE * len(listed) / self.record.shots)
        shortfall = 1 - weights[listed].sum()
        is_short = shortfall > _SHORTFALL_SIGMAS * error
        agrees = np.abs(shortfall - weights) < _AGREEMENT_SIGMAS * error
        needed_gain = selection.threshold(self.signal, listed=True) - _NEARLY_LISTED
        return np.asarray(is_short & agrees & (self._gains > needed_gain))

    def _may_be_a_side_peak(self, level: Level) -> bool:
        """Return whether noise that is periodic in the power could imitate this level.

        Repeated gates cancel at some powers, as CZ gates do at even ones. A signal that weakens and
        recovers every n powers has side peaks at multiples of 1/n turns from the true level.
        """
        is_repeated = self.record.runs[0].powers == "repeated"
        if self.is_ideal or not is_repeated or self.signal.tests.reversal:
            return False
        if self.record.kept_share is not None:  # the check's pass rate is a better test
            return False
        first = self.levels[0]
        periods = np.arange(2, _LONGEST_PERIOD + 1)
        distances = np.abs(circular_distance(periods * (level.phase - first.phase))) / periods
        is_at_peak = distances.min() < _SIDE_PEAK_SIGMAS * math.hypot(level.stderr, first.stderr)
        # A signal that alternates between 1 and 1 - f has a side peak of weight f/2.
        worst_fault_rate = MAX_ERROR_RATE_FACTOR * (1 - self.record.fidelity)
        is_faint = level.weight < min(worst_fault_rate / 2, _HEAVY_WEIGHT)
        return bool(is_faint and is_at_peak)

    def _aliases_of(self, level: Level, rivals: Rivals) -> list[float]:
        """Return phases that the level's interval must be widened to include.

        They are both ends of an interval around each rival that the data does not reject. If there
        were too many rivals to follow, the one phase returned is half a turn away.
        """
        if rivals.crowded:
            return [level.phase + 0.5]
        other_phases = [
            other.phase
            for other in self.levels
            if other is not level and other.weight > level.weight / 2
        ]
        # The margin allows for a wrong model of the noise. Without noise, it would only let the
        # highest peak of shot noise veto a faint level, which is a weaker test than its own gain.
        margin = 0.0 if self.is_ideal and level.weight <= _HEAVY_WEIGHT else _ALIAS_MARGIN
        max_loss = (self.z**2 / 2 + margin) * self.dispersion
        ends = []
        for phase, loss in zip(rivals.phases, rivals.losses, strict=True):
            is_outside = abs(circular_distance(phase, level.phase)) > level.half_width
            # A rival at the phase of another level of similar weight has only swapped with it.
            is_free = np.all(np.abs(circular_distance(other_phases, phase)) > self.resolution / 2)
            if loss < max_loss and is_outside and is_free:
                ends += [phase - level.half_width, phase + level.half_width]
        return ends

    def _describe(self, signal: Signal) -> None:
        """Set the attributes that tell the result which method was used, and the fitted noise."""
        protocol = self.record.protocol
        self.verified = not protocol.has_ancilla
        self.method = "ladder with no control" if self.verified else "ladder of Hadamard tests"
        if protocol.step_errors:
            self.method += ", extrapolated to a Trotter step of 0"
        if self.is_ideal:
            self.estimator = "multi-level mle" if len(self.levels) > 1 else "mle"
            return
        self.estimator = "noise-aware mle"
        # The factor that was divided out of the weights belongs to the visibility. It counts twice
        # where the signal is the square of a sum over the levels.
        exponent = 2 if signal.channels[0, SQUARED_GAIN] else 1
        visibilities = signal.visibilities * self._normaliser**exponent
        self.visibilities = tuple(visibilities.clip(max=1).tolist())
        self.noise_floor = float(1 + signal.channels[0, ASYMMETRY]) / 2


def _best_model(record: Record, priors: Priors) -> tuple[Signal, list[Rivals]]:
    """Return the best model for the record's kind of quantity, and its levels' rivals."""
    signal, rivals = selection.select(priors)
    if record.quantity.kind == "gap":
        signal, rivals = selection.with_echoes(signal, rivals)
    if priors.tests.is_cosine_only and not priors.tests.two_sided:
        signal, rivals = _with_positive_values(signal, rivals, record.quantity.scale)
    return signal, rivals


def _with_positive_values(
    signal: Signal, rivals: list[Rivals], scale: float
) -> tuple[Signal, list[Rivals]]:
    """Give every phase, and every rival, the sign that makes the value scale·phase positive.

    This is for tests that measure only cosines, and so cannot tell φ from -φ.
    """

    def with_sign_of_scale(phases: ArrayLike) -> Floats:
        return np.asarray(np.copysign(circular_distance(phases), scale))

    levels, channels = signal.levels.copy(), signal.channels.copy()
    levels[:, PHASE] = with_sign_of_scale(signal.phases)
    # The constant phase error changes sign if the heaviest level does.
    channels[:, QUADRATURE] *= np.sign(levels[0, PHASE] * circular_distance(signal.phases[0]))
    rivals = [each._replace(phases=with_sign_of_scale(each.phases).tolist()) for each in rivals]
    return replace(signal, levels=levels, channels=channels), rivals
