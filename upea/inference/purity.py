"""Under noise, what speaks for levels that the fit did not find."""

from __future__ import annotations

import math

import numpy as np

from upea.arrays import Floats
from upea.inference.levels import Level
from upea.records.record import Record

# Under half of the stated faults fail the check, so this allows for a device three times as bad.
_FAILURES_A_FAULT = 1.5
_SIGMAS = 3
# Over so many powers, the chance to pass has long reached its mean.
_MAX_POWERS = 1024
# A state with this much weight in other levels is likely to have some in a near one.
_MIXED = 0.05
# Chance puts a given level within twice this many turns of another in 1 case of 50.
_UNLIKELY_SPLIT = 0.005

IMPURE = (
    "Fewer shots passed the check than the stated errors and the levels found can explain. The "
    "state may hold a level too close to part, and the interval allows for its pull. Use more "
    "bits or a greater depth, or check whether the device is far worse than it states."
)
MAY_BE_A_BLEND = (
    "The state holds several levels, and two close ones fade together just as noise makes one "
    "fade. So the value may be the mean of two levels, up to about {:.2g} to either side. Use a "
    "state nearer an eigenstate, or check that the value stays with more bits or a greater depth."
)


def has_room(record: Record, found: int) -> bool:
    """Whether the system has more levels than were found."""
    protocol, qubits = record.protocol, record.runs[0].cost.qubits
    ancillas = 1 if protocol.iterative or protocol.form == "hadamard" else protocol.bits
    return qubits is None or found < 2 ** (qubits - ancillas)


def blend_warning(
    record: Record, levels: list[Level], visibility: float, power: float
) -> str | None:
    """Warn if the first level of a mixed state could be two, far outside its interval.

    Two levels at ±δ keep cos(2πkδ) of the signal at the power k, so the visibility bounds δ.
    """
    first, elsewhere = levels[0], (record.runs[0].companion or (0.0, 0.0))[0]
    elsewhere = max(elsewhere, sum(level.weight for level in levels[1:]))
    if elsewhere < _MIXED or first.blended or not has_room(record, max(2, len(levels))):
        return None
    split = math.acos(min(max(visibility, 0), 1)) / (2 * math.pi * power)
    if split < max(_UNLIKELY_SPLIT, first.high - first.low + 2 * first.allowance):
        return None
    return MAY_BE_A_BLEND.format(split * abs(record.quantity.scale))


def unseen_pull(record: Record, levels: list[Level]) -> float:
    """Return how far levels that only the check on the system has seen could pull the first.

    After U^k, a state passes with the chance |⟨U^k⟩|², which is 1 only for an eigenstate.
    """
    kept, protocol = record.kept_share, record.protocol
    stated = not record.noiseless and all(run.fidelity for run in record.runs)
    if kept is None or record.runs[0].verify != "state" or not stated:
        return 0.0
    if record.quantity.mapping == "sine_squared" or protocol.reversal:
        return 0.0
    powers, shares = _powers(record)
    phases, weights = np.array([(level.phase, level.weight) for level in levels]).T
    overlaps = np.exp(2j * np.pi * np.outer(powers, phases)) @ weights / weights.sum()
    expected = float(np.average(np.abs(overlaps) ** 2, weights=shares))
    least = expected * record.fidelity**_FAILURES_A_FAULT
    if kept >= least - _SIGMAS * math.sqrt(least * (1 - least) / record.shots):
        return 0.0
    # A weight w at a gap δ fails w(1 - w)(2πkδ)² of the shots, and pulls by wδ, for w up to 1/2.
    typical = math.sqrt(np.average(powers**2, weights=shares))
    typical *= max(1, 2**protocol.bits / _MAX_POWERS)
    return math.sqrt(1 - kept / (expected * record.fidelity)) / (2 * math.pi * typical)


def _powers(record: Record) -> tuple[Floats, Floats]:
    """Return the powers of U that the system meets, and how often."""
    if record.protocol.form != "hadamard":
        count = min(2**record.protocol.bits, _MAX_POWERS)
        return np.arange(count, dtype=float), np.ones(count)
    powers = (record.settings.power + record.settings.fraction)[record.counts.setting]
    return np.append(0.0, powers), np.append(record.shots, record.counts.count).astype(float)
