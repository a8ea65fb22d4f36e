"""The fit of a counting register's record: its levels, their intervals and the noise.

The one-shot estimates x have the density floor + Σ w_j·K(x - φ_j), where the kernel is
K(e) = Π_k (1 + v_k·cos 2π·2^k·e) for a uniform window. Phases are in turns.

- A level is an eigenphase φ_j, with its weight w_j in the input state.
- The visibility v_k is the fringe contrast of counting qubit k, which controls U^(2^k).
- The floor is the share of shots that is spread evenly. An ideal model has no floor, and no
  visibilities below 1.
- A bin is 1/T of a turn, for a register of T outcomes. It is the fit's `resolution`.
- A fraction is a count or an amplitude, sin²(πφ). Its model is two-sided if each shot measures +φ
  or -φ at random.
- The method "upea" adds a random offset to the phase in each circuit, and "pea" adds none. A
  mirrored circuit also negates the phase, which makes errors symmetric about the true value.
- Verification measures the system at the end of a shot. The shot passes if the system is still in
  the prepared state ("state"), or if its work qubits are back in 0 ("work").
- Stated errors are those that the backend's calibration reports.
- The dispersion is the factor by which the data's variance exceeds the model's.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from upea.arrays import Floats
from upea.errors import InputError
from upea.inference.circle import circular_distance, fraction_range, to_fraction
from upea.inference.expansion import Expansion
from upea.inference.fit import Fit, Outcomes
from upea.inference.goodness import (
    FALSE_ALARM,
    MAX_ERROR_RATE_FACTOR,
    MIN_SHOTS_TO_FIT,
    chi_squared_tail,
)
from upea.inference.levels import Level, Posterior
from upea.inference.paper import counting
from upea.inference.register import spectrum
from upea.inference.register.checks import CHECKS
from upea.inference.register.estimators import estimator_for, fraction_by, phase_by
from upea.inference.register.expansion import expansion_of
from upea.inference.register.faults import bias_in_bins, least_visibility
from upea.inference.register.goodness import goodness
from upea.inference.register.likelihood import phase_variances
from upea.inference.register.listing import listed_levels
from upea.inference.register.model import Sample
from upea.inference.register.picture import outcomes_of
from upea.inference.register.posterior import posterior_of
from upea.inference.register.rivals import aliases_of
from upea.inference.register.selection import select
from upea.records.record import Record
from upea.records.schema import Estimator, Protocol, Quantity

# A visibility is implausibly low if it lies this many standard errors below the least plausible.
_LOW_VISIBILITY_SIGMAS = 3
# Faults are assumed to explain a difference between the peak's two neighbouring outcomes of up to
# this many times the fitted number of damaged shots. Empirical.
_IMBALANCE_PER_DAMAGED_SHOT = 2
# A share of N shots has a standard error of at most 1/(2√N), so 2/√N is four standard errors.
_PASS_RATE_TOLERANCE = 2
# A second level of this weight within so many bins biases the shots that pass verification, even
# if the fit cannot see it. Empirical.
_INTERFERING_WEIGHT = 0.005
_INTERFERING_BINS = 1.5
# With fewer bits, a fraction's register has too few outcomes to measure the share of damaged shots.
_MIN_BITS_TO_MEASURE_DAMAGE = 3
# Expanding a fit of more levels would be slow. Only noiseless fits have so many, and `listing.py`
# has marked their blends already.
_MAX_EXPANDED_LEVELS = 40


class RegisterFit(Fit):
    """The fit of all of a record's shots, or if `verified` of those that passed verification.

    The constructor only selects and fits the model. Use `of`, which also finds the `levels`.
    """

    specific_checks = CHECKS
    # In Cohen's w, this is between a "small" effect (0.1) and a "medium" one (0.3).
    harmless_misfit = 0.2

    def __init__(self, record: Record, verified: bool = False) -> None:
        super().__init__(record)
        self.verified = verified
        self.sample = Sample.of(record, verified=verified)
        selection = select(record, self.sample)
        model = selection.model
        self.unlisted_phases = selection.unresolved_phases
        self._is_spectrum = selection.is_spectrum
        has_enough_shots = self.sample.shots >= MIN_SHOTS_TO_FIT
        self.goodness = goodness(model, self.sample) if has_enough_shots else None
        if model.two_sided:  # φ and -φ are the same model, so choose the one in [0, 1/2]
            model = replace(model, phases=np.abs(circular_distance(model.phases)))
        self.model = model
        self.is_ideal = model.is_ideal
        self.resolution = 1 / model.window.size
        self.estimator = estimator_for(record, model)
        protocol = record.protocol
        self.method = f"{protocol.method.upper()}, {protocol.window} window"
        if protocol.label != "register":
            self.method += f", {protocol.label}"
        if model.visibilities is not None:
            self.visibilities = tuple(model.visibilities.tolist())
            self.noise_floor = model.floor

    @classmethod
    def of(cls, record: Record) -> Fit:
        """Fit the shots that passed verification if they show one level, and otherwise all shots.

        For an eigenstate, verification only removes faulty shots. For any other state, the levels
        interfere in the shots that pass, and a fit of separate levels would be biased.
        """
        all_shots = cls(record)
        if all_shots._may_use_verified_shots:
            passed_shots = cls(record, verified=True)
            if passed_shots._shows_one_level:
                return passed_shots._completed()
        return all_shots._completed()

    @staticmethod
    def check_estimator(estimator: Estimator, quantity: Quantity, protocol: Protocol) -> None:
        """Raise an `InputError` if the estimator does not apply to this quantity or protocol."""
        if estimator in ("moment", "mixture") and not quantity.is_fraction:
            raise InputError(
                f"the {estimator} estimator is only for counts and amplitudes, and for energies by "
                "qubitization. For this problem, use estimator='auto', 'mle' or 'mode'."
            )
        if estimator == "mixture" and protocol.shares_state:
            raise InputError(
                "the mixture estimator assumes that each shot draws the sign of the phase anew, "
                "but the rounds of a chained run share one sign. Use estimator='mle'."
            )

    def picture(self, value: float) -> Outcomes:
        """Return a histogram of the estimates and the fitted density, around `value`."""
        return outcomes_of(self.record, self.model, self.sample, value)

    def reported(self, level: Level) -> Level:
        """Return the heaviest level, moved to the phase that the chosen estimator gives."""
        return self._moved(level, phase_by(self.estimator, self.record, self.sample, self.model))

    def fraction(self, level: Level) -> tuple[float, float, float]:
        """Return the bias-corrected fraction, the uncorrected one, and the standard error.

        `level` is the heaviest level, after the checks have widened its interval.
        """
        record, sample, posterior = self.record, self.sample, self._posterior
        phase = phase_by(self.estimator, record, sample, self.model)
        value, uncorrected = fraction_by(self.estimator, record, sample, phase)
        if posterior is None or level.stderr != self.levels[0].stderr:
            # Take the error from the longer side of the interval, and add in quadrature the
            # distance of the value from the level's own fraction.
            low, high = fraction_range(level.low, level.high)
            fitted = float(to_fraction(level.phase))
            stderr = math.hypot(max(high - fitted, fitted - low) / self.z, value - fitted)
        elif self.estimator == "moment" and record.protocol.method == "upea":
            stderr = counting.moment_stderr(level.phase, self.model.window, sample.shots)
        else:
            stderr = posterior.rms(to_fraction(posterior.phases) - value)
        return value, uncorrected, stderr

    def expansion(self) -> Expansion | None:
        """Return the log-posterior near the fit of a phase or an energy, given enough shots.

        Without offsets, a level that lies on an outcome has a likelihood far from quadratic.
        """
        model = self.model
        if self.record.protocol.method == "pea":
            return None
        if model.two_sided and self.record.quantity.is_probability:
            return None
        if self.goodness is None or len(model.phases) > _MAX_EXPANDED_LEVELS:
            return None
        return expansion_of(model, self.sample, least_visibility(self.record), self.dispersion)

    def faint_levels(self, above: float) -> tuple[Floats, Floats]:
        """Return the phases and weights of likely levels that were too faint to list.

        The model's levels at signed phases of `above` or more are removed, and the search finds
        the levels that the shots then call for. Some may lie elsewhere, so the caller must filter.
        """
        if self.goodness is None:
            return super().faint_levels(above)
        model = self.model
        min_gain = spectrum.level_threshold(model.window)
        if self.record.noiseless:
            min_gain -= spectrum.WARNING_DISCOUNT
        else:
            min_gain *= self.dispersion
        is_kept = circular_distance(model.phases) < above
        # The floor of a noiseless spectrum consists of faint levels, and would hide them.
        floor = 0.0 if self._is_spectrum else model.floor
        reduced = replace(
            model, phases=model.phases[is_kept], weights=model.weights[is_kept], floor=floor
        )
        candidates = spectrum.further_levels(reduced, self.sample, min_gain)
        return candidates.phases, candidates.weights

    @property
    def decays_too_fast(self) -> bool:
        """Whether a counting qubit's contrast (1 - floor)·v_k is too low for the stated errors."""
        if self.visibilities is None or self.model.two_sided or not self.record.stated_losses:
            return False
        lowest_contrast = (1 - self.noise_floor) * min(self.visibilities)
        # A contrast is twice the mean of a cosine over the shots, whose variance is about 1/2.
        stderr = math.sqrt(2 / self.sample.shots)
        return lowest_contrast < least_visibility(self.record) - _LOW_VISIBILITY_SIGMAS * stderr

    @cached_property
    def is_on_an_outcome(self) -> bool:
        """Whether to report the most frequent outcome, and not the fitted phase near it.

        This concerns one level, measured without offsets on a backend whose noise is unknown. A
        phase between two outcomes then shows only as more shots on one side of the peak, which an
        asymmetric readout error causes too. If the fitted faults are enough to explain the
        imbalance, the simpler conclusion is that the phase lies on the peak.
        """
        model, record, sample = self.model, self.record, self.sample
        is_noise_unknown = not record.noiseless and record.stated_losses is None
        if not is_noise_unknown or record.protocol.method != "pea" or model.two_sided:
            return False
        from_peak = circular_distance(sample.estimates, sample.estimates[sample.counts.argmax()])
        # This is +1 for the outcome just above the peak, -1 for that just below, and 0 elsewhere.
        sides = np.sign(from_peak) * (np.abs(from_peak) < 1.5 * self.resolution)
        imbalance = abs(sample.counts @ sides)
        explainable = _IMBALANCE_PER_DAMAGED_SHOT * (1 - model.clean_share) * sample.shots
        return len(model.phases) == 1 and imbalance < explainable

    def _moved(self, level: Level, phase: float) -> Level:
        """Return the level moved to `phase`, with an interval that includes that phase.

        The distance moved is added to the standard error in quadrature.
        """
        shift = float(circular_distance(phase, level.phase))
        if not shift:
            return level
        wider = level.including(phase, z=self.z)
        return replace(wider, phase=level.phase + shift, stderr=math.hypot(level.stderr, shift))

    @property
    def _may_use_verified_shots(self) -> bool:
        """Whether this fit of all shots suggests that verification removed only faulty shots."""
        record, pass_rate = self.record, self.record.kept_share
        if pass_rate is None or record.noiseless or pass_rate * record.shots < MIN_SHOTS_TO_FIT:
            return False
        if record.runs[0].verify == "work":  # work qubits return to 0 whatever the state is
            return True
        if record.quantity.is_fraction or len(self.model.phases) > 1 or self.unlisted_phases:
            return False
        second_weight, gap = record.second_level
        if second_weight > _INTERFERING_WEIGHT and abs(gap) < _INTERFERING_BINS * self.resolution:
            return False
        # An eigenstate fails only through an error, so at least its error-free shots must pass.
        error_free = min(record.fidelity, self.model.clean_share)
        return pass_rate > error_free - _PASS_RATE_TOLERANCE / math.sqrt(record.shots)

    @property
    def _shows_one_level(self) -> bool:
        """Whether this fit of the verified shots has one level, and no sign of a second.

        If the state was verified, a level too faint to be fitted still interferes with the first,
        and makes its peak asymmetric. A chi-squared test of the asymmetry detects that.
        """
        assert self.goodness is not None
        if len(self.model.phases) != 1:
            return False
        if self.record.runs[0].verify != "state":
            return True
        # The asymmetry is a mean of squared standard scores, over about this many pairs of cells.
        pairs = max(1, self.goodness.degrees_of_freedom // 2)
        is_asymmetric = chi_squared_tail(pairs, pairs * self.goodness.asymmetry) < FALSE_ALARM
        return not is_asymmetric

    def _completed(self) -> Self:
        """Set the levels and the other attributes that the checks read, and return this fit.

        This is apart from the constructor because it is costly, and `of` may discard a fit.
        """
        model, sample = self.model, self.sample
        min_gain = spectrum.level_threshold(model.window)
        self.unresolved_weight = model.floor
        if self._is_spectrum:
            self.levels = listed_levels(model, sample, self.z)
            self.unresolved_weight = max(0.0, 1 - sum(level.weight for level in self.levels))
            if not model.is_ideal:
                self.has_signal = spectrum.removal_losses(model, sample)[0] >= min_gain
        elif self._posterior is not None:
            self.levels = [self._posterior.level(float(model.phases[0]), self.record)]
        else:
            self.levels = self._wald_levels()

        if self.is_on_an_outcome:
            self.model = replace(model, phases=sample.estimates[[sample.counts.argmax()]])
            self.levels = [self._moved(self.levels[0], float(self.model.phases[0]))]

        if not (model.is_ideal or self._is_spectrum):
            # Pure noise has the log-likelihood 0, and by chance each parameter gains about 1/2.
            min_gain += model.parameter_count / 2
            self.has_signal = model.log_likelihood(sample) >= min_gain * self.dispersion
            # A likelihood-ratio test accepts the phases within z²/2 of the maximum.
            self.aliases = [aliases_of(model, sample, self.dispersion * self.z**2 / 2)]
            self.fault_bias = 0.0 if self.record.noiseless else self._fault_bias()
        return self

    @cached_property
    def _posterior(self) -> Posterior | None:
        """The normalised likelihood of the phase, or None unless the model is one ideal level."""
        if self._is_spectrum or not self.model.is_ideal or len(self.model.phases) > 1:
            return None
        fidelity = None if self.record.noiseless else self.record.fidelity
        return posterior_of(self.model, self.sample, fidelity=fidelity)

    def _wald_levels(self) -> list[Level]:
        """Return the levels, each with the interval phase ± Student's t quantile × standard error.

        The variances are inflated by the part of the dispersion that can shift a phase.
        """
        assert self.goodness is not None
        model, inflation = self.model, self.dispersion
        if self.record.settings.mirror.any() and not model.two_sided and len(model.phases) == 1:
            # A misfit that is symmetric about the phase does not bias it.
            inflation = float(np.clip(self.goodness.asymmetry, 1, inflation))
        variances, freedom = phase_variances(model, self.sample)
        stderrs = np.sqrt(variances * inflation)
        quantiles = scipy.special.stdtrit(freedom, 0.5 + self.record.analysis.confidence / 2)
        # With noise, the floor is not part of the state, so the levels share all of its weight.
        # Without noise, the floor is the weight of levels too faint to list.
        weights = model.weights
        if model.visibilities is not None:
            weights = weights / weights.sum()
        rows = np.column_stack([model.phases, stderrs, quantiles, weights]).tolist()
        return [Level.around(phase, stderr, t, weight) for phase, stderr, t, weight in rows]

    def _fault_bias(self) -> float:
        """Return a bound, in turns, on the bias from faults that change the system's eigenstate.

        The bound grows with the share of shots that gate faults damaged. That is taken as the
        fitted share of damaged shots, but at most MAX_ERROR_RATE_FACTOR times the stated one, since
        the rest is put down to readout errors.
        """
        runs, is_fraction = self.record.runs, self.record.quantity.is_fraction
        stated_damage = max(1 - (run.gate_fidelity or 0.0) for run in runs)
        damage = min(1 - self.model.clean_share, MAX_ERROR_RATE_FACTOR * stated_damage)
        is_unmeasurable = is_fraction and self.record.bits < _MIN_BITS_TO_MEASURE_DAMAGE
        if is_unmeasurable and all(run.gate_fidelity for run in runs):
            damage = max(damage, stated_damage)
        bins = bias_in_bins(damage, is_fraction=is_fraction, verified=self.verified)
        bias = bins * self.resolution
        # Merged powers mean a one-qubit unitary, which has only one other eigenphase.
        if all(run.powers == "merged" for run in runs):
            return bias / 2
        return bias
