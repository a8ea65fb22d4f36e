"""Turn a survey's table into the entry of a *twin* in backends.yaml.

A twin is a simulated backend: a device's calibration snapshot, with the coherent errors and the
decays that a survey measured on some of its qubits and couplers.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from upea.errors import InputError
from upea.inference.survey_table import (
    CZ_DECAY_PER_ERROR,
    SX_DECAY_PER_ERROR,
    SurveyRow,
    decay_rows,
    name_of,
    shortened_list,
)

# Coherent errors are rounded to this many decimals of a kHz or a mrad, and the rates of random
# errors to this many digits. Both are far below their standard errors.
_DECIMALS = 5
_DIGITS = 3
# A gate with this average error leaves one qubit fully mixed, so no larger one can be measured.
_MAX_GATE_ERROR = 0.5
# A normal frequency noise of rms σ gives the decay exp(-(2πσt)²/2). So a Gaussian rate of 1/µs
# stands for a σ of this many kHz.
_JITTER_KHZ_PER_RATE = 1e3 / (math.pi * math.sqrt(2))


def snapshot_of(snapshot: str | None, backend: str) -> str:
    """Return the name of the backend's calibration snapshot, or refuse a twin if there is none."""
    if snapshot is None:
        raise InputError(
            f"cannot save a model of {backend}, because a model builds on the device's "
            "calibration snapshot in qiskit-ibm-runtime, and there is none for this backend. "
            "Save the measured values with save_table (--table) instead"
        )
    return snapshot


def twin_entry(rows: Sequence[SurveyRow], snapshot: str, description: str) -> dict[str, Any]:
    """Return a twin's entry, with every value that is known and every decay that was measured.

    A qubit or coupler that gave no signal has no coherent error in the twin. It keeps its very fast
    decay, so that the twin gives no signal there either, and placement can avoid it.
    """
    measured = defaultdict(list)
    for row in rows:
        if row.is_known:
            measured[row.quantity].append([*row.qubits, round(row.value, _DECIMALS)])
    for (operation, qubits), row in decay_rows(rows).items():
        for key, value in _random_errors(operation, row).items():
            measured[key].append([*qubits, float(f"{value:.{_DIGITS}g}")])
    return {
        "kind": "fake",
        "description": description,
        "device": snapshot,
        "measured": dict(measured),
    }


def left_out_warning(rows: Sequence[SurveyRow]) -> str | None:
    """Return a warning that names the values which a twin leaves out, or None if it has all."""
    names = [f"{row.quantity} on {name_of(row.qubits)}" for row in rows if not row.is_known]
    if not names:
        return None
    return (
        f"The twin leaves out {shortened_list(names)}, since the outcomes do not determine those "
        "values. Their warnings in the survey's table say why, and what to do."
    )


def _random_errors(operation: str, row: SurveyRow) -> dict[str, float]:
    """Return what an operation's decay says about the device, under the keys of `measured`.

    The decay in a ZZ measurement mixes the lifetimes of two qubits, so it is not used.
    """
    if operation == "sx":
        return {"sx_error": min(row.decay / SX_DECAY_PER_ERROR, _MAX_GATE_ERROR)}
    if operation == "cz":
        return {"cz_error": min(row.decay / CZ_DECAY_PER_ERROR, _MAX_GATE_ERROR)}
    if operation == "zz":
        return {}
    errors = {"t2_us": 1 / row.decay}
    if row.gaussian_decay:
        errors["jitter_khz"] = _JITTER_KHZ_PER_RATE * row.gaussian_decay
    return errors
