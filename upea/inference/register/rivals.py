"""Other phases, and richer models, that a register's outcomes do not reject."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from upea.inference.circle import circular_distance
from upea.inference.register.likelihood import fit
from upea.inference.register.model import Model, Sample
from upea.inference.register.selection import rival_phases

# These find an interval's end to a small part of its width.
_BISECTIONS = 6
# Where a second level hides best: its distance in bins, and its weight.
_HIDDEN_BINS, _HIDDEN_WEIGHT = 0.55, 0.1


def aliases_of(model: Model, sample: Sample, tolerance: float) -> list[float]:
    """Return other phases whose log-likelihood is within `tolerance` of the fitted one's."""
    size, phase = model.window.size, model.phases[0]
    cut = model.log_likelihood(sample) - tolerance
    phases = rival_phases(model, sample)
    if model.two_sided:
        phases = np.abs(circular_distance(phases))
    distant = np.abs(circular_distance(phases[:, None], model.phases)).min(axis=1) * size > 0.5
    rivals = [float(rival) for rival in phases[distant & (model.scan(sample, phases) > cut)]]

    edge = round(2 * phase) / 2
    if model.two_sided and abs(phase - edge) * size < 0.5:
        # Here the two peaks merge, and a dim last qubit looks like a larger phase.
        ends = edge, edge + (0.5 if edge == 0 else -0.5) / size
        rivals += [farthest_allowed(model, sample, end, cut) for end in ends]
    return rivals


def farthest_allowed(model: Model, sample: Sample, end: float, cut: float) -> float:
    """Return how far towards `end` a lone level can go, its noise refitted, above the `cut`."""
    inside, outside = float(model.phases[0]), end
    for trial in range(_BISECTIONS):
        probe = (inside + outside) / 2 if trial else end
        held = fit(replace(model, phases=np.array([probe])), sample, hold_phase=True)
        if held.log_likelihood(sample) <= cut:
            outside = probe
        elif (inside := probe) == end:
            break
    return inside if inside == model.phases[0] else outside


def pull_of_a_neighbour(model: Model, sample: Sample, needed: float) -> float:
    """Return how far the first level moves beside a close second one, if that gains enough."""
    fitted, pull, size = model.log_likelihood(sample), 0.0, model.window.size
    for side in (1, -1):
        phases = np.append(model.phases, model.phases[0] + side * _HIDDEN_BINS / size)
        weights = np.append(model.weights * (1 - _HIDDEN_WEIGHT), _HIDDEN_WEIGHT * model.weights[0])
        pair = fit(replace(model, phases=phases, weights=weights), sample)
        moved = abs(float(circular_distance(pair.phases[0], model.phases[0])))
        if pair.log_likelihood(sample) - fitted > needed and moved < 1 / size:
            pull = max(pull, moved)
    return pull
