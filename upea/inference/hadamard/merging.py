"""Merge the Hadamard tests of several copies into one data set that has the signal of them all.

A *copy* is the same circuit on other qubits of the device, with its own noise. Its *visibility* is
the share of the ideal signal that this noise leaves. Each shot is weighted in proportion to its own
copy's fitted visibility, as in a matched filter. The merged data can be fitted with one decay, and
shows faint eigenphases and Trotter errors that no single copy can. Left unfitted, those would be a
bias that all copies share.

A *point* is a distinct power and number of Trotter steps. A *channel* holds the shots that passed
the check on the system (0) or failed it (1). A *row* is the counts of one setting in one channel.
"""

from dataclasses import replace

import numpy as np

from upea.arrays import Floats, Ints
from upea.inference.hadamard.data import Tests
from upea.inference.hadamard.model import Signal
from upea.inference.hadamard.priors import DECAY

# A floor on a copy's signal, which keeps the weights of its shots above 0.
_MIN_AMPLITUDE = 1e-6


def merged_tests(pooled: Tests, copies: list[Signal]) -> Tests | None:
    """Return the rows of `pooled`, with their counts replaced by weighted sums over the copies.

    `pooled` holds the plain sums of the counts, and `copies` holds each copy's own fit. The result
    is None if some copies have their shots split into two channels and others do not.

    If n shots have a signal of amplitude a, each gets the weight u = a/ā, where ā = Σn·a²/Σn·a over
    the rows of one point and channel. Then Σu·(zeros - ones) has the mean and, for a weak signal,
    the variance of Σn·u² plain shots of amplitude ā. So it is stored as that many shots.
    """
    if any(copy.tests.is_split != pooled.is_split for copy in copies):
        return None
    # These four have an entry for each row of each copy.
    pooled_row = np.concatenate([_matching_rows(pooled, copy.tests) for copy in copies])
    shots = np.concatenate([copy.tests.shots for copy in copies])
    differences = np.concatenate([copy.tests.zeros - copy.tests.ones for copy in copies])
    amplitudes = np.concatenate(
        [_amplitudes(copy)[copy.tests.point] / copy.tests.channel_shares for copy in copies]
    )

    group_of_pooled_row = 2 * pooled.point + pooled.channel
    group, group_count = group_of_pooled_row[pooled_row], 2 * len(pooled.powers)
    first_moments = np.bincount(group, shots * amplitudes, group_count) + 1e-30
    second_moments = np.bincount(group, shots * amplitudes**2, group_count) + 1e-30
    mean_amplitudes = second_moments / first_moments
    shot_weights = amplitudes / mean_amplitudes[group]

    row_count = len(pooled.point)
    merged_shots = np.bincount(pooled_row, shots * shot_weights**2, row_count)
    merged_differences = np.bincount(pooled_row, differences * shot_weights, row_count)
    ones = np.clip((merged_shots - merged_differences) / 2, 0, merged_shots)

    # A mean of different exponential decays is no exponential. The model divides its signal by the
    # channel's share, so the shares are set to turn one common decay into the true amplitudes.
    common = _common_decay(copies, pooled.lengths[pooled.point])
    shares = np.where(merged_shots, common / mean_amplitudes[group_of_pooled_row], 1)
    return replace(
        pooled, zeros=merged_shots - ones, ones=ones, channel_shares=shares, is_merged=True
    )


def _matching_rows(pooled: Tests, copy: Tests) -> Ints:
    """Return, for each row of `copy`, the row of `pooled` with the same setting and channel."""
    keys = 2 * pooled.setting + pooled.channel
    # A copy may keep an empty row that `pooled` has dropped. Any valid index will do for that row.
    return keys.searchsorted(2 * copy.setting + copy.channel).clip(max=len(keys) - 1)


def _leading_weight(copy: Signal) -> float:
    """Return the factor that the heaviest eigenphase's weight w puts on channel 0's signal.

    It is w, or w² if the ancilla reverses time and only the shots that passed are in channel 0.
    """
    is_squared = copy.tests.reversal and copy.tests.is_split
    return float(copy.weights[0] ** (2 if is_squared else 1))


def _amplitudes(copy: Signal) -> Floats:
    """Return the fitted amplitude of the heaviest eigenphase's signal, at each point."""
    return np.maximum(_leading_weight(copy) * copy.visibilities, _MIN_AMPLITUDE)


def _common_decay(copies: list[Signal], lengths: Floats) -> Floats:
    """Return gain·weight·exp(-decay·length), with each of the three averaged over the copies.

    A copy counts by its squared amplitude at the highest power, as its information does.
    """
    parameters, information = [], []
    for copy in copies:
        amplitudes, weight = _amplitudes(copy), _leading_weight(copy)
        decay = copy.channels[0, DECAY]
        gain = amplitudes[0] * np.exp(decay * copy.tests.lengths[0]) / weight
        parameters.append((gain, weight, decay))
        information.append(amplitudes[-1] ** 2)
    gain, weight, decay = np.average(parameters, axis=0, weights=information)
    return np.asarray(gain * weight * np.exp(-decay * lengths))
