"""What the check on the system says of levels that the fit did not find.

After U^k, a state passes the check with the chance |⟨U^k⟩|², which is 1 only for an eigenstate.
"""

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

IMPURE = (
    "Fewer shots passed the check than the stated errors and the levels found can explain. The "
    "state may hold a level too close to part, and the interval allows for its pull. Use more "
    "bits or a greater depth, or check whether the device is far worse than it states."
)


def unseen_pull(record: Record, levels: list[Level]) -> float:
    """Return how far levels that only the check has seen could pull the first, in turns."""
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
