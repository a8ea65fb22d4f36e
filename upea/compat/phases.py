"""The peer's three estimators of phases and energies."""

from typing import Any

from upea import api
from upea.compat.base import Estimator, Result
from upea.errors import InputError
from upea.inputs.hamiltonians import read_hamiltonian


class LevelsResult(Result):
    """A result whose state may hold several levels."""

    def filter_phases(
        self, cutoff: float = 0.0, *scaled_and_float: bool, **named: bool
    ) -> dict[float, float]:
        """Return the weight of each level that has more than `cutoff`."""
        if not all([*scaled_and_float, *named.values()]):
            raise InputError("levels are fitted, and have no bit strings: give only the cutoff")
        levels = sorted(self.estimate.components, key=lambda each: each.value)
        return {each.value: each.weight for each in levels if each.weight > cutoff}


class PhaseEstimation(Estimator):
    """`estimate_phase` on a register."""

    def __init__(self, num_evaluation_qubits: int, sampler: Any = None, **options: Any) -> None:
        super().__init__(sampler, options)
        self._bits = num_evaluation_qubits

    def estimate(self, unitary: Any, state_preparation: Any = None) -> LevelsResult:
        """Return the result, whose `phase` is in turns."""
        found = api.estimate_phase(unitary, state_preparation, **self._options(1, bits=self._bits))
        return LevelsResult(found, phase=found.value)


class IterativePhaseEstimation(Estimator):
    """`estimate_phase` on a ladder: one ancilla, and the same longest circuit."""

    def __init__(self, num_iterations: int, sampler: Any = None, **options: Any) -> None:
        super().__init__(sampler, options)
        if num_iterations <= 0:
            raise InputError("num_iterations must be greater than zero")
        self._rounds = num_iterations

    def estimate(self, unitary: Any, state_preparation: Any = None) -> LevelsResult:
        """Return the result, whose `phase` is in turns."""
        size: dict[str, Any] = {"ladder": True, "depth": 2 ** (self._rounds - 1)}
        if self._given.get("iterative"):
            size = {"bits": self._rounds}
        options = self._options(self._rounds, **size)
        found = api.estimate_phase(unitary, state_preparation, **options)
        return LevelsResult(found, phase=found.value, num_iterations=self._rounds)


class HamiltonianPhaseEstimation(Estimator):
    """`estimate_energy`."""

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
        """Return the result. `evolution` may give a formula's order and steps."""
        own: dict[str, Any] = {"bits": self._bits}
        if hasattr(evolution, "reps"):
            own |= {"order": evolution.order, "steps": evolution.reps}
        if bound is not None:
            terms = read_hamiltonian(hamiltonian, None).to_list()
            centre = sum(value.real for label, value in terms if not label.strip("I"))
            own["energy_range"] = centre - bound, centre + bound
        found = api.estimate_energy(hamiltonian, state_preparation, **self._options(1, **own))
        return LevelsResult(found, most_likely_eigenvalue=found.value)
