"""The phase of a unitary on a state."""

from collections.abc import Callable
from functools import partial
from typing import Any

from qiskit import QuantumCircuit

from upea.errors import InputError
from upea.evolution.base import Evolution, RunContext, fingerprint
from upea.evolution.diagonalised import FromMatrix
from upea.evolution.repeated import Repeated, Supplied
from upea.inputs.operands import State, Unitary, state_on, unitary_circuit_of
from upea.problems.base import Problem
from upea.records.schema import Quantity
from upea.synthesis.blocks import CHEAP_MATRIX_QUBITS
from upea.synthesis.flatten import HAS_DELAY


class PhaseProblem(Problem):
    """The φ in U|ψ⟩ = exp(2πiφ)|ψ⟩.

    It takes the arguments of `estimate_phase`, without the options.

    Example:
        >>> problem = upea.PhaseProblem([[1, 0], [0, 1j]], "1")
        >>> upea.Experiment(problem).run().quantity.kind
        'phase'
    """

    def __init__(
        self,
        unitary: Unitary,
        state: State | None = None,
        *,
        power: Callable[[int], Unitary] | None = None,
    ) -> None:
        super().__init__(notes := list[str]())
        circuit, is_matrix = unitary_circuit_of(unitary, "the unitary", notes)
        prepared = state_on(state, circuit.num_qubits, notes)
        if power is not None and not callable(power):
            raise InputError("power must be a function that takes k and returns U^k")
        quantity = Quantity(fingerprint=fingerprint(circuit, prepared))
        fields: dict[str, Any] = {"state": prepared, "unitary": circuit, "quantity": quantity}
        self._evolution: Evolution = Repeated(**fields)
        self._unmerged = Repeated(**fields, is_fenced=True)
        self._has_delay = HAS_DELAY in circuit.metadata
        if power is not None:
            fields |= {"power": partial(_flat_power, power, notes), "powers": "supplied"}
            self._evolution = Supplied(**fields, notes=notes, checked_qubits=CHEAP_MATRIX_QUBITS)
        elif circuit.num_qubits == 1:  # any transpiler would merge the repeats
            self._evolution = FromMatrix(**fields, powers="merged")
        elif is_matrix:
            self._evolution = FromMatrix(**fields, powers="matrix")

    def evolution(self, context: RunContext) -> Evolution:
        if self._has_delay and not context.noiseless:
            raise InputError(
                "the unitary holds a delay. What a wait does on a device cannot be controlled by "
                "another qubit, so it has no phase to estimate here: remove the delay"
            )
        if not context.may_merge and self._evolution.powers == "supplied":
            raise InputError("merge=False repeats U, so it cannot go with power")
        return self._evolution if context.may_merge else self._unmerged


def _flat_power(power: Callable[[int], Unitary], notes: list[str], size: int) -> QuantumCircuit:
    return unitary_circuit_of(power(size), f"power({size})", notes)[0]
