"""What a device's stated errors and lifetimes mean for a circuit."""

from __future__ import annotations

import math
from collections import Counter

from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from upea.execution.base import Outlook
from upea.execution.devices.couplings import Couplings, dephasing, gate_seconds
from upea.execution.devices.scheduling import (
    MEASUREMENTS,
    Event,
    lifetimes,
    stated_error,
    tick_of,
    timeline,
    waits,
)


def outlook_on(
    circuit: QuantumCircuit, target: Target, scale: float = 1.0, couplings: Couplings | None = None
) -> Outlook:
    """Return the outlook with all error and decay rates times `scale`."""
    events, tick = timeline(circuit, target), tick_of(target)
    gates, readout = [], []
    for (name, qubits), times in Counter((e.name, e.qubits) for e in events).items():
        error = stated_error(target, name, qubits)
        if error is not None and name in MEASUREMENTS:
            readout.append(max(0.0, 1 - error * scale) ** times)
        elif error is not None:
            # A gate's stated error is an average over states, which hides a share of the faults.
            gates.append(max(0.0, 1 - error * scale * (1 + 2.0 ** -len(qubits))) ** times)
    if not gates and not readout:
        return Outlook()

    times_of = lifetimes(target)
    for qubit, ticks, event in waits(events):
        t1, t2 = times_of[qubit]
        phase_matters = event.name not in MEASUREMENTS
        gates.append(_idle_fidelity(ticks * tick * scale, t1, t2 if phase_matters else None))
    seconds, used = (
        -min(event.start for event in events) * tick,
        {q for e in events for q in e.qubits},
    )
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
            elif event.name in (*MEASUREMENTS, "reset"):
                pulsed_at.pop(qubit, None)
    return longest


def _idle_fidelity(seconds: float, t1: float, t2: float | None) -> float:
    stays = math.exp(-seconds / t1)
    return (1 + stays) / 2 if t2 is None else (1 + 2 * math.exp(-seconds / t2) + stays) / 4
