"""Decide whether the shots that passed a check on the system can stand for all of them.

For an eigenstate they are the same shots, less many faults. For any other state the levels
interfere in them, and a fit of separate levels would be biased.
"""

from __future__ import annotations

import math

from upea.inference.goodness import FALSE_ALARM, MIN_SHOTS_TO_FIT
from upea.inference.register.assessment import Assessment, assess
from upea.inference.register.checks.levels import TOO_CLOSE
from upea.inference.register.model import Sample
from upea.inference.tails import chi_squared_tail
from upea.records.record import Record

_SIGMAS = 4


def assess_record(record: Record, confidence: float) -> tuple[Sample, Assessment]:
    """Return the shots that are best used, and what they support."""
    everything = Sample.of(record)
    found = assess(record, everything, confidence)
    if not _may_verify(record, found):
        return everything, found
    kept = Sample.of(record, verified=True)
    verified = assess(record, kept, confidence, verified=True)
    quality = verified.goodness
    assert quality is not None
    # A level too faint to be listed still makes the kept shots lopsided.
    pairs = max(1, quality.degrees_of_freedom // 2)
    lopsided = chi_squared_tail(pairs, pairs * quality.asymmetry) < FALSE_ALARM
    if len(verified.levels) > 1 or (lopsided and record.runs[0].verify == "state"):
        return everything, found
    return kept, verified


def _may_verify(record: Record, found: Assessment) -> bool:
    share = record.kept_share
    if share is None or record.noiseless or share * record.shots < MIN_SHOTS_TO_FIT:
        return False
    if record.runs[0].verify == "work":
        return True
    if record.quantity.mapping == "sine_squared" or len(found.model.phases) > 1:
        return False
    # An eigenstate fails the check only through an error.
    clean = min(record.fidelity, found.model.clean_share)
    return TOO_CLOSE not in found.warnings and share > clean - _SIGMAS / 2 / math.sqrt(record.shots)
