"""Look for a counting qubit whose fringe is out of step with the fitted phase."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from upea.inference.circle import circular_distance
from upea.inference.register.likelihood import fit
from upea.inference.register.model import Model, Sample

_ANGLES = np.pi * np.arange(-7, 9) / 8
_VISIBILITIES = np.array([0.1, 0.25, 0.5, 0.75, 0.95])
# Less than this is a small shift, which the other checks allow for.
_MIN_ANGLE = np.pi / 4
# Chance gives two free parameters this gain in log-likelihood once in 20,000 times.
_MIN_GAIN = 10.0
_TYPICAL_VISIBILITY = 0.9


def turned_shift(model: Model, sample: Sample, *, misfits: bool) -> float:
    """Return how far the levels lie from one level that, with a turned qubit, fits better.

    A turn dims a qubit's fringe, and a turn past a quarter may split a peak into several.
    """
    is_split, shift = misfits and len(model.phases) > 1, 0.0
    if model.window.name != "uniform":
        return shift
    kept = np.ones(model.window.bits) if model.visibilities is None else model.visibilities
    needed = model.log_likelihood(sample) + (0 if is_split else _MIN_GAIN)
    for k in np.flatnonzero(is_split | (kept <= np.cos(_MIN_ANGLE))).tolist():
        rival = _lone_level_without(model, sample, k) if is_split else model
        value, angle = _best_turn(rival, sample, k)
        if value > needed and angle >= _MIN_ANGLE:
            moved = np.abs(circular_distance(model.phases, rival.phases[0])).max() * is_split
            shift = max(shift, float(moved), angle / (2 * np.pi * 2**k))
    return shift


def _lone_level_without(model: Model, sample: Sample, qubit: int) -> Model:
    """Return one level, placed by the other qubits."""
    visibilities = np.where(np.arange(model.window.bits) == qubit, 0.0, _TYPICAL_VISIBILITY)
    lone = Model(model.window, False, model.phases[:1], np.array([0.9]), 0.1, visibilities)
    places = (model.phases[:, None, None] + model.phases[:, None]) / 2 + [0, 0.5]
    return fit(
        replace(lone, phases=places.ravel()[[lone.scan(sample, places.ravel()).argmax()]]), sample
    )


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
