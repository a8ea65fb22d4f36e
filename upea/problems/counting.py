"""The number of marked states among 2^n."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from upea.classical.simulation import MAX_STATE_QUBITS, count_marked, marked_by
from upea.errors import InputError
from upea.evolution.base import Evolution, RunContext, fingerprint
from upea.evolution.grover import BY_FLAG, GroverSteps, Readout
from upea.inputs.oracles import MAX_CHECKED_QUBITS, MAX_VARIABLES, Oracle, read_oracle
from upea.problems.base import Problem
from upea.records.schema import GoodOutcomes, Quantity
from upea.synthesis import oracles
from upea.synthesis.matrices import require_width
from upea.synthesis.oracles import Formula, truth_table

# Gates times inputs: a fraction of a second.
_MAX_LIST_WORK = 2**29


class CountProblem(Problem):
    """How many inputs an oracle marks.

    It takes the arguments of `count`, without the options.

    Example:
        >>> problem = upea.CountProblem("a | b")
        >>> upea.Experiment(problem).run().quantity.kind
        'count'
    """

    smaller = "fewer variables, or a shorter oracle"

    def __init__(
        self,
        oracle: Oracle,
        *,
        variables: int | Sequence[str] | None = None,
        flag_qubit: int | None = None,
        textbook: bool = False,
    ) -> None:
        notes: list[str] = []
        self._marks, self.variables, multiplier = read_oracle(oracle, variables, flag_qubit, notes)
        if not 1 <= self.variables <= MAX_VARIABLES:
            raise InputError(f"counting needs 1 to {MAX_VARIABLES} variables, not {self.variables}")
        uniform = QuantumCircuit(self.variables)
        uniform.h(uniform.qubits)
        super().__init__(list(dict.fromkeys(notes)))
        if multiplier > 1:
            self.remarks = (f"multiplied by {multiplier}, as the file asks",)
        is_long = isinstance(self._marks, Formula) and self.variables > oracles.MAX_TABLE_VARIABLES
        has_work = is_long or isinstance(self._marks, QuantumCircuit)
        self._width = self.oracle.num_qubits if has_work else self.variables
        # M = 1 then lies a bin or more from M = 0.
        self.default_bits = min(32, max(4, (self.variables + 1) // 2 + 2))
        quantity = Quantity(
            kind="count",
            mapping="sine_squared",
            scale=2.0**self.variables * multiplier,
            multiplier=multiplier,
            integer=True,
            fingerprint=fingerprint(self._marks, self.variables),
        )
        self._steps = GroverSteps(
            state=uniform,
            quantity=quantity,
            default_bits=self.default_bits,
            work_qubits=self._width - self.variables,
            marking=self,
            textbook=textbook,
        )

    def evolution(self, context: RunContext) -> Evolution:
        return self._steps

    @cached_property
    def readout(self) -> Readout:
        """A few variables are measured, and the formula is then checked classically."""
        if self.variables > oracles.MAX_TABLE_VARIABLES or self._width > MAX_CHECKED_QUBITS:
            return BY_FLAG
        good = tuple(np.flatnonzero(self._table()).tolist())
        return Readout(list(range(self.variables)), GoodOutcomes(bits=self.variables, good=good))

    def _table(self) -> NDArray[np.bool_]:
        if isinstance(self._marks, QuantumCircuit):
            return marked_by(self._marks, self.variables)
        if isinstance(self._marks, Formula):
            return truth_table(self._marks, self.variables)
        return np.isin(np.arange(2**self.variables), self._marks)

    @cached_property
    def oracle(self) -> QuantumCircuit:
        if isinstance(self._marks, QuantumCircuit):
            return self._marks
        if self.variables <= oracles.MAX_TABLE_VARIABLES:
            return oracles.table_oracle(self._table())
        if isinstance(self._marks, Formula):
            return oracles.reversible_oracle(self._marks, self.variables)
        return oracles.marked_oracle(self._marks, self.variables)

    @cached_property
    def good_probability(self) -> float:
        """Evaluate the oracle's own circuit, unless it is for a long or wide list of inputs."""
        marks, size = self._marks, 2.0**self.variables
        if isinstance(marks, list) and len(marks) * self.variables * size > _MAX_LIST_WORK:
            return len(marks) / size
        marked = count_marked(self.oracle, self.variables)
        if marked is None:
            what = "simulating an oracle with gates other than X, Z and swaps, under any controls,"
            require_width(self._width, MAX_STATE_QUBITS, what)
            marked = int(marked_by(self.oracle, self.variables).sum())
        return marked / size
