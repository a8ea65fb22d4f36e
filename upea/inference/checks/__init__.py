"""The checks that run on every fit, to widen its intervals and to give its warnings.

A model is not true just because the data fails to reject it. So the value comes from the simplest
model that fits, and the interval spans what any plausible model allows. Each "check" looks for one
such alternative, such as an alias, an unresolved eigenvalue or unmodelled noise. It takes the fit
and its "levels" (the fitted eigenphases with their intervals). It returns None, or a `Finding` with
the widened levels and perhaps a warning.
"""

from upea.inference.checks import blends, lowest, noise, other_levels, start, values
from upea.inference.fit import Check, Finding, Fit
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText

# These run after the fit's own checks. The order matters, since each check sees the levels as the
# earlier ones left them.
CHECKS: list[Check] = [
    noise.distant_alias,
    other_levels.too_many_passed,
    other_levels.close_levels,
    other_levels.split_level,
    other_levels.unresolved_weight,
    other_levels.too_few_passed,
    noise.bad_fit,
    noise.worse_than_stated,
    noise.fault_bias,
    noise.powers_disagree,
    blends.hidden_neighbours,
    lowest.weight_below,
    blends.heaviest_elsewhere,
    noise.no_signal,
    values.outside_range,
    values.not_affine,
    values.shared_level,
    start.missed_target,
    start.unresolved_gap,
]


def run_checks(fit: Fit) -> tuple[list[Level], list[str]]:
    """Run every check in turn. Return the levels with their final intervals, and the warnings."""
    levels = fit.levels
    findings: list[Finding] = []
    for check in [*fit.specific_checks, *CHECKS]:
        finding = check(fit, levels)
        if finding is None:
            continue
        levels = finding.levels
        if finding.voids:
            # The estimate means nothing, so warnings about its details would only distract. The
            # advice to use random phase offsets still helps with the next run.
            still_useful = [each for each in findings if each.warning is WarningText.NO_OFFSETS]
            findings = [finding, *still_useful]
            break
        findings.append(finding)
    warnings = [each.warning.render(fit.record, *each.details) for each in findings if each.warning]
    return levels, warnings
