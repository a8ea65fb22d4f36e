"""How large a state this machine can hold."""

from __future__ import annotations

import contextlib
from pathlib import Path

import psutil

from upea.builders.plan import Plan
from upea.errors import TooLargeError

# Four copies of the state, in double precision.
_BYTES_AN_AMPLITUDE = 64


def check_memory(
    qubits: int, plan: Plan, *, density: bool = False, bytes_each: int = _BYTES_AN_AMPLITUDE
) -> None:
    """Refuse a state vector that this machine cannot hold."""
    memory = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):  # a container's limit, where there is one
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    most = (memory // bytes_each).bit_length() - 1
    most //= 1 + density
    if qubits <= most:
        return
    system = plan.evolution.num_qubits
    if system < most and plan.qubits > most and plan.qubits > system + 1:
        advice = f"use at most {most - system} bits, or iterative=True (one counting qubit)"
    else:
        advice = f"the system alone has {system}, so use a smaller problem"
    raise TooLargeError(
        f"simulating {qubits} qubits does not fit in memory, which holds {most}: {advice}"
    )
