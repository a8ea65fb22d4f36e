"""The fit of a ladder of Grover powers: a set of circuits with different numbers k of Grover steps.

The aim is the fraction a = sin²θ, the probability of a good outcome in the prepared state. The
model for each circuit is

    P(good | k) = f + v_k·(sin²((2k + 1)θ) - f),    v_k = exp(-loss - decay·(2k + 1)).

- The rate is 2k + 1, the visibility v_k is the share of the signal that survives noise, and the
  floor f is the probability of a good outcome in pure noise. An ideal model has v_k = 1.
- `Rungs` holds the shots and the good outcomes at each power, and a `Profile` holds the
  log-likelihood on a grid of θ, with the best model.
- The result is one `Level`, which holds the phase θ/π in turns and its interval.
- Stated errors and fidelities are those that the backend's calibration reports.
- The dispersion is the factor by which the data's variance exceeds the model's.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from upea.inference.circle import mapped, to_fraction
from upea.inference.fit import Fit, Fringes, pooled_signal, search_grid
from upea.inference.goodness import MAX_ERROR_RATE_FACTOR, MIN_SHOTS_TO_FIT
from upea.inference.grover.checks import CHECKS
from upea.inference.grover.correction import corrected_fraction
from upea.inference.grover.goodness import goodness_tests
from upea.inference.grover.merging import merged_rungs
from upea.inference.grover.model import TINY, LadderModel, Rungs
from upea.inference.grover.search import Profile, ideal_profile, noisy_profile
from upea.inference.levels import Level
from upea.records.record import Record

# If the backend states no errors, the noisy model is chosen only if it gains this much in
# log-likelihood. For two further parameters, chance gives that with a probability of 0.01.
_MIN_NOISE_GAIN = -math.log(0.01)
# Past this dispersion, the likelihood is so much wider that its grid is computed again. Empirical.
_REGRID_DISPERSION = 2
# Empirical: times the squared share of damaged shots, this bounds the error of a typical circuit's
# rotation, in radians, that simulations of device models show.
_BIAS_RADIANS = 0.1
# The shallow powers are those up to this share of the largest rate: a little under half.
_SHALLOW_SHARE = 0.45
# The shallow powers reject the fitted θ if it lies this far below their own maximum
# log-likelihood. That is four standard deviations, which chance gives about once in 16,000 times.
_MIN_DISAGREEMENT = 8.0
# The variance p·(1 - p) of one shot is at most this.
_MAX_SHOT_VARIANCE = 0.25


class GroverFit(Fit):
    """The maximum-likelihood fit of θ, with noise if the backend states any or the data shows it.

    `typical_rate` is the mean of 2k + 1 over the powers, weighted by their information on θ. If the
    record joins several copies of the circuit, `copies` has the separate fit of each.
    """

    specific_checks = CHECKS
    method = "ladder of Grover powers"
    model: LadderModel

    def __init__(self, record: Record, copies: Sequence["GroverFit"] = ()) -> None:
        super().__init__(record)
        # If enough shots passed the check that the work qubits returned to 0, only they are used.
        self.verified = (record.kept_share or 0) * record.shots >= MIN_SHOTS_TO_FIT
        if copies:
            ladders = [Rungs.of(copy.record, verified=self.verified) for copy in copies]
            rungs = merged_rungs(ladders, [copy.model for copy in copies])
        else:
            rungs = Rungs.of(record, verified=self.verified)
        profile = _best_profile(record, rungs)

        tests = goodness_tests(profile.model, record)
        self.goodness = min(tests, key=lambda test: test.p_value, default=None)
        dispersion = max([1.0, *(test.dispersion for test in tests)])
        if dispersion > _REGRID_DISPERSION and not profile.model.is_ideal:
            profile = noisy_profile(rungs, np.array([profile.model.angle]), dispersion)

        model = profile.model
        self.model = model
        self.posterior = profile.posterior(dispersion)
        self.levels = [self.posterior.level(model.angle / np.pi, record)]
        self.is_ideal = model.is_ideal
        self.noise_floor = model.floor
        visibilities = model.visibilities(rungs.powers)
        information = rungs.shots * (rungs.rates * visibilities) ** 2 + TINY
        self.typical_rate = float(np.average(rungs.rates, weights=information))
        self.resolution = 1 / self.typical_rate
        self.fault_bias = self._fault_bias()
        if model.is_ideal:
            self.estimator = "mle"
        else:
            self.estimator = "noise-aware mle"
            self.visibilities = tuple(visibilities.tolist())

    @classmethod
    def merged(cls, record: Record, copies: Sequence["GroverFit"]) -> Fit | None:
        """Fit the copies' shots as one ladder.

        Return None if the record pools backends that state their errors with some that do not,
        since nothing then says how to weight them.
        """
        if len({copy.model.rungs.stated is None for copy in copies}) > 1:
            return None
        return cls(record.of_copies([copy.record for copy in copies]), copies)

    def _fault_bias(self) -> float:
        """Return an empirical bound, in turns, on the bias that gate faults leave in the phase.

        The bound grows with the share of damaged shots. That is the fitted decay of a typical
        circuit, but at most MAX_ERROR_RATE_FACTOR times what the stated gate errors imply.
        """
        stated_damage = max(1 - (run.gate_fidelity or 0.0) for run in self.record.runs)
        fitted_damage = 1 - math.exp(-self.model.decay * self.typical_rate)
        damage = min(fitted_damage, MAX_ERROR_RATE_FACTOR * stated_damage)
        return bias_in_turns(damage, self.typical_rate)

    def fraction(self, level: Level) -> tuple[float, float, float]:
        """Return the bias-corrected fraction a, the uncorrected one, and the standard error.

        Only an ideal fit with the default estimator is corrected. The standard error is the root
        mean square distance from the value, under the normalised likelihood. It grows in proportion
        if that of `level` has grown since the fit.
        """
        model, analysis = self.model, self.record.analysis
        value = uncorrected = math.sin(model.angle) ** 2
        if model.is_ideal and analysis.correction and analysis.estimator == "auto":
            value = corrected_fraction(model.rungs, model.angle)
        stderr = self.posterior.rms(to_fraction(self.posterior.phases) - value)
        if level.stderr > self.levels[0].stderr:
            stderr *= level.stderr / self.levels[0].stderr
        return value, uncorrected, stderr

    def shallow_range(self) -> tuple[float, float] | None:
        """Return the interval of phases from the shallow powers alone, if they reject the fitted θ.

        Such a disagreement suggests that a coherent error has built up in the deep circuits. The
        result is None if the shallow powers agree, or if there are none.
        """
        rungs, angle = self.model.rungs, self.model.angle
        is_shallow = rungs.rates <= _SHALLOW_SHARE * rungs.rates.max()
        if not is_shallow.any():
            return None
        stated = None
        if rungs.stated:
            readout_loss, full_depth_decay = rungs.stated
            stated = readout_loss, full_depth_decay * _SHALLOW_SHARE
        curvature = None
        if rungs.curvature:
            mean, spread = rungs.curvature
            curvature = mean * _SHALLOW_SHARE**2, spread * _SHALLOW_SHARE**2
        shallow = replace(
            rungs,
            powers=rungs.powers[is_shallow],
            shots=rungs.shots[is_shallow],
            good=rungs.good[is_shallow],
            stated=stated,
            curvature=curvature,
        )
        profile = noisy_profile(shallow, np.array([angle]))
        at_fitted_angle = np.interp(angle, profile.angles, profile.log_likelihoods)
        if profile.log_likelihoods.max() - at_fitted_angle <= _MIN_DISAGREEMENT:
            return None
        return profile.posterior().likely_range(self.record.analysis.confidence)

    def picture(self, value: float) -> Fringes:
        """Return the data for a plot: the log-likelihood by value, and the visibility by power.

        The log-likelihood holds the noise at its fitted values. The measured visibility comes from
        regressing the outcomes on the noiseless signal, both taken relative to the floor.
        """
        model, rungs = self.model, self.model.rungs
        visibilities = model.visibilities(rungs.powers)
        angles = np.pi * search_grid(model.angle / np.pi, 0, 0.5, rungs.rates.max())
        log_likelihoods = []
        for angle in angles:  # one at a time, since there may be thousands of powers
            ideal = np.sin(angle * rungs.rates) ** 2
            probabilities = model.floor + visibilities * (ideal - model.floor)
            log_likelihoods.append(rungs.log_likelihood(probabilities))

        baseline = 0.5 if model.is_ideal else model.floor  # an ideal model has no fitted floor
        ideal_signal = np.sin(model.angle * rungs.rates) ** 2 - baseline
        excess_good = rungs.good - rungs.shots * baseline
        signal_by_power = pooled_signal(
            rungs.powers,
            excess_good * ideal_signal,
            rungs.shots * ideal_signal**2,
            visibilities,
            _MAX_SHOT_VARIANCE,
        )
        values = mapped(self.record.quantity, np.sin(angles) ** 2)
        return Fringes(values, np.array(log_likelihoods), "Grover power", *signal_by_power)


def bias_in_turns(damage: float, rate: float) -> float:
    """Return the bound on the phase's bias, if that share of the shots at this rate is damaged."""
    return _BIAS_RADIANS * damage**2 / rate / np.pi


def _best_profile(record: Record, rungs: Rungs) -> Profile:
    """Return the noisy profile if the backend states errors or the data shows noise.

    Otherwise, and always on a noiseless backend, return the ideal profile.
    """
    ideal = ideal_profile(rungs)
    if record.noiseless:
        return ideal
    states_errors = record.fidelity < 1
    ideal_maximum = ideal.log_likelihoods.max()
    # No model fits better than the observed shares, so this test can save the slow noisy search.
    saturated = rungs.log_likelihood(rungs.good / rungs.shots)
    if not states_errors and saturated - ideal_maximum < _MIN_NOISE_GAIN:
        return ideal
    noisy = noisy_profile(rungs, np.array([ideal.model.angle]))
    if states_errors or noisy.log_likelihoods.max() - ideal_maximum > _MIN_NOISE_GAIN:
        return noisy
    return ideal
