"""The likelihood of every θ that the data leaves in play: the global maximum, and its aliases."""

import math
from dataclasses import dataclass

import numpy as np

from upea.arrays import Floats
from upea.inference.aliases import Waves, search
from upea.inference.grover.model import LadderModel, Rungs
from upea.inference.levels import Posterior

# A θ this far below the best in log-likelihood has no say in any interval.
_NEGLIGIBLE = 14.0
_NODES_A_SIGMA = 8
_MAX_IDEAL_NODES, _MAX_NOISY_NODES = 2**17, 2**14
# A fit at every fringe would cost the square of the number of powers.
_FEW_POWERS = 48
_COARSE_NODES, _PEAKS = 128, 8
_NUMBERS_A_PASS = 2**15
_SCORING_STEPS = 12
_MAX_LOSS = 30.0


@dataclass(frozen=True)
class Profile:
    """Rising angles, the log-likelihood and the width that each stands for, and the best model."""

    angles: Floats
    values: Floats
    widths: Floats
    model: LadderModel

    def posterior(self, dispersion: float = 1.0) -> Posterior:
        """Return the likelihood over phases θ/π, flattened for data that scatters more."""
        return Posterior.on(self.angles / np.pi, self.values / dispersion, self.widths)


def ideal_profile(rungs: Rungs) -> Profile:
    """Branch and bound. In a cell, no power can do better than to turn towards its own share."""
    # A narrow search first finds a value to beat, so that few cells outlive the coarse stages.
    narrow = len(rungs.powers) > _FEW_POWERS
    best = _descend(rungs, _PEAKS, -np.inf)[1].max() if narrow else -np.inf
    centres, values, radius = _descend(rungs, _MAX_IDEAL_NODES // 4, best)
    ends = np.array([0, np.pi / 2])
    at_ends = rungs.log_likelihood(np.sin(np.outer(ends, rungs.rates)) ** 2)
    angles, values = np.insert(ends, 1, centres), np.insert(at_ends, 1, values)
    widths = np.pad(np.full(len(centres), 2 * radius), 1)
    return Profile(angles, values, widths, LadderModel(rungs, _peak(angles, values)))


def _descend(rungs: Rungs, cells: int, best: float) -> tuple[Floats, Floats, float]:
    """Quarter the most hopeful cells until they are fine. Return centres, values and radius."""
    centres, radius = np.array([np.pi / 4]), np.pi / 4
    while True:
        centres = (centres[:, None] + radius * np.array([-3, -1, 1, 3]) / 4).ravel()
        radius /= 4
        values = _best_within(rungs, centres, 0)
        if 2 * radius < rungs.sigma / _NODES_A_SIGMA:
            return centres, values, radius
        best, bounds = max(best, values.max()), _best_within(rungs, centres, radius)
        alive = np.flatnonzero(bounds > best - _NEGLIGIBLE)
        centres = centres[np.sort(alive[np.argsort(-bounds[alive], kind="stable")[:cells]])]


def _best_within(rungs: Rungs, angles: Floats, radius: float) -> Floats:
    """Bound the ideal log-likelihood within `radius` of each angle."""
    if len(angles) > max(1, _NUMBERS_A_PASS // len(rungs.powers)):
        return np.concatenate([_best_within(rungs, x, radius) for x in np.array_split(angles, 2)])
    turned = np.abs((np.outer(angles, rungs.rates) + np.pi / 2) % np.pi - np.pi / 2)
    if radius:
        seen, reach = np.arcsin(np.sqrt(rungs.good / rungs.shots)), radius * rungs.rates
        turned = np.clip(seen, turned - reach, turned + reach)
    return rungs.log_likelihood(np.sin(turned) ** 2)


def noisy_profile(rungs: Rungs, starts: Floats, dispersion: float = 1.0) -> Profile:
    """Fit the noise anew at each θ, and halve every gap that may hide a likely one."""
    grid, spacing = _first_grid(rungs)
    angles = np.union1d(grid, starts)
    values, noise = _with_best_noise(rungs, angles)
    while len(angles) < _MAX_NOISY_NODES:
        gaps, best = np.diff(angles), _model(rungs, angles, values, noise)
        sigma = rungs.sigma / max(float(best.visibilities(rungs.powers[-1])), 0.25)
        hope = np.maximum(values[1:], values[:-1]) + (np.minimum(gaps, spacing) / sigma) ** 2 / 2
        wide = gaps > sigma * math.sqrt(dispersion) / _NODES_A_SIGMA * 2
        split = np.flatnonzero(wide & (hope > values.max() - _NEGLIGIBLE * dispersion))
        if not len(split):
            break
        middles = angles[split] + gaps[split] / 2
        found = _with_best_noise(rungs, middles)
        angles = np.insert(angles, split + 1, middles)
        values = np.insert(values, split + 1, found[0])
        noise = np.insert(noise, split + 1, found[1], axis=0)
    return Profile(angles, values, np.gradient(angles), _model(rungs, angles, values, noise))


def _first_grid(rungs: Rungs) -> tuple[Floats, float]:
    """Return angles that sample every fringe, or with many powers those that match the data."""
    wanted = max(_COARSE_NODES, 8 * int(rungs.rates.max()))
    if len(rungs.powers) <= _FEW_POWERS:
        grid = np.linspace(0, np.pi / 2, min(wanted, _MAX_NOISY_NODES // 4))
        return grid, float(grid[1])
    grids, spacing = [np.linspace(0, np.pi / 2, _COARSE_NODES + 1)], np.pi / 2 / wanted
    # The share of bad outcomes is a wave in θ. It is searched for each pace of decay.
    for lifetime in rungs.rates.max() / 4.0 ** np.arange(math.log(rungs.rates.max(), 4)):
        kept = np.exp(-rungs.rates / lifetime)
        sizes = (rungs.shots - 2 * rungs.good) * kept + 0j
        waves = Waves(rungs.rates, 0 * kept, sizes, rungs.shots * kept**2 / 2)
        cells = search(waves, 0.0, keep=4 * _PEAKS, ties=False, periodic=True)
        grids.append(np.pi * np.abs(cells.middles[:, 0]))
    return np.unique(np.concatenate(grids)), spacing


def _model(rungs: Rungs, angles: Floats, values: Floats, noise: Floats) -> LadderModel:
    angle, (loss, decay, floor) = _peak(angles, values), noise[np.argmax(values)].tolist()
    return LadderModel(rungs, angle, loss, decay / rungs.rates.max(), floor, is_ideal=False)


def _peak(angles: Floats, values: Floats) -> float:
    best = int(np.argmax(values))
    if best in (0, len(angles) - 1):
        return float(angles[best])
    left, right = angles[[best - 1, best + 1]] - angles[best]
    falls = (values[best] - values[[best - 1, best + 1]]) / (left, right)
    bend = falls[1] - falls[0]
    shift = (falls[1] * left - falls[0] * right) / bend / 2 if bend > 0 else 0
    return float(angles[best] + shift)


def _with_best_noise(rungs: Rungs, angles: Floats) -> tuple[Floats, Floats]:
    """Return each angle's best log-likelihood, and its loss, decay at full depth and floor."""
    if len(angles) > max(1, _NUMBERS_A_PASS // len(rungs.powers)):
        halves = [_with_best_noise(rungs, half) for half in np.array_split(angles, 2)]
        values, noise = map(np.concatenate, zip(*halves, strict=True))
        return values, noise
    ideal, depths = np.sin(np.outer(angles, rungs.rates)) ** 2, rungs.rates / rungs.rates.max()
    expected = rungs.floors(angles)
    lower, upper = np.zeros(3), np.array([_MAX_LOSS, _MAX_LOSS, 1])

    means = np.stack(np.broadcast_arrays(*rungs.likely_losses, expected), axis=1)
    precisions = rungs.noise_spreads**-2

    def evaluate(noise: Floats) -> tuple[Floats, Floats, Floats]:
        left = np.exp(-noise[:, :1] - noise[:, 1:2] * depths)
        chances = noise[:, 2:] + left * (ideal - noise[:, 2:])
        prior = (noise - means) ** 2 @ precisions / 2
        return rungs.log_likelihood(chances) - prior, chances, left

    noise, stride = means.clip(lower, upper), np.ones(len(angles))
    for _ in range(_SCORING_STEPS):
        values, chances, left = evaluate(noise)
        signal = noise[:, 2:] - chances
        slopes = np.stack([signal, signal * depths, 1 - left], axis=1)
        variances = np.maximum(chances * (1 - chances), 1e-9)
        gradient = (slopes @ ((rungs.good - rungs.shots * chances) / variances)[..., None])[..., 0]
        gradient -= (noise - means) * precisions
        free = ~(((noise <= lower) & (gradient < 0)) | ((noise >= upper) & (gradient > 0)))
        slopes *= free[..., None]
        information = (slopes * (rungs.shots / variances)[:, None]) @ slopes.transpose(0, 2, 1)
        information += np.diag(precisions + 0.1)
        step = np.linalg.solve(information, (gradient * free)[..., None])[..., 0]
        trial = np.clip(noise + stride[:, None] * step, lower, upper)
        better = evaluate(trial)[0] >= values
        noise[better] = trial[better]
        stride = np.where(better, np.minimum(1, 2 * stride), stride / 3)
    return evaluate(noise)[0], noise
