"""The error that a dry run expects, and its warnings that the run may do far worse.

The *weight* is the start state's share on its heaviest level. Here it is a guess that was made
without solving the problem. The ranking trusts that guess only so far, since it spends shots on it.
A dry run spends nothing, so it takes the guess as it is.
"""

import math

from upea.inference.levels import UNIFORM_STDERR
from upea.sizing.objective import Candidate

# These are empirical. In the benchmark of truth, most of the runs past each limit had over twice
# their expected error.
# The least signal, as a number of noiseless shots of an eigenstate, from which a level stands out.
_LEAST_SIGNAL = 6
# A run with less signal is still sound if this share of its shots is both clean and on that level.
_MOSTLY_CLEAR = 0.7
# With a lower weight, a spectrum is usually too dense for its heaviest level to be singled out.
_LEAST_WEIGHT = 0.15
# A system of this many qubits has such close levels that it needs the second weight.
_WIDE_QUBITS = 7
_LEAST_WEIGHT_IF_WIDE = 0.7
# The chance of an alias from which it is worth a warning. Plans aim for half of this.
_NOTABLE_ALIAS_CHANCE = 0.02
# A gap is resolved if it is this many times its error, which is two half-widths of its interval.
_RESOLVED_SIGMAS = 4

_SMALL_GAP = (
    "The gap is expected to be too small for this run to resolve: the classical search puts it at "
    "{:.2g}, and the expected error is {:.2g}. The run would give only an upper bound."
)
_WEAK_SIGNAL = (
    "The signal is expected to be as weak as that of {:.1g} noiseless shots of an eigenstate, so "
    "the run may find no value, or have a far larger error than expected. Use more shots, a "
    "shallower circuit, or a state closer to an eigenstate."
)
_SPREAD_STATE = (
    "The initial state seems to be spread over many levels (eigenvalues), with only about {:.1g} "
    "of its weight on the dominant one. The run may not resolve those levels, and its error may "
    "then be far larger than expected. Use a state closer to an eigenstate."
)
_ALIAS = (
    "There is a probability of about {:.0%} that the outcomes will also fit a distant value (an "
    "alias), which the interval would then have to span. Use more shots."
)


def expected_error(chosen: Candidate) -> float:
    """Return the root-mean-square error to expect, with the bias from an unresolved level."""
    drafter, plan = chosen.drafter, chosen.plan
    forecast = drafter.predict(plan)
    # A level's signal is proportional to its weight.
    weight = drafter.problem.mixture_in(plan.evolution).weight
    statistical = forecast.statistical * drafter.weight(plan.evolution) / max(weight, 1e-9)
    error = math.hypot(statistical, forecast.systematic, drafter.unresolved_bias(plan))
    return min(error, max(forecast.error, plan.quantity.value_per_turn * UNIFORM_STDERR))


def doubts(chosen: Candidate) -> list[str]:
    """Return one warning if the run may well have a far larger error than expected."""
    forecast = chosen.drafter.predict(chosen.plan)
    weight = chosen.drafter.problem.mixture_in(chosen.plan.evolution).weight
    start = chosen.plan.evolution.start
    if start is not None and len(start.states.sectors) > 1:
        gap, error = abs(start.states.target), expected_error(chosen)
        if gap < _RESOLVED_SIGMAS * error:
            return [_SMALL_GAP.format(gap, error)]
    is_wide = chosen.plan.evolution.num_qubits >= _WIDE_QUBITS
    if weight < (_LEAST_WEIGHT_IF_WIDE if is_wide else _LEAST_WEIGHT):
        return [_SPREAD_STATE.format(weight)]
    signal = forecast.clear_shots * weight**2
    is_mostly_clear = (forecast.fidelity or 1) * weight > _MOSTLY_CLEAR
    # A count or an amplitude has one level, so even a few shots say something of it.
    if signal < _LEAST_SIGNAL and not (is_mostly_clear or chosen.plan.quantity.is_probability):
        return [_WEAK_SIGNAL.format(signal)]
    if forecast.alias_chance > _NOTABLE_ALIAS_CHANCE:
        return [_ALIAS.format(forecast.alias_chance)]
    return []
