"""The number of marked states among 2^n."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from upea.classical.reversible import count_marked, marked_by
from upea.classical.simulation import MAX_STATE_QUBITS
from upea.errors import InputError
from upea.inputs.oracles import MAX_CHECKED_QUBITS, MAX_VARIABLES, Oracle, read_oracle
from upea.problems.base import fingerprint
from upea.problems.grover import GroverProblem
from upea.records.schema import GoodOutcomes, Quantity
from upea.synthesis import oracles
from upea.synthesis.formulas import Formula, truth_table
from upea.synthesis.matrices import require_width

# Gates times inputs: a fraction of a second.
_MAX_LIST_WORK = 2**29


class CountProblem(GroverProblem):
    """How many inputs an oracle marks.

    `variables` is their number, or for an expression their names. In a circuit the variables are
    the first qubits, and the rest are work qubits. `flag_qubit` makes it a bit-flip oracle.
    """

    def __init__(
        self,
        oracle: Oracle,
        *,
        variables: int | Sequence[str] | None = None,
        flag_qubit: int | None = None,
        textbook: bool = False,
    ) -> None:
        notes: list[str] = []
        self._marks, self.variables, self._multiplier = read_oracle(
            oracle, variables, flag_qubit, notes
        )
        if not 1 <= self.variables <= MAX_VARIABLES:
            raise InputError(f"counting needs 1 to {MAX_VARIABLES} variables, not {self.variables}")
        uniform = QuantumCircuit(self.variables)
        uniform.h(uniform.qubits)
        super().__init__(uniform, list(dict.fromkeys(notes)), textbook=textbook)
        if self._multiplier > 1:
            self.remarks = (f"multiplied by {self._multiplier}, as the file asks",)
        if isinstance(self._marks, Formula) and self.variables > oracles.MAX_TABLE_VARIABLES:
            self.num_qubits = self._oracle.num_qubits
        elif isinstance(self._marks, QuantumCircuit):
            self.num_qubits = self._marks.num_qubits
        # M = 1 then lies a bin or more from M = 0.
        self.default_bits = min(32, max(4, (self.variables + 1) // 2 + 2))

    @cached_property
    def quantity(self) -> Quantity:
        return Quantity(
            kind="count",
            mapping="sine_squared",
            scale=2.0**self.variables * self._multiplier,
            multiplier=self._multiplier,
            integer=True,
            fingerprint=fingerprint(self._marks, self.variables),
        )

    def readout(self) -> tuple[list[int] | None, GoodOutcomes]:
        return self._readout

    @cached_property
    def _readout(self) -> tuple[list[int] | None, GoodOutcomes]:
        """A few variables are measured, and the formula is then checked classically."""
        if self.variables > oracles.MAX_TABLE_VARIABLES or self.num_qubits > MAX_CHECKED_QUBITS:
            return super().readout()
        good = tuple(np.flatnonzero(self._table()).tolist())
        return list(range(self.variables)), GoodOutcomes(bits=self.variables, good=good)

    def _table(self) -> NDArray[np.bool_]:
        if isinstance(self._marks, QuantumCircuit):
            return marked_by(self._marks, self.variables)
        if isinstance(self._marks, Formula):
            return truth_table(self._marks, self.variables)
        return np.isin(np.arange(2**self.variables), self._marks)

    def _build_oracle(self) -> QuantumCircuit:
        if isinstance(self._marks, QuantumCircuit):
            return self._marks
        if self.variables <= oracles.MAX_TABLE_VARIABLES:
            return oracles.table_oracle(self._table())
        if isinstance(self._marks, Formula):
            return oracles.reversible_oracle(self._marks, self.variables)
        return oracles.marked_oracle(self._marks, self.variables)

    def _good_probability(self) -> float:
        """Evaluate the oracle's own circuit, unless it is for a long or wide list of inputs."""
        marks, size = self._marks, 2.0**self.variables
        if isinstance(marks, list) and len(marks) * self.variables * size > _MAX_LIST_WORK:
            return len(marks) / size
        marked = count_marked(self._oracle, self.variables)
        if marked is None:
            what = "simulating an oracle with gates other than X, Z and swaps, under any controls,"
            require_width(self.num_qubits, MAX_STATE_QUBITS, what)
            marked = int(marked_by(self._oracle, self.variables).sum())
        return marked / size
