"""Checks for aliases, and for noise that the model lacks."""

import math

from upea.inference.circle import circular_distance
from upea.inference.fit import Finding, Fit
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText

# A shift of one resolution gives a misfit of about 4, so a misfit of w could hide a shift of w/4.
_SHIFT_A_MISFIT = 0.25
_OUTRIGHT = 1e-12


def distant_alias(fit: Fit, levels: list[Level]) -> Finding | None:
    """Span the other phases that explain the outcomes about as well."""
    spanning, is_distant = list(levels), False
    for index, (level, aliases) in enumerate(zip(levels, fit.aliases, strict=False)):
        farthest = max((abs(circular_distance(x, level.phase)) for x in aliases), default=0.0)
        is_distant |= bool(farthest > fit.resolution)
        is_anywhere = farthest + 2 * level.half_width > 0.5 and not fit.record.quantity.is_fraction
        spanning[index] = level.unknown() if is_anywhere else level.including(*aliases, z=fit.z)
    return Finding(spanning, WarningText.ALIAS if is_distant else None)


def bad_fit(fit: Fit, levels: list[Level]) -> Finding | None:
    """Allow for the shift that a large misfit could hide."""
    if fit.goodness is None or not fit.misfits:
        return None
    # A misfit that is harmless to one level's symmetric peak may hide more where it is certain.
    is_certain = fit.goodness.p_value < _OUTRIGHT
    if fit.goodness.misfit <= fit.harmless_misfit / (1 + is_certain):
        return None
    shift = _SHIFT_A_MISFIT * fit.goodness.misfit * fit.resolution / max(levels[0].weight, 0.1)
    if fit.record.noiseless:  # more shots would resolve the levels that are missing
        return Finding([level.widened(shift, fit.z) for level in levels], WarningText.BAD_FIT)
    return Finding([level.allowing(shift) for level in levels], WarningText.BAD_FIT)


def worse_than_stated(fit: Fit, levels: list[Level]) -> Finding | None:
    """Allow for a blend where more signal is lost than even a stale calibration explains.

    Two levels at ±δ keep cos(2πkδ) of the signal at the power k.
    """
    if (loss := fit.unexplained_loss()) is None:
        return None
    power, kept = loss
    split = math.acos(kept) / (2 * math.pi * power)
    return Finding([level.allowing(split) for level in levels], WarningText.WORSE_THAN_STATED)


def fault_bias(fit: Fit, levels: list[Level]) -> Finding | None:
    """Allow for faults that leave the system on other eigenphases, which no mirror cancels."""
    return Finding([level.allowing(fit.fault_bias) for level in levels])


def powers_disagree(fit: Fit, levels: list[Level]) -> Finding | None:
    """Span what the shallow powers allow, if a coherent error may have turned the deep ones."""
    if fit.is_ideal or (allowed := fit.shallow_range()) is None:
        return None
    return Finding([levels[0].allowing_range(*allowed), *levels[1:]], WarningText.POWERS_DISAGREE)


def no_signal(fit: Fit, levels: list[Level]) -> Finding | None:
    """Span everything if the best model is no better than chance would make it."""
    if fit.has_signal:
        return None
    doubt = WarningText.NO_LEVEL if fit.record.noiseless else WarningText.ONLY_NOISE
    return Finding([levels[0].unknown()], doubt, voids=True)
