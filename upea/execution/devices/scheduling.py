"""When each instruction of a transpiled circuit runs, as on IBM's devices.

Each runs as late as it can, and the final measurements start once all gates have ended.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.transpiler import Target

# A classical decision holds up every qubit. Targets do not state for how long.
FEED_FORWARD_SECONDS = 1e-6
MID_CIRCUIT_MEASURE = "measure_2"
# The label of a barrier that the schedule must keep. A twirl or decoupling drops the others.
TIMED = "timed"
MEASUREMENTS = ("measure", MID_CIRCUIT_MEASURE)
# These leave a qubit's 0 and 1 in place, so a detuning goes on adding up through them.
DIAGONAL = ("rz", "p", "u1", "z", "s", "sdg", "t", "tdg", "id", "delay", "cz", "cp", "rzz")


class Event(NamedTuple):
    """An instruction with its times, in ticks. It keeps the qubits in `holds` from other work."""

    item: CircuitInstruction
    name: str
    qubits: tuple[int, ...]
    holds: tuple[int, ...]
    start: int
    end: int

    @property
    def is_pulse(self) -> bool:
        """Whether this is a gate that mixes 0 and 1."""
        return self.name not in (*DIAGONAL, *MEASUREMENTS, "reset", "if_else")


def tick_of(target: Target) -> float:
    """Return the seconds in one tick of the device's clock."""
    return float(target.dt or 1e-9)


def whole_ticks(ticks: float, target: Target) -> int:
    """Return the nearest wait after which a pulse can start."""
    grain = math.lcm(target.pulse_alignment, target.acquire_alignment)
    return int(grain * max(round(ticks / grain), math.ceil(target.min_length / grain)))


def stated(target: Target, name: str, qubits: tuple[int, ...], what: str) -> float | None:
    """Return an instruction's "duration" or "error", if the target gives it."""
    return getattr(target[name].get(qubits), what, None) if name in target else None


def lifetimes(target: Target) -> list[tuple[float, float]]:
    """Return each qubit's T1 and T2 in seconds: endless if not stated, and T2 at most 2·T1."""
    pairs = []
    for known in target.qubit_properties or [None] * target.num_qubits:
        t1 = getattr(known, "t1", None) or math.inf
        pairs.append((t1, min(getattr(known, "t2", None) or math.inf, 2 * t1)))
    return pairs


def timeline(circuit: QuantumCircuit, target: Target) -> list[Event]:
    """Return the instructions in the circuit's order, without barriers."""
    tick, index = tick_of(target), {qubit: place for place, qubit in enumerate(circuit.qubits)}
    items = [item for item in circuit.data if item.name != "barrier" or item.label == TIMED]
    names, place_of = [item.name for item in items], cache(lambda x: tuple(index[q] for q in x))
    places = [place_of(item.qubits) for item in items]
    everyone = tuple(sorted(set().union(*set(places))))

    @cache
    def ticks(name: str, qubits: tuple[int, ...]) -> int:
        return round((stated(target, name, qubits, "duration") or 0) / tick)

    lengths, news = [], False
    for item, name, qubits in zip(items, names, places, strict=True):
        news = news or name in MEASUREMENTS
        if name == "if_else":
            lengths.append(round(news * FEED_FORWARD_SECONDS / tick))
            news = False
        else:
            lengths.append(item.params[0] if name == "delay" else ticks(name, qubits))

    final = final_measurements(zip(names, places, strict=True))
    reading = max((lengths[place] for place in final), default=0)
    events, clocks = [], dict.fromkeys(everyone, -reading)
    for place in reversed(range(len(items))):
        name, qubits, length = names[place], places[place], lengths[place]
        holds = everyone if name == "if_else" else qubits
        end = clocks[holds[0]] if len(holds) == 1 else min(map(clocks.__getitem__, holds))
        end = length - reading if place in final else end
        for qubit in holds:
            clocks[qubit] = end - length
        if name != "barrier":
            events.append(Event(items[place], name, qubits, holds, end - length, end))
    return events[::-1]


def final_measurements(steps: Iterable[tuple[str, tuple[int, ...]]]) -> set[int]:
    """Return the places of the measurements that nothing follows, or depends on."""
    final, busy = set(), set[int]()
    for place, (name, qubits) in reversed(list(enumerate(steps))):
        if name == "if_else":
            break
        if name == "measure" and qubits[0] not in busy:
            final.add(place)
        if name != "rz":
            busy.update(qubits)
    return final


def waits(events: list[Event]) -> Iterator[tuple[int, int, Event]]:
    """Yield each qubit that waits while it holds a state, the ticks, and what ends the wait."""
    busy_until: dict[int, int] = {}
    for event in events:
        for qubit in () if event.name in ("rz", "delay", "if_else") else event.qubits:
            if ticks := event.start - busy_until.pop(qubit, event.start):
                yield qubit, ticks, event
            if event.name not in (*MEASUREMENTS, "reset"):
                busy_until[qubit] = event.end


def with_fast_measurements(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """Use the device's own mid-circuit measurement on qubits that have more to do."""
    if MID_CIRCUIT_MEASURE not in target or "reset" not in circuit.count_ops():
        return circuit
    circuit, busy = circuit.copy(), set()
    for place in reversed(range(len(circuit))):
        item = circuit.data[place]
        if item.name == "measure" and item.qubits[0] in busy:
            qubit = circuit.find_bit(item.qubits[0]).index
            if target.instruction_supported(MID_CIRCUIT_MEASURE, (qubit,)):
                fast = target.operation_from_name(MID_CIRCUIT_MEASURE)
                circuit.data[place] = item.replace(operation=fast)
        if item.name != "barrier":
            busy.update(item.qubits)
    return circuit


def stated_error(target: Target, name: str, qubits: tuple[int, ...] | None) -> float | None:
    """Return an instruction's error. If unknown, it counts as the worst of its kind."""
    if name not in target:
        return None
    known = target[name]
    if (error := getattr(known.get(qubits), "error", None)) is not None:
        return float(error)
    others = (getattr(each, "error", None) for each in known.values())
    return max((each for each in others if each is not None and each < 1), default=None)
