"""What a register's outcomes do not reject: other phases, a neighbour, or a turned qubit."""

from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.levels import Posterior
from upea.inference.register.likelihood import fit
from upea.inference.register.model import Model, Sample
from upea.inference.register.selection import rival_phases

# These find an interval's end to a small part of its width.
_BISECTIONS = 6
# Where a second level hides best: its distance in bins, and its weight.
_HIDDEN_BINS, _HIDDEN_WEIGHT = 0.55, 0.1
_FEW_SHOTS = 256
# With few shots on a backend that may be noisy, allow for these further shares of stray shots.
_STRAY_SHARES = {0.0: 0.94, 0.1: 0.03, 0.4: 0.02, 0.9: 0.01}
_ANGLES = np.pi * np.arange(-7, 9) / 8
_VISIBILITIES = np.array([0.1, 0.25, 0.5, 0.75, 0.95])
# Less than this is a small shift, which the other checks allow for.
_MIN_ANGLE = np.pi / 4
# Chance gives two free parameters this gain in log-likelihood once in 20,000 times.
_MIN_GAIN = 10.0
_TYPICAL_VISIBILITY = 0.9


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
        bins = np.abs(circular_distance(sample.estimates, centre)) * size
        strays = sample.estimates[bins > reach]
        parts.append((strays[:16, None] + np.linspace(-2, 2, 49) / size).ravel())
    nodes = np.concatenate(parts)
    if model.two_sided:
        return np.unique(np.concatenate([np.abs(circular_distance(nodes)), [0, 0.5]]))
    return np.asarray(centre + np.unique(np.append(circular_distance(nodes, centre), [-0.5, 0.5])))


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
    places = ((model.phases[:, None, None] + model.phases[:, None]) / 2 + [0, 0.5]).ravel()
    return fit(replace(lone, phases=places[[lone.scan(sample, places).argmax()]]), sample)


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
    tried = [np.log(base + v * turned + 1e-300) @ sample.counts for v in _VISIBILITIES]
    best = np.max(tried, axis=0)
    return float(best.max()), float(abs(_ANGLES[np.argmax(best)]))
