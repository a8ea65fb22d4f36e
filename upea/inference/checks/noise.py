"""Checks for aliases, and for noise that the fitted model does not describe.

A check takes a fit and its "levels": the fitted eigenphases in turns, heaviest first. It returns
None if it has nothing to report, or a `Finding` with the widened levels and perhaps a warning.
`Level.including` and `Level.widened` widen the statistical interval. `Level.allowing` and
`Level.allowing_range` add an allowance for a systematic error, which more shots would not shrink.

An "alias" is a distant phase that explains the outcomes about as well as the fitted one.
`fit.resolution` is the smallest distance, in turns, at which the data resolves two levels.
"""

from upea.inference.circle import circular_distance
from upea.inference.fit import Finding, Fit
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText

# The misfit is Cohen's w. Shifting a phase by δ gives w ≈ δ·√I, for the Fisher information I of one
# shot. At a shift of one resolution that is 2π/√3 for a register, and 2π·0.6 for Hadamard tests,
# which are both about 4. So a misfit of w could hide a shift of w/4 resolutions.
_SHIFT_PER_MISFIT = 0.25
# Below this p-value the misfit is beyond doubt, and only half as much of it is tolerated. An
# empirical choice.
_CERTAIN_P_VALUE = 1e-12
# The hidden shift grows as 1/weight for a weak level. This floor on the weight keeps it finite.
_MIN_WEIGHT = 0.1


def distant_alias(fit: Fit, levels: list[Level]) -> Finding | None:
    """Widen each level's interval to contain its aliases.

    Warn if the heaviest level, which gives the result's value, has one over a resolution away.
    """
    widened = list(levels)
    has_distant_alias = False
    for index, (level, aliases) in enumerate(zip(levels, fit.aliases, strict=False)):
        distances = (abs(circular_distance(alias, level.phase)) for alias in aliases)
        farthest = max(distances, default=0.0)
        if index == 0 and farthest > fit.resolution:
            has_distant_alias = True
        # An alias near the opposite point of the circle could lie on either side, so the interval
        # becomes the whole circle. The phase of a count or an amplitude cannot wrap in this way.
        is_opposite = farthest + 2 * level.half_width > 0.5
        if is_opposite and not fit.record.quantity.is_fraction:
            widened[index] = level.unknown()
        else:
            widened[index] = level.including(*aliases, z=fit.z)
    return Finding(widened, WarningText.ALIAS if has_distant_alias else None)


def bad_fit(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if the model's misfit is both significant and large, and widen every interval.

    The intervals allow for the largest shift of the phase that such a misfit could hide.
    """
    if fit.goodness is None or not fit.misfits:
        return None
    tolerated_misfit = fit.harmless_misfit
    if fit.goodness.p_value < _CERTAIN_P_VALUE:
        tolerated_misfit /= 2
    if fit.goodness.misfit <= tolerated_misfit:
        return None
    weight = max(levels[0].weight, _MIN_WEIGHT)
    shift = _SHIFT_PER_MISFIT * fit.goodness.misfit * fit.resolution / weight
    if fit.record.noiseless:
        # The cause must be missing levels. More shots would find them, so the error is statistical.
        return Finding([level.widened(shift, fit.z) for level in levels], WarningText.BAD_FIT)
    return Finding([level.with_allowance(shift) for level in levels], WarningText.BAD_FIT)


def worse_than_stated(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if the signal decays more than even an outdated calibration could explain.

    The cause may be the beating of unresolved levels, for which `blends.py` allows.
    """
    return Finding(levels, WarningText.WORSE_THAN_STATED) if fit.decays_too_fast else None


def fault_bias(fit: Fit, levels: list[Level]) -> Finding | None:
    """Add the fit's allowance for the bias from gate errors to every level, with no warning.

    An error in the system register moves weight to other eigenphases. Their effect is not symmetric
    about the true phase, so the protocol's random offsets and sign flips do not cancel it.
    """
    return Finding([level.with_allowance(fit.fault_bias) for level in levels])


def powers_disagree(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if, under noise, the low powers of U alone contradict the fitted phase.

    A coherent error may then have shifted the high powers, which dominate the fit. So the heaviest
    level's interval is extended over the range that the low powers allow.
    """
    if fit.is_ideal:
        return None
    allowed = fit.shallow_range()
    if allowed is None:
        return None
    return Finding([levels[0].allowing_range(*allowed), *levels[1:]], WarningText.POWERS_DISAGREE)


def no_signal(fit: Fit, levels: list[Level]) -> Finding | None:
    """Declare the estimate meaningless if the model fits no better than pure noise does.

    Only the heaviest level is kept, with an interval that spans the whole circle.
    """
    if fit.has_signal:
        return None
    warning = WarningText.NO_LEVEL if fit.record.noiseless else WarningText.ONLY_NOISE
    return Finding([levels[0].unknown()], warning, voids=True)
