"""Static ZZ between neighbours, which a target does not hold, and what it costs a circuit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit.transpiler import Target

from upea.arrays import Floats
from upea.errors import InputError
from upea.execution.catalog import DeviceEntry, Measured

# Hertz by pair of qubits, the lower first. A pair that is missing was not measured.
Couplings = Mapping[tuple[int, ...], float]

# Where none is stated, be ready for what the median coupler of some devices has.
ASSUMED_HERTZ = 60e3
# A twirl and decoupling change a coupling's sign about this often, which makes it a random walk.
_SECONDS_A_SIGN = 0.3e-6
_HERTZ_A_UNIT = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}


def coupled_pairs(target: Target) -> list[tuple[int, ...]]:
    """Return the pairs that share a gate, the lower qubit first."""
    return sorted({tuple(sorted(each)) for each in target.qargs or () if len(each or ()) == 2})


def stated_couplings(backend: Any) -> Couplings:
    """Read the entries `zz_*` of IBM's calibration. A zero there means that it was not measured."""
    try:
        entries = [each for each in backend.properties().general if each.name.startswith("zz")]
    except Exception:  # other providers have no such method, or one that fails in its own way
        return {}
    hertz = {each.name: float(each.value) * _HERTZ_A_UNIT.get(each.unit, 1e9) for each in entries}
    named = (
        (pair, f"zz_{a}{b}")
        for pair in coupled_pairs(backend.target)
        for a, b in (pair, pair[::-1])
    )
    return {pair: hertz[name] for pair, name in named if hertz.get(name)}


def measured_on(target: Target, entry: DeviceEntry) -> dict[str, dict[tuple[int, ...], float]]:
    """Return an entry's measured errors, by quantity and then by qubits, which must exist."""
    measured = (
        entry.measured if isinstance(entry.measured, Measured) else Measured.model_validate({})
    )
    places = {*coupled_pairs(target), *((qubit,) for qubit in range(target.num_qubits or 0))}
    found: dict[str, dict[tuple[int, ...], float]] = {name: {} for name, _ in measured}
    for name, rows in measured:
        for *numbers, value in rows:
            qubits = tuple(map(int, numbers if name == "cz_local" else sorted(numbers)))
            if tuple(sorted(numbers)) not in places or qubits in found[name]:
                raise InputError(
                    f"measured.{name}: {', '.join(f'{x:g}' for x in numbers)} is listed twice, or "
                    "is no qubit or coupler of the device"
                )
            found[name][qubits] = value
    return found


def known_couplings(stated: Couplings, target: Target, entry: DeviceEntry) -> Couplings:
    """Return the stated couplings, with the entry's measured ones over them."""
    return {**stated, **{x: 1e3 * khz for x, khz in measured_on(target, entry)["zz"].items()}}


def gate_seconds(target: Target | None) -> float:
    """Return how long a typical two-qubit gate takes, or 0 if that is not stated."""
    if target is None:
        return 0.0
    durations = [
        each.duration
        for name in target.operation_names
        for qubits, each in target[name].items()
        if len(qubits or ()) == 2 and getattr(each, "duration", None)
    ]
    return float(np.median(durations)) if durations else 0.0


def dephasing(hertz: Floats | float, seconds: float, a_gate: float) -> Floats:
    """Return the loss that a coupling leaves over a circuit's duration."""
    # No sign changes within a gate, and there each qubit's own turn counts as well as the pair's.
    steady = max(_SECONDS_A_SIGN, 3 * a_gate)
    return np.asarray((np.pi * hertz) ** 2 * steady * seconds / 4)
