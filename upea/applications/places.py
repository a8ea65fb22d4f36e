"""Choose what a survey measures on a device, with how many repeats, and what runs in parallel.

A survey measures a device's coherent errors. Each is a small angle that one operation adds to a
qubit's state, and it is amplified by repeating that operation. The quantities are:

- "detuning": a qubit's frequency error, from a repeated wait.
- "sx": the error in the angle of a qubit's sx pulse.
- "zz": the static ZZ interaction of a coupler, from a repeated wait with an echo.
- "cz" and "cz_local": the conditional phase and the one-qubit phases of a coupler's CZ gate.

A probe is the measurement of one angle on one qubit. On a coupler, the other qubit is its partner.
A probe's powers are the numbers of repeats that it runs, and the largest is its depth. Noise
multiplies the signal by exp(-decay) at each repeat, which limits the useful depth. The decay is
taken from an earlier survey if there is one, and otherwise from the device's calibration. A round
is a set of probes that share their circuits, with one circuit for each of their powers.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import rustworkx
from qiskit.transpiler import Target

from upea.builders.probe_powers import Band, mirrored_powers
from upea.builders.schedules import MAX_DEPTH, MAX_REPEATS
from upea.execution.devices.fidelity import coupled_pairs, fault_probability, idle_fault_rate
from upea.execution.devices.scheduling import lifetimes, stated, tick_of, whole_ticks
from upea.inference.survey_table import (
    CZ_DECAY_PER_ERROR,
    DECAY_PER_ERROR_PROBABILITY,
    MICROSECONDS_PER_SECOND,
    SX_DECAY_PER_ERROR,
    SurveyRow,
    decay_rows,
)
from upea.records.schema import Probe
from upea.synthesis.controls import Qubits

# How many powers share most of a probe's shots. A wait with no echo needs the widest range of them.
BAND_SIZES = {"detuning": 6, "zz": 4, "sx": 4, "cz": 4}
# The length of one repeat of a wait. A phase is known only modulo one turn, so this distinguishes
# frequencies within ±7.8 MHz. A qubit that is detuned further cannot be driven by its own pulses.
_WAIT_SECONDS = 64e-9
# A stated T2 comes from an echo. Without one, a superconducting qubit may dephase within a T2* of
# 20 µs whatever its T2, so the waits for a detuning reach down to the best for that, T2*/√2.
_SHORT_WAIT_SECONDS = 20e-6 / math.sqrt(2)
# The T1 or T2, and the gate error, to assume where the device states none. They are guesses for a
# modest superconducting device.
_DEFAULT_LIFETIME_SECONDS = 50e-6
_DEFAULT_GATE_ERROR = 3e-3
# A readout error e multiplies the signal by 1 - 2e. From this error on, at most a fifth of the
# signal is left, and the qubit counts as dead. The threshold is a choice.
_DEAD_READOUT_ERROR = 0.4
# In a ZZ probe the partner is in 1 for half of the wait, so it relaxes in 0.5/T1 of the shots per
# second. Measuring the partner detects those shots, and they count as having no signal.
_PARTNER_DECAY_PER_T1 = 0.5
# The instruction that a device must have for each quantity.
_REQUIRED_INSTRUCTION = {
    "detuning": "delay",
    "zz": "delay",
    "sx": "sx",
    "cz": "cz",
    "cz_local": "cz",
}


class _Angle(NamedTuple):
    """An angle to measure on `qubits[0]`, whose signal shrinks by exp(-decay) at each repeat.

    That decay follows from the calibration if `is_stated`, and otherwise rests on a guess.
    """

    operation: Literal["detuning", "sx", "zz", "cz"]
    qubits: Qubits
    decay: float
    is_stated: bool
    # The length of one repeat of a wait. It is 0 for a gate.
    wait_seconds: float = 0.0
    # The duration of a CZ gate, or of one pulse of the echo in a wait for ZZ.
    gate_seconds: float = 0.0


class SurveyDesign:
    """The part of a requested survey that a device supports, and the probes that measure it.

    `earlier` holds the rows of an earlier survey, whose decays then replace the stated ones.

    Attributes:
        qubits: The requested qubits that work.
        couplers: The working couplers between those qubits.
        quantities: The requested quantities that can be measured on them.
        skipped: Lines of text that say which qubits, couplers and quantities were left out.
    """

    def __init__(
        self,
        target: Target,
        qubits: Sequence[int],
        quantities: Sequence[str],
        earlier: Sequence[SurveyRow] = (),
    ) -> None:
        self._target = target
        self._all_couplers = coupled_pairs(target)
        self._earlier = decay_rows([row for row in earlier if row.has_signal])
        qubit_lifetimes = np.array(lifetimes(target))
        self._states_lifetimes = np.isfinite(qubit_lifetimes).all(axis=1).tolist()
        qubit_lifetimes[np.isinf(qubit_lifetimes)] = _DEFAULT_LIFETIME_SECONDS
        self._t1, self._t2 = qubit_lifetimes.T
        self.skipped: list[str] = []

        self.qubits = [qubit for qubit in qubits if self._qubit_works(qubit)]
        dead_qubits = [str(qubit) for qubit in qubits if qubit not in self.qubits]
        if dead_qubits:
            self.skipped.append(f"dead qubits: {', '.join(dead_qubits)}")

        pairs = [pair for pair in self._all_couplers if set(pair) <= set(self.qubits)]
        self.couplers = [pair for pair in pairs if self._coupler_works(pair)]
        dead_couplers = ["-".join(map(str, pair)) for pair in pairs if pair not in self.couplers]
        if dead_couplers:
            self.skipped.append(f"dead couplers: {', '.join(dead_couplers)}")

        self.quantities: list[str] = []
        for name in quantities:
            if reason := self._reason_to_skip(name):
                self.skipped.append(f"{name}: {reason}")
            else:
                self.quantities.append(name)

    def rounds(self, shots: int) -> Iterator[list[Probe]]:
        """Yield the probes of each round. They have one operation, and no coupler joins any two.

        Each probe gets the depth that suits its own decay. All probes of a round get as many
        powers as its deepest probe needs, so that they can share circuits. The circuits are
        numbered consecutively through all the rounds. `shots` are those of each quantity.
        """
        first_circuit = 0
        for angles in self._angles_by_operation():
            for group in self._non_adjacent_groups(angles):
                bands = [self._band(angle) for angle in group]
                guard_size = max(band.guard_size(shots) for band in bands)
                probes = []
                for position, (angle, band) in enumerate(zip(group, bands, strict=True)):
                    powers = band.powers(guard_size, BAND_SIZES[angle.operation])
                    probes.append(self._probe(angle, first_circuit, position, powers))
                first_circuit += len(probes[0].powers)
                yield probes

    def _band(self, angle: _Angle) -> Band:
        """Return the range of powers that should get most of an angle's shots."""
        if measured := self._measured_rates(angle):
            band = Band.for_measured(*measured)
        elif angle.operation == "detuning":
            band = Band.for_stated(angle.decay, _SHORT_WAIT_SECONDS / angle.wait_seconds)
        else:
            band = Band.for_stated(angle.decay)
        # MAX_REPEATS limits the number of gates. A wait of any length is one instruction.
        return band.limited_to(MAX_REPEATS if angle.operation in ("sx", "cz") else MAX_DEPTH)

    def _measured_rates(self, angle: _Angle) -> tuple[float, float] | None:
        """Return the exponential and the Gaussian rate per repeat in the earlier survey, if any."""
        row = self._earlier.get((angle.operation, tuple(sorted(angle.qubits))))
        if row is None:
            return None
        # A wait's rates are per microsecond, and a gate's are per gate.
        scale = angle.wait_seconds * MICROSECONDS_PER_SECOND or 1
        return row.decay * scale, row.gaussian_decay * scale

    def _angles_by_operation(self) -> Iterator[list[_Angle]]:
        """Yield a list of the angles to measure for each operation.

        CZ gates give two lists, since each qubit of a coupler is measured in its turn.
        """
        if "detuning" in self.quantities:
            yield [self._detuning_angle(qubit) for qubit in self.qubits]
        if "sx" in self.quantities:
            yield [self._gate_angle("sx", (qubit,)) for qubit in self.qubits]
        if "zz" in self.quantities:
            yield [self._zz_angle(pair) for pair in self.couplers]
        if "cz" in self.quantities or "cz_local" in self.quantities:
            angles = [
                self._gate_angle("cz", pair)
                for pair in self.couplers
                if self._target.instruction_supported("cz", pair)
            ]
            yield angles
            yield [angle._replace(qubits=angle.qubits[::-1]) for angle in angles]

    def _detuning_angle(self, qubit: int) -> _Angle:
        """Return the angle of a wait, which is stated to decay with the qubit's T2."""
        seconds = self._allowed_delay(_WAIT_SECONDS)
        decay = seconds / self._t2[qubit]
        return _Angle("detuning", (qubit,), decay, self._states_lifetimes[qubit], seconds)

    def _allowed_delay(self, seconds: float) -> float:
        """Return the delay nearest to this one that the device can run, in seconds."""
        tick_seconds = tick_of(self._target)
        return whole_ticks(seconds / tick_seconds, self._target) * tick_seconds

    def _gate_angle(self, gate: Literal["sx", "cz"], qubits: Qubits) -> _Angle:
        """Return a gate's angle. It decays by the gate's error, and no less than by relaxation."""
        decay_per_error = SX_DECAY_PER_ERROR if gate == "sx" else CZ_DECAY_PER_ERROR
        decay = decay_per_error * self._gate_error(gate, qubits)
        seconds = stated(self._target, gate, qubits, "duration") or 0.0
        if all(self._states_lifetimes[qubit] for qubit in qubits):
            # Relaxation alone gives a gate the probability t·(1/(4·T1) + 1/(2·T2)) of a fault.
            fault_rate = sum(idle_fault_rate(self._t1[q], self._t2[q]) for q in qubits)
            least_error = fault_rate * seconds / fault_probability(1, len(qubits))
            decay = max(decay, decay_per_error * least_error)
        is_stated = stated(self._target, gate, qubits, "error") is not None
        return _Angle(gate, qubits, decay, is_stated, gate_seconds=seconds if gate == "cz" else 0)

    def _zz_angle(self, pair: Qubits) -> _Angle:
        """Return a coupler's ZZ angle, measured on the qubit that should give the smaller error."""
        is_stated = all(self._states_lifetimes[qubit] for qubit in pair)
        # An echo cuts the wait into two halves, each of a delay and a pulse.
        pulse_seconds = max(stated(self._target, "x", (qubit,), "duration") or 0 for qubit in pair)
        if pulse_seconds:
            pulse_seconds = self._allowed_delay(pulse_seconds)
        seconds = 2 * (self._allowed_delay(_WAIT_SECONDS / 2) + pulse_seconds)
        alternatives = []
        for qubit, partner in (pair, pair[::-1]):
            decay_per_second = 1 / self._t2[qubit] + _PARTNER_DECAY_PER_T1 / self._t1[partner]
            decay = seconds * decay_per_second
            alternatives.append(
                _Angle("zz", (qubit, partner), decay, is_stated, seconds, pulse_seconds)
            )
        return min(alternatives, key=self._relative_stderr)

    def _relative_stderr(self, angle: _Angle) -> float:
        """Return a number that is proportional to the standard error to expect of an angle.

        That error is inversely proportional to the depth, which is about 1/decay, and to the
        signal that a readout error e leaves, which is 1 - 2e.
        """
        return angle.decay / (1 - 2 * self._readout_error(angle.qubits[0]))

    def _non_adjacent_groups(self, angles: list[_Angle]) -> list[list[_Angle]]:
        """Divide the angles into few groups, within which no two share a qubit or are coupled.

        Neighbouring probes would disturb each other. So the angles are the nodes of a graph with
        an edge for each such conflict, and each colour of a greedy colouring is one group.
        """
        graph: Any = rustworkx.PyGraph()
        graph.add_nodes_from(angles)
        for index, angle in enumerate(angles):
            qubits = set(angle.qubits)
            touching_couplers = [pair for pair in self._all_couplers if qubits & set(pair)]
            neighbourhood = qubits.union(*touching_couplers)
            conflicts = [
                (index, earlier)
                for earlier in range(index)
                if neighbourhood & set(angles[earlier].qubits)
            ]
            graph.add_edges_from_no_data(conflicts)
        strategy = rustworkx.ColoringStrategy.Saturation
        colours = rustworkx.graph_greedy_color(graph, strategy=strategy)
        groups = defaultdict(list)
        for index, angle in enumerate(angles):
            groups[colours[index]].append(angle)
        return [groups[colour] for colour in sorted(groups)]

    def _probe(self, angle: _Angle, first_circuit: int, position: int, powers: list[int]) -> Probe:
        """Return the description of a probe that the record stores, for the analysis to read.

        `position` is the probe's index in its round, and so the classical bit of its outcome. The
        fidelities are the predicted probabilities that the deepest circuit has no error: before
        the readout (`gate_fidelity`), and including the readout (`fidelity`).
        """
        rate, gaussian_rate = self._measured_rates(angle) or (angle.decay, 0.0)
        decay_at_depth = rate * powers[-1] + (gaussian_rate * powers[-1]) ** 2
        gate_fidelity = math.exp(-decay_at_depth / DECAY_PER_ERROR_PROBABILITY)
        return Probe(
            operation=angle.operation,
            qubits=angle.qubits,
            circuit=first_circuit,
            copy_number=position,
            powers=tuple(powers),
            mirrored=mirrored_powers(len(powers)),
            seconds=angle.wait_seconds or 1,
            gate_seconds=angle.gate_seconds,
            stated_decay=angle.decay if angle.is_stated else None,
            gate_fidelity=gate_fidelity,
            fidelity=gate_fidelity * (1 - self._readout_error(angle.qubits[0])),
        )

    def _readout_error(self, qubit: int) -> float:
        """Return the readout error that the device states, or 0 if it states none."""
        return stated(self._target, "measure", (qubit,), "error") or 0

    def _gate_error(self, name: str, qubits: Qubits) -> float:
        """Return the gate error that the device states, or a default if it states none."""
        error = stated(self._target, name, qubits, "error")
        return _DEFAULT_GATE_ERROR if error is None else error

    def _qubit_works(self, qubit: int) -> bool:
        """Return whether a qubit can be read out well enough, and has no broken instruction.

        A device marks a broken instruction by stating an error of 1 for it.
        """
        target = self._target
        if not target.instruction_supported("measure", (qubit,)):
            return False
        errors = [stated(target, name, (qubit,), "error") or 0 for name in target.operation_names]
        return max(errors) < 1 and self._readout_error(qubit) < _DEAD_READOUT_ERROR

    def _coupler_works(self, pair: Qubits) -> bool:
        """Return whether the pair has a gate, in either direction, with an error below 1."""
        gates = itertools.product(self._target.operation_names, (pair, pair[::-1]))
        return any(
            qubits in self._target[name] and self._gate_error(name, qubits) < 1
            for name, qubits in gates
        )

    def _reason_to_skip(self, quantity: str) -> str | None:
        """Return why a quantity cannot be measured, or None if it can."""
        instruction = _REQUIRED_INSTRUCTION[quantity]
        if instruction not in self._target.operation_names:
            return f"the device has no {instruction}"
        needs_coupler = quantity not in ("detuning", "sx")
        if needs_coupler and not self.couplers:
            return "no working coupler joins these qubits"
        return None
