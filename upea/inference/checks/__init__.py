"""What a fit cannot rule out. Each check owns a warning, and the widening that goes with it.

A model is not true because the data failed to reject it. So the value comes from the simplest
model that will do, and the interval spans what any plausible one allows.
"""

from upea.inference.checks import noise, other_levels, values
from upea.inference.fit import Check, Finding, Fit
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText

# Every kind of data gets these, in this order, after its own.
CHECKS: list[Check] = [
    noise.distant_alias,
    other_levels.too_many_passed,
    other_levels.close_levels,
    other_levels.split_level,
    other_levels.weight_below,
    other_levels.unresolved_weight,
    other_levels.second_level,
    other_levels.too_few_passed,
    noise.bad_fit,
    noise.worse_than_stated,
    noise.fault_bias,
    noise.powers_disagree,
    other_levels.hidden_neighbours,
    other_levels.hidden_blend,
    noise.no_signal,
    values.outside_range,
    values.not_affine,
    values.not_told_from_zero,
]


def run_checks(fit: Fit) -> tuple[list[Level], list[str]]:
    """Return the fit's levels with their intervals widened, and the warnings."""
    levels, found = fit.levels, list[Finding]()
    for check in [*fit.own_checks, *CHECKS]:
        if finding := check(fit, levels):
            levels = finding.levels
            if finding.voids:  # only the advice to use offsets still helps
                found = [finding, *(each for each in found if each.doubt is WarningText.NO_OFFSETS)]
                break
            found.append(finding)
    return levels, [each.doubt.worded(fit.record, *each.details) for each in found if each.doubt]
