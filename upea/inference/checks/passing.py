"""Checks of the levels against the share of shots that passed the check on the system.

After U^k, a state passes with the chance |⟨U^k⟩|², which is 1 only for an eigenstate.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.doubts import Doubt
from upea.inference.fit import Finding, Fit
from upea.inference.goodness import STALENESS
from upea.inference.levels import Level
from upea.records.record import Record

# On device models, under half of the stated faults fail the check.
_FAILURES_A_FAULT = 0.5
# Decay leaves a damaged system in 0, where it passes, in up to about this share of the cases.
_FALSE_PASSES = 0.3
# Over so many powers, the chance to pass has long reached its mean.
_MAX_POWERS = 1024


def too_many_passed(fit: Fit, levels: list[Level]) -> Finding | None:
    """Drop the levels that would have failed more shots than did fail. Noise has made them.

    One that is heavy or close stays within the first one's interval, as the truth may lie between.
    """
    record, real = fit.record, list(levels)
    if (kept := _kept_share(record)) is None:
        return None
    damage = 1 - record.fidelity**STALENESS
    while len(real) > 1:
        failing = (1 - _passing(record, real)) * (1 - _FALSE_PASSES * damage)
        if 1 - kept > failing - 4 * math.sqrt(failing / record.shots):
            break
        real.pop()
    if len(real) == len(levels):
        return None
    total, first = sum(level.weight for level in real), levels[0]
    twins = [
        level.phase
        for level in levels[len(real) :]
        if level.weight > first.weight / 3
        or abs(circular_distance(level.phase, first.phase)) < fit.resolution
    ]
    real[0] = replace(first.including(*twins, z=fit.z), blended=first.blended or bool(twins))
    real = [replace(level, weight=level.weight / total) for level in real]
    return Finding(real, Doubt.SPLIT_LEVEL if twins else None)


def too_few_passed(fit: Fit, levels: list[Level]) -> Finding | None:
    """Allow for the pull of levels that only the check has seen."""
    record = fit.record
    if (kept := _kept_share(record)) is None:
        return None
    expected = _passing(record, levels)
    error = math.sqrt(kept * (1 - kept) / record.shots + record.shots**-2.0)
    # Even if every stated fault failed the check, so many more shots did.
    if (excess := 1 - (kept + 2 * error) / (expected * record.fidelity)) <= 0:
        return None
    # A weight w at a gap δ fails w(1 - w)(2πkδ)² of the shots, and pulls by wδ, for w up to 1/2.
    powers, shares = _powers_met(record)
    typical = math.sqrt(np.average(powers**2, weights=shares))
    typical *= max(1, 2**record.bits / _MAX_POWERS)
    pull = math.sqrt(excess) / (2 * math.pi * typical)
    is_stale = kept + 3 * error > expected * record.fidelity ** (STALENESS * _FAILURES_A_FAULT)
    return Finding(
        [levels[0].allowing(pull), *levels[1:]], None if is_stale else Doubt.FAILED_CHECK
    )


def _kept_share(record: Record) -> float | None:
    """Return the share that passed, if it says something of the levels."""
    is_plain = not (record.quantity.is_fraction or record.protocol.reversal)
    is_plain &= record.protocol.has_ancilla
    is_stated = not record.noiseless and all(run.fidelity for run in record.runs)
    return (
        record.kept_share if is_plain and is_stated and record.runs[0].verify == "state" else None
    )


def _passing(record: Record, levels: list[Level]) -> float:
    """Return the share that would pass without noise."""
    powers, shares = _powers_met(record)
    phases, weights = np.array([(level.phase, level.weight) for level in levels]).T
    overlaps = np.exp(2j * np.pi * np.outer(powers, phases)) @ weights / weights.sum()
    return min(float(np.average(np.abs(overlaps) ** 2, weights=shares)), 1.0)


def _powers_met(record: Record) -> tuple[Floats, Floats]:
    """Return the powers of U that the system meets, and how often."""
    if record.depth is None:
        count = min(2**record.bits, _MAX_POWERS)
        return np.arange(count, dtype=float), np.ones(count)
    powers = (record.settings.power + record.settings.fraction)[record.counts.setting]
    return np.append(0.0, powers), np.append(record.shots, record.counts.count).astype(float)
