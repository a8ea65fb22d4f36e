"""Boolean formulas, and the phase oracles that are built from them.

A *phase oracle* is a circuit that negates the amplitudes of the *marked* basis states, which are
those where a Boolean function is true. Variable i is qubit i, and bit i of a basis state's index.
An oracle's global phase is kept exact, because quantum counting runs the oracle under a control.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit.library import DiagonalGate

from upea.errors import TooLargeError
from upea.synthesis.controls import flip_phase
from upea.synthesis.determinants import ones
from upea.synthesis.flatten import MAX_GATES

# The most variables for which an oracle is built from its truth table. Such an oracle needs no work
# qubits, but up to 2^n CX gates. The limit is an empirical trade between the two.
MAX_TABLE_VARIABLES = 12

# The two-qubit gates in a multi-controlled Z on 0, 1, 2... qubits. From 3 qubits on, these are
# the 2^n - 2 of a general diagonal gate.
_SMALL_PHASE_FLIP_COSTS = (0, 0, 1, 6, 14, 30)

# The value that each of some qubits must have. It stands for the AND of those requirements.
_Condition = dict[int, bool]


@dataclass(frozen=True)
class Formula:
    """A node of a Boolean formula.

    If `operator` is "variable", the node is the variable whose index is `variable`. If it is "and",
    "or" or "xor", the node combines its `operands`. An "and" of nothing is true, and an "or" or
    "xor" of nothing is false. If `negated`, the node's value is inverted.
    """

    operator: str
    operands: tuple[Formula, ...] = ()
    variable: int = 0
    negated: bool = False

    def __invert__(self) -> Formula:
        return Formula(self.operator, self.operands, self.variable, not self.negated)


def truth_table(formula: Formula, variables: int) -> NDArray[np.bool_]:
    """Return the formula's value for every assignment. Bit i of the index is variable i."""
    if formula.operator == "variable":
        values = (np.arange(2**variables) >> formula.variable) & 1
    else:
        combine = {"and": np.logical_and, "or": np.logical_or, "xor": np.logical_xor}
        operand_tables = (truth_table(each, variables) for each in formula.operands)
        neutral = np.full(2**variables, formula.operator == "and")
        values = reduce(combine[formula.operator], operand_tables, neutral)
    return np.asarray(values != formula.negated)


def table_oracle(table: NDArray[np.bool_]) -> QuantumCircuit:
    """Return a phase oracle with no work qubits for a truth table of length 2^n.

    Of these three constructions, the one with the fewest estimated two-qubit gates is used:

    - a multi-controlled Z for each product in the function's XOR of products;
    - a multi-controlled Z for each marked state, or for each unmarked state if those are fewer;
    - one diagonal gate.
    """
    circuit = QuantumCircuit(len(table).bit_length() - 1)
    used, table = _without_unused_variables(table)
    products = [[used[bit] for bit in ones(mask)] for mask in _xor_of_products(table)]
    marked_count = int(table.sum())
    minority_count = min(marked_count, len(table) - marked_count)

    products_cost = sum(_phase_flip_cost(len(product)) for product in products)
    states_cost = minority_count * _phase_flip_cost(len(used))
    diagonal_cost = 2 ** len(used) - 2
    if not used or products_cost <= min(states_cost, diagonal_cost):
        for product in products:
            flip_phase(circuit, product)
    elif states_cost <= diagonal_cost:
        # Negating the unmarked states gives the same oracle, but for a global sign.
        flips_unmarked = minority_count < marked_count
        flipped_states = np.flatnonzero(table ^ flips_unmarked).tolist()
        circuit.compose(marked_oracle(flipped_states, len(used)), used, inplace=True)
        if flips_unmarked:
            circuit.global_phase += np.pi
    else:
        circuit.append(DiagonalGate(np.where(table, -1.0, 1.0).tolist()), used)
    return circuit


def _without_unused_variables(table: NDArray[np.bool_]) -> tuple[list[int], NDArray[np.bool_]]:
    """Return the variables that a truth table depends on, and the table over those alone."""
    variables = len(table).bit_length() - 1
    cube = table.reshape([2] * variables).T  # axis i is variable i
    used = [axis for axis in range(variables) if np.any(cube.take(0, axis) != cube.take(1, axis))]
    unused_set_to_zero = tuple(slice(None) if axis in used else 0 for axis in range(variables))
    return used, cube[unused_set_to_zero].T.ravel()


def _xor_of_products(table: NDArray[np.bool_]) -> list[int]:
    """Return the products of variables whose XOR is the function: its algebraic normal form.

    Each product is a bit mask of its variables, so the mask 0 is the constant 1.
    """
    coefficients = table.copy()
    for variable in range(len(table).bit_length() - 1):
        halves = coefficients.reshape(-1, 2, 2**variable)
        halves[:, 1] ^= halves[:, 0]
    return [int(mask) for mask in np.flatnonzero(coefficients)]


def _phase_flip_cost(qubits: int) -> int:
    """Return roughly the number of two-qubit gates in a multi-controlled Z on this many qubits."""
    if qubits < len(_SMALL_PHASE_FLIP_COSTS):
        return _SMALL_PHASE_FLIP_COSTS[qubits]
    return 3 * qubits**2  # a rough figure for the quadratic decomposition with no ancilla


def marked_oracle(marked: Sequence[int], variables: int) -> QuantumCircuit:
    """Return a phase oracle with one multi-controlled Z for each index in `marked`.

    X gates map each marked state in turn to all ones. Between two marked states, only the qubits
    in which those differ need an X.
    """
    if len(marked) * variables > MAX_GATES:
        raise TooLargeError(
            f"an oracle for {len(marked):,} marked states is too long: describe the marked states "
            "by a formula or a circuit, not by a list"
        )
    circuit = QuantumCircuit(variables)
    all_ones = 2**variables - 1
    previous = all_ones
    for index in marked:
        _add_x_gates(circuit, ones(previous ^ index))
        flip_phase(circuit, range(variables))
        previous = index
    _add_x_gates(circuit, ones(previous ^ all_ones))
    return circuit


def reversible_oracle(formula: Formula, variables: int) -> QuantumCircuit:
    """Return a phase oracle that evaluates the formula in work qubits, after the variables.

    Each distinct subformula is computed into a work qubit of its own. A multi-controlled Z applies
    the outermost AND or OR, and the work qubits are then uncomputed to 0.
    """
    root = formula if formula.operator in ("and", "or") else Formula("and", (formula,))
    compiler = _FormulaCompiler(variables)
    root_condition = compiler.condition_of(root)

    computation = QuantumCircuit(compiler.num_qubits)
    for condition, target in compiler.conditional_flips:
        zero_controls = _required_zeros(condition)
        _add_x_gates(computation, zero_controls)
        if condition:
            computation.mcx(list(condition), target)
        else:
            computation.x(target)
        _add_x_gates(computation, zero_controls)
    if root_condition is not None:
        _add_x_gates(computation, _required_zeros(root_condition))

    circuit = computation.copy()
    if root_condition is not None:
        flip_phase(circuit, list(root_condition))
    if _is_false_under_its_condition(root):
        # The unmarked states were negated, and a global sign moves the minus to the marked ones.
        circuit.global_phase += np.pi
    return circuit.compose(computation.inverse())


class _Literal(NamedTuple):
    """Where a subformula's value is stored: in `qubit`, or in its negation if `inverted`."""

    qubit: int
    inverted: bool


class _FormulaCompiler:
    """Assigns work qubits to subformulas, and lists the gates that compute them."""

    def __init__(self, variables: int) -> None:
        self.num_qubits = variables
        # The multi-controlled X gates in order, each as its controls and its target.
        self.conditional_flips: list[tuple[_Condition, int]] = []
        self._computed: dict[Formula, _Literal] = {}

    def condition_of(self, node: Formula) -> _Condition | None:
        """Compute the operands, and return the qubit values that make an AND true or an OR false.

        The node's own negation is ignored. Return None if no values can, as for `a and not a`.
        """
        condition: _Condition = {}
        for operand in node.operands:
            qubit, inverted = self._compute(operand)
            required_value = (node.operator == "and") != inverted
            if condition.setdefault(qubit, required_value) != required_value:
                return None
        return condition

    def _compute(self, node: Formula) -> _Literal:
        """Return where a node's value is stored, adding a work qubit and gates on first use."""
        if node.operator == "variable":
            return _Literal(node.variable, node.negated)
        if node not in self._computed:
            if node.operator == "xor":
                # Each operand that is true flips the work qubit.
                literals = [self._compute(operand) for operand in node.operands]
                conditions = [{qubit: not inverted} for qubit, inverted in literals]
            else:
                condition = self.condition_of(node)
                conditions = [] if condition is None else [condition]
            work_qubit = self.num_qubits
            self.num_qubits += 1
            self.conditional_flips += [(each, work_qubit) for each in conditions]
            self._computed[node] = _Literal(work_qubit, _is_false_under_its_condition(node))
        return self._computed[node]


def _is_false_under_its_condition(node: Formula) -> bool:
    """Return whether a node's value is the opposite of the test that the circuit makes for it.

    An OR is tested by whether all its operands are false, which is its opposite. A negated node
    reverses the answer.
    """
    return node.negated != (node.operator == "or")


def _required_zeros(condition: _Condition) -> list[int]:
    """Return the qubits that a condition requires to be 0."""
    return [qubit for qubit, value in condition.items() if not value]


def _add_x_gates(circuit: QuantumCircuit, qubits: list[int]) -> None:
    for qubit in qubits:
        circuit.x(qubit)
