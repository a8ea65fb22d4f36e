"""The rows of a device survey's table, and the test of their decays against the calibration.

A row holds one coherent error of one *place*, which is a qubit or a coupler. It was measured by
repeating a wait or a gate, and the row also holds the rate at which noise made that signal decay.
A rate is *stated* if the device's calibration implies it.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

UNITS = {"detuning": "kHz", "zz": "kHz", "sx": "mrad", "cz": "mrad", "cz_local": "mrad"}
MEANINGS = {
    "detuning": "error of the qubit's frequency",
    "zz": "ZZ coupling of idle qubits",
    "sx": "over-rotation of the SX gate",
    "cz": "conditional phase error of the CZ gate",
    "cz_local": "one-qubit phase error of the CZ gate",
}
MICROSECONDS_PER_SECOND = 1e6
# Depolarising noise with the average gate error r, in dimension d, shrinks a signal by r·d/(d - 1).
SX_DECAY_PER_ERROR = 2.0
CZ_DECAY_PER_ERROR = 4 / 3
# The decay of the signal per unit of error probability, which converts a decay into the fidelity
# that a record states. A fault that flips the phase costs the signal twice, and other faults cost
# less. The value is an empirical average, used for every operation alike.
DECAY_PER_ERROR_PROBABILITY = 1.4

# A place is much worse than stated if its decay exceeds the first multiple of the stated one, and a
# whole chip is if its median ratio exceeds the second. Both are choices: calibrations commonly move
# by less than that within a day.
_WORSE_PLACE_RATIO = 2.0
_WORSE_CHIP_RATIO = 1.5
# The excess must be this many standard errors, which chance gives 1 place in 740 even at the limit.
_WORSE_SIGMAS = 3
# A median says something about the chip only if it is taken over at least this many decays.
_MIN_DECAYS_FOR_CHIP = 3
# The standard error of a median of normal values is this multiple of that of their mean.
_MEDIAN_ERROR_FACTOR = math.sqrt(math.pi / 2)
# A message names at most this many places.
_MAX_NAMED = 12

NO_SHOTS = (
    "Too few shots were measured for this value, or too few of them left the partner qubit in its "
    "expected state, so the value means nothing. Collect any missing jobs, or repeat the survey "
    "with more shots."
)
NO_SIGNAL = (
    "The outcomes look like noise alone, so this value means nothing. The qubit or coupler is far "
    "noisier than the device's calibration data says. Avoid it, or measure it again after the next "
    "calibration."
)
ALIASED = (
    "A distant value fits the outcomes about as well as this one, and the interval spans both. "
    "Repeat the survey with more shots, and give this survey as the option earlier."
)
_ADVICE = (
    "Runs that are planned from the calibration data will be too deep, and may use bad qubits. "
    "Save a twin with save_model (--save-model), and name it under `measured:` in the backend's "
    "entry."
)


class SurveyRow(NamedTuple):
    """One quantity of one qubit or coupler, with its interval from `low` to `high`, in `unit`.

    After a time t, or t gates, the signal was exp(-decay·t - (gaussian_decay·t)²). These rates are
    in `decay_unit`, and are NaN if they are unknown.
    """

    quantity: str
    qubits: tuple[int, ...]
    value: float
    stderr: float
    low: float
    high: float
    unit: str
    warnings: tuple[str, ...]
    decay: float
    decay_stderr: float
    stated_decay: float
    gaussian_decay: float
    decay_unit: str

    @property
    def has_signal(self) -> bool:
        """Whether there were enough shots, and they held more than noise."""
        return NO_SHOTS not in self.warnings and NO_SIGNAL not in self.warnings

    @property
    def is_known(self) -> bool:
        """Whether the outcomes single out this value."""
        return self.has_signal and ALIASED not in self.warnings


def decay_rows(rows: Iterable[SurveyRow]) -> dict[tuple[str, tuple[int, ...]], SurveyRow]:
    """Return a row for each measured decay, by its operation and its qubits in ascending order.

    The rows "cz" and "cz_local" of one coupler share one decay, which is listed under "cz".
    """
    return {
        (row.quantity.removesuffix("_local"), tuple(sorted(row.qubits))): row
        for row in rows
        if math.isfinite(row.decay)
    }


def name_of(qubits: Sequence[int]) -> str:
    """Return "qubit 3" or "qubits 3-4"."""
    noun = "qubit" if len(qubits) == 1 else "qubits"
    return f"{noun} {'-'.join(map(str, qubits))}"


def shortened_list(texts: Sequence[str]) -> str:
    """Join the first few texts with commas, and count the rest."""
    rest = len(texts) - _MAX_NAMED
    return ", ".join(texts[:_MAX_NAMED]) + (f" and {rest} more" if rest > 0 else "")


def decay_warnings(rows: Sequence[SurveyRow]) -> list[str]:
    """Return a warning if the whole chip, or else some places, decay much faster than stated.

    A calibration measures T2 with an echo, and a wait without one decays faster even on a sound
    device. So only the exponential part of a decay counts, and the detunings' decays count only if
    there are none from ZZ measurements, which have an echo.
    """
    decays = {key: row for key, row in decay_rows(rows).items() if row.stated_decay > 0}
    if any(operation == "zz" for operation, _ in decays):
        decays = {key: row for key, row in decays.items() if row.quantity != "detuning"}
    if not decays:
        return []
    # A ratio's logarithm has a nearly normal error, even where a fast decay is known only roughly.
    log_ratios = np.log([row.decay / row.stated_decay for row in decays.values()])
    errors = np.array([row.decay_stderr / row.decay for row in decays.values()])

    median = float(np.median(log_ratios))
    median_error = _MEDIAN_ERROR_FACTOR * float(np.median(errors)) / math.sqrt(len(errors))
    is_chip_worse = median - _WORSE_SIGMAS * median_error > math.log(_WORSE_CHIP_RATIO)
    if is_chip_worse and len(decays) >= _MIN_DECAYS_FOR_CHIP:
        return [
            f"The signals typically decay {math.exp(median):.2g} times as fast as the device's "
            f"calibration data predicts. {_ADVICE}"
        ]

    is_worse = log_ratios - _WORSE_SIGMAS * errors > math.log(_WORSE_PLACE_RATIO)
    worst_ratios: dict[tuple[int, ...], float] = {}
    for ((_, qubits), row), worse in zip(decays.items(), is_worse, strict=True):
        if worse or NO_SIGNAL in row.warnings:
            worst_ratios[qubits] = max(worst_ratios.get(qubits, 0), row.decay / row.stated_decay)
    if not worst_ratios:
        return []
    # A bad qubit also spoils its couplers, so the qubits are named first.
    places = sorted(worst_ratios, key=lambda qubits: (len(qubits), -worst_ratios[qubits]))
    return [
        f"The signal decays more than {_WORSE_PLACE_RATIO:g} times as fast as the device's "
        f"calibration data predicts on {shortened_list([name_of(qubits) for qubits in places])}. "
        f"{_ADVICE}"
    ]
