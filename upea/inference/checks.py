"""What a fit cannot rule out. Each check owns a warning, and the widening that goes with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from upea.inference.curves import mapped
from upea.inference.fitting import fit
from upea.inference.goodness import Goodness
from upea.inference.levels import UNIFORM_STDERR, Level
from upea.inference.model import Model, Sample
from upea.inference.selection import FALSE_ALARM, rival_phases
from upea.inference.spectrum import further_levels, level_threshold, removal_losses
from upea.inference.turning import shifts_to_one_level, turned_shifts
from upea.inference.windows import circular_distance
from upea.records.record import Record
from upea.records.schema import LINEAR_RANGE

# With fewer shots, the noise terms are more than the data can fix.
MIN_SHOTS_TO_FIT = 32
# Below this share of clean shots, what is left of the peak may be the noise's own.
MIN_CLEAN_SHARE = 0.2
# Cohen's w between "small" and "medium". With many shots, less is significant but harmless.
BAD_MISFIT = 0.2
# A misfit of w could hide a shift of about w/4 bins: a shift of one bin gives w = 3.6.
_BINS_A_MISFIT = 0.25
# Without offsets the peak tells its bin, and noise can move a fit a little past the next edge.
NO_OFFSET_BINS = 0.75
# With fewer stated errors than 1 in 20, few shots are most likely all clean.
_FEW_SHOTS_FIDELITY = 0.95
# Stated errors below 1 in 1,000 are too rare to pass for a shift.
_FLAWLESS = 0.999
# A rival within the peak and half its first side lobe is the same level, not an alias.
_ALIAS_BINS = 1.5
# Stated error rates may overstate the damage this many times, since many errors are harmless.
_HARMLESS_ERRORS = 2
# These find an interval's end to 1/32 of a bin.
_BISECTIONS = 5
# Empirical: these bound the bias seen in simulations of depolarising, thermal and device noise.
_PULL_BINS = 0.06
_GROVER_PULL_BINS = 0.8
# It takes two faults to leave the state and to return to it.
_VERIFIED_PULL_BINS = 0.04
# A device may be this many times worse than it states. The rest of the damage is readout's.
_UNSTATED_ERRORS = 3
# A detuning of 15 kHz, large but not rare, makes a quarter turn in about this time.
_LONG_WAIT_SECONDS = 15e-6
# A warning needs less evidence than a level: this much less is chance in about 1 of 100 runs.
_HINT_BELOW_A_LEVEL = 2.5
_MUCH_UNRESOLVED = 0.05
# A level with this share of the heaviest's weight, in an ideal fit, is no trick of noise.
_NO_GHOST = 0.25

ONLY_NOISE = (
    "The outcomes look like noise alone, so the value means nothing and the interval spans every "
    "possibility. Use fewer bits, a shorter circuit or a better device, or a state nearer an "
    "eigenstate."
)
NO_LEVEL = (
    "No level stands out: the state is spread over more levels than these shots can resolve, so "
    "the value means nothing. Use more shots, or a state nearer an eigenstate."
)
UNRESOLVED = (
    "{:.0%} of the state's weight lies in levels too faint or too dense to list. More shots, or a "
    "state nearer an eigenstate, would resolve more."
)
LOWEST_MAY_MISLEAD = "The lowest level listed may not be the state's lowest: "
WEIGHT_BELOW = (
    LOWEST_MAY_MISLEAD + "a weight of about {:.2g} lies below it, down to {:.4g}. Use more shots."
)
LOWEST_IS_A_BLEND = LOWEST_MAY_MISLEAD + "it is a blend of several. Use more bits."
MISSING_LEVELS = (
    "The levels fit the outcomes badly, so the intervals were widened. The state may hold more "
    "levels than can be resolved."
)
TOO_DAMAGED = (
    "Noise damaged most shots: the circuit is too deep for this backend. What is left can imitate "
    "any count or amplitude, so the interval spans them all. Use fewer bits or a smaller problem."
)
BAD_FIT = (
    "The model fits the outcomes badly, so the interval was widened. The noise may be of a kind "
    "that is not modelled, or the state may hold more levels than can be resolved."
)
NO_OFFSETS = (
    "This data is noisy and has no offsets, so noise and phase cannot be told apart. The interval "
    'was widened to about one bin each way. Run with method="upea" to do better.'
)
TOO_CLOSE = (
    "Two levels lie less than one bin apart, too close to resolve well. Their intervals were "
    "widened to span both. Use more bits."
)
AMBIGUOUS = "A distant phase explains the outcomes about as well, so the interval spans both."

TURNED = (
    "A counting qubit disagrees with the others, as if a coherent error had turned it. The fit may "
    "have taken an alias, so the interval spans those. Run with twirl and decouple on."
)
LONG_WAIT = (
    "A qubit waits {:.0f} µs without a pulse. A small detuning can turn it over in that time, and "
    "the outcomes then fit an alias just as well, so the interval spans them. Use decouple=True."
)
TOO_FEW_SHOTS = (
    f"Fewer than {MIN_SHOTS_TO_FIT} shots are too few to fit the noise. The interval allows for "
    "the backend's stated error rates, but the value may be biased."
)


@dataclass(frozen=True)
class Evidence:
    """A fit, with what the record says of its runs. `z` is the interval's normal quantile."""

    record: Record
    sample: Sample
    model: Model
    quality: Goodness | None
    unresolved: tuple[float, ...]
    z: float
    verified: bool = False
    is_spectrum: bool = False

    @property
    def bin(self) -> float:
        """The width of one bin, in turns."""
        return 1 / self.model.window.size

    @property
    def misfits(self) -> bool:
        """Whether the model fits worse than chance allows."""
        return self.quality is not None and self.quality.p_value < FALSE_ALARM

    @property
    def folded(self) -> bool:
        """Whether the value is a fraction, for which φ and -φ are one."""
        return self.record.quantity.mapping == "sine_squared"


@dataclass(frozen=True)
class Verdict:
    """The levels after a check, and its warning. If `void`, no earlier finding holds."""

    levels: list[Level]
    warning: str | None = None
    void: bool = False


def too_few_shots(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Noise is stated, but there are too few shots to fit it."""
    if case.quality is None and case.record.fidelity < _FEW_SHOTS_FIDELITY:
        return Verdict(levels, TOO_FEW_SHOTS)
    return None


def rival_phase(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Another phase explains the outcomes about as well."""
    if case.model.is_ideal or case.quality is None or case.is_spectrum:
        return None
    rivals = _rivals(case.model, case.sample, case.quality.dispersion * case.z**2 / 2)
    gaps = np.abs(circular_distance(rivals, case.model.phases[0]))
    first = levels[0].including(levels[0].phase, *rivals, z=case.z)
    return Verdict([first, *levels[1:]], AMBIGUOUS if any(gaps > _ALIAS_BINS * case.bin) else None)


def close_levels(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Two levels share a bin."""
    phases = np.array([level.phase for level in levels])
    close = np.abs(circular_distance(phases[:, None], phases)) < case.bin
    if close.sum() == len(levels) and not case.unresolved:
        return None
    spanning = []
    for level, near in zip(levels, close, strict=True):
        halves = np.abs(circular_distance(case.unresolved, level.phase)) < case.bin / 2
        others = [*phases[near], *case.unresolved * bool(halves.any())]
        spanning.append(
            replace(level.including(*others, z=case.z), blended=True) if len(others) > 1 else level
        )
    said = case.is_spectrum and any(level.blended for level in levels)
    return Verdict(spanning, None if said else TOO_CLOSE)


def weight_below(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Shots lie at lower energies than any level explains."""
    if case.record.quantity.kind != "energy" or case.quality is None:
        return None
    model, needed = case.model, level_threshold(case.model.window)
    needed = (
        needed - _HINT_BELOW_A_LEVEL if case.record.noiseless else needed * case.quality.dispersion
    )
    # Energy falls as the phase rises.
    lowest = max(levels, key=lambda level: float(circular_distance(level.phase)))
    edge = circular_distance(lowest.phase) + max(case.bin, lowest.high - lowest.phase)
    above = circular_distance(model.phases) < edge
    listed = replace(
        model,
        phases=model.phases[above],
        weights=model.weights[above],
        floor=0.0 if case.is_spectrum else model.floor,
    )
    phases, weights, _ = further_levels(listed, case.sample, needed)
    below = (edge < circular_distance(phases)) & (
        circular_distance(phases) < LINEAR_RANGE / 2 + case.bin
    )
    if not below.any():
        return Verdict(levels, LOWEST_IS_A_BLEND) if lowest.blended else None
    place = mapped(case.record.quantity, circular_distance(phases[below]).max())
    return Verdict(levels, WEIGHT_BELOW.format(weights[below].sum(), float(place)))


def unresolved_weight(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Without noise, much of the state lies in no level that can be listed."""
    left = 1 - sum(level.weight for level in levels)
    return (
        Verdict(levels, UNRESOLVED.format(left))
        if case.is_spectrum and left > _MUCH_UNRESOLVED
        else None
    )


def bad_fit(case: Evidence, levels: list[Level]) -> Verdict | None:
    """The model misses the outcomes by much."""
    if case.quality is None or not case.misfits or case.quality.misfit <= BAD_MISFIT:
        return None
    reach = _BINS_A_MISFIT * case.quality.misfit * case.bin
    if case.record.noiseless:  # more shots would resolve the levels that are missing
        return Verdict([level.widened(reach, case.z) for level in levels], MISSING_LEVELS)
    return Verdict([level.allowing(reach) for level in levels], BAD_FIT)


def no_offsets(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Without offsets, noise can pass for a shift, or for a second level."""
    record = case.record
    ghostly = case.model.weights.min() < _NO_GHOST * case.model.weights.max()
    untested = len(levels) > 1 and case.model.can_imitate_noise
    suspect = case.misfits or not case.model.is_ideal or ghostly or untested
    if record.protocol.method != "pea" or record.noiseless:
        return None
    if not suspect and record.fidelity >= _FLAWLESS:
        return None
    return Verdict([x.reaching(NO_OFFSET_BINS * case.bin) for x in levels], NO_OFFSETS)


def pull_of_faults(case: Evidence, levels: list[Level]) -> Verdict | None:
    """A fault in the system leaves it on other eigenphases, which no mirror cancels."""
    runs = case.record.runs
    if case.record.noiseless or case.model.is_ideal or case.is_spectrum:
        return None
    stated = max(1 - (run.gate_fidelity or 0.0) for run in runs)
    damage = min(1 - case.model.clean_share, _UNSTATED_ERRORS * stated)
    if case.folded:
        pull = _GROVER_PULL_BINS * damage**3
    else:
        pull = _VERIFIED_PULL_BINS * damage**2 if case.verified else _PULL_BINS * damage
    if all(run.powers == "merged" for run in runs):  # a one-qubit unitary
        pull /= 2
    return Verdict([level.allowing(pull * case.bin) for level in levels])


def turned_qubit(case: Evidence, levels: list[Level]) -> Verdict | None:
    """A counting qubit disagrees with the others, as one with a negative visibility does."""
    if case.record.noiseless or case.is_spectrum or case.record.protocol.method == "pea":
        return None
    shifts = turned_shifts(case.model, case.sample)
    if case.misfits and len(levels) > 1:
        shifts += shifts_to_one_level(case.model, case.sample)
    if not shifts:
        return None
    return Verdict([level.allowing(max(shifts) + case.bin / 2) for level in levels], TURNED)


def long_wait(case: Evidence, levels: list[Level]) -> Verdict | None:
    """A qubit waited so long that it may have turned over, which leaves a perfect alias."""
    wait = max(0 if run.decouple else run.longest_wait or 0 for run in case.record.runs)
    if wait < _LONG_WAIT_SECONDS:
        return None
    return Verdict([x.allowing(0.5) for x in levels], LONG_WAIT.format(wait * 1e6))


def only_noise(case: Evidence, levels: list[Level]) -> Verdict | None:
    """The best model gains no more over a flat distribution than chance would give it."""
    model = case.model
    if case.quality is None or model.is_ideal:
        return None
    if case.is_spectrum:
        faint = removal_losses(model, case.sample)[0] < level_threshold(model.window)
        return _nothing_known(levels, NO_LEVEL) if faint else None
    needed = level_threshold(model.window) + model.parameter_count / 2
    if model.log_likelihood(case.sample) < needed * case.quality.dispersion:
        return _nothing_known(levels, NO_LEVEL if case.record.noiseless else ONLY_NOISE)
    return None


def too_damaged(case: Evidence, levels: list[Level]) -> Verdict | None:
    """A damaged Grover operator has eigenphases of its own."""
    clean = min(case.model.clean_share, _HARMLESS_ERRORS * case.record.fidelity)
    warning = NO_LEVEL if case.record.noiseless else TOO_DAMAGED
    return _nothing_known(levels, warning) if case.folded and clean < MIN_CLEAN_SHARE else None


CHECKS: tuple[Callable[[Evidence, list[Level]], Verdict | None], ...] = (
    too_few_shots,
    rival_phase,
    close_levels,
    weight_below,
    unresolved_weight,
    bad_fit,
    no_offsets,
    pull_of_faults,
    turned_qubit,
    long_wait,
    only_noise,
    too_damaged,
)


def _nothing_known(levels: list[Level], warning: str) -> Verdict:
    centre = levels[0].phase
    whole = Level(centre, UNIFORM_STDERR, centre - 0.5, centre + 0.5, levels[0].weight)
    return Verdict([whole], warning, void=True)


def _rivals(model: Model, sample: Sample, allowance: float) -> list[float]:
    """Return phases, away from the fitted one, that the data does not reject."""
    size, phase = model.window.size, model.phases[0]
    cut = model.log_likelihood(sample) - allowance
    phases = rival_phases(model, sample)
    if model.two_sided:
        phases = np.abs(circular_distance(phases))
    distant = np.abs(circular_distance(phases[:, None], model.phases)).min(axis=1) * size > 0.5
    rivals = [float(rival) for rival in phases[distant & (model.scan(sample, phases) > cut)]]

    edge = round(2 * phase) / 2
    if model.two_sided and abs(phase - edge) * size < 0.5:
        # Here the two peaks merge, and a dim last qubit looks like a larger phase.
        for end in (edge, edge + (0.5 if edge == 0 else -0.5) / size):
            inside, outside = phase, end
            for trial in range(_BISECTIONS):
                probe = (inside + outside) / 2 if trial else end
                held = fit(replace(model, phases=np.array([probe])), sample, hold_phase=True)
                accepted = held.log_likelihood(sample) > cut
                inside, outside = (probe, outside) if accepted else (inside, probe)
                if inside == end:
                    break
            if inside != phase:
                rivals.append(float(outside))
    return rivals
