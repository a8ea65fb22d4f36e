"""The number of marked states among 2^n."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from upea.classical.simulation import MAX_STATE_QUBITS, count_marked, marked_by
from upea.errors import InputError
from upea.evolution.base import Evolution, RunContext, fingerprint
from upea.evolution.grover import BY_FLAG, GroverSteps, Readout
from upea.formatting import counted
from upea.inputs.oracles import MAX_CHECKED_QUBITS, MAX_VARIABLES, Oracle, read_oracle
from upea.problems.base import Problem
from upea.records.schema import GoodOutcomes, Quantity
from upea.synthesis import oracles
from upea.synthesis.matrices import require_width
from upea.synthesis.oracles import Formula, truth_table

# Running an oracle's gates on all inputs takes a fraction of a second up to this many operations.
_MAX_LIST_WORK = 2**29
# The default register has at least, and at most, this many bits.
_FEWEST_DEFAULT_BITS = 4
_MOST_DEFAULT_BITS = 32


class CountProblem(Problem):
    """The problem of estimating how many inputs an oracle marks.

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
        super().__init__(notes)
        if multiplier > 1:
            self.remarks = (f"The count is multiplied by {multiplier}, as the file asks.",)
        has_many_variables = self.variables > oracles.MAX_TABLE_VARIABLES
        is_wide_formula = isinstance(self._marks, Formula) and has_many_variables
        may_have_work_qubits = is_wide_formula or isinstance(self._marks, QuantumCircuit)
        self._width = self.oracle.num_qubits if may_have_work_qubits else self.variables
        # One marked input has the phase 2^(-n/2)/π. With n/2 + 2 bits, that is over a bin from 0.
        bits = (self.variables + 1) // 2 + 2
        self.default_bits = min(_MOST_DEFAULT_BITS, max(_FEWEST_DEFAULT_BITS, bits))
        quantity = Quantity(
            kind="count",
            mapping="sine_squared",
            scale=2.0**self.variables * multiplier,
            multiplier=multiplier,
            integer=True,
            fingerprint=fingerprint(self._marks, self.variables),
        )
        self.description = f"the count of marked inputs of {counted(self.variables, 'variable')}"
        self._steps = GroverSteps(
            state=uniform,
            quantity=quantity,
            default_bits=self.default_bits,
            work_qubits=self._width - self.variables,
            marking=self,
            textbook=textbook,
        )

    def evolution(self, context: RunContext) -> Evolution:
        return self._steps if context.may_merge else self._steps.unmerged

    @property
    def _key(self) -> Hashable:
        return super()._key, self._steps.textbook

    @cached_property
    def readout(self) -> Readout:
        """A ladder measures a few variables and looks their outcome up, or else uses a flag."""
        if self.variables > oracles.MAX_TABLE_VARIABLES or self._width > MAX_CHECKED_QUBITS:
            return BY_FLAG
        good = tuple(np.flatnonzero(self._table()).tolist())
        return Readout(list(range(self.variables)), GoodOutcomes(bits=self.variables, good=good))

    def _table(self) -> NDArray[np.bool_]:
        """Return for each input whether it is marked."""
        if isinstance(self._marks, QuantumCircuit):
            return marked_by(self._marks, self.variables)
        if isinstance(self._marks, Formula):
            return truth_table(self._marks, self.variables)
        return np.isin(np.arange(2**self.variables), self._marks)

    @cached_property
    def oracle(self) -> QuantumCircuit:
        """The circuit that flips the sign of the marked inputs."""
        if isinstance(self._marks, QuantumCircuit):
            return self._marks
        if self.variables <= oracles.MAX_TABLE_VARIABLES:
            return oracles.table_oracle(self._table())
        if isinstance(self._marks, Formula):
            return oracles.reversible_oracle(self._marks, self.variables)
        return oracles.marked_oracle(self._marks, self.variables)

    @cached_property
    def good_probability(self) -> float:
        """The share of marked inputs, computed classically for noiseless simulators alone.

        It comes from running the oracle's own circuit, so that a fault in that circuit would show.
        Only for a long list of marked inputs is the list's length used.
        """
        marks, size = self._marks, 2.0**self.variables
        if isinstance(marks, list) and len(marks) * self.variables * size > _MAX_LIST_WORK:
            return len(marks) / size
        marked = count_marked(self.oracle, self.variables)
        if marked is None:
            what = "simulating an oracle with gates other than X, Z and swaps, under any controls,"
            require_width(self._width, MAX_STATE_QUBITS, what)
            marked = int(marked_by(self.oracle, self.variables).sum())
        return marked / size
