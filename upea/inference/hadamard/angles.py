"""Fit the angle of a device's own gate or delay, and detect whether it drifted during the run.

The operation is repeated k times on a superposition of two of its eigenstates. With a known offset
θ, the outcome has P(0) - P(1) ∝ cos(2π(kφ + θ) + c). The angle φ is in turns, and the constant c
comes from faulty preparation and readout. This is the model of Hadamard tests with one *level*
(eigenphase). A *row* holds the counts of one setting of k and θ in one *slice* of the run's time.

A *drift* makes the angle depend on the time t, which goes from -1 to 1 over the run:

    φ(t) = mean + a·√3·t + b·√5·(3t² - 1)/2.

These are Legendre polynomials, scaled to a mean of 0 and an rms of 1. So the reported angle is the
mean over the run, and √(a² + b²) is the rms of its change.

The drift is found by a matched filter. Its output, the *match*, is scaled to a variance of 1 for
pure noise, so that match²/2 approximates the log-likelihood.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from upea.arrays import Complexes, Floats, Ints
from upea.inference.fit import Check, Finding
from upea.inference.goodness import FALSE_ALARM, chi_squared_tail
from upea.inference.hadamard.data import Tests
from upea.inference.hadamard.fit import HadamardFit
from upea.inference.hadamard.model import Signal
from upea.inference.hadamard.priors import ASYMMETRY, DECAY, GAIN, QUADRATURE
from upea.inference.levels import Level
from upea.inference.optimiser import Evaluation, maximise, scaled_inverse
from upea.inference.warning_texts import WarningText
from upea.records.record import Record

# The trial values of the change of the mean, of a and of b, as the turns that each adds at the
# highest power in use. The ranges and the spacing are empirical: a larger grid takes longer.
_GRIDS = [np.arange(-steps, steps + 1) / 9 for steps in (14, 12, 7)]
# With no drift, the grids' best point gains this much log-likelihood in about 1 of 100 runs.
_SIGNIFICANT_GAIN = 7.0
# A drift whose p-value is below this widens the interval. A warning needs one below FALSE_ALARM.
_WIDENING_P_VALUE = 0.05
# A large drift scrambles the high powers. So the search is repeated with only the powers up to each
# of these shares of the highest, for which the grids reach further. An empirical choice.
_POWER_SHARES = (0.12, 0.27, 1.0)
# After a drift has been removed, one more search refines it.
_MAX_SEARCHES = 2


class Drift(NamedTuple):
    """The coefficients (a, b) of the linear and the quadratic drift, in turns, and their errors."""

    sizes: Floats
    errors: Floats

    def finding(self, level: Level, z: float) -> Finding | None:
        """Widen the level's interval by z times the rms drift, if a chi-squared test shows one.

        The finding also has a warning if the drift is highly significant.
        """
        p_value = chi_squared_tail(2, float(np.sum((self.sizes / self.errors) ** 2)))
        if p_value > _WIDENING_P_VALUE:
            return None
        # Sampling noise adds its variance to each squared coefficient, so that is subtracted.
        rms_drift = math.sqrt(max(0.0, float(np.sum(self.sizes**2 - self.errors**2))))
        widened = level.with_allowance(level.allowance + z * rms_drift)
        return Finding([widened], WarningText.DRIFTED if p_value < FALSE_ALARM else None)


NO_DRIFT = Drift(np.zeros(2), np.ones(2))


def _check_drift(fit: AngleFit, levels: list[Level]) -> Finding | None:
    return fit.drift.finding(levels[0], fit.z)


class AngleFit(HadamardFit):
    """The fit of one angle and of its `drift`. A significant drift is removed before a refit."""

    specific_checks: tuple[Check, ...] = (_check_drift,)
    drift = NO_DRIFT

    def __init__(self, record: Record, tests: Tests | None = None) -> None:
        super().__init__(record, tests)
        if self.signal_shots and not self.is_ideal and np.ptp(record.counts.time):
            self._fit_drift()
        self.method = "repeats with no ancilla"

    def _fit_drift(self) -> None:
        """Estimate `drift`. While what is left of it is significant, remove that and fit again."""
        tests, times = _sliced_tests(self.record)
        for _ in range(_MAX_SEARCHES):
            signal = replace(self.signal, priors=replace(self.signal.priors, tests=tests))
            remaining, is_significant = _estimate_drift(signal, times)
            self.drift = Drift(self.drift.sizes + remaining.sizes, remaining.errors)
            if not is_significant:
                break
            # The phase that the drift added to each row is now known, so it joins the row's offset.
            rates = _phase_rates(tests.powers[tests.point], times)
            rotations = np.exp(2j * np.pi * remaining.sizes @ rates[1:])
            tests = replace(tests, offset_factors=tests.offset_factors * rotations)
            super().__init__(self.record, tests)


def _sliced_tests(record: Record) -> tuple[Tests, Floats]:
    """Return a record's tests with a row for each setting and slice, and the time t of each row."""
    counts = record.counts
    keys = counts.setting * (counts.time.max() + 1) + counts.time
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    settings = counts.setting[first]
    shots = np.bincount(index, counts.count).astype(np.int64)
    # In this record, each slice of a setting is a setting of its own.
    sliced = replace(
        record,
        settings=replace(record.settings.take(settings), shots=shots),
        counts=replace(counts, setting=index),
    )
    tests = Tests.of(sliced)
    times = 2 * counts.elapsed[first][tests.setting] - 1
    return replace(tests, setting=settings[tests.setting]), times


class _Cells(NamedTuple):
    """The rows, added up over those that have the same power and time. Each sum is a *cell*."""

    # The index of each cell's power.
    point: Ints
    shots: Floats
    # The sum of the rows' demodulated outcomes.
    outcomes: Complexes
    # The derivatives of the phase in the mean, a and b, of shape (3, cells).
    rates: Floats
    # The probability that a shot of that power leaves the other qubits unchanged, and so is used.
    pass_rates: Floats

    @classmethod
    def of(cls, signal: Signal, times: Floats) -> Self:
        """Return the cells of a fitted model's rows, which ran at these times."""
        tests = signal.tests
        # A complex number holds the pair (point, time), so that np.unique finds distinct pairs.
        _, first, cell = np.unique(tests.point + 1j * times, return_index=True, return_inverse=True)
        outcomes = _demodulated_outcomes(signal)
        return cls(
            point=tests.point[first],
            shots=np.bincount(cell, tests.shots).astype(float),
            outcomes=np.bincount(cell, outcomes.real) + 1j * np.bincount(cell, outcomes.imag),
            rates=_phase_rates(tests.powers[tests.point[first]], times[first]),
            pass_rates=tests.channel_shares[first],
        )

    def weights(self, visibilities: Floats) -> Floats:
        """Return the filter's weight for each cell, given the signal's relative size at each power.

        A weight is proportional to the cell's expected contrast. The scale gives the match a
        variance of 1.
        """
        weights = visibilities[self.point] / self.pass_rates + 1e-30
        return np.asarray(weights / math.sqrt(self.shots @ weights**2 / 2))


class _Peak(NamedTuple):
    """A local maximum of the match."""

    match: float
    # The change of the mean angle, and the drift's coefficients a and b, in turns.
    coefficients: Floats
    # Minus the matrix of the match's second derivatives in those coefficients.
    curvature: Floats
    # The weight of each cell in the filter.
    weights: Floats


def _phase_rates(powers: Floats, times: Floats) -> Floats:
    """Return the derivatives of each phase k·φ(t) in the mean, a and b: shape (3, phases).

    Two slices of time cannot show a quadratic drift, so with only two its derivatives are 0.
    """
    constant = np.ones(len(times))
    linear = math.sqrt(3) * times
    quadratic = math.sqrt(5) * (3 * times**2 - 1) / 2
    if len(np.unique(times)) < 3:
        quadratic = np.zeros(len(times))
    return np.asarray(np.array([constant, linear, quadratic]) * powers)


def _estimate_drift(signal: Signal, times: Floats) -> tuple[Drift, bool]:
    """Return the drift that is left in a fitted model's data, and whether it is significant.

    It is significant if the best peak of a wide search clearly beats the match with no drift.
    Otherwise that peak may be noise, and the drift returned is that of the peak nearest to zero.
    """
    tests = signal.tests
    cells = _Cells.of(signal, times)
    outcomes, rates = cells.outcomes, cells.rates
    highest_power = tests.powers.max()

    # A drift weakens the high powers, which the fit mistakes for decay. So the filter is tried with
    # the decay that the device states, as well as with the fitted one.
    stated_visibilities = np.exp(-signal.priors.means[0, DECAY] * tests.lengths)
    peaks = []
    for share in _POWER_SHARES:
        weights = cells.weights(stated_visibilities * (tests.lengths <= share))
        peaks.append(_highest_peak(outcomes, weights, rates, share * highest_power))
    fitted_weights = cells.weights(signal.visibilities)
    peaks.append(_highest_peak(outcomes, fitted_weights, rates, highest_power))

    best = max(peaks, key=lambda peak: peak.match)
    match_without_drift = float(np.sum(outcomes * fitted_weights).real)
    is_significant = (best.match**2 - match_without_drift**2) / 2 > _SIGNIFICANT_GAIN
    if not is_significant:
        best = _nearest_peak(outcomes, fitted_weights, rates, np.zeros(3))

    # How far a cell's outcomes move each coefficient. One shot adds a variance of 1/2 to the part
    # of the demodulated outcomes that moves them.
    influences = scaled_inverse(best.curvature) @ (2 * np.pi * rates * best.weights)
    errors = np.sqrt(influences**2 @ cells.shots / 2 + 1e-300)
    return Drift(best.coefficients[1:], errors[1:]), is_significant


def _demodulated_outcomes(signal: Signal) -> Complexes:
    """Return each row's zeros - ones, multiplied by exp(iψ) for the row's fitted total phase ψ.

    With no drift, the results are real and positive, apart from noise. A drift that adds δ to a
    row's phase multiplies its result by exp(-iδ).
    """
    tests, noise = signal.tests, signal.channels[0]
    constant_phases = math.atan2(noise[QUADRATURE], noise[GAIN]) * tests.signs
    row_powers = tests.powers[tests.point]
    rotations = np.exp(2j * np.pi * signal.phases[0] * row_powers + 1j * constant_phases)
    # cos ψ = (exp(iψ) + exp(-iψ))/2, and only the second half becomes constant. The first half is
    # subtracted, since in a run of shuffled settings it could pass for a drift.
    unwanted = noise[ASYMMETRY] + signal.terms.full_factors * signal.terms.ideal_signal / 2
    differences = tests.zeros - tests.ones - tests.shots * unwanted
    return np.asarray(differences * tests.offset_factors * rotations)


def _highest_peak(
    outcomes: Complexes, weights: Floats, rates: Floats, highest_power: float
) -> _Peak:
    """Find the best match on the three grids, scaled for `highest_power`, and refine it."""
    grids = [
        grid / highest_power if rate.any() else np.zeros(1)
        for grid, rate in zip(_GRIDS, rates, strict=True)
    ]
    # Each has the shape (trial values, cells).
    mean, linear, quadratic = (
        np.exp(2j * np.pi * np.outer(grid, rate)) for grid, rate in zip(grids, rates, strict=True)
    )
    matches = ((mean[:, None] * linear) @ (quadratic * outcomes * weights).T).real
    best_indices = np.unravel_index(matches.argmax(), matches.shape)
    start = np.array([grid[index] for grid, index in zip(grids, best_indices, strict=True)])
    return _nearest_peak(outcomes, weights, rates, start)


def _nearest_peak(outcomes: Complexes, weights: Floats, rates: Floats, start: Floats) -> _Peak:
    """Climb from `start` to a local maximum in x of Re Σ weights·outcomes·exp(2πi·x·rates)."""
    weighted = outcomes * weights

    def evaluate(coefficients: Floats) -> Evaluation:
        """Return the match, and a function that gives its gradient and curvature."""
        terms = weighted * np.exp(2j * np.pi * coefficients @ rates)
        curvature = 4 * np.pi**2 * (rates * terms.real) @ rates.T
        if np.linalg.eigvalsh(curvature)[0] <= 0:
            # Away from a peak the match is not concave. This upper bound still gives uphill steps.
            curvature = 4 * np.pi**2 * (rates * np.abs(terms)) @ rates.T
        return float(terms.real.sum()), lambda: (-2 * np.pi * rates @ terms.imag, curvature)

    coefficients = maximise(evaluate, start, (np.full(3, -np.inf), np.full(3, np.inf)))
    match, derivatives = evaluate(coefficients)
    _, curvature = derivatives()
    return _Peak(match, coefficients, curvature, weights)
