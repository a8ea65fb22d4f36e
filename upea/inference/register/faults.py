"""What faults do to a register's value. The forecast and the interval both rest on this."""

import math

from upea.inference.goodness import STALENESS
from upea.records.record import Record

# Below this share of clean shots, what is left of the peak may be the noise's own.
MIN_CLEAN_SHARE = 0.2
# Empirical: these bound the bias seen in simulations of depolarising, thermal and device noise.
_BIAS_BINS, _GROVER_BIAS_BINS = 0.06, 0.8
# Likewise, with the check: it takes two faults to leave the state and to return to it.
_VERIFIED_BIAS_BINS = 0.04


def least_visibility(record: Record) -> float:
    """Return the least visibility of a counting qubit that the stated errors make plausible."""
    if (losses := record.stated_losses) is None:
        return 0.3 if record.protocol.method == "upea" else 0.0
    # In simulations under half of the faults dimmed any one qubit, and its own misreads do twice.
    loss = losses[1] / 2 + losses[0] * min(1, 4 / (record.runs[0].cost.qubits or 1))
    return max(0.0, math.exp(-STALENESS * loss) - 0.1)


def bias_in_bins(damage: float, *, is_fraction: bool, verified: bool) -> float:
    """Bound the shift that a share of damaged shots leaves."""
    if is_fraction:
        return _GROVER_BIAS_BINS * damage**3
    return _VERIFIED_BIAS_BINS * damage**2 if verified else _BIAS_BINS * damage
