"""A record's Hadamard tests, as the arrays that the fit works on.

A Hadamard test applies U^k under the control of an ancilla, rotates the ancilla by a known offset θ
and measures it. On an eigenstate of phase φ, it reads 0 with probability (1 + cos 2π(kφ + θ))/2.
Phases and offsets are in turns.

Terms used here:

- A *setting* is one choice of power k, offset θ and, for a Hamiltonian, number of Trotter steps.
- A *point* is a distinct pair of power and number of steps. Several settings share a point.
- The *check* undoes the state preparation and measures the system. A shot *passes* if the system
  reads all zeros, which most shots with a fault do not.
- A *channel* is a class of shots. If the data is *split*, channel 0 holds the shots that passed the
  check and channel 1 those that failed it. Otherwise there is only channel 0.
- A *row* holds the counts of one setting in one channel.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Complexes, Floats, Ints
from upea.inference.circle import circular_distance
from upea.inference.goodness import MIN_SHOTS_TO_FIT
from upea.records.record import Record

# With fewer shots than this at an average point, the points' pass rates cannot be estimated one by
# one. An empirical choice.
_MIN_SHOTS_PER_POINT = 32
# A pass rate below this multiple of √(stated fidelity) is lower than noise explains. An empirical
# choice.
_LOW_PASS_RATE = 0.7
# With no noise and no ancilla, the shots that pass have nearly full contrast. A level too faint to
# fit would then make some observed outcomes all but impossible under the model. To soften that,
# this share of the failed shots is counted too, as fair coin flips. The share is empirical.
_FAILURES_AS_COINS = 0.5
# A power within this distance of a whole number counts as whole.
_WHOLE_POWER_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Tests:
    """The counts of Hadamard tests, by row, and the circuits that they came from, by point."""

    # One entry for each point, in order of rising power:
    # The power k of U, which need not be whole.
    powers: Floats
    # The size that noise grows with (Trotter steps, or else the power), scaled to at most 1.
    lengths: Floats
    # The squared size of a Trotter step, scaled to at most 1. It is 0 unless the fit extrapolates
    # to a step size of 0.
    coarseness: Floats

    # One entry for each row, in order of setting and then channel:
    # The index of the row's point.
    point: Ints
    channel: Ints
    # exp(2πi·sign·θ), for the offset θ.
    offset_factors: Complexes
    # The probability that a shot at the row's point lands in the row's channel.
    channel_shares: Floats
    # The numbers of shots that read 0 and 1, which need not be whole.
    zeros: Floats
    ones: Floats
    # Rows of different replicates had their offsets and twirls drawn independently.
    replicate: Ints
    # The index of the row's setting in the record.
    setting: Ints
    # -1 for a mirrored row, whose circuit rotates backwards, and otherwise 1. Rotating backwards is
    # equivalent to negating the offset and any constant phase error.
    signs: Ints

    # Whether the ancilla chooses between U^(k/2) and its inverse, in place of controlling U^k.
    reversal: bool
    # The likely sizes, in turns, of the phase's three Trotter errors at the largest step size s:
    # the terms in s², s⁴ and s⁶. They are 0 unless the fit extrapolates.
    step_errors: Floats
    # Whether the rows combine several copies of the circuit, which ran on different qubits.
    is_merged: bool = False
    # Whether each level has both of the phases ±φ, as in a quantum walk. φ then lies in [0, 1/2].
    two_sided: bool = False

    @classmethod
    def of(cls, record: Record) -> Self:
        """Return the tests that a record has measured."""
        settings, protocol = record.settings, record.protocol
        rows = _count_rows(record)

        # A complex number holds the pair (power, steps), so that np.unique finds distinct pairs.
        pairs = (settings.power + settings.fraction + 1j * settings.steps)[rows.setting]
        distinct_pairs, point = np.unique(pairs, return_inverse=True)
        powers, steps = distinct_pairs.real, distinct_pairs.imag
        lengths = steps if steps.any() else powers
        if protocol.step_errors:
            step_squares = (powers / np.maximum(steps, 1)) ** 2
            step_errors = np.multiply(protocol.step_errors, step_squares.max() ** np.arange(1, 4))
        else:
            step_squares = np.zeros(len(powers))
            step_errors = np.zeros(3)

        passed = np.bincount(point, rows.shots * (1 - rows.channel)).astype(float)
        pass_rates = _pass_rates(passed, np.bincount(point, rows.shots).astype(float), steps)
        if not protocol.has_ancilla:
            coin_share = _FAILURES_AS_COINS if record.noiseless else 0.0
            rows, kept = _without_failed_rows(rows, coin_share, none_passed=passed[point] == 0)
            point = point[kept]
            pass_rates = pass_rates + coin_share * (1 - pass_rates)

        signs = 1 - 2 * settings.mirror[rows.setting]
        return cls(
            powers=powers,
            lengths=lengths / (lengths.max() or 1),
            coarseness=step_squares / (step_squares.max() or 1),
            point=point,
            channel=rows.channel,
            offset_factors=np.exp(2j * np.pi * signs * settings.offset[rows.setting]),
            channel_shares=np.where(rows.channel, 1 - pass_rates[point], pass_rates[point]),
            zeros=rows.shots - rows.ones,
            ones=rows.ones,
            replicate=settings.replicate[rows.setting],
            setting=rows.setting,
            signs=signs,
            reversal=protocol.reversal,
            step_errors=step_errors,
            two_sided=record.quantity.is_from_a_walk,
        )

    @cached_property
    def shots(self) -> Floats:
        """The number of shots in each row."""
        return self.zeros + self.ones

    @cached_property
    def centred_coarseness(self) -> Floats:
        """Each point's coarseness, minus the mean coarseness over all shots."""
        mean = np.average(self.coarseness[self.point], weights=self.shots + 1e-9)
        return np.asarray(self.coarseness - mean)

    @cached_property
    def extrapolates(self) -> bool:
        """Whether the fit models the Trotter error, to extrapolate to a step size of 0."""
        return bool(self.step_errors.any())

    @cached_property
    def is_split(self) -> bool:
        """Whether shots that failed the check have rows of their own, in channel 1."""
        return bool(self.channel.any())

    @cached_property
    def is_periodic(self) -> bool:
        """Whether all powers are whole, so that φ and φ + 1 give the same outcomes."""
        return bool(np.abs(circular_distance(self.powers)).max() < _WHOLE_POWER_TOLERANCE)

    @cached_property
    def is_cosine_only(self) -> bool:
        """Whether every offset is 0 or 1/2, so that φ and -φ give the same outcomes."""
        return bool(np.abs(self.offset_factors.imag).max() < 1e-9)

    def sum_by_point(self, values: Complexes) -> Complexes:
        """Return, for each point, the sum of `values` over the rows of that point."""
        real = np.bincount(self.point, values.real)
        imaginary = np.bincount(self.point, values.imag)
        return np.asarray(real + 1j * imaginary)


class _Rows(NamedTuple):
    """Each row's setting and channel, its number of shots, and how many of those read 1."""

    setting: Ints
    channel: Ints
    shots: Floats
    ones: Floats


def _count_rows(record: Record) -> _Rows:
    """Add up the record's counts by setting and channel."""
    counts = record.counts
    channels = 1 - counts.passed if _should_split(record) else 0
    keys, row = np.unique(2 * counts.setting + channels, return_inverse=True)
    return _Rows(
        setting=keys // 2,
        channel=keys % 2,
        shots=np.bincount(row, counts.count).astype(float),
        ones=np.bincount(row, counts.count * counts.outcome).astype(float),
    )


def _should_split(record: Record) -> bool:
    """Return whether to count the shots that failed the check apart from those that passed."""
    if not record.protocol.has_ancilla:
        # The failed shots then follow no model. They are separated in order to be removed.
        return True
    if record.kept_share is None or record.noiseless:
        return False
    if int(record.counts.count @ record.counts.passed) < MIN_SHOTS_TO_FIT:
        return False
    # If more shots fail than noise explains, the state is no eigenstate, and the pass rate
    # oscillates with the power. Few shots cannot follow that oscillation.
    points = len(np.unique(record.settings.power + 1j * record.settings.steps))
    has_few_shots = record.shots < _MIN_SHOTS_PER_POINT * points
    fails_often = record.kept_share < _LOW_PASS_RATE * record.fidelity**0.5
    return not (has_few_shots and fails_often)


def _without_failed_rows(
    rows: _Rows, coin_share: float, *, none_passed: NDArray[np.bool_]
) -> tuple[_Rows, NDArray[np.bool_]]:
    """Return one row for each setting, in channel 0, and a mask of the old rows that remain.

    The share `coin_share` of a setting's failed shots is added to its passed shots, half as zeros
    and half as ones. The other failed shots are discarded. A row that is left empty is dropped,
    unless `none_passed` says that no shot passed at its point: every point must keep a row.
    """
    counted_shots = np.where(rows.channel, coin_share * rows.shots, rows.shots)
    counted_ones = np.where(rows.channel, coin_share / 2 * rows.shots, rows.ones)
    shots = np.bincount(rows.setting, counted_shots).astype(float)[rows.setting]
    ones = np.bincount(rows.setting, counted_ones).astype(float)[rows.setting]
    is_first_of_setting = np.diff(rows.setting, prepend=-1) > 0
    kept = is_first_of_setting & ((shots > 0) | none_passed)
    setting = rows.setting[kept]
    return _Rows(setting, np.zeros_like(setting), shots[kept], ones[kept]), kept


def _pass_rates(passed: Floats, shots: Floats, steps: Floats) -> Floats:
    """Estimate each point's probability of passing the check. Each argument is by point.

    This is an empirical Bayes estimate. A point's observed rate is shrunk towards the pooled rate
    of all points with as many Trotter steps. The deviation keeps the share v/(v + n), where n is
    its binomial variance and v is the variance between points that sampling does not explain.

    With several levels the rate oscillates with the power, and noise damps that in deep circuits.
    So a group whose points clearly vary more than all points do gets its own v. Shrinking its rates
    too far would distort the signal, and the fit would explain the distortion by a further level.
    """
    if not (passed < shots).any():
        return np.ones(len(shots))
    group = np.unique(steps, return_inverse=True)[1]
    # Half a pass and half a failure are added, which keeps a pooled rate away from 0 and 1.
    pooled = ((np.bincount(group, passed) + 0.5) / (np.bincount(group, shots) + 1))[group]
    sampling_variances = pooled * (1 - pooled) / shots
    deviations = passed / shots - pooled
    of_all_points = max(0.0, float(np.average(deviations**2 - sampling_variances, weights=shots)))
    of_group = _variance_within_groups(deviations, sampling_variances, group)[group]
    true_variances = np.maximum(of_all_points, of_group)
    return np.asarray(pooled + deviations * true_variances / (true_variances + sampling_variances))


def _variance_within_groups(deviations: Floats, sampling_variances: Floats, group: Ints) -> Floats:
    """Return, for each group, a low estimate of the variance that sampling does not explain.

    It is the estimator of DerSimonian and Laird, with its chi-squared lowered by one standard
    deviation, so that it is seldom above 0 by chance.
    """
    weights = 1 / sampling_variances
    freedom = np.bincount(group) - 1
    excess = np.bincount(group, weights * deviations**2) - freedom - np.sqrt(2 * freedom)
    totals = np.bincount(group, weights)
    # The expected chi-squared rises by this much for each unit of true variance.
    slopes = totals - np.bincount(group, weights**2) / totals
    return np.asarray(np.divide(excess, slopes, out=np.zeros(len(totals)), where=freedom > 0))
