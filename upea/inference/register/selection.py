"""Choose the simplest register model that the data allows: how many levels, and whether noise.

The model's density is floor + Σ w_j·Π_k (1 + v_k·cos 2π·2^k·(x - φ_j)), for one-shot estimates x.
A term is kept only if its gain, the increase of the log-likelihood, is more than chance would give.

- A level is an eigenphase φ_j in turns, with its weight w_j. The first level is the heaviest.
- The visibility v_k is the fringe contrast of counting qubit k. A qubit with v_k near 0 is dead.
- The floor is the share of shots that is spread evenly. It and the visibilities are the noise
  terms, and an ideal model has neither.
- A model's clean share is the share of shots that no error affected. The others are damaged.
- A bin is 1/T of a turn, for a register of T outcomes.
- A two-sided model gives +φ or -φ at random in each shot, as counts, amplitudes and walks do.
- Offsets are the known random phases that the circuits add to φ. Without them, the estimates take
  only T values.
- Stated errors and fidelities are those that the backend's calibration reports.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from upea.arrays import Floats
from upea.inference.circle import circular_distance, folded
from upea.inference.goodness import FALSE_ALARM, MIN_SHOTS_TO_FIT
from upea.inference.paper.mle import most_likely
from upea.inference.paper.windows import Window
from upea.inference.register import spectrum
from upea.inference.register.faults import least_visibility
from upea.inference.register.goodness import goodness
from upea.inference.register.likelihood import fit
from upea.inference.register.model import TINY, Model, Sample
from upea.records.record import Record
from upea.records.schema import Run

# Unless its comment gives a source, a number here is an empirical choice.

# With few shots, the floor is taken from the stated errors. This cap leaves a peak to find.
_MAX_STATED_FLOOR = 0.5
# Stated noise is always fitted if it is expected to damage this many shots. One stray shot can bias
# an ideal fit long before a test can show that there is noise.
_MIN_EXPECTED_STRAY_SHOTS = 0.1
# A noisy fit starts from these values.
_START_WEIGHT = 0.9
_START_FLOOR = 0.1
_START_VISIBILITY = 0.8

# A single ideal level has 95% of its shots within two bins of its phase. If less than 80% lie that
# near the most frequent estimate, there is more than one level.
_PEAK_BINS = 2
_MIN_SHARE_IN_PEAK = 0.8
# A gain that justifies a closer look, although it is well short of what a new term needs.
_SUGGESTIVE_GAIN = 3.0

# The search for the global maximum tries this many clusters of shots, at these distances in bins.
_RIVAL_CLUSTERS = 4
_CLUSTER_GRID_BINS = np.array([-0.4, -0.2, 0.0, 0.2, 0.4])
# Rival phases are compared with the visibilities in this range, so that no qubit is ignored and
# none can veto a phase alone.
_SCAN_VISIBILITIES = (0.3, 0.95)
# A rival within this many bins would lead to the same maximum.
_SAME_MAXIMUM_BINS = 0.25
# A smaller gain is within the optimiser's tolerance.
_NEGLIGIBLE_GAIN = 1e-3

# These limit the time that a noisy fit takes. A round adds all the levels that the last one missed.
_MAX_ROUNDS = 4
_MAX_NOISY_LEVELS = 64
# A candidate level needs only this gain, because the noise terms may have grown to make up for the
# missing level, and then hide most of its gain.
_MIN_CANDIDATE_GAIN = 1.0
# With this clean share or more, noise is too weak to make one level look like two within a bin.
_ALMOST_CLEAN_SHARE = 0.99
# A level with this share of the heaviest level's weight may be real, whatever the noise.
_STRONG_RELATIVE_WEIGHT = 0.4
# The errors of one counting qubit make a side peak that holds up to half of the damaged shots.
_SIDE_PEAK_SHARE = 0.5

# The noise terms are kept with no test if they damage both this share and this number of shots.
_OBVIOUS_DAMAGED_SHARE = 0.3
_OBVIOUS_DAMAGED_SHOTS = 30
# The ideal model cannot catch up if both the number of damaged shots and the noisy model's gain
# exceed this. Chance gives about a tenth of it.
_DECISIVE_LEAD = 100
# That shortcut needs many offsets, which show as this many distinct estimates for each bin.
_MANY_ESTIMATES_PER_BIN = 4


class Selection(NamedTuple):
    """The chosen model, and how it was found.

    `unresolved_phases` are those of close levels that fitted better than the model's own, but that
    noise could have produced. `is_spectrum` says that the model is a noiseless fit of any number
    of levels, whose floor is the weight of faint levels and not noise.
    """

    model: Model
    unresolved_phases: tuple[float, ...] = ()
    is_spectrum: bool = False


def select(record: Record, sample: Sample) -> Selection:
    """Return the fitted model that suits the sample and what the record says about its noise."""
    window = Window.of(record.protocol)
    # The rounds of a chained run act on one state, so they all have the same sign.
    two_sided = record.quantity.is_fraction and not record.protocol.shares_state
    if sample.shots < MIN_SHOTS_TO_FIT:
        floor = min(1 - record.fidelity, _MAX_STATED_FLOOR)
        phase = most_likely(
            sample.estimates[None], sample.counts, window, two_sided=two_sided, floor=floor
        )
        return Selection(Model(window, two_sided, phase))
    if not record.noiseless:
        return _select_with_noise(record, sample, _starting_model(record, sample, two_sided))
    has_one_level = two_sided and record.quantity.is_probability
    if single := _single_ideal_level(sample, window, two_sided, has_one_level=has_one_level):
        return Selection(single)
    if not has_one_level:
        return Selection(spectrum.fit_spectrum(sample, window, two_sided), is_spectrum=True)
    with_floor = fit(_starting_model(record, sample, two_sided), sample)
    return Selection(_without_needless_noise(with_floor, sample))


def _starting_model(record: Record, sample: Sample, two_sided: bool) -> Model:
    """Return an unfitted model of one level and a floor, at the best of several trial phases."""
    start = Model(
        Window.of(record.protocol),
        two_sided,
        phases=sample.estimates[:1],
        weights=np.array([_START_WEIGHT]),
        floor=_START_FLOOR,
        is_tied=two_sided and all(map(_decays_evenly, record.runs)),
        has_one_level=two_sided and record.quantity.is_probability,
    )
    phases = rival_phases(start, sample)
    return replace(start, phases=phases[[np.argmax(start.scan(sample, phases))]])


def _select_with_noise(record: Record, sample: Sample, start: Model) -> Selection:
    """Return the best model for a backend that is noisy, or may be.

    Noise terms that the stated errors call for are always kept, and others only if the data shows
    them. If nothing is stated, several noiseless levels are also tried in place of the noise.
    """
    min_visibility = 0.0 if start.has_one_level else least_visibility(record)
    selection = _fit_with_plausible_noise(start, sample, min_visibility)

    # Records of format version 1 state no gate fidelity, so their noise is kept only if it shows.
    states_gate_errors = any(run.gate_fidelity is not None for run in record.runs)
    expected_stray_shots = (1 - record.fidelity) * sample.shots
    if not states_gate_errors or expected_stray_shots < _MIN_EXPECTED_STRAY_SHOTS:
        selection = selection._replace(model=_without_needless_noise(selection.model, sample))

    states_nothing = all(run.fidelity is None for run in record.runs)
    is_one_ideal_level = selection.model.is_ideal and len(selection.model.phases) == 1
    if states_nothing and not start.has_one_level and not is_one_ideal_level:
        noiseless = _noiseless_alternative(selection.model, sample)
        if noiseless is not None:
            return Selection(noiseless, is_spectrum=True)
    return selection


def _decays_evenly(run: Run) -> bool:
    """Return whether all of a run's counting qubits should have about the same visibility.

    They should if Pauli twirling made the coherent errors random, or if the backend was a noise
    model with no timing. Otherwise a coherent error may affect one qubit alone. Records before
    format version 3 have no `options`, and are excluded so that their results do not change.
    """
    is_noise_model = run.gate_fidelity is not None and run.longest_wait is None
    return run.options is not None and (run.twirl or is_noise_model)


def _single_ideal_level(
    sample: Sample, window: Window, two_sided: bool, *, has_one_level: bool
) -> Model | None:
    """Return the fit of one ideal level, or None if the data suggests a floor or more levels.

    This is a fast path: most noiseless runs end here, and need no iterative optimiser.
    """
    estimates = folded(sample.estimates) if two_sided else sample.estimates
    most_frequent = estimates[sample.counts.argmax()]
    bins_away = np.abs(circular_distance(estimates, most_frequent)) * window.size
    shots_in_peak = sample.counts @ (bins_away < _PEAK_BINS)
    if not has_one_level and shots_in_peak < _MIN_SHARE_IN_PEAK * sample.shots:
        return None
    phase = most_likely(sample.estimates[None], sample.counts, window, two_sided=two_sided)
    model = Model(window, two_sided, phase)
    if _gain_from_floor(model, sample) > _SUGGESTIVE_GAIN:
        return None
    if goodness(model, sample).p_value <= FALSE_ALARM:
        return None
    if has_one_level:
        return model
    candidates = spectrum.further_levels(model, sample, spectrum.level_threshold(window) / 2)
    if len(candidates.phases) or spectrum.split_gains(model, sample).max() > _SUGGESTIVE_GAIN:
        return None
    return model


def _gain_from_floor(model: Model, sample: Sample) -> float:
    """Return the best gain from adding a floor f, for f = 1/2, 1/4, ... down to about 1/shots.

    The density p becomes (1 - f)·p + f, so each shot gains log(1 + f·(1/p - 1)).
    """
    floors = 2.0 ** -np.arange(1, np.log2(sample.shots) + 1)[:, None]
    density = model.density(sample.estimates) + TINY
    gains = np.log1p(floors * (1 / density - 1)) @ sample.counts
    return float(gains.max())


def _fit_with_plausible_noise(start: Model, sample: Sample, min_visibility: float) -> Selection:
    """Fit levels and noise, with visibilities of at least `min_visibility` unless the data objects.

    Evenly spaced levels give exactly the outcomes that one level gives with some qubits dead, so
    only the bound tells the two apart. If the bound is reached or there are several levels, a fit
    without the bound is made too, and replaces the bounded one if it is better.
    """
    bounded_start = replace(start, least_visibility=min_visibility)
    bounded = _with_more_levels(_fit_one_noisy_level(bounded_start, sample), sample)
    assert bounded.model.visibilities is not None
    is_above_bound = bounded.model.visibilities.min() > min_visibility
    if not min_visibility or (is_above_bound and len(bounded.model.phases) == 1):
        return bounded

    unbounded = _with_more_levels(_fit_one_noisy_level(start, sample), sample)
    gain = unbounded.model.log_likelihood(sample) - bounded.model.log_likelihood(sample)
    # To explain levels away as implausible noise, the unbounded fit must win by a margin. The
    # margin grows by 1 for each such level, which is about what a level gains by chance.
    levels_lost = len(bounded.model.phases) - len(unbounded.model.phases)
    margin = _SUGGESTIVE_GAIN + levels_lost if levels_lost > 0 else 0
    return unbounded if gain > margin else bounded


def _noiseless_alternative(noisy: Model, sample: Sample) -> Model | None:
    """Return a model of several levels and no noise, if it explains the data as well as `noisy`.

    It must have a strong second level, pass the goodness test, and score no worse by the Bayesian
    information criterion. Otherwise the result is None.
    """
    noiseless = spectrum.fit_spectrum(sample, noisy.window, noisy.two_sided)
    weights = noiseless.weights
    if len(weights) < 2 or weights[1] < _STRONG_RELATIVE_WEIGHT * weights[0]:
        return None
    # A model with nearly as many parameters as outcomes fits anything. The only evidence against
    # noise is then an outcome that never occurred.
    every_outcome_occurred = len(sample.estimates) == noisy.window.size
    if not noiseless.is_ideal or (noiseless.can_imitate_noise and every_outcome_occurred):
        return None
    fits_well = goodness(noiseless, sample).p_value > FALSE_ALARM
    if fits_well and _bic_score(noiseless, sample) >= _bic_score(noisy, sample):
        return noiseless
    return None


def rival_phases(model: Model, sample: Sample) -> Floats:
    """Return the phases at which the first level may have another maximum of the likelihood.

    They are its current phase, the phases ±1/2, ±1/4, ..., ±1/T from that, where one bit differs,
    and a few phases around each of the largest clusters of shots.
    """
    size, phase = model.window.size, model.phases[0]
    bit_values = 2.0 ** -np.arange(1, model.window.bits + 1)
    clusters = spectrum.further_levels(
        Model.flat(model.window), sample, min_gain=0, max_count=_RIVAL_CLUSTERS
    )
    near_clusters = clusters.phases[:, None] + _CLUSTER_GRID_BINS / size
    return np.concatenate([[phase], phase + bit_values, phase - bit_values, near_clusters.ravel()])


def _bic_score(model: Model, sample: Sample) -> float:
    """Return -1/2 times the Bayesian information criterion, so that a higher score is better."""
    return model.log_likelihood(sample) - model.parameter_count * float(np.log(sample.shots)) / 2


def _fit_one_noisy_level(start: Model, sample: Sample) -> Model:
    """Fit one level with a floor and visibilities, restarting at rival phases while that helps.

    A local fit can have a wrong bit in its phase, and explain that as a dead qubit. There is at
    most one restart for each bit.
    """
    bits, size = start.window.bits, start.window.size
    model = fit(replace(start, visibilities=np.full(bits, _START_VISIBILITY)), sample)
    for _ in range(bits):
        assert model.visibilities is not None
        moderated = replace(model, visibilities=model.visibilities.clip(*_SCAN_VISIBILITIES))
        phases = rival_phases(model, sample)
        best = phases[[np.argmax(moderated.scan(sample, phases))]]
        if abs(circular_distance(best[0], model.phases[0])) * size < _SAME_MAXIMUM_BINS:
            break
        rival = fit(replace(moderated, phases=best), sample)
        if rival.log_likelihood(sample) <= model.log_likelihood(sample) + _NEGLIGIBLE_GAIN:
            break
        model = rival
    return model


def _with_more_levels(model: Model, sample: Sample) -> Selection:
    """Return a fitted noisy model extended by the further levels that the data supports.

    Each round adds all candidate levels, fits again, and removes those that are not significant.
    If a round has only split levels into pairs less than a bin apart, which noise could imitate,
    the earlier model is kept and the pairs are reported as unresolved.
    """
    if model.has_one_level:
        return Selection(model)
    for _ in range(_MAX_ROUNDS):
        level_count = len(model.phases)
        candidates = spectrum.further_levels(
            model, sample, _MIN_CANDIDATE_GAIN, max_count=_MAX_NOISY_LEVELS - level_count
        )
        if not len(candidates.phases):
            break
        assert model.visibilities is not None
        start = replace(
            model,
            phases=np.append(model.phases, candidates.phases),
            weights=np.append(model.weights, candidates.weights),
            visibilities=np.maximum(model.visibilities, _START_VISIBILITY),
        )
        richer = _with_significant_levels(fit(start, sample), sample)
        if len(richer.phases) <= level_count:
            break
        if _bic_score(richer, sample) < _bic_score(model, sample):
            break
        distances = np.abs(circular_distance(richer.phases[:, None], richer.phases))
        close_pairs = np.argwhere(np.triu(distances * model.window.size < 1, 1))
        has_only_split = len(richer.phases) - len(close_pairs) <= level_count
        if has_only_split and richer.clean_share < _ALMOST_CLEAN_SHARE:
            return Selection(model, tuple(richer.phases[close_pairs.ravel()].tolist()))
        model = richer
    return Selection(model)


def _with_significant_levels(model: Model, sample: Sample) -> Model:
    """Return a fitted noisy model without the levels that the data does not establish.

    A level is removed if it gains too little, or if it is light enough to be a side peak from one
    counting qubit's errors. The heaviest level always stays. Once all levels pass, the weakest is
    tested by a new fit without it, because the other levels and the noise may make up for it.
    """
    while len(model.phases) > 1:
        min_gain = spectrum.level_threshold(model.window) * goodness(model, sample).dispersion
        min_relative_weight = _SIDE_PEAK_SHARE * (1 - model.clean_share)
        if model.can_imitate_noise and not sample.has_offsets(model.window.size):
            # No degrees of freedom are left to test the levels, so only strong ones count.
            min_relative_weight = max(min_relative_weight, _STRONG_RELATIVE_WEIGHT)
        may_be_side_peak = model.weights < min_relative_weight * model.weights[0]
        gains = np.where(may_be_side_peak, 0, spectrum.removal_losses(model, sample))

        is_kept = np.append(True, gains[1:] > min_gain)
        all_passed = is_kept.all()
        if all_passed:
            is_kept[1 + gains[1:].argmin()] = False
        reduced = replace(model, phases=model.phases[is_kept], weights=model.weights[is_kept])
        reduced = fit(reduced, sample)
        if all_passed and model.log_likelihood(sample) - reduced.log_likelihood(sample) > min_gain:
            break
        model = reduced
    return model


def _is_clearly_noisy(noisy: Model, ideal: Model, sample: Sample) -> bool:
    """Return whether `ideal` fits so much worse than `noisy` that no other phase could save it."""
    has_many_offsets = len(sample.estimates) > _MANY_ESTIMATES_PER_BIN * noisy.window.size
    damaged_shots = (1 - noisy.clean_share) * sample.shots
    gain = noisy.log_likelihood(sample) - ideal.log_likelihood(sample)
    return has_many_offsets and min(damaged_shots, gain) > _DECISIVE_LEAD


def _without_needless_noise(model: Model, sample: Sample) -> Model:
    """Return the ideal version of a noisy model, unless a likelihood-ratio test rejects it.

    In that case `model` itself is returned. Needless noise terms would cost precision.
    """
    obvious_damage = max(_OBVIOUS_DAMAGED_SHARE, _OBVIOUS_DAMAGED_SHOTS / sample.shots)
    if model.clean_share < 1 - obvious_damage:
        return model
    weights = model.weights / model.weights.sum()
    ideal = replace(model, weights=weights, floor=0.0, visibilities=None)
    if len(ideal.phases) > 1:
        ideal = fit(ideal, sample)
    elif not _is_clearly_noisy(model, ideal, sample):  # otherwise this slow search is futile
        phase = most_likely(
            sample.estimates[None], sample.counts, model.window, two_sided=model.two_sided
        )
        ideal = replace(ideal, phases=phase)
    gain = model.log_likelihood(sample) - ideal.log_likelihood(sample)
    # Wilks' theorem: without noise, twice the gain follows a chi-squared distribution.
    noise_parameters = model.parameter_count - ideal.parameter_count
    critical_gain = scipy.special.chdtri(noise_parameters, FALSE_ALARM) / 2
    return model if gain > critical_gain else ideal
