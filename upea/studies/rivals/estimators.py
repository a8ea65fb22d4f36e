"""How each rival method estimates a phase φ, in turns, from the record of its run.

For a phase or an energy each circuit is a Hadamard test, which measures the signal ⟨U^k⟩ at a power
k. For a count or an amplitude each circuit applies Grover's operator k times. Verification measures
whether the system's qubits have returned to 0, which shows most errors. Every estimator here uses
only the shots that passed verification, except at a power where none passed.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from upea.arrays import Complexes, Floats, Ints
from upea.inference.circle import circular_distance, to_fraction
from upea.inference.grover.model import Rungs
from upea.records.record import Record

# The search for a maximum starts from so many grid points per unit of the function's frequency.
# That many put several points on every peak, so that the highest is not missed.
_POINTS_PER_CYCLE = 32
# A log-likelihood has sharper peaks than the probabilities behind it, so it gets a grid that is
# finer by this empirical factor.
_LIKELIHOOD_OVERSAMPLING = 8
# The search evaluates so many grids. Each one after the first has _ZOOM_POINTS points across two
# steps of the previous grid, which makes it 16 times finer.
_SEARCH_GRIDS = 4
_ZOOM_POINTS = 33
# A grid is evaluated in parts of this many points, which limits the memory at a great depth.
_POINTS_AT_ONCE = 2**14
# The fit of a noisy amplitude starts from each of these values of -ln(visibility) at the deepest
# power. They span circuits from nearly ideal ones to those with almost no signal.
_TRIAL_LOSSES = (0.03, 0.3, 1.0, 3.0)
# That fit ends when the deepest circuit's rotation (in turns) and loss change by less than this.
_FIT_TOLERANCE = 1e-6


def robust_phase(record: Record) -> float:
    """Return the phase by the robust phase estimation of Kimmel, Low and Yoder.

    The signal at power k gives kφ modulo 1, which leaves k candidates for φ. From the lowest power
    up, the estimate moves to the candidate that is nearest to it.
    """
    phase = 0.0
    for power, signal in zip(*summed_signals(record), strict=True):
        if signal:  # with few shots the signal can be exactly 0, which has no angle
            phase = _nearest_candidate(phase, power, signal)
    return phase


def kitaev_phase(record: Record) -> float:
    """Return the phase by Kitaev's method, which finds its bits from last to first.

    Given x = 2^(j+1)·φ modulo 1, the value of 2^j·φ is x/2 or x/2 + 1/2, and the one within a
    quarter turn of the angle measured at the power 2^j is taken. Kitaev rounds the angles to
    eighths of a turn. They are not rounded here, since more shots would then not lower the error.
    If the depth is not a power of two, its signal refines the result in one further step.
    """
    powers, signals = summed_signals(record)
    is_power_of_two = powers & (powers - 1) == 0
    angles = np.angle(signals[is_power_of_two]) / math.tau
    phase = float(angles[-1] % 1)
    for measured in angles[-2::-1]:
        phase = phase / 2
        if abs(circular_distance(phase, measured)) > 0.25:
            phase += 0.5
    return _nearest_candidate(phase, powers[-1], signals[-1]) if signals[-1] else phase


def qmegs_phase(record: Record) -> float:
    """Return the phase by QMEGS, the method of Ding, Li, Lin, Ni, Ying and Zhang.

    The estimate is the φ in [0, 1] that maximises Re Σ_k S_k·exp(-2πikφ), where S_k is the summed
    signal at power k. Taking the real part is equivalent to including the negative powers.
    """
    powers, signals = summed_signals(record)

    def filtered_signal(phases: Floats) -> Floats:
        return np.asarray((np.exp(-2j * np.pi * np.outer(phases, powers)) @ signals).real)

    return _argmax(filtered_signal, upper=1, frequency=powers[-1])


def ml_amplitude_phase(record: Record) -> float:
    """Return the maximum-likelihood phase φ, for which the probability is sin²(πφ).

    This is the method of Suzuki, Uno, Raymond, Tanaka, Onodera and Yamamoto: after k Grover steps,
    an outcome is good with probability p = sin²((2k + 1)πφ). On a noisy backend the probability is
    f + v·(p - f) instead, where f is the share of good outcomes in pure noise. The visibility v
    falls exponentially with 2k + 1, at a rate that is fitted together with φ.
    """
    # These are the shots and the good outcomes at each power.
    outcomes = Rungs.of(_passing_at_every_power(record), verified=True)
    multiples = outcomes.rates  # 2k + 1 for each power k
    deepest = multiples[-1]

    def log_likelihood(phases: Floats, loss: float) -> Floats:
        ideal = to_fraction(np.outer(phases, multiples))
        floors = outcomes.prior_floors(np.pi * phases)[:, None]
        visibilities = np.exp(-loss * multiples / deepest)
        return outcomes.log_likelihood(floors + visibilities * (ideal - floors))

    def best_phase(loss: float) -> float:
        frequency = _LIKELIHOOD_OVERSAMPLING * deepest
        return _argmax(lambda phases: log_likelihood(phases, loss), upper=0.5, frequency=frequency)

    # Circuits of a single power cannot tell a loss of signal from a change of φ.
    if record.noiseless or len(multiples) == 1:
        return best_phase(0.0)

    def misfit(parameters: Floats) -> float:
        rotation, loss = parameters  # the rotation is φ times the deepest multiple
        return -float(log_likelihood(np.array([rotation / deepest]), abs(loss))[0])

    def fit_from(loss: float) -> scipy.optimize.OptimizeResult:
        start = np.array([best_phase(loss) * deepest, loss])
        simplex = start + np.vstack([np.zeros(2), np.eye(2) / _POINTS_PER_CYCLE])
        options = {"initial_simplex": simplex, "xatol": _FIT_TOLERANCE}
        return scipy.optimize.minimize(misfit, start, method="Nelder-Mead", options=options)

    best_fit = min(map(fit_from, _TRIAL_LOSSES), key=lambda fit: fit.fun)
    return float(best_fit.x[0] / deepest)


def summed_signals(record: Record) -> tuple[Ints, Complexes]:
    """Return the powers k in ascending order, and for each its measured signal times its shots.

    A Hadamard test with offset θ gives a sign ±1 whose mean is Re(exp(2πiθ)·⟨U^k⟩). So the offsets
    0 and 1/2 measure the real part, and 1/4 and 3/4 the imaginary part. Each part is averaged over
    its own shots, since verification keeps unequal numbers of them.
    """
    counts = _passing_at_every_power(record).counts
    counts = counts.take(counts.passed == 1)
    settings = record.settings.take(counts.setting)  # one row for each entry of the counts
    powers, power_index = np.unique(settings.power, return_inverse=True)
    quarter_turns = np.rint(4 * settings.offset).astype(np.int64)
    signs = (1 - 2 * counts.outcome) * np.where(quarter_turns < 2, 1, -1)
    sums, shots = np.zeros((2, 2, len(powers)))  # each is indexed [part, power]
    np.add.at(sums, (quarter_turns % 2, power_index), signs * counts.count)
    np.add.at(shots, (quarter_turns % 2, power_index), counts.count)
    real, minus_imaginary = sums / np.maximum(shots, 1)
    return powers, (real - 1j * minus_imaginary) * shots.sum(axis=0)


def _passing_at_every_power(record: Record) -> Record:
    """Return the record, with all of a power's shots marked as passed if none of them did pass."""
    counts = record.counts
    powers, passed = record.settings.power[counts.setting], counts.passed == 1
    none_passed = ~np.isin(powers, powers[passed])
    return replace(record, counts=replace(counts, passed=passed | none_passed))


def _nearest_candidate(phase: float, power: int, signal: complex) -> float:
    """Return the φ nearest to `phase` for which exp(2πi·power·φ) has the angle of the signal."""
    return phase + float(circular_distance(np.angle(signal) / math.tau, power * phase) / power)


def _argmax(function: Callable[[Floats], Floats], upper: float, frequency: float) -> float:
    """Return where a vectorised function is largest from 0 to `upper`, by ever finer grids.

    `frequency` is at least the number of times that the function oscillates in that range.
    """
    grid = np.linspace(0, upper, int(_POINTS_PER_CYCLE * frequency) + 1)
    for _ in range(_SEARCH_GRIDS):
        parts = np.array_split(grid, math.ceil(len(grid) / _POINTS_AT_ONCE))
        best = grid[np.concatenate([function(part) for part in parts]).argmax()]
        step = grid[1] - grid[0]
        grid = best + np.linspace(-1, 1, _ZOOM_POINTS) * step
    return float(best)
