"""Dynamical decoupling: fill long waits with pairs of X pulses, which undo detuning and static ZZ.

Neighbouring qubits pulse at rates a factor of two apart. Their ZZ coupling then cancels however
their waits overlap, while at a single rate it would cancel only if they kept exactly out of step.

The pulses work only if the device runs them at the planned times. So waits without pulses are
written out as delays too, and the device's own scheduler is left nothing to decide.

Times are in *ticks* of the device's clock. A *pulse* is any gate that mixes |0⟩ and |1⟩. A ZZ
coupling of ζ hertz adds a phase of ζt *turns* (of 2π each) in a time t.
"""

import math
from functools import lru_cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Delay
from qiskit.transpiler import Target

from upea.execution.devices import scheduling
from upea.execution.devices.fidelity import ASSUMED_ZZ_HERTZ, Couplings, coupled_pairs

# These four are empirical choices, which weigh the errors that further pulses add against the
# coherent phase that they cancel.
# A wait gets pulses if it lasts as long as this many X pulses...
_MIN_WAIT_IN_PULSES = 24
# ...or if a ZZ coupling that the device states would add more than this phase, in turns.
_MIN_ZZ_TURNS = 0.025
# A wait gets a pair of pulses for each such phase, in turns, of the qubit's strongest coupling...
_ZZ_TURNS_PER_PAIR = 0.15
# ...or for each such time, whichever gives more pairs.
_MAX_SECONDS_PER_PAIR = 4e-6

# Each pair needs a wait of this many pulse durations, so that pulses fill at most half of a wait.
_ROOM_PER_PAIR_IN_PULSES = 4
# Where the two pulses fall within a pair's free time, as in the Carr-Purcell sequence. The qubit
# then spends equally long flipped and unflipped.
_PULSE_POSITIONS = (0.25, 0.75)

# A circuit has many delays of few lengths, so the instructions are shared.
_delay = lru_cache(maxsize=1024)(Delay)


def can_decouple(target: Target | None) -> bool:
    """Return whether a target has x, rz and delay, and states how long an X pulse takes."""
    if target is None or not {"x", "rz", "delay"} <= set(target.operation_names):
        return False
    return any(getattr(properties, "duration", None) for properties in target["x"].values())


def decoupled(
    circuit: QuantumCircuit, target: Target, couplings: Couplings | None = None
) -> QuantumCircuit:
    """Return the circuit with each wait filled exactly by delays and pulses, so no gate moves.

    A wait can get pulses only while the qubit's phase matters: after a pulse, with no measurement
    or reset since, and before the qubit's last pulse. `couplings` has the known ZZ, in hertz.

    The result has one barrier, before the final measurements. Any other would hold gates back.
    """
    events = scheduling.timeline(circuit, target)
    final = scheduling.final_measurements((event.name, event.qubits) for event in events)
    last_pulse_index = {
        qubit: index
        for index, event in enumerate(events)
        if event.is_pulse
        for qubit in event.qubits
    }
    used = {qubit for event in events for qubit in event.qubits}
    couplers = {pair for pair in coupled_pairs(target) if used.issuperset(pair)}
    colours = _two_colouring(couplers)
    couplings = couplings or {}
    zz_hertz = {
        qubit: [abs(couplings.get(pair, 0)) for pair in couplers if qubit in pair] for qubit in used
    }
    result = circuit.copy_empty_like()
    idle_since = dict.fromkeys(used, min(event.start for event in events))
    in_superposition: set[int] = set()

    def wait_until(qubit: int, time: int, *, phase_matters: bool) -> None:
        """Append what fills the qubit's idle time up to the tick `time`."""
        wait = time - idle_since[qubit]
        if not wait:
            return
        pairs = 0
        if phase_matters:
            pairs = _pulse_pairs(target, qubit, wait, zz_hertz[qubit], 1 + colours.get(qubit, 0))
        _append_wait(result, target, qubit, wait, pairs)

    for index, event in enumerate(events):
        if index in final:
            continue
        if event.name != "rz":  # an rz takes no time, so it does not interrupt a wait
            for qubit in event.holds:
                phase_matters = qubit in in_superposition and index <= last_pulse_index[qubit]
                wait_until(qubit, event.start, phase_matters=phase_matters)
                idle_since[qubit] = event.end
                if event.name in (*scheduling.MEASUREMENTS, "reset"):
                    in_superposition.discard(qubit)
                elif event.is_pulse:
                    in_superposition.add(qubit)
        result._append(event.item)
    if final:
        for qubit in sorted(used):
            wait_until(qubit, events[min(final)].start, phase_matters=False)
        result.barrier(sorted(used))
        for index in sorted(final):
            result._append(events[index].item)
    return result


def _pulse_pairs(target: Target, qubit: int, wait: int, zz_hertz: list[float], rate: int) -> int:
    """Return how many pairs of X pulses to put in a wait of so many ticks, which may be none.

    `zz_hertz` has the qubit's coupling to each neighbour, with 0 where the device states none.
    `rate` is 1 or 2, and multiplies the number so that neighbours pulse at different rates.
    """
    pulse = _pulse_ticks(target, qubit)
    if not pulse:
        return 0
    seconds = wait * scheduling.tick_of(target)
    is_long = wait >= _MIN_WAIT_IN_PULSES * pulse
    has_strong_zz = seconds * max(zz_hertz, default=0) > _MIN_ZZ_TURNS
    if not (is_long or has_strong_zz):
        return 0
    zz_periods = (_ZZ_TURNS_PER_PAIR / (hertz or ASSUMED_ZZ_HERTZ) for hertz in zz_hertz)
    seconds_per_pair = min([_MAX_SECONDS_PER_PAIR, *zz_periods])
    wanted = rate * math.ceil(seconds / seconds_per_pair)
    return min(wanted, wait // (_ROOM_PER_PAIR_IN_PULSES * pulse))


def _append_wait(
    circuit: QuantumCircuit, target: Target, qubit: int, wait: int, pairs: int
) -> None:
    """Append delays and so many evenly spaced `pairs` of X pulses, lasting `wait` ticks in all."""
    pauses = [wait]
    if pairs:
        free_ticks = wait - 2 * pairs * _pulse_ticks(target, qubit)
        # The free time that has passed before each pulse, rounded down to where a pulse may start.
        elapsed = np.add.outer(np.arange(pairs), _PULSE_POSITIONS).ravel() * free_ticks / pairs
        alignment = max(1, target.pulse_alignment)
        elapsed = elapsed // alignment * alignment
        pauses = np.diff(elapsed, prepend=0, append=free_ticks).astype(int).tolist()
    for number, pause in enumerate(pauses):
        if pause:
            delay = _delay(pause, "dt" if target.dt else "ns")
            circuit._append(CircuitInstruction(delay, (circuit.qubits[qubit],)))
        if number < 2 * pairs:
            circuit.x(qubit)
            # This makes the next pulse rotate the other way, which undoes any over-rotation.
            circuit.rz(np.pi, qubit)


def _pulse_ticks(target: Target, qubit: int) -> int:
    """Return the duration of an X pulse on the qubit, or 0 if the target does not state it."""
    seconds = scheduling.stated(target, "x", (qubit,), "duration") or 0
    return round(seconds / scheduling.tick_of(target))


def _two_colouring(couplers: set[tuple[int, ...]]) -> dict[int, int]:
    """Return 0 or 1 for each coupled qubit, so that neighbours differ wherever they can.

    They all differ unless the couplers form a cycle of odd length.
    """
    colours: dict[int, int] = {}

    def paint(qubit: int, colour: int) -> None:
        """Colour the qubit if it has no colour yet, and then its neighbours, depth first."""
        if qubit in colours:
            return
        colours[qubit] = colour
        for first, second in sorted(couplers):
            if qubit in (first, second):
                paint(second if qubit == first else first, 1 - colour)

    for first, _ in sorted(couplers):
        paint(first, 0)
    return colours
