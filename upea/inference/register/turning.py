"""Look for a counting qubit whose fringe is out of step with the fitted phase."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from upea.inference.circle import circular_distance
from upea.inference.register.fitting import fit
from upea.inference.register.model import Model, Sample

_ANGLES = np.pi * np.arange(-7, 9) / 8
_VISIBILITIES = np.array([0.1, 0.25, 0.5, 0.75, 0.95])
# Less than this is a small shift, which the other checks allow for.
_MIN_ANGLE = np.pi / 4
# Chance gives two free parameters this gain in log-likelihood once in 20,000 times.
_MIN_GAIN = 10.0
_TYPICAL_VISIBILITY = 0.9


def turned_shifts(model: Model, sample: Sample) -> list[float]:
    """Return, for each turned qubit, the change of phase that would bring it into step."""
    if model.visibilities is None or model.window.name != "uniform":
        return []
    fitted, shifts = model.log_likelihood(sample), []
    for k, visibility in enumerate(model.visibilities):
        if visibility <= np.cos(_MIN_ANGLE):  # a turn would have dimmed it
            value, angle = _best_turn(model, sample, k)
            if value > fitted + _MIN_GAIN and angle >= _MIN_ANGLE:
                shifts.append(angle / (2 * np.pi * 2**k))
    return shifts


def shifts_to_one_level(model: Model, sample: Sample) -> list[float]:
    """Return how far the levels lie from any one level that, with a turned qubit, fits better.

    A qubit that is turned over splits a peak in two.
    """
    if model.visibilities is None or model.window.name != "uniform":
        return []
    fitted, bits, shifts = model.log_likelihood(sample), model.window.bits, []
    gap = circular_distance(model.phases[1], model.phases[0])
    middles = model.phases[0] + gap / 2 + np.array([0, 0.5])
    for k in range(bits):
        visibilities = np.where(np.arange(bits) == k, 0.0, _TYPICAL_VISIBILITY)
        single = replace(
            model,
            weights=np.array([1 - model.floor]),
            phases=middles[:1],
            visibilities=visibilities,
        )
        phase = middles[[np.argmax(single.scan(sample, middles))]]
        single = fit(replace(single, phases=phase), sample)
        if _best_turn(single, sample, k)[0] > fitted:
            shifts.append(float(np.abs(circular_distance(model.phases, single.phases[0])).max()))
    return shifts


def _best_turn(model: Model, sample: Sample, qubit: int) -> tuple[float, float]:
    """Return the log-likelihood with that qubit's fringe turned at best, and the angle."""
    assert model.visibilities is not None
    centres = np.concatenate([sign * model.phases for sign in model.signs])
    weights = np.tile(model.weights, len(model.signs)) / len(model.signs)
    errors = 2 * np.pi * (sample.estimates - centres[:, None])
    others = np.ones_like(errors)
    for k, visibility in enumerate(model.visibilities):
        others *= 1 if k == qubit else 1 + visibility * np.cos(2**k * errors)
    fringe = weights @ (others * np.exp(1j * 2**qubit * errors))
    turned, base = (np.exp(1j * _ANGLES)[:, None] * fringe).real, model.floor + weights @ others
    best = np.max(
        [np.log(base + v * turned + 1e-300) @ sample.counts for v in _VISIBILITIES], axis=0
    )
    return float(best.max()), float(abs(_ANGLES[np.argmax(best)]))
