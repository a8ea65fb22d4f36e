"""Levels that are too close, or too faint, to list."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from upea.inference.circle import circular_distance
from upea.inference.curves import mapped
from upea.inference.levels import Level
from upea.inference.messages import LOWEST_IS_A_BLEND, LOWEST_MAY_MISLEAD, UNRESOLVED
from upea.inference.register.checks.evidence import Evidence, Verdict
from upea.inference.register.spectrum import further_levels, level_threshold
from upea.records.schema import LINEAR_RANGE

# A warning needs less evidence than a level: this much less is chance in about 1 of 100 runs.
_HINT_BELOW_A_LEVEL = 2.5
_MUCH_UNRESOLVED = 0.05
WEIGHT_BELOW = (
    LOWEST_MAY_MISLEAD + "a weight of about {:.2g} lies below it, down to {:.4g}. Use more shots."
)
TOO_CLOSE = (
    "Two levels lie less than one bin apart, too close to resolve well. Their intervals were "
    "widened to span both. Use more bits."
)


def close_levels(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Two levels share a bin."""
    phases = np.array([level.phase for level in levels])
    close = np.abs(circular_distance(phases[:, None], phases)) < case.bin
    if close.sum() == len(levels) and not case.unresolved:
        return None
    spanning = []
    for level, near in zip(levels, close, strict=True):
        halves = np.abs(circular_distance(case.unresolved, level.phase)) < case.bin / 2
        others = [*phases[near], *case.unresolved * bool(halves.any())]
        spanning.append(
            replace(level.including(*others, z=case.z), blended=True) if len(others) > 1 else level
        )
    said = case.is_spectrum and any(level.blended for level in levels)
    return Verdict(spanning, None if said else TOO_CLOSE)


def weight_below(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Shots lie at lower energies than any level explains."""
    if case.record.quantity.kind != "energy" or case.quality is None:
        return None
    model, needed = case.model, level_threshold(case.model.window)
    needed = (
        needed - _HINT_BELOW_A_LEVEL if case.record.noiseless else needed * case.quality.dispersion
    )
    # Energy falls as the phase rises.
    lowest = max(levels, key=lambda level: float(circular_distance(level.phase)))
    edge = circular_distance(lowest.phase) + max(case.bin, lowest.high - lowest.phase)
    above = circular_distance(model.phases) < edge
    listed = replace(
        model,
        phases=model.phases[above],
        weights=model.weights[above],
        floor=0.0 if case.is_spectrum else model.floor,
    )
    phases, weights, _ = further_levels(listed, case.sample, needed)
    below = (edge < circular_distance(phases)) & (
        circular_distance(phases) < LINEAR_RANGE / 2 + case.bin
    )
    if not below.any():
        return Verdict(levels, LOWEST_IS_A_BLEND) if lowest.blended else None
    place = mapped(case.record.quantity, circular_distance(phases[below]).max())
    return Verdict(levels, WEIGHT_BELOW.format(weights[below].sum(), float(place)))


def unresolved_weight(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Without noise, much of the state lies in no level that can be listed."""
    left = 1 - sum(level.weight for level in levels)
    return (
        Verdict(levels, UNRESOLVED.format(left))
        if case.is_spectrum and left > _MUCH_UNRESOLVED
        else None
    )
