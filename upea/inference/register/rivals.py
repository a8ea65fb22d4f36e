"""Rival explanations of a register's outcomes: another phase, or a rotated counting qubit.

The model's density is floor + Σ w_j·Π_k (1 + v_k·cos 2π·2^k·(x - φ_j)), for one-shot estimates x.
Each function here changes the fitted model in one way, compares the log-likelihoods, and reports
how far the phase could be wrong. Phases are in turns.

- A level is an eigenphase φ_j with its weight w_j. The first level is the heaviest.
- Factor k is the fringe of counting qubit k, and its contrast v_k is that qubit's visibility.
- The floor is the share of shots that is spread evenly.
- A bin is 1/T of a turn, for a register of T outcomes.
- A two-sided model gives +φ or -φ at random in each shot, and its phase lies in [0, 1/2].
"""

from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.register.likelihood import fit
from upea.inference.register.model import TINY, Model, Sample
from upea.inference.register.selection import rival_phases

# A phase within this many bins of a fitted level belongs to that level's peak.
_SAME_PEAK_BINS = 0.5
# The end of an interval is searched with this many fits: one at the limit, and five bisections,
# which place it to 1/32 of the range searched.
_SEARCH_FITS = 6
# The rotations, in radians, and the visibilities that are tried for one counting qubit.
_TRIAL_ROTATIONS = np.pi * np.arange(-7, 9) / 8
_TRIAL_VISIBILITIES = np.array([0.1, 0.25, 0.5, 0.75, 0.95])
# A smaller rotation shifts the phase only a little, which the other checks allow for.
_MIN_ROTATION = np.pi / 4
# Two more parameters gain g in log-likelihood by chance with the probability exp(-g), which for
# this gain is about 1 in 20,000.
_MIN_ROTATION_GAIN = 10.0
# A fit of one level under moderate noise starts from these values.
_START_VISIBILITY = 0.9
_START_WEIGHT = 0.9
_START_FLOOR = 0.1


def aliases_of(model: Model, sample: Sample, tolerance: float) -> list[float]:
    """Return other phases for the first level that lose less than `tolerance` in log-likelihood."""
    size, phase = model.window.size, model.phases[0]
    cut = model.log_likelihood(sample) - tolerance
    candidates = rival_phases(model, sample)
    if model.two_sided:
        candidates = np.abs(circular_distance(candidates))
    to_nearest_level = np.abs(circular_distance(candidates[:, None], model.phases)).min(axis=1)
    is_distinct = to_nearest_level * size > _SAME_PEAK_BINS
    is_likely = model.scan(sample, candidates) > cut
    aliases = [float(alias) for alias in candidates[is_distinct & is_likely]]

    edge = round(2 * phase) / 2  # the nearer of 0 and 1/2
    if model.two_sided and abs(phase - edge) * size < _SAME_PEAK_BINS:
        # Here the peaks at +φ and -φ merge, and a low visibility of the deepest qubit looks like a
        # larger distance between them. So search both ways, with the noise fitted again.
        inward_bins = _SAME_PEAK_BINS if edge == 0 else -_SAME_PEAK_BINS
        ends = edge, edge + inward_bins / size
        aliases += [farthest_allowed(model, sample, end, cut) for end in ends]
    return aliases


def farthest_allowed(model: Model, sample: Sample, end: float, cut: float) -> float:
    """Return the limit of the first level's profile likelihood interval, on the side of `end`.

    A phase is allowed if the log-likelihood exceeds `cut` once the noise is fitted again at that
    phase. The result is `end` if that is allowed, and the fitted phase if no phase tried is.
    Otherwise it is the nearest rejected phase that bisection finds, which errs on the wide side.
    """

    def is_rejected(phase: float) -> bool:
        moved = replace(model, phases=np.append(phase, model.phases[1:]))
        refitted = fit(moved, sample, hold_phase=True)
        return refitted.log_likelihood(sample) <= cut

    fitted_phase = float(model.phases[0])
    allowed, rejected = fitted_phase, end
    for attempt in range(_SEARCH_FITS):
        phase = (allowed + rejected) / 2 if attempt else end
        if is_rejected(phase):
            rejected = phase
            continue
        allowed = phase
        if allowed == end:
            break
    return allowed if allowed == fitted_phase else rejected


def shift_from_rotated_qubit(model: Model, sample: Sample, *, misfits: bool) -> float:
    """Return how far, in turns, the levels may be wrong because one counting qubit was rotated.

    A coherent error that rotates qubit k by the angle α makes its fringe cos(2π·2^k·e + α), for an
    error e. A fit without α sees this in one of two ways:

    - as a visibility that is lower by cos α, so each qubit with a low visibility is tried;
    - for a large α, as a peak split into several levels. So if the model has several levels and
      `misfits` (it failed the goodness test), each qubit is tried with a single level instead.

    For each qubit whose rotation fits better, the shift is α/(2π·2^k), or the largest distance of
    the levels from the single level if that is more. The result is the largest such shift, or 0.
    Only the uniform window has a factor for each qubit, so any other gives 0.
    """
    if model.window.name != "uniform":
        return 0.0
    may_be_split = misfits and len(model.phases) > 1
    to_beat = model.log_likelihood(sample)
    if may_be_split:
        suspects = list(range(model.window.bits))
    elif model.visibilities is not None:
        suspects = np.flatnonzero(model.visibilities <= np.cos(_MIN_ROTATION)).tolist()
        to_beat += _MIN_ROTATION_GAIN
    else:
        return 0.0

    shift = 0.0
    for qubit in suspects:
        rival = _single_level_ignoring(model, sample, qubit) if may_be_split else model
        log_likelihood, angle = _best_rotation(rival, sample, qubit)
        if log_likelihood > to_beat and angle >= _MIN_ROTATION:
            shift = max(shift, angle / (2 * np.pi * 2**qubit))
            if may_be_split:
                distances = np.abs(circular_distance(model.phases, rival.phases[0]))
                shift = max(shift, float(distances.max()))
    return shift


def _single_level_ignoring(model: Model, sample: Sample, qubit: int) -> Model:
    """Return a noisy fit of one level, started where the qubits other than `qubit` place it.

    A peak that was split lies between its parts. So the start is the best of the model's levels,
    the midpoints of their pairs, and the phases half a turn from those.
    """
    single = Model(
        model.window,
        two_sided=model.two_sided,
        phases=model.phases[:1],
        weights=np.array([_START_WEIGHT]),
        floor=_START_FLOOR,
        visibilities=np.where(np.arange(model.window.bits) == qubit, 0.0, _START_VISIBILITY),
    )
    midpoints = (model.phases[:, None] + model.phases) / 2
    candidates = (midpoints[:, :, None] + [0, 0.5]).ravel()
    best = single.scan(sample, candidates).argmax()
    return fit(replace(single, phases=candidates[[best]]), sample)


def _best_rotation(model: Model, sample: Sample, qubit: int) -> tuple[float, float]:
    """Return the best log-likelihood with one qubit's fringe rotated, and the size of that angle.

    The factor of qubit k becomes 1 + v·cos(2π·2^k·e + α), for an error e. A grid of α, in radians,
    and of v is searched, while all other parameters keep their values.
    """
    assert model.visibilities is not None
    peaks = np.concatenate([sign * model.phases for sign in model.signs])
    weights = np.tile(model.weights, len(model.signs)) / len(model.signs)
    radians = 2 * np.pi * (sample.estimates - peaks[:, None])  # of shape (peaks, estimates)
    other_factors = np.ones_like(radians)
    for other, visibility in enumerate(model.visibilities):
        if other != qubit:
            other_factors *= 1 + visibility * np.cos(2**other * radians)

    # The density is background + v·Re(exp(iα)·fringe).
    background = model.floor + weights @ other_factors
    fringe = weights @ (other_factors * np.exp(1j * 2**qubit * radians))
    rotated: Floats = (np.exp(1j * _TRIAL_ROTATIONS)[:, None] * fringe).real
    log_likelihoods = [
        np.log(background + visibility * rotated + TINY) @ sample.counts
        for visibility in _TRIAL_VISIBILITIES
    ]
    best_by_angle = np.max(log_likelihoods, axis=0)
    return float(best_by_angle.max()), float(abs(_TRIAL_ROTATIONS[np.argmax(best_by_angle)]))
