"""Replacements for the three phase estimators of qiskit-algorithms.

A level is one eigenvalue that is present in the initial state, as a phase or an energy, and its
weight is the state's squared overlap with it. Phases are in turns, from 0 to 1.
"""

from typing import Any

from upea import api
from upea.compat.base import Estimator, Result
from upea.errors import InputError
from upea.inputs.hamiltonians import read_hamiltonian


class LevelsResult(Result):
    """The result of estimating a phase or an energy, which may have found several levels."""

    def filter_phases(
        self, cutoff: float = 0.0, *scaled_and_float: bool, **named: bool
    ) -> dict[float, float]:
        """Return a dict from value to weight, of the levels whose weight is above `cutoff`.

        The values are in ascending order. The other arguments stand for the flags `scaled` and
        `as_float` of qiskit-algorithms, by position or by name, and may only be True.
        """
        if not all([*scaled_and_float, *named.values()]):
            raise InputError(
                "filter_phases does not support as_float=False or scaled=False, because upea fits "
                "continuous values that have no bit strings: give only the cutoff"
            )
        levels = sorted(self.estimate.components, key=lambda level: level.value)
        return {level.value: level.weight for level in levels if level.weight > cutoff}


class PhaseEstimation(Estimator):
    """Runs `upea.estimate_phase` with a register of `num_evaluation_qubits` counting qubits."""

    def __init__(self, num_evaluation_qubits: int, sampler: Any = None, **options: Any) -> None:
        super().__init__(sampler, options)
        self._bits = num_evaluation_qubits

    def estimate(self, unitary: Any, state_preparation: Any = None) -> LevelsResult:
        """Return the result, whose `phase` is that of the level with the most weight, in turns."""
        options = self._run_options(circuits=1, bits=self._bits)
        estimate = api.estimate_phase(unitary, state_preparation, **options)
        return LevelsResult(estimate, phase=estimate.value)


class IterativePhaseEstimation(Estimator):
    """Runs `upea.estimate_phase` on a ladder: Hadamard tests of U^k for a range of powers k.

    As in qiskit-algorithms, there is one ancilla, and the largest power is 2^(num_iterations - 1).
    With the option `iterative=True`, upea instead measures and resets one counting qubit
    `num_iterations` times within each circuit.
    """

    def __init__(self, num_iterations: int, sampler: Any = None, **options: Any) -> None:
        super().__init__(sampler, options)
        if num_iterations <= 0:
            raise InputError(f"num_iterations must be greater than zero, not {num_iterations}")
        self._iterations = num_iterations

    def estimate(self, unitary: Any, state_preparation: Any = None) -> LevelsResult:
        """Return the result, whose `phase` is that of the level with the most weight, in turns."""
        if self._user_options.get("iterative"):
            options = self._run_options(circuits=self._iterations, bits=self._iterations)
        else:
            depth = 2 ** (self._iterations - 1)
            options = self._run_options(circuits=self._iterations, ladder=True, depth=depth)
        estimate = api.estimate_phase(unitary, state_preparation, **options)
        return LevelsResult(estimate, phase=estimate.value, num_iterations=self._iterations)


class HamiltonianPhaseEstimation(Estimator):
    """Runs `upea.estimate_energy` with a register of `num_evaluation_qubits` counting qubits."""

    def __init__(self, num_evaluation_qubits: int, sampler: Any = None, **options: Any) -> None:
        super().__init__(sampler, options)
        self._bits = num_evaluation_qubits

    def estimate(
        self,
        hamiltonian: Any,
        state_preparation: Any = None,
        evolution: Any = None,
        bound: float | None = None,
    ) -> LevelsResult:
        """Return the result, whose `most_likely_eigenvalue` is the energy with the most weight.

        If `evolution` is one of Qiskit's product formulas, upea uses its order and its number of
        steps. `bound` is an upper bound on the absolute eigenvalues of the Hamiltonian without
        its identity term, as in qiskit-algorithms.
        """
        defaults: dict[str, Any] = {"bits": self._bits}
        if hasattr(evolution, "reps"):
            defaults["order"] = evolution.order
            defaults["steps"] = evolution.reps
        if bound is not None:
            terms = read_hamiltonian(hamiltonian, None).to_list()
            identity_term = sum(value.real for label, value in terms if not label.strip("I"))
            defaults["energy_range"] = (identity_term - bound, identity_term + bound)
        options = self._run_options(circuits=1, **defaults)
        estimate = api.estimate_energy(hamiltonian, state_preparation, **options)
        return LevelsResult(estimate, most_likely_eigenvalue=estimate.value)
