"""How much signal a counting register can plausibly lose to faults, and the bias that they leave.

Both the forecast before a run and the interval after it use these figures.

- A fault is an error in a gate or a readout. A shot with a fault is damaged, and any other clean.
- A counting qubit's visibility is the contrast of its interference fringe, which is 1 without
  noise.
- The stated errors are those that the backend's calibration reports.
- A bin is 1/T of a turn, for a register of T outcomes.
"""

import math

from upea.inference.goodness import MAX_ERROR_RATE_FACTOR
from upea.records.record import Record

# With a smaller share of clean shots, a peak in the outcomes may come from the noise and not from
# the true phase. Empirical.
MIN_CLEAN_SHARE = 0.2

# These three factors are empirical. They bound the bias seen in simulations of depolarising,
# thermal and device noise. `bias_in_bins` gives their formulas.
_BIAS_BINS = 0.06
_VERIFIED_BIAS_BINS = 0.04
_GROVER_BIAS_BINS = 0.8

# In simulations, less than this share of the gate faults lowered any one qubit's visibility.
_GATE_FAULT_SHARE = 0.5
# One qubit's part of the readout loss is taken as this factor over the number of qubits. A factor
# of 2 arises because misreading with probability q lowers the visibility by 2q. The other 2 is an
# empirical margin.
_READOUT_FACTOR = 4
# The least visibility is lowered by this empirical margin, so that it seldom binds a correct fit.
_VISIBILITY_MARGIN = 0.1
# The least visibility in a run with random offsets whose backend states no errors. Empirical: a
# lower value lets one level with dead qubits imitate several levels.
_UNSTATED_LEAST_VISIBILITY = 0.3


def least_visibility(record: Record) -> float:
    """Return the lowest visibility of a counting qubit that the stated errors make plausible.

    The result is exp(-MAX_ERROR_RATE_FACTOR·loss) minus a margin. The loss is one qubit's part of
    -log(stated fidelity), and MAX_ERROR_RATE_FACTOR allows for a device that is worse than its
    calibration states.
    """
    if record.stated_losses is None:
        return _UNSTATED_LEAST_VISIBILITY if record.protocol.method == "upea" else 0.0
    readout_loss, gate_loss = record.stated_losses
    readout_share = min(1, _READOUT_FACTOR / (record.runs[0].cost.qubits or 1))
    loss = gate_loss * _GATE_FAULT_SHARE + readout_loss * readout_share
    return max(0.0, math.exp(-MAX_ERROR_RATE_FACTOR * loss) - _VISIBILITY_MARGIN)


def bias_in_bins(damage: float, *, is_fraction: bool, verified: bool) -> float:
    """Return an empirical bound on the bias of a fitted phase, in bins.

    A fault can move the system to another eigenstate, whose phase biases the fit however many
    shots there are.

    Args:
        damage: The share d of shots that had a fault.
        is_fraction: Whether the phase is that of a count or an amplitude. The bound is then
            proportional to d³.
        verified: Whether only those shots are used whose system was measured to be still in its
            prepared state. The bound is then proportional to d², and not to d, because it takes
            two faults to leave that state and return to it.
    """
    if is_fraction:
        return _GROVER_BIAS_BINS * damage**3
    if verified:
        return _VERIFIED_BIAS_BINS * damage**2
    return _BIAS_BINS * damage
