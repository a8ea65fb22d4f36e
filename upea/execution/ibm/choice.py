"""Choose the device that gives a plan's precision for the least QPU time, and soon."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from upea.errors import InputError
from upea.execution.base import Compiled

# Each is transpiled for, so only those with the shortest queues are tried.
_MAX_TRIED = 8
# A queue this long counts as much as twice the QPU time.
_LONG_QUEUE = 100
_UNSTATED_FIDELITY = 0.05


class _Offer(NamedTuple):
    device: Any
    compiled: Compiled
    seconds: float
    queue: int

    @property
    def fidelity(self) -> float:
        stated = self.compiled.outlook.fidelity
        return _UNSTATED_FIDELITY if stated is None else stated

    @property
    def merit(self) -> float:
        """The variance goes as 1/fidelity², so this is precision for each second."""
        return self.fidelity**2 / (self.seconds * (1 + self.queue / _LONG_QUEUE))

    def __str__(self) -> str:
        return (
            f"{self.device.name} (fidelity {self.fidelity:.2f}, {self.seconds:.1f} s, "
            f"queue {self.queue})"
        )


def best_device(
    candidates: list[tuple[Any, int]],
    compile_on: Callable[[Any], Compiled],
    seconds_on: Callable[[Compiled, Any], float],
) -> tuple[Any, Compiled, str]:
    """Return the device, the plan as compiled for it, and the reason."""
    offers: list[_Offer] = []
    refusals = []
    for device, queue in candidates:
        if len(offers) < _MAX_TRIED:
            try:
                compiled = compile_on(device)
                offers.append(_Offer(device, compiled, seconds_on(compiled, device), queue))
            except InputError as refusal:
                refusals.append(refusal)
    if refusals and not offers:
        raise refusals[0]
    if not offers:
        raise InputError(
            "No device of your instance is online and has enough qubits. If you expected one, "
            "check that your token has access to the instance"
        )
    best, *others = sorted(offers, key=lambda offer: -offer.merit)
    why = f"over {', '.join(map(str, others[:3]))}" if others else "as the only one that fits"
    return best.device, best.compiled, f"chose {best} {why}"
