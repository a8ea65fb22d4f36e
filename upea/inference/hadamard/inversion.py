"""Recognise imported Hadamard tests whose outcomes 0 and 1 are exchanged.

upea's convention is that a test at the power 0 and the offset 0 reads 0. Other experiments read 1
there, as the Ramsey sequence sx, wait, sx does. Their contrast P(0) - P(1) has the opposite sign,
which no set of levels with positive weights can explain. Exchanging the outcomes is the same as
adding half a turn to every offset.
"""

from dataclasses import replace
from typing import NamedTuple

from upea.inference.hadamard import selection
from upea.inference.hadamard.priors import DECAY, GAIN, Priors
from upea.inference.warning_texts import WarningText

# The inverted reading must gain this much log-posterior. If the data follows upea's convention, a
# likelihood ratio of exp(6), about 400, arises by chance in at most about 1 of 400 data sets.
_LEAST_GAIN = 6.0
# A smaller gain, down to this, brings a warning. An empirical choice.
_SUSPICIOUS_GAIN = 2.0
# With fewer powers than this, a few levels may imitate an inverted one. An empirical choice.
_MANY_POWERS = 8


class Reading(NamedTuple):
    """The priors with the tests as they are to be read, and any warning about that reading."""

    priors: Priors
    warning: WarningText | None = None


def best_reading(priors: Priors) -> Reading:
    """Invert the tests if the data clearly calls for that, and warn if it only suggests it.

    Some sets of powers fit both readings equally well, such as those that are all odd. Then the
    stated convention stands.
    """
    tests = priors.tests
    inverted = replace(priors, tests=replace(tests, offset_factors=-tests.offset_factors))
    # Most data is settled by the best match of a single level, which is quicker than a fit.
    given_match, inverted_match = (
        selection.single_level_cells(each, priors.means[0, DECAY])[0].matches[0]
        for each in (priors, inverted)
    )
    if inverted_match <= given_match:
        return Reading(priors)
    inverted_model, _ = selection.select(inverted)
    # Imitating one inverted level takes about as many levels as there are powers. That search is
    # slow, and its result could not win, so a single level is the only rival then.
    is_plain = len(inverted_model.levels) == 1 and len(tests.powers) >= _MANY_POWERS
    given_model, _ = selection.select(replace(priors, has_one_level=is_plain))
    extra_levels = len(inverted_model.levels) - len(given_model.levels)
    penalty = extra_levels * selection.threshold(inverted_model, listed=False)
    gain = inverted_model.log_posterior - given_model.log_posterior - penalty
    # A negative gain on the signal means that the fit has inverted the tests by itself.
    is_given_negative = given_model.channels[0, GAIN] < 0
    if gain > (0 if is_given_negative else _LEAST_GAIN):
        return Reading(inverted, WarningText.INVERTED)
    return Reading(priors, WarningText.MAYBE_INVERTED if gain > _SUSPICIOUS_GAIN else None)
