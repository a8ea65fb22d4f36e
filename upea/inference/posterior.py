"""Error bars from the whole likelihood, for any number of shots.

With offsets the problem is the same at every phase, so an interval that holds 95% of the
normalised likelihood also covers the truth in exactly 95% of runs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from upea.arrays import Floats
from upea.inference.model import Model, Sample
from upea.inference.tails import normal_reach
from upea.inference.windows import circular_distance

_FEW_SHOTS = 256
# With few shots on a backend that may be noisy, allow for these further shares of stray shots.
_STRAY_SHARES = {0.0: 0.94, 0.1: 0.03, 0.4: 0.02, 0.9: 0.01}


@dataclass(frozen=True)
class Posterior:
    """The likelihood on a grid of phases, and each node's share of its integral."""

    phases: Floats
    log_likelihood: Floats
    masses: Floats

    @classmethod
    def of(cls, model: Model, sample: Sample, *, fidelity: float | None = None) -> Posterior:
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
        masses = np.exp(values - values.max()) * widths
        return cls(phases, values - values.max(), masses / masses.sum())

    def rms(self, errors: Floats) -> float:
        """Return the root mean square of an error given at each node."""
        return float(np.sqrt(self.masses @ errors**2))

    def half_width(self, centre: float, confidence: float) -> float:
        """Return the half-width of the interval round `centre` that holds `confidence`."""
        distances = np.abs(circular_distance(self.phases, centre))
        order = np.argsort(distances)
        masses = self.masses[order]
        return float(np.interp(confidence, masses.cumsum() - masses / 2, distances[order]))

    def likely_range(self, confidence: float) -> tuple[float, float]:
        """Return the span of the most likely phases.

        It holds both `confidence` of the integral and all that a likelihood-ratio test accepts:
        the first alone covers too little near an end of the range, the second with few shots.
        """
        order = np.argsort(-self.log_likelihood)
        last = min(int(np.searchsorted(self.masses[order].cumsum(), confidence)), len(order) - 1)
        cut = min(self.log_likelihood[order[last]], -(normal_reach(confidence) ** 2) / 2)
        inside = np.flatnonzero(self.log_likelihood >= cut)
        return self._crossing(inside[0], -1, cut), self._crossing(inside[-1], 1, cut)

    def _crossing(self, inner: int, step: int, cut: float) -> float:
        if not 0 <= inner + step < len(self.phases):
            return float(self.phases[inner])
        pair = [inner + step, inner]
        return float(np.interp(cut, self.log_likelihood[pair], self.phases[pair]))


def _nodes(model: Model, sample: Sample) -> Floats:
    """Return a grid that is fine near the peak and near the shots, whatever T is."""
    size, centre = model.window.size, model.phases[0]
    unit = 1 / np.sqrt(sample.shots * model.window.fisher_information)
    outward = unit * np.sinh(np.arange(0.03, np.arcsinh(0.5 / unit), 0.06))
    around = np.concatenate([-outward, outward])
    parts = [centre + around]
    if np.ptp(circular_distance(sample.estimates * size)) < 1e-6:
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
