"""The whole likelihood of one level."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.posterior import Posterior
from upea.inference.register.model import Model, Sample

_FEW_SHOTS = 256
# With few shots on a backend that may be noisy, allow for these further shares of stray shots.
_STRAY_SHARES = {0.0: 0.94, 0.1: 0.03, 0.4: 0.02, 0.9: 0.01}


def posterior_of(model: Model, sample: Sample, *, fidelity: float | None = None) -> Posterior:
    """Integrate round a one-level model. `fidelity` is None on a noiseless backend."""
    phases = _nodes(model, sample)
    if fidelity is None or sample.shots > _FEW_SHOTS:
        values = model.scan(sample, phases)
    else:
        terms = []
        for stray, prior in _STRAY_SHARES.items():
            clean = fidelity * (1 - stray)
            damaged = replace(model, weights=np.array([clean]), floor=1 - clean)
            terms.append(np.log(prior) + damaged.scan(sample, phases))
        values = np.logaddexp.reduce(terms)
    widths = np.diff(np.concatenate([phases[:1], (phases[1:] + phases[:-1]) / 2, phases[-1:]]))
    return Posterior.on(phases, values, widths)


def _nodes(model: Model, sample: Sample) -> Floats:
    """Return a grid that is fine near the peak and near the shots, whatever T is."""
    size, centre = model.window.size, model.phases[0]
    unit = 1 / np.sqrt(sample.shots * model.window.fisher_information)
    outward = unit * np.sinh(np.arange(0.03, np.arcsinh(0.5 / unit), 0.06))
    around = np.concatenate([-outward, outward])
    parts = [centre + around]
    if not sample.has_offsets(size):
        # Without offsets, the reflection in the nearest outcome is almost as likely.
        parts.append(2 * np.rint(centre * size) / size - centre + around)
    if sample.shots <= _FEW_SHOTS:
        reach = min(size // 2, 8)
        parts.append(centre + (np.arange(-32 * reach, 32 * reach) + 0.5) / (32 * size))
        strays = sample.estimates[
            np.abs(circular_distance(sample.estimates, centre)) * size > reach
        ]
        parts.append((strays[:16, None] + np.linspace(-2, 2, 49) / size).ravel())
    nodes = np.concatenate(parts)
    if model.two_sided:
        return np.unique(np.concatenate([np.abs(circular_distance(nodes)), [0, 0.5]]))
    return np.asarray(centre + np.unique(np.append(circular_distance(nodes, centre), [-0.5, 0.5])))
