"""Work out when each instruction of a transpiled circuit runs, as IBM's devices schedule it.

Each instruction runs as late as it can, and the final measurements start together once all gates
have ended. Times are in *ticks* of the device's clock (its dt), counted from the end of the
circuit, so none is positive. A value is *stated* if the Qiskit `Target` reports it.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.transpiler import Target

# How long every qubit waits while a measured bit reaches a conditional gate. Targets do not state
# this time, so the value is an assumption.
FEED_FORWARD_SECONDS = 1e-6
# The name of IBM's faster measurement, for a qubit that is used again.
MID_CIRCUIT_MEASURE = "measure_2"
# The label of a barrier that the schedule must respect. Other barriers are ignored, since twirling
# and decoupling drop them.
TIMED = "timed"
MEASUREMENTS = ("measure", MID_CIRCUIT_MEASURE)
# These commute with Z, so the phase from a detuning goes on accumulating through them.
DIAGONAL = ("rz", "p", "u1", "z", "s", "sdg", "t", "tdg", "id", "delay", "cz", "cp", "rzz")


class Event(NamedTuple):
    """An instruction with its start and end, in ticks.

    It acts on `qubits`, and keeps the qubits in `holds` from other work. The two are the same,
    except that a conditional gate holds up every qubit of the circuit.
    """

    item: CircuitInstruction
    name: str
    qubits: tuple[int, ...]
    holds: tuple[int, ...]
    start: int
    end: int

    @property
    def is_pulse(self) -> bool:
        """Whether this is an unconditional gate that mixes |0⟩ and |1⟩."""
        return self.name not in (*DIAGONAL, *MEASUREMENTS, "reset", "if_else")


def tick_of(target: Target) -> float:
    """Return the seconds in one tick of the device's clock, or a nanosecond if it states none."""
    return float(target.dt or 1e-9)


def whole_ticks(ticks: float, target: Target) -> int:
    """Return the delay nearest to `ticks` that the device can run.

    It is at least the device's shortest, and ends where both a pulse and a measurement may start.
    """
    alignment = math.lcm(target.pulse_alignment, target.acquire_alignment)
    nearest = round(ticks / alignment)
    shortest = math.ceil(target.min_length / alignment)
    return int(alignment * max(nearest, shortest))


def stated(target: Target, name: str, qubits: tuple[int, ...], what: str) -> float | None:
    """Return an instruction's "duration" in seconds or its "error", or None if it is not stated."""
    return getattr(target[name].get(qubits), what, None) if name in target else None


def stated_error(target: Target, name: str, qubits: tuple[int, ...] | None) -> float | None:
    """Return an instruction's error on these qubits, with a cautious guess where none is stated.

    The guess is the instruction's largest error on any other qubits, leaving out dead ones, whose
    error is 1. The result is None if there is nothing to guess from.
    """
    if name not in target:
        return None
    by_qubits = target[name]
    error = getattr(by_qubits.get(qubits), "error", None)
    if error is not None:
        return float(error)
    errors = (getattr(properties, "error", None) for properties in by_qubits.values())
    return max((each for each in errors if each is not None and each < 1), default=None)


def lifetimes(target: Target) -> list[tuple[float, float]]:
    """Return each qubit's T1 and T2 in seconds: infinite if not stated, and T2 at most 2·T1."""
    pairs = []
    for properties in target.qubit_properties or [None] * target.num_qubits:
        t1 = getattr(properties, "t1", None) or math.inf
        t2 = getattr(properties, "t2", None) or math.inf
        pairs.append((t1, min(t2, 2 * t1)))
    return pairs


def timeline(circuit: QuantumCircuit, target: Target) -> list[Event]:
    """Return an event for each instruction but the barriers, in the circuit's order.

    The schedule is built backwards from time 0, at which the longest final measurement ends.
    """
    index_of = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    indices_of = cache(lambda qubits: tuple(index_of[qubit] for qubit in qubits))
    items = [item for item in circuit.data if item.name != "barrier" or item.label == TIMED]
    steps = [(item.name, indices_of(item.qubits)) for item in items]
    used_qubits = tuple(sorted({qubit for _, qubits in set(steps) for qubit in qubits}))
    durations = _durations(items, steps, target)
    final = final_measurements(steps)
    readout_start = -max((durations[index] for index in final), default=0)

    # For each qubit, the start of the earliest instruction that has been scheduled so far.
    busy_from = dict.fromkeys(used_qubits, readout_start)
    events = []
    for index in reversed(range(len(items))):
        name, qubits = steps[index]
        holds = used_qubits if name == "if_else" else qubits
        if index in final:
            end = readout_start + durations[index]
        elif len(holds) == 1:  # the common case, which is quicker without `min`
            end = busy_from[holds[0]]
        else:
            end = min(map(busy_from.__getitem__, holds))
        start = end - durations[index]
        for qubit in holds:
            busy_from[qubit] = start
        if name != "barrier":
            events.append(Event(items[index], name, qubits, holds, start, end))
    return events[::-1]


def _durations(
    items: list[CircuitInstruction], steps: list[tuple[str, tuple[int, ...]]], target: Target
) -> list[int]:
    """Return each instruction's duration in ticks. `steps` has each one's name and qubit indices.

    Only the first conditional gate after a measurement waits for feed-forward. Those that follow it
    test bits that have already arrived, and take no time.
    """
    tick = tick_of(target)

    @cache
    def stated_ticks(name: str, qubits: tuple[int, ...]) -> int:
        return round((stated(target, name, qubits, "duration") or 0) / tick)

    durations = []
    has_new_bits = False
    for item, (name, qubits) in zip(items, steps, strict=True):
        if name == "if_else":
            durations.append(round(FEED_FORWARD_SECONDS / tick) if has_new_bits else 0)
            has_new_bits = False
        elif name == "delay":
            durations.append(item.params[0])
        else:
            durations.append(stated_ticks(name, qubits))
            has_new_bits = has_new_bits or name in MEASUREMENTS
    return durations


def duration(events: list[Event]) -> int:
    """Return the ticks from a circuit's first event to its end, which is at time 0."""
    return -min(event.start for event in events)


def final_measurements(steps: Iterable[tuple[str, tuple[int, ...]]]) -> set[int]:
    """Return the indices of the measurements that end a circuit, given each step's name and qubits.

    A measurement is final if no conditional gate follows it, and nothing but rz acts on its qubit
    afterwards.
    """
    final: set[int] = set()
    used_later: set[int] = set()
    for index, (name, qubits) in reversed(list(enumerate(steps))):
        if name == "if_else":
            break
        if name == "measure" and qubits[0] not in used_later:
            final.add(index)
        if name != "rz":
            used_later.update(qubits)
    return final


def waits(events: list[Event]) -> Iterator[tuple[int, int, Event]]:
    """Yield (qubit, ticks, the event that ends the wait) for each idle period after a gate.

    Time before a qubit's first gate, or just after a measurement or a reset, does not count.
    An rz, a delay or a conditional gate does not interrupt an idle period.
    """
    last_gate_end: dict[int, int] = {}
    for event in events:
        if event.name in ("rz", "delay", "if_else"):
            continue
        for qubit in event.qubits:
            ticks = event.start - last_gate_end.pop(qubit, event.start)
            if ticks:
                yield qubit, ticks, event
            if event.name not in (*MEASUREMENTS, "reset"):
                last_gate_end[qubit] = event.end


def with_fast_measurements(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """Return the circuit with the device's mid-circuit measurement wherever a qubit is used again.

    upea's circuits reuse a measured qubit only after a reset, so one with no reset is unchanged.
    """
    if MID_CIRCUIT_MEASURE not in target or "reset" not in circuit.count_ops():
        return circuit
    circuit = circuit.copy()
    used_later = set()
    for index in reversed(range(len(circuit))):
        item = circuit.data[index]
        if item.name == "measure" and item.qubits[0] in used_later:
            qubit = circuit.find_bit(item.qubits[0]).index
            if target.instruction_supported(MID_CIRCUIT_MEASURE, (qubit,)):
                fast = target.operation_from_name(MID_CIRCUIT_MEASURE)
                circuit.data[index] = item.replace(operation=fast)
        if item.name != "barrier":
            used_later.update(item.qubits)
    return circuit
