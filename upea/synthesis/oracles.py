"""Boolean formulas, and phase oracles: circuits that flip the sign of the marked states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit.library import DiagonalGate

from upea.errors import TooLargeError
from upea.synthesis.controls import flip_phase
from upea.synthesis.determinants import ones
from upea.synthesis.flatten import MAX_GATES

MAX_TABLE_VARIABLES = 12


@dataclass(frozen=True)
class Formula:
    """A variable (`operator` "variable"), or "and", "or" or "xor" of `operands`.

    An "and" of nothing is true, and an "or" of nothing false.
    """

    operator: str
    operands: tuple[Formula, ...] = ()
    variable: int = 0
    negated: bool = False

    def __invert__(self) -> Formula:
        return Formula(self.operator, self.operands, self.variable, not self.negated)


def truth_table(formula: Formula, variables: int) -> NDArray[np.bool_]:
    """Return the formula's value at each index, whose bit i is variable i."""
    if formula.operator == "variable":
        return np.asarray(np.arange(2**variables) >> formula.variable & 1 != formula.negated)
    operation = {"and": np.logical_and, "or": np.logical_or, "xor": np.logical_xor}
    values = (truth_table(each, variables) for each in formula.operands)
    neutral = np.full(2**variables, formula.operator == "and")
    return np.asarray(reduce(operation[formula.operator], values, neutral) != formula.negated)


def table_oracle(table: NDArray[np.bool_]) -> QuantumCircuit:
    """Return the cheapest of three syntheses of a truth table, none with work qubits."""
    variables = len(table).bit_length() - 1
    cube = table.reshape([2] * variables).T
    used = [axis for axis in range(variables) if np.any(cube.take(0, axis) != cube.take(1, axis))]
    table = cube[tuple(slice(None) if axis in used else 0 for axis in range(variables))].T.ravel()

    monomials = table.copy()  # the function as an XOR of products
    for axis in range(len(used)):
        pairs = monomials.reshape(-1, 2, 2**axis)
        pairs[:, 1] ^= pairs[:, 0]
    products = [[used[bit] for bit in ones(each)] for each in np.flatnonzero(monomials).tolist()]
    fewer = min(int(table.sum()), int((~table).sum()))
    by_products = sum(_flip_cost(len(product)) for product in products)
    costs = [by_products, fewer * _flip_cost(len(used)), 2 ** len(used) - 1.5]
    circuit = QuantumCircuit(variables)
    if costs[0] == min(costs) or not used:
        for product in products:
            flip_phase(circuit, product)
    elif costs[1] == min(costs):
        inverted = fewer < table.sum()
        marked = np.flatnonzero(table ^ inverted).tolist()
        circuit.compose(marked_oracle(marked, len(used)), used, inplace=True)
        circuit.global_phase += np.pi * inverted
    else:
        circuit.append(DiagonalGate(np.where(table, -1.0, 1.0).tolist()), used)
    return circuit


def _flip_cost(qubits: int) -> int:
    """Return roughly the two-qubit gates in a sign flip under `qubits` qubits."""
    return (0, 0, 1, 6, 14, 30)[qubits] if qubits < 6 else 3 * qubits**2


def marked_oracle(marked: Sequence[int], variables: int) -> QuantumCircuit:
    """Return one sign flip for each marked index."""
    if len(marked) * variables > MAX_GATES:
        raise TooLargeError(
            f"an oracle for {len(marked):,} marked states is too long: give a formula or a circuit"
        )
    circuit, previous = QuantumCircuit(variables), 2**variables - 1
    for index in marked:
        _flip_each(circuit, ones(previous ^ index))
        flip_phase(circuit, range(variables))
        previous = index
    _flip_each(circuit, ones(previous ^ 2**variables - 1))
    return circuit


def reversible_oracle(formula: Formula, variables: int) -> QuantumCircuit:
    """Compute each clause into a work qubit of its own, flip the sign, and undo the clauses."""
    steps: list[tuple[dict[int, bool], int]] = []
    known: dict[Formula, tuple[int, bool]] = {}
    width = variables

    def conjunction(node: Formula) -> dict[int, bool] | None:
        """Return the qubit values that make an "and" true or an "or" false; None if none do."""
        wanted: dict[int, bool] = {}
        for qubit, inverted in map(compute, node.operands):
            value = (node.operator == "and") != inverted
            if wanted.setdefault(qubit, value) != value:
                return None
        return wanted

    def compute(node: Formula) -> tuple[int, bool]:
        """Return the qubit that holds the node's value, and whether it is inverted."""
        nonlocal width
        if node.operator == "variable":
            return node.variable, node.negated
        if node not in known:
            if node.operator == "xor":
                terms = [{qubit: not inverted} for qubit, inverted in map(compute, node.operands)]
            else:
                terms = [] if (wanted := conjunction(node)) is None else [wanted]
            steps.extend((term, width) for term in terms)
            known[node] = width, node.negated != (node.operator == "or")
            width += 1
        return known[node]

    top = formula if formula.operator in ("and", "or") else Formula("and", (formula,))
    wanted = conjunction(top)
    clauses = QuantumCircuit(width)
    for controls, target in steps:
        zeros = [qubit for qubit, value in controls.items() if not value]
        _flip_each(clauses, zeros)
        if controls:
            clauses.mcx(list(controls), target)
        else:
            clauses.x(target)
        _flip_each(clauses, zeros)
    _flip_each(clauses, [qubit for qubit, value in (wanted or {}).items() if not value])
    circuit = clauses.copy()
    if wanted is not None:
        flip_phase(circuit, list(wanted))
    circuit.global_phase += np.pi * (top.negated != (top.operator == "or"))
    return circuit.compose(clauses.inverse())


def _flip_each(circuit: QuantumCircuit, qubits: list[int]) -> None:
    for qubit in qubits:
        circuit.x(qubit)
