"""The phase of a unitary on a state."""

from collections.abc import Callable, Hashable
from functools import cached_property, partial

from qiskit import QuantumCircuit

from upea.classical.mixture import Mixture, mixture_of_phases
from upea.errors import InputError
from upea.evolution.base import Evolution, RunContext, fingerprint
from upea.evolution.diagonalised import FromMatrix
from upea.evolution.repeated import Repeated, Supplied
from upea.formatting import counted
from upea.inputs.operands import State, Unitary, state_on, unitary_circuit_of
from upea.problems.base import Problem
from upea.records.schema import Quantity
from upea.synthesis.blocks import CHEAP_MATRIX_QUBITS
from upea.synthesis.flatten import HAS_DELAY


class PhaseProblem(Problem):
    """The problem of estimating the phase φ of an eigenvalue exp(2πiφ) of a unitary.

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
        notes: list[str] = []
        circuit, is_matrix = unitary_circuit_of(unitary, "the unitary", notes)
        prepared = state_on(state, circuit.num_qubits, notes)
        if power is not None and not callable(power):
            raise InputError("power must be a function that takes k and returns U^k")
        super().__init__(notes)
        quantity = Quantity(fingerprint=fingerprint(circuit, prepared))
        self.description = f"the phase of a unitary on {counted(circuit.num_qubits, 'qubit')}"
        self._power = power
        self._has_delay = HAS_DELAY in circuit.metadata
        # This is what runs with merge=False.
        self._unmerged = Repeated(
            state=prepared, quantity=quantity, unitary=circuit, has_barriers=True
        )
        self._evolution: Evolution
        if power is not None:
            self._evolution = Supplied(
                state=prepared,
                quantity=quantity,
                powers="supplied",
                unitary=circuit,
                power=partial(_power_circuit, power),
                checked_qubits=CHEAP_MATRIX_QUBITS,
            )
        elif circuit.num_qubits == 1 or is_matrix:
            # On one qubit, any transpiler would merge the repeats of U anyway.
            self._evolution = FromMatrix(
                state=prepared,
                quantity=quantity,
                powers="merged" if circuit.num_qubits == 1 else "matrix",
                unitary=circuit,
            )
        else:
            self._evolution = Repeated(state=prepared, quantity=quantity, unitary=circuit)

    def evolution(self, context: RunContext) -> Evolution:
        if self._has_delay and not context.noiseless:
            raise InputError(
                "the unitary holds a delay. What happens to an idle qubit on a device cannot be "
                "controlled by another qubit, so a delay has no phase to estimate here: remove the "
                "delay, or measure it with estimate_angle"
            )
        if not context.may_merge and self._power is not None:
            raise InputError(
                "merge=False repeats U, and power replaces those repeats: leave out one of the two"
            )
        return self._evolution if context.may_merge else self._unmerged

    @cached_property
    def mixture(self) -> Mixture:
        return mixture_of_phases(self._unmerged.unitary, self._unmerged.state)

    @property
    def _key(self) -> Hashable:
        return self._evolution.fingerprint, self._evolution.powers, self._power, self._has_delay


def _power_circuit(power: Callable[[int], Unitary], size: int, notes: list[str]) -> QuantumCircuit:
    """Call the user's function for U^size, and return its result as a flattened circuit."""
    return unitary_circuit_of(power(size), f"power({size})", notes)[0]
