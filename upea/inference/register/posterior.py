"""The posterior of the phase of one noiseless level (eigenphase), under a uniform prior.

The likelihood is Π K(x - φ) over the one-shot estimates x, where the kernel K is the density of a
shot's error. With few shots it is far from Gaussian, so it is evaluated on a grid and normalised.

Phases are in turns, and a bin is 1/T of a turn, for a register of T outcomes. A stray shot is one
that an error has sent to a random outcome. Offsets are the known random phases that the circuits
add to φ. A two-sided model cannot tell φ from -φ, so its phases lie in [0, 1/2].
"""

from dataclasses import replace

import numpy as np

from upea.arrays import Floats, distinct
from upea.inference.circle import circular_distance
from upea.inference.levels import Posterior
from upea.inference.register.model import Model, Sample

# Up to this many shots, the likelihood may have several peaks, and weak noise may go undetected.
# Empirical.
_FEW_SHOTS = 256
# The prior probability (values) of each share of stray shots (keys) beyond what the backend
# states. Empirical: it gives the posterior heavier tails on a backend that may be noisy.
_STRAY_SHARE_PRIOR = {0.0: 0.94, 0.1: 0.03, 0.4: 0.02, 0.9: 0.01}

# The numbers below set the grid, and trade the accuracy of the integral against its cost.
# Near the peak, the nodes are this many standard errors apart. Far from it, they are this share of
# their distance apart.
_GRID_STEP = 0.06
# With few shots, an even grid also covers this many bins on each side of the peak.
_EVEN_GRID_BINS = 8
_EVEN_NODES_PER_BIN = 32
# Up to this many estimates outside the even grid get nodes of their own, at these distances.
_MAX_OUTLIERS = 16
_OUTLIER_GRID_BINS = np.linspace(-2, 2, 49)


def posterior_of(model: Model, sample: Sample, *, fidelity: float | None = None) -> Posterior:
    """Return the posterior of the phase, given a fitted model of one level with no noise.

    `fidelity` is the stated probability of an error-free shot, or None on a noiseless backend. If
    it is given and the shots are few, the likelihood is averaged over shares of stray shots.
    """
    phases = _grid(model, sample)
    if fidelity is None or sample.shots > _FEW_SHOTS:
        log_likelihoods = model.scan(sample, phases)
    else:
        terms = []
        for stray_share, prior in _STRAY_SHARE_PRIOR.items():
            clean_share = fidelity * (1 - stray_share)
            with_strays = replace(model, weights=np.array([clean_share]), floor=1 - clean_share)
            terms.append(np.log(prior) + with_strays.scan(sample, phases))
        log_likelihoods = np.logaddexp.reduce(terms)
    # The trapezoid rule: each node stands for the phases up to the midpoints beside it.
    midpoints = (phases[1:] + phases[:-1]) / 2
    widths = np.diff(np.concatenate([phases[:1], midpoints, phases[-1:]]))
    return Posterior.on(phases, log_likelihoods, widths)


def _grid(model: Model, sample: Sample) -> Floats:
    """Return increasing phases that cover the circle, or [0, 1/2] for a two-sided model.

    The grid is fine wherever the likelihood can be large, and its size grows only as log T.
    """
    size, peak = model.window.size, model.phases[0]
    stderr = 1 / np.sqrt(sample.shots * model.window.fisher_information)
    # sinh is linear near 0 and exponential beyond, and the distances end at half a turn.
    distances = stderr * np.sinh(np.arange(_GRID_STEP / 2, np.arcsinh(0.5 / stderr), _GRID_STEP))
    both_sides = np.concatenate([-distances, distances])
    parts = [peak + both_sides]
    if not sample.has_offsets(size):
        # Without offsets, the peak's reflection in the nearest outcome is almost as likely.
        reflection = 2 * np.rint(peak * size) / size - peak
        parts.append(reflection + both_sides)
    if sample.shots <= _FEW_SHOTS:
        half_width_bins = min(size // 2, _EVEN_GRID_BINS)
        nodes_per_side = _EVEN_NODES_PER_BIN * half_width_bins
        steps = np.arange(-nodes_per_side, nodes_per_side) + 0.5
        parts.append(peak + steps / (_EVEN_NODES_PER_BIN * size))
        bins_from_peak = np.abs(circular_distance(sample.estimates, peak)) * size
        outliers = sample.estimates[bins_from_peak > half_width_bins]
        parts.append((outliers[:_MAX_OUTLIERS, None] + _OUTLIER_GRID_BINS / size).ravel())
    nodes = np.concatenate(parts)
    if model.two_sided:
        return np.unique(np.concatenate([np.abs(circular_distance(nodes)), [0, 0.5]]))
    return np.asarray(peak + distinct(np.append(circular_distance(nodes, peak), [-0.5, 0.5])))
