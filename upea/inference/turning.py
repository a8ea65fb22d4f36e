"""Look for a counting qubit whose fringe is out of step with the fitted phase."""

from __future__ import annotations

import numpy as np

from upea.inference.model import Model, Sample

_ANGLES = np.pi * np.arange(-7, 9) / 8
_VISIBILITIES = np.array([0.1, 0.25, 0.5, 0.75, 0.95])
# Less than this is a small shift, which the other checks allow for.
_MIN_ANGLE = np.pi / 4
# Chance gives two free parameters this gain in log-likelihood once in 20,000 times.
_MIN_GAIN = 10.0


def turned_shifts(model: Model, sample: Sample) -> list[float]:
    """Return, for each turned qubit, the change of phase that would bring it into step."""
    if model.visibilities is None or model.window.name != "uniform":
        return []
    centres = np.concatenate([sign * model.phases for sign in model.signs])
    weights = np.tile(model.weights, len(model.signs)) / len(model.signs)
    errors = 2 * np.pi * (sample.estimates - centres[:, None])
    factors = [
        np.maximum(1 + v * np.cos(2**k * errors), 1e-12) for k, v in enumerate(model.visibilities)
    ]
    kernel, fitted, shifts = np.prod(factors, axis=0), model.log_likelihood(sample), []
    for k, factor in enumerate(factors):
        if model.visibilities[k] > np.cos(_MIN_ANGLE):  # a turn would have dimmed it more
            continue
        others = kernel / factor
        fringe = weights @ (others * np.exp(1j * 2**k * errors))
        turned = (np.exp(1j * _ANGLES)[:, None] * fringe).real
        base = model.floor + weights @ others
        gains = [np.log(base + v * turned + 1e-300) @ sample.counts - fitted for v in _VISIBILITIES]
        best = np.max(gains, axis=0)
        angle = abs(_ANGLES[np.argmax(best)])
        if best.max() > _MIN_GAIN and angle >= _MIN_ANGLE:
            shifts.append(float(angle / (2 * np.pi * 2**k)))
    return shifts
