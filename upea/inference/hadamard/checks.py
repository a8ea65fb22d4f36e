"""The checks on a finished fit that only Hadamard tests need.

Each check takes the fit and its *levels*: the eigenphases, in turns, with their weights and
intervals, heaviest first. It returns None, or a `Finding` with new intervals, a warning or both.
An *alias* is a distant phase that explains the outcomes nearly as well as the fitted one.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from upea.inference.fit import Finding
from upea.inference.hadamard.priors import DECAY
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText

if TYPE_CHECKING:
    from upea.inference.hadamard.fit import HadamardFit

# Aliases get a warning if their posterior probability exceeds this. An empirical choice.
_MIN_ALIAS_PROBABILITY = 0.002
# A fitted decay shows noise if it exceeds the first number plus the second over √(effective shots).
# The decay's standard error is roughly 3/√(effective shots), so the second is about four standard
# errors. The first is an empirical allowance.
_NEGLIGIBLE_DECAY = 0.05
_DECAY_ERROR_MARGIN = 12


def alias_left_out(fit: HadamardFit, levels: list[Level]) -> Finding | None:
    """Warn if the posterior gives aliases a noticeable probability.

    An interval that is wider than the resolution already spans them. Otherwise they are too
    unlikely for the interval to include, and the warning states their probability.
    """
    if fit.alias_chance <= _MIN_ALIAS_PROBABILITY:
        return None
    if levels[0].half_width > fit.resolution:
        return Finding(levels, WarningText.ALIAS)
    return Finding(levels, WarningText.ALIAS_LEFT_OUT, (fit.alias_chance,))


def sign_unknown(fit: HadamardFit, levels: list[Level]) -> Finding | None:
    """Warn if the tests measure only cosines, which give a phase's size but not its sign."""
    return Finding(levels, WarningText.SIGN_UNKNOWN) if fit.signal.tests.is_cosine_only else None


def inverted(fit: HadamardFit, levels: list[Level]) -> Finding | None:
    """Warn if imported tests fit better with their outcomes 0 and 1 exchanged."""
    return Finding(levels, fit.inversion_warning) if fit.inversion_warning else None


def untwirled(fit: HadamardFit, levels: list[Level]) -> Finding | None:
    """Warn if imported data, with no twirl and no stated fidelity, clearly decays with the power.

    The decay shows that the device is noisy. Without twirling, a coherent part of that noise shifts
    the phase, and the interval does not allow for such a shift.
    """
    decay_limit = _NEGLIGIBLE_DECAY + _DECAY_ERROR_MARGIN / math.sqrt(fit.signal_shots + 1)
    is_noisy = fit.signal.channels[0, DECAY] > decay_limit
    is_noise_known = all(run.twirl or run.fidelity for run in fit.record.runs)
    if is_noisy and not is_noise_known:
        return Finding(levels, WarningText.UNTWIRLED, ("does not allow",))
    return None


CHECKS = alias_left_out, sign_unknown, inverted, untwirled
