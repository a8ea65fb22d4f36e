"""OpenQASM 3: the reference parser's tree, run as far as it describes a unitary."""

import contextlib
import io
import math
import re
from collections import ChainMap
from collections.abc import Callable, Sequence
from typing import Any

import openqasm3
from openqasm3 import ast
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    ControlModifier,
    Gate,
    InverseModifier,
    PowerModifier,
    Qubit,
)
from qiskit.circuit.library import UGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from upea.errors import InputError, excerpt
from upea.inputs.number_tables import parse_array
from upea.inputs.qasm.arithmetic import CONSTANTS, Scope, converted, evaluate
from upea.inputs.qasm.conventions import (
    CONTROLLED_CONVENTION_NOTE,
    CONVENTION_NOTE,
    EXPORTER_NOTE,
    KnownGate,
    as_gate,
    known_gates,
    with_phase,
)
from upea.synthesis.flatten import MAX_GATES, MAX_NESTING, MAX_QUBITS, flatten
from upea.synthesis.matrices import nearest_unitary

# The specification's gate is Qiskit's times exp(i·this).
_PHASE_OVER_QISKIT: dict[str, Callable[..., float]] = {
    "U": lambda theta, phi, lam: theta / 2,
    "u2": lambda phi, lam: -(phi + lam) / 2,
    "u3": lambda theta, phi, lam: -(phi + lam) / 2,
}
_WITHOUT_EFFECT = ast.QuantumBarrier | ast.CalibrationGrammarDeclaration


def load_version_3(code: str, exported: bool, notes: list[str]) -> QuantumCircuit:
    """Return the circuit of code without comments. If `exported`, gates mean what Qiskit's do."""
    complaints = io.StringIO()  # the parser prints its reasons
    try:
        with contextlib.redirect_stderr(complaints):
            program = openqasm3.parse(code)
    except RecursionError:
        raise
    except Exception as error:  # ANTLR's own come through
        reason = complaints.getvalue().strip() or str(error) or _syntax_error(error)
        raise InputError(reason) from None
    circuit, scope = QuantumCircuit(0, 1), ChainMap[str, Any]({}, dict(CONSTANTS))
    physical = max((int(number) + 1 for number in re.findall(r"\$(\d{1,9})", code)), default=0)
    _add_qubits(circuit, physical)
    scope.update({f"${index}": qubit for index, qubit in enumerate(circuit.qubits)})
    _Interpreter(exported, notes).run(program.statements, circuit, scope)
    if exported and not re.search(r"(?m)^gphase\b", code):
        notes.append(EXPORTER_NOTE)
    return circuit


def _syntax_error(error: BaseException) -> str:
    cause = error.__cause__
    token = getattr(cause.args[0], "offendingToken", None) if cause and cause.args else None
    return f"line {token.line}: unexpected {token.text}" if token else "syntax error"


def _add_qubits(circuit: QuantumCircuit, count: int) -> list[Qubit]:
    if not 0 <= count <= MAX_QUBITS - circuit.num_qubits:
        raise InputError(f"registers may have at most {MAX_QUBITS} qubits in all")
    qubits = [Qubit() for _ in range(count)]
    circuit.add_bits(qubits)
    return qubits


class _Interpreter:
    def __init__(self, exported: bool, notes: list[str]) -> None:
        self.exported, self.notes = exported, notes
        self.definitions: dict[str, Any] = {}
        self.budget, self.depth, self.controls = MAX_GATES, 0, 0

    def run(self, statements: list[Any], circuit: QuantumCircuit, scope: Scope) -> None:
        for node in statements:
            try:
                self._spend(1)
                self._statement(node, circuit, scope)
            except (ValueError, ArithmeticError, TypeError, IndexError, QiskitError) as error:
                where = "" if str(error).startswith("line ") else f"line {node.span.start_line}: "
                raise InputError(f"{where}{error}") from None

    def _statement(self, node: Any, circuit: QuantumCircuit, scope: Scope) -> None:
        if isinstance(node, ast.QuantumGate | ast.QuantumPhase):
            self._apply(node, circuit, scope)
        elif isinstance(node, ast.QuantumGateDefinition):
            self.definitions[node.name.name] = node
        elif isinstance(node, ast.QubitDeclaration):
            qubits = _add_qubits(circuit, 1 if node.size is None else self._whole(node.size, scope))
            scope[node.qubit.name] = qubits[0] if node.size is None else qubits
        elif isinstance(node, ast.ConstantDeclaration | ast.ClassicalDeclaration):
            value = node.init_expression
            if isinstance(value, ast.QuantumMeasurement):
                circuit.measure(self._qubits(value.qubit, scope), 0)
            elif value is not None and not isinstance(node.type, ast.BitType | ast.DurationType):
                scope[node.identifier.name] = converted(self._value(value, scope), node.type)
        elif isinstance(node, ast.AliasStatement):
            scope[node.target.name] = self._qubits(node.value, scope)
        elif isinstance(node, ast.QuantumMeasurementStatement):
            circuit.measure(self._qubits(node.measure.qubit, scope), 0)
        elif isinstance(node, ast.QuantumReset):
            circuit.reset(self._qubits(node.qubits, scope))
        elif isinstance(node, ast.ForInLoop):
            self._loop(node, circuit, scope)
        elif isinstance(node, ast.Box):
            self.run(node.body, circuit, scope.new_child())
        elif isinstance(node, ast.Pragma):
            self._pragma(node.command, circuit, scope)
        elif isinstance(node, ast.Include):
            if node.filename.lower() not in ("stdgates.inc", "qelib1.inc"):
                raise InputError(f"paste the gates of {excerpt(node.filename)} into the file")
        elif isinstance(node, ast.IODeclaration):
            if node.io_identifier.name == "input":
                name = excerpt(node.identifier.name)
                raise InputError(f"{name} is an unbound parameter: assign a value to it")
        elif isinstance(node, ast.DelayInstruction):
            self._delay(node, circuit, scope)
        elif not isinstance(node, _WITHOUT_EFFECT):
            name = type(node).__name__
            raise InputError(f"{name} is control flow or classical code: give only the gates")

    def _delay(self, node: Any, circuit: QuantumCircuit, scope: Scope) -> None:
        """A duration that is no plain number counts as 0, which only an angle would need."""
        is_plain = isinstance(node.duration, ast.DurationLiteral) and node.duration.value < 2**40
        length, unit = (node.duration.value, node.duration.unit.name) if is_plain else (0, "dt")
        for qubits in [self._qubits(each, scope) for each in node.qubits] or [circuit.qubits]:
            self._spend(len(qubits) if isinstance(qubits, list) else 1)
            circuit.delay(round(length) if unit == "dt" else length, qubits, unit)

    def _apply(self, node: Any, circuit: QuantumCircuit, scope: Scope) -> None:
        modifiers = [self._modifier(each, scope) for each in reversed(node.modifiers)]
        controls = sum(getattr(each, "num_ctrl_qubits", 0) for each in modifiers)
        operands = [self._qubits(each, scope) for each in node.qubits]
        if isinstance(node, ast.QuantumPhase):
            self._phase(node, modifiers, operands[:controls], circuit, scope)
            return
        self.controls += controls
        gate = self._gate(node.name.name, [self._value(x, scope) for x in node.arguments], scope)
        self.controls -= controls
        self._append(AnnotatedOperation(gate, modifiers) if modifiers else gate, operands, circuit)

    def _append(self, gate: Any, operands: list[Any], circuit: QuantumCircuit) -> None:
        sizes = {len(each) for each in operands if isinstance(each, list)}
        if len(operands) != gate.num_qubits or len(sizes - {1}) > 1:
            raise InputError(f"the gate needs {gate.num_qubits} qubits, or registers of one size")
        self._spend(max(sizes, default=1) - 1)
        for index in range(max(sizes, default=1)):
            qubits = [x[index % len(x)] if isinstance(x, list) else x for x in operands]
            circuit.append(gate, qubits, copy=False)

    def _phase(
        self, node: Any, modifiers: list[Any], controls: Any, circuit: QuantumCircuit, scope: Scope
    ) -> None:
        angle, wanted = self._value(node.argument, scope), []
        for each in reversed(modifiers):
            if isinstance(each, ControlModifier):
                wanted += [each.ctrl_state & 1] * each.num_ctrl_qubits
            else:
                angle *= getattr(each, "power", -1)
        if not wanted:
            circuit.global_phase += angle
            return
        last = known_gates()["p"].make(angle if wanted[-1] else -angle)
        last = last if wanted[-1] else with_phase(last, angle)
        others = [ControlModifier(1, state) for state in reversed(wanted[:-1])]
        self._append(AnnotatedOperation(last, others), controls, circuit)

    def _modifier(self, node: Any, scope: Scope) -> Any:
        if node.modifier.name == "inv":
            return InverseModifier()
        if node.modifier.name == "pow":
            return PowerModifier(self._value(node.argument, scope))
        count = 1 if node.argument is None else self._whole(node.argument, scope)
        if not 1 <= count <= MAX_QUBITS:
            raise InputError(f"a gate takes 1 to {MAX_QUBITS} controls")
        return ControlModifier(count, 2**count - 1 if node.modifier.name == "ctrl" else 0)

    def _gate(self, name: str, angles: list[float], scope: Scope) -> Gate:
        known = KnownGate(3, 1, UGate) if name == "U" else known_gates().get(name.lower())
        if name in self.definitions:
            gate = self._defined(self.definitions[name], angles, scope)
            # Qiskit writes out its gates that stdgates.inc lacks, and drops their phases.
            if self.exported and known and known[:2] == (len(angles), gate.num_qubits):
                standard = known.make(*angles)
                plain = flatten(gate, "a gate", [])
                return standard if Operator(standard).equiv(Operator(plain)) else gate
            return gate
        if known is None:
            raise InputError(f"the gate {excerpt(name)} is not defined")
        if known.angles != len(angles):
            raise InputError(f"{name} takes {known.angles} angles, not {len(angles)}")
        phase = _PHASE_OVER_QISKIT[name](*angles) if name in _PHASE_OVER_QISKIT else 0
        if self.exported or abs(math.remainder(phase, math.tau)) < 1e-12:
            return known.make(*angles)
        note = CONTROLLED_CONVENTION_NOTE if self.controls else CONVENTION_NOTE
        self.notes += [note] * (note not in self.notes)
        return with_phase(known.make(*angles), phase)

    def _defined(self, node: Any, angles: list[float], scope: Scope) -> Gate:
        if len(angles) != len(node.arguments):
            raise InputError(f"{node.name.name} takes {len(node.arguments)} angles")
        if self.depth >= MAX_NESTING:
            raise InputError(f"gates are nested more than {MAX_NESTING} deep")
        body = QuantumCircuit(len(node.qubits))
        names = [each.name for each in (*node.arguments, *node.qubits)]
        own = dict(zip(names, [*map(float, angles), *body.qubits], strict=True))
        self.depth += 1
        self.run(node.body, body, ChainMap(own, *scope.maps[-2:]))
        self.depth -= 1
        return as_gate(body)

    def _loop(self, node: Any, circuit: QuantumCircuit, scope: Scope) -> None:
        if self._length([node], scope) > self.budget:
            self._spend(self.budget + 1)
        for value in self._indices(node.set_declaration, scope, None):
            self._spend(1)
            self.run(node.block, circuit, scope.new_child({node.identifier.name: value}))

    def _length(self, statements: list[Any], scope: Scope) -> int:
        """Count the statements that loops will run, as far as that is known beforehand."""
        total = len(statements)
        for node in statements:
            if isinstance(node, ast.ForInLoop):
                with contextlib.suppress(InputError):
                    turns = len(self._indices(node.set_declaration, scope, None)[: MAX_GATES + 1])
                    total += turns * (1 + self._length(node.block, scope))
        return total

    def _pragma(self, command: str, circuit: QuantumCircuit, scope: Scope) -> None:
        """Braket puts matrices and noise in pragmas. Others are hints, which change no gate."""
        if re.match(r"\s*braket\s+noise", command):
            raise InputError("the noise in this pragma is not unitary")
        if found := re.match(r"\s*braket\s+unitary\s*\((.*)\)(.*)", command):
            matrix = parse_array(found[1].replace("im", "j"), "the pragma", vector=False)
            targets = openqasm3.parse(f"g {found[2].strip(' ;')};").statements[0].qubits
            gate = UnitaryGate(nearest_unitary(matrix, self.notes), check_input=False)
            self._append(gate, [self._qubits(each, scope) for each in reversed(targets)], circuit)

    def _qubits(self, node: Any, scope: Scope) -> Any:
        """Return a qubit, or a list of them."""
        if isinstance(node, ast.Concatenation):
            sides = [self._qubits(side, scope) for side in (node.lhs, node.rhs)]
            joined = [q for side in sides for q in (side if isinstance(side, list) else [side])]
            self._spend(len(joined))
            return joined
        if isinstance(node, ast.Identifier):
            if not isinstance(found := scope.get(node.name), Qubit | list):
                raise InputError(f"{excerpt(node.name)} is not a qubit")
            return found
        indexed = isinstance(node, ast.IndexedIdentifier)
        qubits = self._qubits(node.name if indexed else node.collection, scope)
        for index in node.indices if indexed else [node.index]:
            (index,) = index if isinstance(index, list) else [index]
            if isinstance(index, ast.RangeDefinition | ast.DiscreteSet):
                qubits = [qubits[each] for each in self._indices(index, scope, len(qubits))]
            else:
                qubits = qubits[self._whole(index, scope)]
        return qubits

    def _indices(self, node: Any, scope: Scope, size: int | None) -> Sequence[Any]:
        if isinstance(node, ast.DiscreteSet):
            return [self._value(each, scope) for each in node.values]
        if not isinstance(node, ast.RangeDefinition):
            raise InputError("a loop runs over a range or a set")
        start, step, end = (
            default if part is None else self._whole(part, scope)
            for part, default in ((node.start, 0), (node.step, 1), (node.end, -1))
        )
        if size is not None:
            start, end = (each + size * (each < 0) for each in (start, end))
        return range(start, end + (1 if step > 0 else -1), step)

    def _value(self, node: Any, scope: Scope) -> float:
        return evaluate(node, scope, self.notes)

    def _whole(self, node: Any, scope: Scope) -> int:
        if (value := self._value(node, scope)) % 1:
            raise InputError(f"{value} is not a whole number")
        return int(value)

    def _spend(self, statements: int) -> None:
        self.budget -= statements
        if self.budget < 0:
            raise InputError(f"the file expands to more than {MAX_GATES:,} gates")
