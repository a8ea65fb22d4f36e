"""The service's published limits and prices, applied before anything is submitted."""

from __future__ import annotations

import itertools
from collections import Counter
from typing import Any

from qiskit import QuantumCircuit

from upea.errors import InputError
from upea.execution.transpiling import instructions
from upea.record import Ints, Protocol

MAX_EXECUTIONS_A_JOB = 10_000_000
MAX_SETTINGS_A_JOB = 10_000
MAX_BROADCASTS_A_JOB = 2400
MAX_SECONDS_A_JOB = 3 * 3600
MAX_CONTROL_INSTRUCTIONS = 26_800_000
SECONDS_A_JOB = 2.0

_CONTROL_WEIGHTS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10, "reset": 17}
_TWO_QUBIT_WEIGHT = 5
_DEFAULT_REP_DELAY = 250e-6
_FEED_FORWARD_SECONDS = 1e-6


def split_rows(
    circuit: QuantumCircuit, protocol: Protocol, shots: Ints, at_most: int | None
) -> list[range]:
    """Return the rows of each job. A job's rows have equal shots, and keep within every limit."""
    weights: Counter[int] = Counter()
    for name, qubits in instructions(circuit):
        weights.update(dict.fromkeys(qubits, _CONTROL_WEIGHTS.get(name, _TWO_QUBIT_WEIGHT)))
    busiest = max(weights.values())
    if shots.max() > MAX_EXECUTIONS_A_JOB or busiest > MAX_CONTROL_INSTRUCTIONS:
        raise InputError(
            "one setting is past the limits of a job: use fewer shots or bits, or more offsets"
        )
    if at_most is None:
        # IBM does not say whether each setting counts anew against these two, so assume so.
        broadcasts = (protocol.bits - 1) * max(1, protocol.chained_rounds) * protocol.iterative
        at_most = min(
            MAX_SETTINGS_A_JOB,
            MAX_CONTROL_INSTRUCTIONS // busiest,
            max(1, MAX_BROADCASTS_A_JOB // broadcasts) if broadcasts else MAX_SETTINGS_A_JOB,
        )
    jobs, start = [], 0
    for each, group in itertools.groupby(shots.tolist()):
        stop = start + len(list(group))
        size = min(at_most, MAX_EXECUTIONS_A_JOB // each)
        size -= size % 2 if size > 1 else 0  # a setting and its mirror stay together
        jobs += [range(first, min(first + size, stop)) for first in range(start, stop, size)]
        start = stop
    return jobs


def seconds_a_shot(circuit: QuantumCircuit, device: Any) -> float:
    """Return the circuit's duration plus the device's pause between shots."""
    clocks: dict[int, float] = {}
    for name, qubits in instructions(circuit):
        duration = getattr(device.target[name].get(qubits), "duration", None) or 0.0
        end = max(clocks.get(qubit, 0.0) for qubit in qubits) + duration
        clocks.update(dict.fromkeys(qubits, end))
    waiting = circuit.count_ops().get("if_else", 0) * _FEED_FORWARD_SECONDS
    pause = getattr(device.configuration(), "default_rep_delay", None) or _DEFAULT_REP_DELAY
    return float(max(clocks.values()) + waiting + pause)
