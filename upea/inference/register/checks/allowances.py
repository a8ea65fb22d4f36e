"""Shifts that more shots would not shrink. Their factors were fitted to simulations."""

from __future__ import annotations

from upea.inference.levels import Level
from upea.inference.register.checks.evidence import Evidence, Verdict

# Cohen's w between "small" and "medium". With many shots, less is significant but harmless.
BAD_MISFIT = 0.2
# A misfit of w could hide a shift of about w/4 bins: a shift of one bin gives w = 3.6.
_BINS_A_MISFIT = 0.25
# Without offsets the peak tells its bin, and noise can move a fit a little past the next edge.
NO_OFFSET_BINS = 0.75
# Stated errors below 1 in 1,000 are too rare to pass for a shift.
_FLAWLESS = 0.999
# Empirical: these bound the bias seen in simulations of depolarising, thermal and device noise.
_PULL_BINS = 0.06
_GROVER_PULL_BINS = 0.8
# It takes two faults to leave the state and to return to it.
_VERIFIED_PULL_BINS = 0.04
# A device may be this many times worse than it states. The rest of the damage is readout's.
_UNSTATED_ERRORS = 3
# A level with this share of the heaviest's weight, in an ideal fit, is no trick of noise.
_NO_GHOST = 0.25
MISSING_LEVELS = (
    "The levels fit the outcomes badly, so the intervals were widened. The state may hold more "
    "levels than can be resolved."
)
BAD_FIT = (
    "The model fits the outcomes badly, so the interval was widened. The noise may be of a kind "
    "that is not modelled, or the state may hold more levels than can be resolved."
)
NO_OFFSETS = (
    "This data is noisy and has no offsets, so noise and phase cannot be told apart. The interval "
    'was widened to about one bin each way. Run with method="upea" to do better.'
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
    if case.folded and case.model.window.bits < 3:  # too few outcomes to measure the damage
        damage = max(damage, stated * all(run.gate_fidelity for run in runs))
    pull = pull_in_bins(damage, folded=case.folded, verified=case.verified)
    if all(run.powers == "merged" for run in runs):  # a one-qubit unitary
        pull /= 2
    return Verdict([level.allowing(pull * case.bin) for level in levels])


def pull_in_bins(damage: float, *, folded: bool, verified: bool) -> float:
    """Bound the shift that a share of damaged shots leaves."""
    if folded:
        return _GROVER_PULL_BINS * damage**3
    return _VERIFIED_PULL_BINS * damage**2 if verified else _PULL_BINS * damage
