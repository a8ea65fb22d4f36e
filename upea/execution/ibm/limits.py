"""The service's published limits and prices, applied before anything is submitted."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from upea.arrays import Ints
from upea.builders.plan import Program
from upea.errors import InputError
from upea.execution.devices.scheduling import tick_of, timeline
from upea.execution.devices.transpiling import instructions

MAX_EXECUTIONS_A_JOB = 10_000_000
MAX_SETTINGS_A_JOB = 10_000
MAX_BROADCASTS_A_JOB = 2400
MAX_SECONDS_A_JOB = 3 * 3600
MAX_CONTROL_INSTRUCTIONS = 26_800_000
SECONDS_A_JOB = 2.0

_CONTROL_WEIGHTS = {
    "rz": 1,
    "delay": 1,
    "sx": 2,
    "x": 2,
    "measure": 10,
    "measure_2": 10,
    "reset": 17,
}
_TWO_QUBIT_WEIGHT = 5
_DEFAULT_REP_DELAY = 250e-6


def split_rows(programs: Sequence[Program], shots: Ints, at_most: int | None) -> list[range]:
    """Return the rows of each job. A job's rows have equal shots, and keep within every limit."""
    loads = np.zeros(len(shots))
    for program in programs:
        loads[program.rows] = _load(program.circuit) if at_most is None else 1 / at_most
        if _control_instructions(program.circuit) > MAX_CONTROL_INSTRUCTIONS:
            loads[program.rows] = np.inf
    if shots.max() > MAX_EXECUTIONS_A_JOB or np.isinf(loads).any():
        raise InputError(
            "one setting is past the limits of a job: use fewer shots or bits, or more offsets"
        )
    filled = np.append(0, np.maximum(loads, shots / MAX_EXECUTIONS_A_JOB).cumsum())
    jobs, start = [], 0
    for _, group in itertools.groupby(shots.tolist()):
        end = start + len(list(group))
        while start < end:
            size = max(1, int(filled.searchsorted(filled[start] + 1 + 1e-9)) - 1 - start)
            size -= size % 2 if size > 1 else 0  # a setting and its mirror stay together
            jobs.append(range(start, min(start + size, end)))
            start = jobs[-1].stop
    return jobs


def _load(circuit: QuantumCircuit) -> float:
    """Return the share of a job that one setting fills.

    IBM does not say whether each setting counts anew against these limits, so we assume so.
    """
    conditions = {item.operation.condition[0] for item in circuit.data if item.is_control_flow()}
    return max(
        1 / MAX_SETTINGS_A_JOB,
        _control_instructions(circuit) / MAX_CONTROL_INSTRUCTIONS,
        len(conditions) / MAX_BROADCASTS_A_JOB,
    )


def _control_instructions(circuit: QuantumCircuit) -> int:
    weights: Counter[int] = Counter()
    for name, qubits in instructions(circuit):
        weights.update(dict.fromkeys(qubits, _CONTROL_WEIGHTS.get(name, _TWO_QUBIT_WEIGHT)))
    return max(weights.values())


def seconds_a_shot(circuit: QuantumCircuit, device: Any) -> float:
    """Return the circuit's duration plus the device's pause between shots."""
    ticks = -min(event.start for event in timeline(circuit, device.target))
    pause = getattr(device.configuration(), "default_rep_delay", None) or _DEFAULT_REP_DELAY
    return float(ticks * tick_of(device.target) + pause)
