"""How large a state this machine can hold."""

from __future__ import annotations

import contextlib
from pathlib import Path

import psutil

from upea.errors import InputError

_BYTES_AN_AMPLITUDE = 16

_COPIES_OF_THE_STATE = 4


def check_memory(qubits: int) -> None:
    """Refuse a state vector that this machine cannot hold."""
    memory = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):  # a container's limit, where there is one
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    most = (memory // (_BYTES_AN_AMPLITUDE * _COPIES_OF_THE_STATE)).bit_length() - 1
    if qubits > most:
        raise InputError(
            f"simulating {qubits} qubits does not fit in memory, which holds {most}: "
            "use fewer bits, iterative=True (one counting qubit), or the exact backend"
        )
