"""Whether there is enough signal to fit."""

from __future__ import annotations

from upea.inference.goodness import MIN_SHOTS_TO_FIT
from upea.inference.levels import Level
from upea.inference.messages import NO_LEVEL, ONLY_NOISE
from upea.inference.register.checks.evidence import Evidence, Verdict, nothing_known
from upea.inference.register.spectrum import level_threshold, removal_losses

# Below this share of clean shots, what is left of the peak may be the noise's own.
MIN_CLEAN_SHARE = 0.2
# With fewer stated errors than 1 in 20, few shots are most likely all clean.
_FEW_SHOTS_FIDELITY = 0.95
# Stated error rates may overstate the damage this many times, since many errors are harmless.
_HARMLESS_ERRORS = 2
TOO_DAMAGED = (
    "Noise damaged most shots: the circuit is too deep for this backend. What is left can imitate "
    "any count or amplitude, so the interval spans them all. Use fewer bits or a smaller problem."
)
TOO_FEW_SHOTS = (
    f"Fewer than {MIN_SHOTS_TO_FIT} shots are too few to fit the noise. The interval allows for "
    "the backend's stated error rates, but the value may be biased."
)


def too_few_shots(case: Evidence, levels: list[Level]) -> Verdict | None:
    """Noise is stated, but there are too few shots to fit it."""
    if case.quality is None and case.record.fidelity < _FEW_SHOTS_FIDELITY:
        return Verdict(levels, TOO_FEW_SHOTS)
    return None


def only_noise(case: Evidence, levels: list[Level]) -> Verdict | None:
    """The best model gains no more over a flat distribution than chance would give it."""
    model = case.model
    if case.quality is None or model.is_ideal:
        return None
    if case.is_spectrum:
        faint = removal_losses(model, case.sample)[0] < level_threshold(model.window)
        return nothing_known(levels, NO_LEVEL) if faint else None
    needed = level_threshold(model.window) + model.parameter_count / 2
    if model.log_likelihood(case.sample) < needed * case.quality.dispersion:
        return nothing_known(levels, NO_LEVEL if case.record.noiseless else ONLY_NOISE)
    return None


def too_damaged(case: Evidence, levels: list[Level]) -> Verdict | None:
    """A damaged Grover operator has eigenphases of its own."""
    clean = min(case.model.clean_share, _HARMLESS_ERRORS * case.record.fidelity)
    warning = NO_LEVEL if case.record.noiseless else TOO_DAMAGED
    return nothing_known(levels, warning) if case.folded and clean < MIN_CLEAN_SHARE else None
