"""Fill long waits with pairs of X pulses, which undo a steady detuning and static ZZ.

Neighbours pulse at rates a factor of two apart. Their coupling then cancels however their waits
overlap, while at one rate it would cancel only if they kept exactly out of step.

Pulses undo a wait only if the device runs them when we think. So every other wait is written out as
a delay, and the device's own scheduler is left nothing to decide.
"""

import math
from functools import lru_cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Delay
from qiskit.transpiler import Target

from upea.execution.devices import scheduling
from upea.execution.devices.fidelity import ASSUMED_HERTZ, Couplings, coupled_pairs

# In a shorter wait, two pulses do more harm than a detuning can.
_MIN_WAIT_IN_PULSES = 24
# But a wait is worth filling once a stated coupling turns the qubit by this share of a turn.
_TURNS_WORTH_UNDOING = 0.025
# A pair of pulses for each such share of a turn of the strongest coupling, or each such time.
_TURNS_A_PAIR, _SECONDS_A_PAIR = 0.15, 4e-6

_delay = lru_cache(maxsize=1024)(Delay)


def can_decouple(target: Target | None) -> bool:
    """Return whether a target has the instructions, and says how long its pulses take."""
    if target is None or not {"x", "rz", "delay"} <= set(target.operation_names):
        return False
    return any(getattr(each, "duration", None) for each in target["x"].values())


def decoupled(
    circuit: QuantumCircuit, target: Target, couplings: Couplings | None = None
) -> QuantumCircuit:
    """Return the circuit with its waits filled exactly, so that no other gate moves.

    Its only barrier stands before the final measurements. Any other would hold gates back.
    """
    events = scheduling.timeline(circuit, target)
    final = scheduling.final_measurements((event.name, event.qubits) for event in events)
    last_pulse = {q: place for place, e in enumerate(events) if e.is_pulse for q in e.qubits}
    used = {qubit for event in events for qubit in event.qubits}
    pairs = {pair for pair in coupled_pairs(target) if used.issuperset(pair)}
    colours, known = _colours(pairs), couplings or {}
    hertz = {q: [abs(known.get(pair, 0)) for pair in pairs if q in pair] for q in used}
    result = circuit.copy_empty_like()
    free_since = dict.fromkeys(used, min(event.start for event in events))
    holding: set[int] = set()

    def wait_until(qubit: int, time: int, *, has_phase: bool) -> None:
        wait, rate = time - free_since[qubit], 1 + colours.get(qubit, 0)
        _fill(result, target, qubit, wait, hertz[qubit], rate * has_phase)

    for place, event in enumerate(events):
        if place in final:
            continue
        for qubit in () if event.name == "rz" else event.holds:
            has_phase = qubit in holding and place <= last_pulse[qubit]
            wait_until(qubit, event.start, has_phase=has_phase)
            free_since[qubit] = event.end
            if event.name in (*scheduling.MEASUREMENTS, "reset"):
                holding.discard(qubit)
            elif event.is_pulse:
                holding.add(qubit)
        result._append(event.item)
    if final:
        for qubit in sorted(used):
            wait_until(qubit, events[min(final)].start, has_phase=False)
        result.barrier(sorted(used))
        for place in sorted(final):
            result._append(events[place].item)
    return result


def _fill(
    circuit: QuantumCircuit, target: Target, qubit: int, wait: int, hertz: list[float], rate: int
) -> None:
    """`hertz` has the qubit's couplings, with 0 for each that is not stated.

    At a `rate` of 0 there are no pulses.
    """
    if not wait:
        return
    tick, grain = scheduling.tick_of(target), max(1, target.pulse_alignment)
    pulse = round((scheduling.stated(target, "x", (qubit,), "duration") or 0) / tick)
    is_turned = wait * tick * max(hertz, default=0) > _TURNS_WORTH_UNDOING and wait >= 4 * pulse
    pairs, pauses = 0, [wait]
    if rate and pulse and (wait >= _MIN_WAIT_IN_PULSES * pulse or is_turned):
        period = min([_SECONDS_A_PAIR, *(_TURNS_A_PAIR / (x or ASSUMED_HERTZ) for x in hertz)])
        pairs = min(rate * math.ceil(wait * tick / period), wait // (4 * pulse))
        free = wait - 2 * pairs * pulse
        marks = np.add.outer(np.arange(pairs), [0.25, 0.75]).ravel() * free / pairs
        pauses = np.diff(marks // grain * grain, prepend=0, append=free).astype(int).tolist()
    for number, pause in enumerate(pauses):
        if pause:
            delay = _delay(pause, "dt" if target.dt else "ns")
            circuit._append(CircuitInstruction(delay, (circuit.qubits[qubit],)))
        if number < 2 * pairs:
            circuit.x(qubit)
            circuit.rz(np.pi, qubit)  # the next pulse turns the other way, and undoes any excess


def _colours(pairs: set[tuple[int, ...]]) -> dict[int, int]:
    """Give neighbours different colours, as far as two colours allow."""
    colours: dict[int, int] = {}

    def paint(qubit: int, colour: int) -> None:
        if qubit not in colours:
            colours[qubit] = colour
            for pair in sorted(pairs):
                if qubit in pair:
                    paint(sum(pair) - qubit, 1 - colour)

    for first, _ in sorted(pairs):
        paint(first, 0)
    return colours
