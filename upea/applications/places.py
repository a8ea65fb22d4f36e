"""Choose what a survey measures on a device, with how many repeats, and what runs in parallel.

A survey measures a device's coherent errors. Each is a small angle that one operation adds to a
qubit's state, and it is amplified by repeating that operation. The quantities are:

- "detuning": a qubit's frequency error, from a repeated wait.
- "sx": the error in the angle of a qubit's sx pulse.
- "zz": the static ZZ interaction of a coupler, from a repeated wait with an echo.
- "cz" and "cz_local": the conditional phase and the one-qubit phases of a coupler's CZ gate.

A probe is the measurement of one angle on one qubit. On a coupler, the other qubit is its partner.
A probe's powers are the numbers of repeats that it runs, and the largest is its depth. Noise
multiplies the signal by exp(-decay) at each repeat, which limits the useful depth. A round is a
set of probes that share their circuits, with one circuit for each of their powers.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import rustworkx
from qiskit.transpiler import Target

from upea.builders.schedules import MAX_REPEATS, rungs_for, slope_depth, slope_ladder
from upea.execution.devices.fidelity import coupled_pairs
from upea.execution.devices.scheduling import lifetimes, stated, tick_of, whole_ticks
from upea.records.schema import Probe
from upea.synthesis.controls import Qubits

# The length of one repeat of a wait. A phase is known only modulo one turn, so a wait of 1 µs
# distinguishes frequencies within ±500 kHz.
_WAIT_SECONDS = 1e-6
# The T1 or T2, and the gate error, to assume where the device states none. They are guesses for a
# modest superconducting device.
_DEFAULT_LIFETIME_SECONDS = 50e-6
_DEFAULT_GATE_ERROR = 3e-3
# A readout error e multiplies the signal by 1 - 2e. From this error on, at most a fifth of the
# signal is left, and the qubit counts as dead. The threshold is a choice.
_DEAD_READOUT_ERROR = 0.4
# Depolarising noise with an average gate error r shrinks a qubit's Bloch vector by 1 - 2r.
_SX_DECAY_PER_ERROR = 2
# The decay of a CZ gate per unit of its error. It is an empirical value, a little below the 4/3
# of two-qubit depolarising noise. A larger value would give shallower circuits.
_CZ_DECAY_PER_ERROR = 1.1
# In a ZZ probe the partner is in 1 for half of the wait, so it relaxes in 0.5/T1 of the shots per
# second. Measuring the partner detects those shots. The information is proportional to
# shots·signal², so losing them costs as much as a decay of the signal at half that rate.
_PARTNER_DECAY_PER_T1 = 0.25
# The decay of the signal per unit of error probability, which converts a decay into the fidelity
# that a record states. A fault that flips the phase costs the signal twice, and other faults cost
# less. The value is an empirical average, used for every operation alike.
_DECAY_PER_ERROR_PROBABILITY = 1.4
# The instruction that a device must have for each quantity.
_REQUIRED_INSTRUCTION = {
    "detuning": "delay",
    "zz": "delay",
    "sx": "sx",
    "cz": "cz",
    "cz_local": "cz",
}


class _Angle(NamedTuple):
    """An angle to measure on `qubits[0]`, whose signal shrinks by exp(-decay) at each repeat."""

    operation: Literal["detuning", "sx", "zz", "cz"]
    qubits: Qubits
    decay: float


class SurveyDesign:
    """The part of a requested survey that a device supports, and the probes that measure it.

    Attributes:
        qubits: The requested qubits that work.
        couplers: The working couplers between those qubits.
        quantities: The requested quantities that can be measured on them.
        skipped: Lines of text that say which qubits, couplers and quantities were left out.
    """

    def __init__(self, target: Target, qubits: Sequence[int], quantities: Sequence[str]) -> None:
        self._target = target
        self._all_couplers = coupled_pairs(target)
        qubit_lifetimes = np.array(lifetimes(target))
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

    def rounds(self) -> Iterator[list[Probe]]:
        """Yield the probes of each round. They have one operation, and no coupler joins any two.

        Each probe gets the depth that suits its own decay. All probes of a round get as many
        powers as its deepest probe needs, so that they can share circuits. The circuits are
        numbered consecutively through all the rounds.
        """
        first_circuit = 0
        for angles in self._angles_by_operation():
            for group in self._non_adjacent_groups(angles):
                # MAX_REPEATS limits the number of gates. A wait of any length is one instruction.
                max_depth = MAX_REPEATS if group[0].operation in ("sx", "cz") else math.inf
                depths = [int(min(slope_depth(angle.decay), max_depth)) for angle in group]
                # The shallow powers settle how many whole turns the deep ones have made.
                shallow_powers = rungs_for(max(depths))
                probes = []
                for position, (angle, depth) in enumerate(zip(group, depths, strict=True)):
                    powers, _ = slope_ladder(depth, shallow_powers)
                    probes.append(self._probe(angle, first_circuit, position, powers.tolist()))
                first_circuit += len(probes[0].powers)
                yield probes

    def _angles_by_operation(self) -> Iterator[list[_Angle]]:
        """Yield a list of the angles to measure for each operation.

        CZ gates give two lists, since each qubit of a coupler is measured in its turn.
        """
        if "detuning" in self.quantities:
            yield [
                _Angle("detuning", (qubit,), _WAIT_SECONDS / self._t2[qubit])
                for qubit in self.qubits
            ]
        if "sx" in self.quantities:
            yield [
                _Angle("sx", (qubit,), _SX_DECAY_PER_ERROR * self._gate_error("sx", (qubit,)))
                for qubit in self.qubits
            ]
        if "zz" in self.quantities:
            yield [self._zz_angle(pair) for pair in self.couplers]
        if "cz" in self.quantities or "cz_local" in self.quantities:
            decays = {
                pair: _CZ_DECAY_PER_ERROR * self._gate_error("cz", pair)
                for pair in self.couplers
                if self._target.instruction_supported("cz", pair)
            }
            yield [_Angle("cz", pair, decay) for pair, decay in decays.items()]
            yield [_Angle("cz", pair[::-1], decay) for pair, decay in decays.items()]

    def _zz_angle(self, pair: Qubits) -> _Angle:
        """Return a coupler's ZZ angle, measured on the qubit that should give the smaller error."""
        alternatives = []
        for qubit, partner in (pair, pair[::-1]):
            decay_per_second = 1 / self._t2[qubit] + _PARTNER_DECAY_PER_T1 / self._t1[partner]
            alternatives.append(_Angle("zz", (qubit, partner), _WAIT_SECONDS * decay_per_second))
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
        gate_fidelity = math.exp(-angle.decay * powers[-1] / _DECAY_PER_ERROR_PROBABILITY)
        # An echo cuts a wait in two, so each half must be a duration that the device allows.
        tick_seconds = tick_of(self._target)
        half_wait_ticks = whole_ticks(_WAIT_SECONDS / tick_seconds / 2, self._target)
        wait_seconds = 2 * half_wait_ticks * tick_seconds
        return Probe(
            operation=angle.operation,
            qubits=angle.qubits,
            circuit=first_circuit,
            copy_number=position,
            powers=tuple(powers),
            seconds=wait_seconds if angle.operation in ("detuning", "zz") else 1,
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
