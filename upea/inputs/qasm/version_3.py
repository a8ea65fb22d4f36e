"""OpenQASM 3, parsed by the reference parser and then interpreted into a Qiskit circuit.

Only what can describe a unitary is supported: gates and their modifiers, constants, and loops with
fixed bounds. Measurements, resets and delays are kept in the circuit for the caller to judge.

A `node` is a node of the parser's syntax tree. A `scope` maps each name to a number, a qubit or a
list of qubits. An *operand* is one qubit or a list of them, such as a register.
"""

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

# The specification's gate is Qiskit's gate times exp(i·phase). These give that phase in radians.
_PHASE_OVER_QISKIT: dict[str, Callable[..., float]] = {
    "U": lambda theta, phi, lam: theta / 2,
    "u2": lambda phi, lam: -(phi + lam) / 2,
    "u3": lambda theta, phi, lam: -(phi + lam) / 2,
}
_WITHOUT_EFFECT = ast.QuantumBarrier | ast.CalibrationGrammarDeclaration
# A phase this close to a multiple of 2π, in radians, is rounding error.
_NEGLIGIBLE_PHASE = 1e-12
# An arbitrary bound, far above any real delay, which keeps a duration within a 64-bit integer.
_MAX_DURATION = 2**40
_TOO_MANY_GATES = f"the file expands to more than {MAX_GATES:,} gates: give a shorter circuit"


def load_version_3(code: str, exported: bool, notes: list[str]) -> QuantumCircuit:
    """Return the circuit of OpenQASM 3 code without comments, and append warnings to `notes`.

    `exported` says that Qiskit or Cirq seems to have written the file. Its gates then get Qiskit's
    global phases, and not those of the specification.
    """
    parser_output = io.StringIO()  # the parser prints the details of some errors
    try:
        with contextlib.redirect_stderr(parser_output):
            program = openqasm3.parse(code)
    except RecursionError:
        raise
    except Exception as error:  # the exceptions of ANTLR, which the parser uses, also get here
        reason = parser_output.getvalue().strip() or str(error) or _syntax_error(error)
        raise InputError(reason) from None
    circuit = QuantumCircuit(0, 1)  # every measurement writes to this one classical bit
    scope = ChainMap[str, Any]({}, dict(CONSTANTS))
    # Physical qubits, written $0, $1 and so on, are used without being declared.
    physical = max((int(number) + 1 for number in re.findall(r"\$(\d{1,9})", code)), default=0)
    _add_qubits(circuit, physical)
    scope.update({f"${index}": qubit for index, qubit in enumerate(circuit.qubits)})
    _Interpreter(exported, notes).run(program.statements, circuit, scope)
    if exported and not re.search(r"(?m)^gphase\b", code):
        notes.append(EXPORTER_NOTE)
    return circuit


def _syntax_error(error: BaseException) -> str:
    """Describe a parser error that has no message, from the token at which parsing stopped."""
    cause = error.__cause__
    token = getattr(cause.args[0], "offendingToken", None) if cause and cause.args else None
    return f"line {token.line}: unexpected {token.text}" if token else "syntax error"


def _add_qubits(circuit: QuantumCircuit, count: int) -> list[Qubit]:
    if not 0 <= count <= MAX_QUBITS - circuit.num_qubits:
        raise InputError(f"registers may have at most {MAX_QUBITS} qubits in all. Declare fewer")
    qubits = [Qubit() for _ in range(count)]
    circuit.add_bits(qubits)
    return qubits


class _Interpreter:
    """Executes statements by appending their gates to a circuit."""

    def __init__(self, exported: bool, notes: list[str]) -> None:
        self.exported = exported
        self.notes = notes
        self.definitions: dict[str, Any] = {}  # the file's `gate` statements, by name
        self.budget = MAX_GATES  # how many more statements, iterations and gates are allowed
        self.depth = 0  # how many gate definitions are being expanded inside each other
        self.controls = 0  # how many control qubits apply to the gate that is being built

    def run(self, statements: list[Any], circuit: QuantumCircuit, scope: Scope) -> None:
        """Execute statements in order. An error gets the line of the innermost statement."""
        for node in statements:
            try:
                self._spend(1)
                self._execute(node, circuit, scope)
            except (ValueError, ArithmeticError, TypeError, IndexError, QiskitError) as error:
                where = "" if str(error).startswith("line ") else f"line {node.span.start_line}: "
                raise InputError(f"{where}{error}") from None

    def _execute(self, node: Any, circuit: QuantumCircuit, scope: Scope) -> None:
        """Execute one statement, or refuse it if it is of an unsupported kind."""
        if isinstance(node, ast.QuantumGate | ast.QuantumPhase):
            self._call_gate(node, circuit, scope)
        elif isinstance(node, ast.QuantumGateDefinition):
            self.definitions[node.name.name] = node
        elif isinstance(node, ast.QubitDeclaration):
            if node.size is None:
                scope[node.qubit.name] = _add_qubits(circuit, 1)[0]
            else:
                scope[node.qubit.name] = _add_qubits(circuit, self._integer(node.size, scope))
        elif isinstance(node, ast.ConstantDeclaration | ast.ClassicalDeclaration):
            value = node.init_expression
            if isinstance(value, ast.QuantumMeasurement):
                circuit.measure(self._operand(value.qubit, scope), 0)
            elif value is not None and not isinstance(node.type, ast.BitType | ast.DurationType):
                scope[node.identifier.name] = converted(self._value(value, scope), node.type)
        elif isinstance(node, ast.AliasStatement):
            scope[node.target.name] = self._operand(node.value, scope)
        elif isinstance(node, ast.QuantumMeasurementStatement):
            circuit.measure(self._operand(node.measure.qubit, scope), 0)
        elif isinstance(node, ast.QuantumReset):
            circuit.reset(self._operand(node.qubits, scope))
        elif isinstance(node, ast.ForInLoop):
            self._unroll(node, circuit, scope)
        elif isinstance(node, ast.Box):
            self.run(node.body, circuit, scope.new_child())
        elif isinstance(node, ast.Pragma):
            self._pragma(node.command, circuit, scope)
        elif isinstance(node, ast.Include):
            if node.filename.lower() not in ("stdgates.inc", "qelib1.inc"):
                raise InputError(
                    f"only standard includes are read: paste the gates of "
                    f"{excerpt(node.filename)} into the file"
                )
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
        """Append a delay to the qubits that the statement names, or to all if it names none.

        A duration that is not a literal counts as 0. That leaves the unitary as it is, and
        matters only when the operation's angle is measured on a device.
        """
        duration = node.duration
        if isinstance(duration, ast.DurationLiteral) and duration.value < _MAX_DURATION:
            length, unit = duration.value, duration.unit.name
        else:
            length, unit = 0, "dt"
        operands = [self._operand(each, scope) for each in node.qubits] or [circuit.qubits]
        for operand in operands:
            self._spend(len(_as_list(operand)))
            circuit.delay(round(length) if unit == "dt" else length, operand, unit)

    def _call_gate(self, node: Any, circuit: QuantumCircuit, scope: Scope) -> None:
        """Execute a call of a gate or of `gphase`, with its modifiers."""
        # OpenQASM writes the outermost modifier first, and Qiskit lists the innermost first.
        modifiers = [self._modifier(each, scope) for each in reversed(node.modifiers)]
        controls = sum(getattr(each, "num_ctrl_qubits", 0) for each in modifiers)
        operands = [self._operand(each, scope) for each in node.qubits]
        if isinstance(node, ast.QuantumPhase):
            self._gphase(node, modifiers, operands[:controls], circuit, scope)
            return
        angles = [self._value(argument, scope) for argument in node.arguments]
        self.controls += controls
        gate = self._build_gate(node.name.name, angles, scope)
        self.controls -= controls
        if modifiers:
            gate = AnnotatedOperation(gate, modifiers)
        self._broadcast(gate, operands, circuit)

    def _broadcast(self, gate: Any, operands: list[Any], circuit: QuantumCircuit) -> None:
        """Append a gate once for each position in its register operands.

        So `cx a, b` on two registers acts on each pair a[i], b[i]. A single qubit takes part in
        every repetition.
        """
        sizes = {len(operand) for operand in operands if isinstance(operand, list)}
        if len(operands) != gate.num_qubits:
            raise InputError(
                f"the gate needs {gate.num_qubits} qubits, but was given {len(operands)}: correct "
                "its operands"
            )
        if len(sizes - {1}) > 1:
            raise InputError(
                "the gate is applied to registers of different sizes: use registers of one size, "
                "or name single qubits such as q[0]"
            )
        repetitions = max(sizes, default=1)
        self._spend(repetitions - 1)  # the statement itself has already been counted
        registers = [_as_list(operand) for operand in operands]
        for index in range(repetitions):
            qubits = [register[index % len(register)] for register in registers]
            circuit.append(gate, qubits, copy=False)

    def _gphase(
        self, node: Any, modifiers: list[Any], controls: Any, circuit: QuantumCircuit, scope: Scope
    ) -> None:
        """Execute `gphase`, whose `modifiers` are listed innermost first.

        Without controls it changes the circuit's global phase. With controls it is a phase gate
        on the last of the operands `controls`, controlled by the others.
        """
        angle = self._value(node.argument, scope)
        control_states = []  # 1 for each qubit of a `ctrl`, and 0 for each of a `negctrl`
        for modifier in reversed(modifiers):
            if isinstance(modifier, ControlModifier):
                control_states += [modifier.ctrl_state & 1] * modifier.num_ctrl_qubits
            elif isinstance(modifier, PowerModifier):
                angle *= modifier.power
            else:
                angle = -angle
        if not control_states:
            circuit.global_phase += angle
            return
        phase_gate = known_gates()["p"].make
        # The gate is diag(1, exp(i·angle)) after `ctrl`, and diag(exp(i·angle), 1) after `negctrl`.
        gate = phase_gate(angle) if control_states[-1] else with_phase(phase_gate(-angle), angle)
        other_controls = [ControlModifier(1, state) for state in reversed(control_states[:-1])]
        self._broadcast(AnnotatedOperation(gate, other_controls), controls, circuit)

    def _modifier(self, node: Any, scope: Scope) -> Any:
        """Return Qiskit's modifier for `inv`, `pow`, `ctrl` or `negctrl`."""
        if node.modifier.name == "inv":
            return InverseModifier()
        if node.modifier.name == "pow":
            return PowerModifier(self._value(node.argument, scope))
        count = 1 if node.argument is None else self._integer(node.argument, scope)
        if not 1 <= count <= MAX_QUBITS:
            raise InputError(f"a gate must have 1 to {MAX_QUBITS} controls")
        return ControlModifier(count, 2**count - 1 if node.modifier.name == "ctrl" else 0)

    def _build_gate(self, name: str, angles: list[float], scope: Scope) -> Gate:
        """Return the gate that a name stands for, with the global phase that the file means.

        The file's own definition takes precedence over a built-in gate of that name.
        """
        builtin = KnownGate(3, 1, UGate) if name == "U" else known_gates().get(name.lower())
        if name in self.definitions:
            gate = self._expand_definition(self.definitions[name], angles, scope)
            # Qiskit exports a definition for each of its gates that stdgates.inc lacks, but
            # drops that gate's global phase. Using the built-in gate restores the phase.
            signature = (len(angles), gate.num_qubits)
            if self.exported and builtin and (builtin.angles, builtin.qubits) == signature:
                standard = builtin.make(*angles)
                if Operator(standard).equiv(Operator(flatten(gate, "a gate", []))):
                    return standard
            return gate
        if builtin is None:
            raise InputError(f"the gate {excerpt(name)} is not defined: define it before its use")
        if builtin.angles != len(angles):
            raise InputError(f"{name} takes {builtin.angles} angles, not {len(angles)}")
        phase = _PHASE_OVER_QISKIT[name](*angles) if name in _PHASE_OVER_QISKIT else 0
        if self.exported or abs(math.remainder(phase, math.tau)) < _NEGLIGIBLE_PHASE:
            return builtin.make(*angles)
        note = CONTROLLED_CONVENTION_NOTE if self.controls else CONVENTION_NOTE
        if note not in self.notes:
            self.notes.append(note)
        return with_phase(builtin.make(*angles), phase)

    def _expand_definition(self, node: Any, angles: list[float], scope: Scope) -> Gate:
        """Return the gate that the `gate` statement `node` defines, for these angles."""
        if len(angles) != len(node.arguments):
            raise InputError(
                f"{node.name.name} takes {len(node.arguments)} angles, not {len(angles)}"
            )
        if self.depth >= MAX_NESTING:
            raise InputError(
                f"gates are nested more than {MAX_NESTING} deep: check that none calls itself"
            )
        body = QuantumCircuit(len(node.qubits))
        names = [each.name for each in (*node.arguments, *node.qubits)]
        arguments = dict(zip(names, [*map(float, angles), *body.qubits], strict=True))
        # The body sees the file's global names and the built-in constants, but not the caller's.
        global_scopes = scope.maps[-2:]
        self.depth += 1
        self.run(node.body, body, ChainMap(arguments, *global_scopes))
        self.depth -= 1
        return as_gate(body)

    def _unroll(self, node: Any, circuit: QuantumCircuit, scope: Scope) -> None:
        """Execute a `for` loop. One that is sure to exceed the budget is refused at once."""
        if self._count_statements([node], scope) > self.budget:
            raise InputError(_TOO_MANY_GATES)
        for value in self._indices(node.set_declaration, scope, None):
            self._spend(1)
            self.run(node.block, circuit, scope.new_child({node.identifier.name: value}))

    def _count_statements(self, statements: list[Any], scope: Scope) -> int:
        """Return a lower bound on the statements and iterations that executing these will take.

        A loop whose bounds depend on an outer loop's variable counts as one statement.
        """
        total = len(statements)
        for node in statements:
            if isinstance(node, ast.ForInLoop):
                with contextlib.suppress(InputError):
                    values = self._indices(node.set_declaration, scope, None)
                    iterations = len(values[: MAX_GATES + 1])  # len() of a huge range overflows
                    total += iterations * (1 + self._count_statements(node.block, scope))
        return total

    def _pragma(self, command: str, circuit: QuantumCircuit, scope: Scope) -> None:
        """Apply a Braket pragma that holds a matrix, refuse one for noise, and ignore any other."""
        if re.match(r"\s*braket\s+noise", command):
            raise InputError("the noise in this pragma is not unitary: remove the pragma")
        if unitary := re.match(r"\s*braket\s+unitary\s*\((.*)\)(.*)", command):
            matrix_text, target_text = unitary[1], unitary[2].strip(" ;")
            matrix = parse_array(matrix_text.replace("im", "j"), "the pragma", vector=False)
            # The targets are parsed as the operands of a made-up gate.
            targets = openqasm3.parse(f"g {target_text};").statements[0].qubits
            gate = UnitaryGate(nearest_unitary(matrix, self.notes), check_input=False)
            # Braket's first target is the most significant qubit, and Qiskit's is the least.
            operands = [self._operand(target, scope) for target in reversed(targets)]
            self._broadcast(gate, operands, circuit)

    def _operand(self, node: Any, scope: Scope) -> Any:
        """Return the qubit or list of qubits for a name, `q[i]`, `q[a:b]` or `a ++ b`."""
        if isinstance(node, ast.Concatenation):
            left, right = self._operand(node.lhs, scope), self._operand(node.rhs, scope)
            joined = _as_list(left) + _as_list(right)
            self._spend(len(joined))
            return joined
        if isinstance(node, ast.Identifier):
            operand = scope.get(node.name)
            if not isinstance(operand, Qubit | list):
                raise InputError(f"{excerpt(node.name)} is not a qubit: declare it before its use")
            return operand
        # The parser has one kind of node for indexing in a gate call, and another in an expression.
        if isinstance(node, ast.IndexedIdentifier):
            qubits, subscripts = self._operand(node.name, scope), node.indices
        else:
            qubits, subscripts = self._operand(node.collection, scope), [node.index]
        for subscript in subscripts:
            (index,) = _as_list(subscript)  # a register has one dimension
            if isinstance(index, ast.RangeDefinition | ast.DiscreteSet):
                qubits = [qubits[each] for each in self._indices(index, scope, len(qubits))]
            else:
                qubits = qubits[self._integer(index, scope)]
        return qubits

    def _indices(self, node: Any, scope: Scope, size: int | None) -> Sequence[Any]:
        """Return the values of a set `{a, b}` or of a range `start:step:end`, which includes `end`.

        When indexing a register of `size` qubits, a negative bound counts from its end. For a
        loop, `size` is None.
        """
        if isinstance(node, ast.DiscreteSet):
            return [self._value(each, scope) for each in node.values]
        if not isinstance(node, ast.RangeDefinition):
            raise InputError("a loop must run over a range, as [0:3], or a set, as {0, 2}")
        start = 0 if node.start is None else self._integer(node.start, scope)
        step = 1 if node.step is None else self._integer(node.step, scope)
        end = -1 if node.end is None else self._integer(node.end, scope)
        if size is not None:
            start = start + size if start < 0 else start
            end = end + size if end < 0 else end
        return range(start, end + (1 if step > 0 else -1), step)

    def _value(self, node: Any, scope: Scope) -> float:
        return evaluate(node, scope, self.notes)

    def _integer(self, node: Any, scope: Scope) -> int:
        value = self._value(node, scope)
        if value % 1:
            raise InputError(f"{value} is not a whole number, which an index or a size must be")
        return int(value)

    def _spend(self, statements: int) -> None:
        """Count work against the budget, and refuse the file once the budget is used up."""
        self.budget -= statements
        if self.budget < 0:
            raise InputError(_TOO_MANY_GATES)


def _as_list(item: Any) -> list[Any]:
    return item if isinstance(item, list) else [item]
