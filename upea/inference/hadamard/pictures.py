"""The numbers that a plot of fitted Hadamard tests shows. Nothing here affects an estimate.

A *level* is an eigenphase φ, in turns, with its weight in the state. A `Signal` is a fitted model,
with its heaviest level first. For each *row* of counts, at one power k and offset θ, it predicts
the *contrast* P(0) - P(1), which is cos 2π(kφ + θ) for one level without noise. The *visibility* is
the share of that signal which noise leaves. Only channel 0 is drawn: the shots that passed the
check on the system, or all shots if none are set apart.
"""

import numpy as np

from upea.arrays import Floats, Ints
from upea.inference.circle import circular_distance, mapped
from upea.inference.fit import Fringes, Spectrum, pooled_signal, search_grid
from upea.inference.hadamard.model import Signal
from upea.inference.hadamard.priors import ASYMMETRY, PHASE, STEP_SHIFTS
from upea.inference.hadamard.scan import first_level_scan
from upea.records.record import Record
from upea.records.schema import Quantity

# The most markers along the axis of time, and along that of the Trotter step size.
_TIME_BINS = 24
_STEP_SIZE_BINS = 7
# The number of points on the curve of the level against the step size.
_CURVE_POINTS = 50
# A bin of times is drawn if its information, 1/error², exceeds this: an error bar under 1/4.
_MIN_TIME_INFORMATION = 16
# A bin of step sizes is drawn if it has this share of the best bin's information.
_MIN_STEP_INFORMATION_SHARE = 1e-3


def fringes_of(signal: Signal, quantity: Quantity, value: float, visibilities: Floats) -> Fringes:
    """Return the likelihood of the first level's phase, and the signal's size against the power.

    The grid of phases is finest around the estimate `value`. `visibilities` has the fitted
    visibility at each distinct power. The measured size comes from regressing the outcomes on the
    model's contrasts with that visibility divided out.
    """
    tests = signal.tests
    phases = search_grid(value / quantity.scale, 0, 1, signal.typical_power)
    log_likelihood = first_level_scan(signal, phases)

    fitted = visibilities[tests.point]
    asymmetry = signal.channels[0, ASYMMETRY]
    noiseless_contrasts = (signal.terms.contrasts - asymmetry) / np.maximum(fitted, 1e-9)
    matches = (tests.zeros - tests.ones - tests.shots * asymmetry) * noiseless_contrasts
    weights = tests.shots * noiseless_contrasts**2
    powers = tests.powers[tests.point]
    used = tests.channel == 0
    by_power = pooled_signal(powers[used], matches[used], weights[used], fitted[used], 1.0)

    axis_name = "repeats" if quantity.kind == "angle" else "power of U"
    return Fringes(mapped(quantity, phases), log_likelihood, axis_name, *by_power)


def spectrum_of(signal: Signal, record: Record) -> Spectrum:
    """Return an energy's signal against time, and its dependence on the Trotter step size.

    The arrays of the second part are empty unless the fit extrapolates to a step size of 0.
    """
    in_time = _demodulated_signal(signal, record.quantity)
    if not signal.tests.extrapolates:
        return Spectrum(*in_time, np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((2, 0)))
    return Spectrum(*in_time, *_level_by_step_size(signal, record))


def _demodulated_signal(
    signal: Signal, quantity: Quantity
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return, for bins of evolution time: the time, the measured and fitted signal, and the error.

    In each bin the outcomes are regressed on the heaviest level's own cos 2π(kφ + θ). That removes
    its oscillation, and leaves its decay and the beats of the other levels.
    """
    tests = signal.tests
    used = tests.channel == 0
    cosines = (tests.offset_factors * signal.terms.half_waves[0, tests.point] ** 2).real
    shots = tests.shots * used
    times = 2 * np.pi * tests.powers[tests.point] / quantity.value_per_turn
    bins = _bin_numbers(times, _TIME_BINS)
    information = np.bincount(bins, shots * cosines**2) + 1e-12
    shown = information > _MIN_TIME_INFORMATION

    def regressed(values: Floats) -> Floats:
        return np.asarray((np.bincount(bins, values * cosines) / information)[shown])

    mean_times = regressed(times * shots * cosines)
    measured = regressed((tests.zeros - tests.ones) * used)
    fitted = regressed(shots * signal.terms.contrasts)
    return mean_times, measured, fitted, information[shown] ** -0.5


def _level_by_step_size(signal: Signal, record: Record) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the heaviest level's energy as measured in bins of the Trotter step size.

    The four arrays are each bin's squared time step, its energy, the error of that energy, and the
    fitted curve, as squared time steps and energies of shape (2, points). A bin's energy is the
    curve's value plus a least-squares correction from the bin's own residuals.
    """
    tests, quantity = signal.tests, record.quantity

    def fitted_phase(coarseness: Floats) -> Floats:
        """Return the level's phase at squared step sizes that are scaled to at most 1."""
        shifts = signal.levels[0, STEP_SHIFTS] @ coarseness ** np.arange(1, 4)[:, None]
        return np.asarray(circular_distance(signal.phases[0]) + shifts)

    used = tests.channel == 0
    shots = tests.shots * used
    residuals = (tests.zeros - tests.ones) * used - shots * signal.terms.contrasts
    is_first_phase = np.arange(len(signal.parameters)) == PHASE
    slopes = signal.slopes(is_first_phase)[0] * used
    row_coarseness = tests.coarseness[tests.point]
    bins = _bin_numbers(row_coarseness, _STEP_SIZE_BINS)
    information = np.bincount(bins, shots * slopes**2) + 1e-300
    coarseness = np.bincount(bins, shots * slopes**2 * row_coarseness) / information
    phases = fitted_phase(coarseness) + np.bincount(bins, residuals * slopes) / information

    longest_step = np.max(record.settings.power / record.settings.steps)
    if tests.reversal:  # each direction of time runs for half the power
        longest_step = longest_step / 2
    longest_time_squared = (2 * np.pi * longest_step / quantity.value_per_turn) ** 2
    grid = np.linspace(0, 1, _CURVE_POINTS)
    curve = np.array([longest_time_squared * grid, mapped(quantity, fitted_phase(grid))])

    shown = information > _MIN_STEP_INFORMATION_SHARE * information.max()
    errors = quantity.value_per_turn * information[shown] ** -0.5
    return longest_time_squared * coarseness[shown], mapped(quantity, phases[shown]), errors, curve


def _bin_numbers(values: Floats, bin_count: int) -> Ints:
    """Return each value's bin, of equal bins from 0 to the largest. Empty bins get no number."""
    bins = np.floor(values / values.max() * (bin_count - 1e-9))
    return np.unique(bins, return_inverse=True)[1]
