"""The circuits of `check_device` whose outcomes are certain, and the qubits on which they run.

They are written in the device's own gates and never optimised, so any change to them is the
backend's. Each is narrow, so that any simulator can stand in for the device. The kinds are:

- "pattern": up to 12 qubits are prepared in 0 or 1. Over the settings, each gets a sequence of
  values of its own, which shows in which bit it was reported, and whether it was inverted.
- "sign": two quarter turns, or a phase that a CX gate kicks back, add up to 0 or to half a turn.
- "one_qubit" and "two_qubit": a gate is repeated until the stated errors cost a fifth of the
  signal. The repeats multiply to the identity, so a compiler that merges them removes that loss.
- "reference": the same with no repeats, which measures the loss in the readout.
- "network": as many two-qubit gates in an order that no compiler can shorten. It tells merged
  repeats from gates that have no noise.

A *line* is three coupled qubits in a row, or fewer on a chip that has no such line. A *loss* is −ln
of the share of the signal that is left. A value is *stated* if the device's calibration implies it.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Instruction, Parameter, ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Target

from upea.applications.places import SurveyDesign
from upea.arrays import Floats, Ints, Rng
from upea.builders.circuits import REGISTER
from upea.builders.plan import Program
from upea.errors import InputError
from upea.execution.devices.fidelity import coupled_pairs, fault_probability, idle_fault_rate
from upea.execution.devices.scheduling import lifetimes, stated, stated_error
from upea.execution.devices.transpiling import check_against, translated
from upea.records.schema import KnownCircuit
from upea.synthesis.controls import Qubits, instructions

# A backend that describes no chip is tested on a line of these qubits.
QUBITS_WITHOUT_A_CHIP = range(5)
# This is more than a byte, so that a wrong order of bytes shows, and is still quick to simulate.
_PATTERN_BITS = 12
# With several groups, a classical bit that is always lost can be told from one bad qubit.
_FEWEST_PATTERNS = 4
_LINES_WITH_SIGNS = 2
# The stated loss of the repeats. It tells no loss from the stated one, and still leaves a signal of
# exp(−1.25) = 0.29 on a device that is five times worse than it states.
_TARGET_LOSS = 0.25
# By the number of a gate's qubits: the most repeats, and the loss to assume if none is stated.
_MOST_REPEATS = {1: 1000, 2: 400}
_GUESSED_LOSS = {1: 5e-4, 2: 5e-3}
# Each circuit has a random share of those repeats, from this one up. With one fixed number, a
# coherent error could add up to whole turns and look like no error.
_LEAST_SHARE_OF_REPEATS = 0.8
# Four repeats of sx, or of any gate that is its own inverse, are the identity.
_PERIOD = 4
# A line's cost is the sum of its readout errors, plus this multiple of its two-qubit errors. A line
# whose cost exceeds the best by the second number would add more noise than signal.
_GATE_WEIGHT = 5
_MAX_EXTRA_COST = 0.15


class CheckCircuit(NamedTuple):
    """A circuit with its values for each row, what is known of it, and each row's basis.

    `is_sensitive` marks the rows whose state also suffers from the gates' coherent errors.
    """

    circuit: QuantumCircuit
    values: Floats
    known: KnownCircuit
    is_sensitive: Ints

    def with_rows_repeated(self, times: int) -> "CheckCircuit":
        known = self.known.model_copy(update={"answers": self.known.answers * times})
        values, is_sensitive = np.tile(self.values, (times, 1)), np.tile(self.is_sensitive, times)
        return CheckCircuit(self.circuit, values, known, is_sensitive)


class CheckDesign:
    """The circuits for one device. `scale` multiplies its stated errors.

    Without a `target`, the circuits use the gates rz, sx, x and cx.
    """

    def __init__(self, target: Target | None, scale: float = 1.0) -> None:
        self.has_chip = target is not None and bool(target.num_qubits and target.qargs)
        self._target = target = _plain_target(target)
        self._scale = scale
        self._lifetimes = lifetimes(target)
        size = target.num_qubits
        if not self.has_chip:
            size = min(size, len(QUBITS_WITHOUT_A_CHIP))
        self._size = size
        working = SurveyDesign(target, range(size), ())
        self.qubits, self._couplers = working.qubits, working.couplers
        self._dead_couplers = set(coupled_pairs(target)) - set(self._couplers)
        if not coupled_pairs(target) and any(op.num_qubits == 2 for op in _gates_of(target)):
            self._couplers = list(itertools.pairwise(self.qubits))  # any pair is coupled
        if not self.qubits:
            raise InputError(
                "the device reports that none of its qubits works, so there is nothing to check: "
                "choose another device"
            )
        self.bits = min(len(self.qubits), _PATTERN_BITS)

    def lines(self, count: int) -> list[Qubits]:
        """Return the best line in each of so many regions. A small chip repeats its lines."""
        by_centre = defaultdict(list)
        for line in self._all_lines():
            by_centre[line[len(line) // 2]].append(line)
        # Qubits are numbered row by row, so a range of numbers is a region of the chip.
        regions = np.array_split(sorted(by_centre), min(count, len(by_centre)))
        best = [min((x for q in each for x in by_centre[q]), key=self._cost) for each in regions]
        best.sort(key=self._cost)
        good = [line for line in best if self._cost(line) <= self._cost(best[0]) + _MAX_EXTRA_COST]
        return list(itertools.islice(itertools.cycle(good), count))

    def _all_lines(self) -> list[Qubits]:
        """Return the working lines of three qubits, or else the couplers, or else the qubits."""
        neighbours: dict[int, set[int]] = defaultdict(set)
        for first, second in (*self._couplers, *self._dead_couplers):
            neighbours[first].add(second)
            neighbours[second].add(first)

        def works(first: int, last: int) -> bool:
            """A gate between a line's ends may be routed through any neighbour that they share."""
            routes = itertools.product((first, last), neighbours[first] & neighbours[last])
            pairs = {tuple(sorted(pair)) for pair in [(first, last), *routes]}
            return pairs.isdisjoint(self._dead_couplers)

        lines: list[Qubits] = [
            (first, centre, last)
            for centre in self.qubits
            for first, last in itertools.combinations(sorted(neighbours[centre]), 2)
            if works(first, last)
        ]
        return lines or self._couplers or [(qubit,) for qubit in self.qubits]

    def _cost(self, line: Qubits) -> float:
        readout = sum(self._error("measure", (qubit,)) for qubit in line)
        gates = sum(self._error(*self._gate_on(pair)) for pair in itertools.pairwise(line))
        return readout + _GATE_WEIGHT * gates

    def _error(self, name: str, qubits: Qubits) -> float:
        return stated_error(self._target, name, qubits) or 0.0

    def _gate_on(self, pair: Qubits) -> tuple[str, Qubits]:
        """Return a coupler's own gate and its direction, or CX if it has to be translated.

        A noise model may list several gates, of which only one carries the noise.
        """
        native = [
            (name, qubits)
            for name, qubits in itertools.product(("cz", "ecr", "cx"), (pair, pair[::-1]))
            if self._target.instruction_supported(name, qubits) and self._error(name, qubits) < 1
        ]
        return max(native, key=lambda gate: self._error(*gate), default=("cx", pair))

    def circuits(self, lines: Sequence[Qubits], patterns: int, rng: Rng) -> Iterator[CheckCircuit]:
        """Yield the circuits on these lines, after at most so many patterns across the chip."""
        count = min(patterns, max(_FEWEST_PATTERNS, math.ceil(len(self.qubits) / self.bits)))
        # In a random order, bits that are sorted by their qubits' numbers show as reordered too.
        waiting: list[int] = []
        for _ in range(count):
            if len(waiting) < self.bits:
                waiting += [q for q in rng.permutation(self.qubits).tolist() if q not in waiting]
            yield self._pattern(tuple(waiting[: self.bits]))
            del waiting[: self.bits]
        for line in lines[:_LINES_WITH_SIGNS]:
            yield self._sign(line[-1:])
            if len(line) > 1:
                yield self._sign(self._gate_on(line[:2])[1])
        for line in lines:
            ends = tuple(dict.fromkeys((line[0], line[-1])))
            yield self._repeated("reference", line, [], rng)
            gates = [(name, (qubit,)) for name, qubit in zip(("sx", "x"), ends, strict=False)]
            yield self._repeated("one_qubit", ends, gates, rng)
            if len(line) > 1:
                gate = self._gate_on(line[:2])
                yield self._repeated("two_qubit", gate[1], [gate], rng)
                if len(line) > 2:
                    yield self._network(line, self._repeats(*gate, rng), rng)

    def _pattern(self, qubits: Qubits) -> CheckCircuit:
        """Return the circuit in whose rows bit n spells n in binary, and then its complement.

        The first row of each half has the same value on all qubits. So no bit's sequence is the
        inverse of another's.
        """
        digits = np.arange(len(qubits)) >> np.arange((len(qubits) - 1).bit_length())[:, None] & 1
        half = np.vstack([np.zeros(len(qubits), np.int64), digits])
        bits = np.vstack([half, 1 - half])
        if len(qubits) == 1:  # a job is most efficient if its circuits have similar numbers of rows
            bits = np.tile(bits, (2, 1))
        errors = []
        if all(stated_error(self._target, "measure", (q,)) is not None for q in qubits):
            # An error in either of the two pulses that prepare a qubit gives a wrong bit too.
            errors = [self._error("measure", (q,)) + 2 * self._error("sx", (q,)) for q in qubits]
        known = KnownCircuit(
            kind="pattern",
            qubits=qubits,
            answers=_numbers(bits),
            stated=tuple(self._scale * error for error in errors),
        )
        return self._finished(self._in_basis_state(qubits), np.pi * (1 - bits), known)

    def _sign(self, qubits: Qubits) -> CheckCircuit:
        """Return a circuit that gives 0 for the angle π/2 and 1 for −π/2, unless a sign is wrong.

        On one qubit it compares the signs of a parameter and of a fixed angle. On two it compares
        the signs of all angles with the two-qubit gate.
        """
        circuit, angle = self._empty(), Parameter("angle")
        circuit.sx(qubits[-1])
        circuit.rz(angle, qubits[-1])  # the state is now |+⟩ or |−⟩
        if len(qubits) == 2:
            circuit.h(qubits[0])
            self._add_cx(circuit, *qubits)
        circuit.h(qubits[0])
        answers = (0, 1, 0, 1)
        known = KnownCircuit(kind="sign", qubits=qubits[:1], answers=answers)
        return self._finished(circuit, np.pi * (0.5 - np.array(answers))[:, None], known)

    def _repeated(
        self,
        kind: Literal["reference", "one_qubit", "two_qubit"],
        qubits: Qubits,
        gates: Sequence[tuple[str, Qubits]],
        rng: Rng,
    ) -> CheckCircuit:
        """Return a circuit that prepares states on the Z or X axis, repeats gates and measures.

        Most rows use the axis that the gates' coherent errors leave alone: X for sx and x, and Z
        for the first qubit of a two-qubit gate. The others use the other axis, so that noise of any
        kind shows that the repeats ran.
        """
        circuit, (before, after) = self._empty(), ParameterVector("angle", 2)
        for qubit in qubits:
            _rotate(circuit, before, qubit)
        losses, pulses = [], 0
        for name, own_qubits in gates:
            repeats = self._repeats(name, own_qubits, rng)
            for _ in range(repeats):
                circuit.append(get_standard_gate_name_mapping()[name], own_qubits)
            if (loss := self._loss_per_repeat(name, own_qubits)) is not None:
                losses += [repeats * loss] * len(own_qubits)
            if len(own_qubits) == 1:
                pulses += repeats
        for qubit in qubits:
            _rotate(circuit, after, qubit)
        is_sensitive = np.array([0, 0, 0, 0, 1, 1] if gates else [0, 0, 0, 0])
        is_on_x = is_sensitive ^ (kind == "one_qubit")
        is_one = np.arange(len(is_sensitive)) % 2
        known = KnownCircuit(
            kind=kind,
            qubits=qubits,
            answers=tuple((is_one * (2 ** len(qubits) - 1)).tolist()),
            stated=tuple(losses) if len(losses) == len(qubits) else (),
            pulses=pulses,
        )
        # The two rotations flip a qubit if their angles differ by π, and otherwise cancel.
        values = np.pi * np.column_stack([is_on_x / 2 + is_one, is_on_x / 2])
        return self._finished(circuit, values, known)._replace(is_sensitive=is_sensitive)

    def _network(self, line: Qubits, gates: int, rng: Rng) -> CheckCircuit:
        """Return a circuit of CX gates on a line's two couplers in turn, which ends in 000 or 111.

        Random Z rotations do nothing to a basis state. They keep a compiler from shortening the
        circuit, and coherent errors from adding up.
        """
        couplers = itertools.islice(itertools.cycle([(0, 1), (1, 2)]), gates)
        steps = [rng.permutation(pair).tolist() for pair in couplers]
        circuit = self._in_basis_state(line)
        for control, target in steps:
            self._add_cx(circuit, line[control], line[target])
            circuit.rz(2 * np.pi * rng.random(), line[target])
        outputs = np.repeat([[0], [1], [0], [1]], len(line), axis=1)
        inputs = outputs.copy()
        for control, target in reversed(steps):
            inputs[:, target] ^= inputs[:, control]
        known = KnownCircuit(kind="network", qubits=line, answers=_numbers(outputs))
        network = self._finished(circuit, np.pi * (1 - inputs), known)
        pulses = sum(
            len(qubits) == 1 and name not in ("rz", "measure")
            for name, qubits in instructions(network.circuit)
        )
        return network._replace(known=known.model_copy(update={"pulses": pulses}))

    def _add_cx(self, circuit: QuantumCircuit, control: int, target: int) -> None:
        """Add a CX gate in a form that uses the coupler's own gate, in its own direction."""
        name, qubits = self._gate_on((control, target))
        if name == "cz":
            circuit.h(target)
            circuit.cz(*qubits)
            circuit.h(target)
        elif qubits == (control, target):
            circuit.cx(control, target)
        else:
            circuit.h(qubits)
            circuit.cx(*qubits)
            circuit.h(qubits)

    def _repeats(self, name: str, qubits: Qubits, rng: Rng) -> int:
        loss = self._loss_per_repeat(name, qubits) or _GUESSED_LOSS[len(qubits)]
        most = min(_TARGET_LOSS / loss, _MOST_REPEATS[len(qubits)])
        return _PERIOD * math.ceil(most * rng.uniform(_LEAST_SHARE_OF_REPEATS, 1) / _PERIOD)

    def _loss_per_repeat(self, name: str, qubits: Qubits) -> float | None:
        """Return the stated loss of a gate's first qubit on the insensitive axis, or else None.

        A stated error r consists of relaxation during the gate and of depolarising noise, which in
        dimension d costs any signal (r − relaxation's part)·d/(d − 1). Relaxation for a time t
        costs a signal t/T2 on the X axis, and t/T1 on the Z axis.
        """
        target, parts = self._target, [(name, qubits)]
        if not target.instruction_supported(name, qubits):
            gate = self._empty()
            gate.append(get_standard_gate_name_mapping()[name], qubits)
            parts = list(instructions(self._native(gate, np.zeros((1, 0))).circuit))
        parts = [(x, own) for x, own in parts if qubits[0] in own and x != "rz"]
        if all(stated_error(target, *part) is None for part in parts):
            return None
        t1, t2 = self._lifetimes[qubits[0]]
        loss = 0.0
        for part, own in parts:
            seconds = stated(target, part, own, "duration") or 0.0
            faults = seconds * sum(idle_fault_rate(*self._lifetimes[qubit]) for qubit in own)
            depolarising = max(
                0.0, self._error(part, own) - faults / fault_probability(1, len(own))
            )
            loss += depolarising / (1 - 2.0 ** -len(own))
            loss += seconds / (t2 if len(qubits) == 1 else t1)
        return self._scale * loss

    def _empty(self) -> QuantumCircuit:
        registers = QuantumRegister(self._size, "q"), ClassicalRegister(self.bits, REGISTER)
        return QuantumCircuit(*registers)

    def _in_basis_state(self, qubits: Qubits) -> QuantumCircuit:
        """Return a circuit with a parameter for each qubit, which is π for |0⟩ and 0 for |1⟩."""
        circuit = self._empty()
        for qubit, angle in zip(qubits, ParameterVector("angle", len(qubits)), strict=True):
            _rotate(circuit, angle, qubit)
        return circuit

    def _finished(
        self, circuit: QuantumCircuit, values: Floats, known: KnownCircuit
    ) -> CheckCircuit:
        """Add the measurements, and return the circuit in the device's gates."""
        circuit.measure(known.qubits, range(len(known.qubits)))
        program = self._native(circuit, values)
        check_against(program.circuit, self._target)
        return CheckCircuit(program.circuit, program.values, known, np.zeros(len(values), np.int64))

    def _native(self, circuit: QuantumCircuit, values: Floats) -> Program:
        program = Program(circuit, np.arange(len(values)), values)
        if all(self._target.instruction_supported(*each) for each in set(instructions(circuit))):
            return program
        try:
            return translated(program, self._target, None)
        except InputError:
            raise InputError(
                "the check needs the gates rz, sx and cx, and this backend's own gates cannot "
                "express them: choose a backend with a universal set of gates"
            ) from None


def _plain_target(target: Target | None) -> Target:
    """Return the target if it has a size, or else a small one with the same or usual gates."""
    if target is not None and target.num_qubits:
        return target
    usual = [get_standard_gate_name_mapping()[x] for x in ("rz", "sx", "x", "cx", "measure")]
    plain = Target(num_qubits=len(QUBITS_WITHOUT_A_CHIP))
    for gate in usual if target is None else _gates_of(target):
        plain.add_instruction(gate)
    return plain


def _gates_of(target: Target) -> list[Instruction]:
    """Return those of a target's operations that are among Qiskit's standard ones."""
    standard = get_standard_gate_name_mapping()
    return [standard[name] for name in sorted(target.operation_names) if name in standard]


def _rotate(circuit: QuantumCircuit, angle: Parameter, qubit: int) -> None:
    """Flip a qubit and rotate it about Y, with only a Z rotation as the parameter."""
    circuit.sx(qubit)
    circuit.rz(angle, qubit)
    circuit.sx(qubit)


def _numbers(bits: Ints) -> tuple[int, ...]:
    """Return each row of bits as an integer, whose bit 0 is the first column."""
    return tuple((bits @ (1 << np.arange(bits.shape[1]))).tolist())
