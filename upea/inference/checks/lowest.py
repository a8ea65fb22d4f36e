"""The check that the lowest listed energy is the lowest one in the input state.

A "level" is an eigenphase φ, in turns, with the input state's weight on it. Since U = exp(-iHt),
the lowest energy has the highest phase. So it has for a walk, whose phases lie in [0, 1/2].
"""

from upea.inference.circle import circular_distance, energy_at, lower_energy
from upea.inference.fit import Finding, Fit
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText
from upea.records.record import Record
from upea.records.schema import LINEAR_RANGE

# A level lies above a known energy only if its interval clears it by this many standard errors.
_MARGIN_SIGMAS = 2
# The moments' lower level is ignored if it has less weight, since no run would be meant to find it.
_NEGLIGIBLE_WEIGHT = 0.01
# The lowest level gets a warning from this probability of being a blend. The hidden part then lies
# below it about one time in twenty, which is as often as an interval may miss.
_NOTABLE_BLEND_CHANCE = 0.1


def weight_below(fit: Fit, levels: list[Level]) -> Finding | None:
    """Warn if the lowest listed energy may not be the lowest in the input state.

    That is so if the outcomes hint at weak levels below it, if the moments of the state's energy
    prove that there is one, or if it may be a blend.
    """
    quantity = fit.record.quantity
    if quantity.kind != "energy":
        return None
    lowest = max(levels, key=lambda level: float(circular_distance(level.phase)))
    phase = float(circular_distance(lowest.phase))

    # Search from beyond that level's resolution and interval, to just past the end of the range.
    start = phase + max(fit.resolution, lowest.high - lowest.phase)
    end = (0.5 if quantity.is_from_a_walk else LINEAR_RANGE / 2) + fit.resolution
    phases, weights = fit.faint_levels(start)
    phases = circular_distance(phases)
    is_lower = (start < phases) & (phases < end)
    if is_lower.any():
        details = weights[is_lower].sum(), energy_at(quantity, phases[is_lower].max())
        return Finding(levels, WarningText.POSSIBLE_LOWER_LEVEL, details)

    _below, above = lowest.reach
    least_plausible = energy_at(quantity, phase + above + _MARGIN_SIGMAS * lowest.stderr)
    bound = _variational_bound(fit.record)
    if bound is not None and bound < least_plausible - quantity.systematic_error:
        return Finding(levels, WarningText.PROVEN_LOWER_LEVEL, (bound,))
    may_be_a_blend = lowest.blended or lowest.blend_chance > _NOTABLE_BLEND_CHANCE
    return Finding(levels, WarningText.LOWEST_IS_A_BLEND) if may_be_a_blend else None


def _variational_bound(record: Record) -> float | None:
    """Return an energy that some level of the state does not exceed, or None if none is known.

    The two levels that fit the first three moments are the eigenvalues of H in the space of |ψ⟩ and
    H|ψ⟩. By the variational principle, the lower of them is at least the state's lowest level.
    """
    mean = record.runs[0].mean_energy
    second_weight, gap_in_turns = record.second_level
    if mean is None or not second_weight:
        return None
    lower_weight = second_weight if gap_in_turns > 0 else 1 - second_weight
    if lower_weight < _NEGLIGIBLE_WEIGHT:
        return None
    return lower_energy(record.quantity, mean, second_weight, gap_in_turns)
