"""Join the Hadamard tests of several copies into those of one, with the signal of them all.

Each shot counts in proportion to its own copy's fitted visibility: a matched filter. The sum then
has one decay, and shows the faint levels and the Trotter errors that no single copy can. Left
unfitted, those would be a bias that all copies share.
"""

from dataclasses import replace

import numpy as np

from upea.inference.hadamard.data import DECAY, Tests
from upea.inference.hadamard.model import Signal


def merged_tests(whole: Tests, signals: list[Signal]) -> Tests | None:
    """Return the rows of `whole`, refilled, unless the copies differ in their use of the check."""
    if any(each.tests.is_split != whole.is_split for each in signals):
        return None
    keys = 2 * whole.setting + whole.channel
    points, shots, excess, contrasts, gains = [], [], [], [], []
    for signal in signals:
        tests = signal.tests
        # A row in which only this copy's shots failed, and were dropped, has none of its own.
        rows = keys.searchsorted(2 * tests.setting + tests.channel).clip(max=len(keys) - 1)
        weight = signal.weights[0] ** (2 if tests.reversal and tests.is_split else 1)
        left = np.maximum(weight * signal.visibilities, 1e-6)
        points.append(rows)
        shots.append(tests.shots)
        excess.append(tests.zeros - tests.ones)
        contrasts.append(left[tests.point] / tests.shares)
        decay = signal.channels[0, DECAY]
        gain = left[0] * np.exp(decay * tests.lengths[0]) / weight
        gains.append((gain, weight, decay, left[-1] ** 2))
    row, count, seen, contrast = map(np.concatenate, (points, shots, excess, contrasts))
    group = (2 * whole.point + whole.channel)[row]
    sums = [np.bincount(group, count * contrast**n, 2 * len(whole.powers)) + 1e-30 for n in (1, 2)]
    typical = sums[1] / sums[0]
    weights = contrast / typical[group]
    total = np.bincount(row, count * weights**2, len(keys))
    difference = np.bincount(row, seen * weights, len(keys))
    ones = np.clip((total - difference) / 2, 0, total)
    gain, weight, decay, _ = np.average(gains, axis=0, weights=np.array(gains)[:, 3])
    common = gain * weight * np.exp(-decay * whole.lengths[whole.point])
    shares = np.where(total, common / typical[2 * whole.point + whole.channel], 1)
    return replace(whole, zeros=total - ones, ones=ones, shares=shares, is_merged=True)
