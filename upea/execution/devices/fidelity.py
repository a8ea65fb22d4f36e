"""What a device's stated errors, lifetimes and static ZZ mean for a circuit."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from upea.arrays import Floats
from upea.errors import InputError
from upea.execution.base import Outlook
from upea.execution.catalog import DeviceEntry, Measured
from upea.execution.devices import scheduling
from upea.execution.devices.scheduling import Event

# Hertz by pair of qubits, the lower first. A pair that is missing was not measured.
Couplings = Mapping[tuple[int, ...], float]

# Where none is stated, be ready for what the median coupler of some devices has.
ASSUMED_HERTZ = 60e3
# A twirl and decoupling change a coupling's sign about this often, which makes it a random walk.
_SECONDS_A_SIGN = 0.3e-6
_HERTZ_A_UNIT = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}


def outlook_on(
    circuit: QuantumCircuit, target: Target, scale: float = 1.0, couplings: Couplings | None = None
) -> Outlook:
    """Return the outlook with all error and decay rates times `scale`."""
    events, tick = scheduling.timeline(circuit, target), scheduling.tick_of(target)
    gates, readout = [], []
    for (name, qubits), times in Counter((e.name, e.qubits) for e in events).items():
        error = scheduling.stated_error(target, name, qubits)
        if error is not None and name in scheduling.MEASUREMENTS:
            readout.append(max(0.0, 1 - error * scale) ** times)
        elif error is not None:
            # A gate's stated error is an average over states, which hides a share of the faults.
            gates.append(max(0.0, 1 - error * scale * (1 + 2.0 ** -len(qubits))) ** times)
    if not gates and not readout:
        return Outlook()

    times_of = scheduling.lifetimes(target)
    for qubit, ticks, event in scheduling.waits(events):
        t1, t2 = times_of[qubit]
        # The chance of no fault, which unlike the overlap with the state does not level off.
        rate = 0.5 / t1 if event.name in scheduling.MEASUREMENTS else 0.25 / t1 + 0.5 / t2
        gates.append(math.exp(-rate * ticks * tick * scale))
    seconds = -min(event.start for event in events) * tick
    used = {qubit for event in events for qubit in event.qubits}
    felt = (hertz for pair, hertz in (couplings or {}).items() if used.issuperset(pair))
    a_gate = gate_seconds(target) if couplings else 0.0
    gates += [math.exp(-dephasing(hertz * scale, seconds, a_gate)) for hertz in felt]
    return Outlook(math.prod(gates + readout), math.prod(gates), _longest_wait(events) * tick)


def _longest_wait(events: list[Event]) -> int:
    pulsed_at: dict[int, int] = {}
    longest = 0
    for event in events:
        for qubit in event.qubits:
            if event.is_pulse:
                longest = max(longest, event.start - pulsed_at.get(qubit, event.start))
                pulsed_at[qubit] = event.end
            elif event.name in (*scheduling.MEASUREMENTS, "reset"):
                pulsed_at.pop(qubit, None)
    return longest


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
    named = ((x, f"zz_{a}{b}") for x in coupled_pairs(backend.target) for a, b in (x, x[::-1]))
    return {pair: hertz[name] for pair, name in named if hertz.get(name)}


def measured_on(target: Target, entry: DeviceEntry) -> dict[str, dict[tuple[int, ...], float]]:
    """Return an entry's measured errors, by quantity and then by qubits, which must exist."""
    measured = entry.measured if isinstance(entry.measured, Measured) else Measured()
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
    gates = (each for name in target.operation_names for each in target[name].items())
    durations = [x.duration for on, x in gates if len(on or ()) == 2 and x and x.duration]
    return float(np.median(durations)) if durations else 0.0


def dephasing(hertz: Floats | float, seconds: float, a_gate: float) -> Floats:
    """Return the loss that a coupling leaves over a circuit's duration."""
    # No sign changes within a gate, and there each qubit's own turn counts as well as the pair's.
    steady = max(_SECONDS_A_SIGN, 3 * a_gate)
    return np.asarray((np.pi * hertz) ** 2 * steady * seconds / 4)
