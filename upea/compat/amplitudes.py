"""The peer's description of an amplitude, and its estimators."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit.library import grover_operator as grover_circuit

from upea import api
from upea.analysis import analyze
from upea.builders.schedules import MAX_DEPTH
from upea.compat.base import Estimator, Result
from upea.errors import InputError, UpeaWarning
from upea.inference.goodness import normal_reach
from upea.problems.amplitude import AmplitudeProblem
from upea.reports.results import Estimate

_AMPLE_SHOTS, _DEPTH, _MARGIN = 256, math.pi / 8, 0.75


def _kept(name: str, read: Callable[[Any, Any], Any]) -> Any:
    """Return an attribute that keeps what was given, as the peer's do, and fills in on reading."""
    return property(
        lambda problem: read(problem, getattr(problem, f"_{name}")),
        lambda problem, value: setattr(problem, f"_{name}", value),
    )


def _operator(problem: Any, given: Any) -> Any:
    if given is not None:
        return given
    return grover_circuit(AmplitudeProblem(problem).oracle, problem.state_preparation)


class EstimationProblem:
    """A preparation, its good outcomes, and a map from their probability to the value."""

    objective_qubits = _kept("objective_qubits", lambda _, given: np.atleast_1d(given).tolist())
    post_processing = _kept("post_processing", lambda _, given: given or (lambda value: value))
    is_good_state = _kept("is_good_state", lambda _, given: given or (lambda bits: "0" not in bits))
    grover_operator = _kept("grover_operator", _operator)

    def __init__(
        self,
        state_preparation: Any,
        objective_qubits: int | list[int],
        grover_operator: Any = None,
        post_processing: Callable[[float], float] | None = None,
        is_good_state: Callable[[str], bool] | None = None,
    ) -> None:
        self.state_preparation, self._objective_qubits = state_preparation, objective_qubits
        self._grover_operator, self._is_good_state = grover_operator, is_good_state
        self._post_processing = post_processing

    @property
    def has_good_state(self) -> bool:
        """Whether `is_good_state` was given."""
        return self._is_good_state is not None

    def rescale(self, scaling_factor: float) -> EstimationProblem:
        """Return the problem with its good amplitude times a factor, by one more qubit."""
        if not 0 <= scaling_factor <= 1:
            raise InputError("scaling_factor must be from 0 to 1")
        if self._grover_operator is not None:
            warnings.warn("The rescaled problem has the default Grover operator.", UpeaWarning, 2)
        state: QuantumCircuit = self.state_preparation.copy()
        state.add_register(QuantumRegister(1))
        state.ry(2 * math.asin(scaling_factor), extra := state.num_qubits - 1)
        test = self.is_good_state
        qubits, mapping = [*self.objective_qubits, extra], self._post_processing
        return EstimationProblem(
            state, qubits, None, mapping, lambda x: x[0] == "1" and test(x[1:])
        )


def _probability(estimate: Estimate) -> Estimate:
    """Return the estimate before any post-processing."""
    record = estimate.record
    plain = record.quantity.model_copy(update={"scale": 1.0, "shift": 0.0, "curve": None})
    if plain == record.quantity:
        return estimate
    return analyze(replace(record, quantity=plain))


class _OfAmplitudes(Estimator):
    def _run(self, problem: Any, options: Any) -> tuple[Estimate, dict[str, Any]]:
        found = api.estimate_amplitude(problem, **options)
        plain = _probability(found)
        return found, {
            "estimation": plain.value,
            "estimation_processed": found.value,
            "confidence_interval": plain.interval,
            "confidence_interval_processed": found.interval,
            "num_oracle_queries": found.total_calls,
            "shots": found.record.shots,
            "post_processing": problem.post_processing,
        }

    @staticmethod
    def compute_confidence_interval(
        result: Result, alpha: float = 0.05, kind: str = "", apply_post_processing: bool = False
    ) -> tuple[float, float]:
        """Return the interval of the processed value, as the peer does, for every `kind`."""
        return analyze(result.estimate.record, confidence=1 - alpha).interval


class AmplitudeEstimation(_OfAmplitudes):
    """`estimate_amplitude` on a register."""

    def __init__(
        self,
        num_eval_qubits: int,
        phase_estimation_circuit: Any = None,
        iqft: Any = None,
        sampler: Any = None,
        **options: Any,
    ) -> None:
        unused = {"phase_estimation_circuit": phase_estimation_circuit, "iqft": iqft}
        super().__init__(sampler, options, **unused)
        self._bits = num_eval_qubits

    def estimate(self, estimation_problem: Any) -> Result:
        """Return the result, whose `estimation` and `mle` are the same."""
        found, shared = self._run(estimation_problem, self._options(1, bits=self._bits))
        own = {"mle": shared["estimation"], "mle_processed": found.value}
        return Result(found, **shared, **own, num_evaluation_qubits=self._bits)

    @staticmethod
    def compute_mle(result: Result, apply_post_processing: bool = False) -> float:
        """Return the result's `mle`."""
        return float(result.mle_processed if apply_post_processing else result.mle)


class MaximumLikelihoodAmplitudeEstimation(_OfAmplitudes):
    """`estimate_amplitude` on a ladder that is as deep as the schedule."""

    def __init__(
        self,
        evaluation_schedule: list[int] | int,
        minimizer: Any = None,
        sampler: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(sampler, options, minimizer=minimizer)
        if not np.size(evaluation_schedule) or np.min(evaluation_schedule) < 0:
            raise InputError("evaluation_schedule needs powers, none of them negative")
        if isinstance(evaluation_schedule, int | np.integer):
            evaluation_schedule = [0, *(2**j for j in range(evaluation_schedule))]
        self._schedule = np.asarray(evaluation_schedule).tolist()

    def estimate(self, estimation_problem: Any) -> Result:
        """Return the result, whose `evaluation_schedule` has the powers that ran."""
        options = self._options(len(self._schedule), ladder=True, depth=max(self._schedule))
        found, shared = self._run(estimation_problem, options)
        return Result(
            found,
            **shared,
            theta=math.asin(math.sqrt(min(max(shared["estimation"], 0), 1))),
            evaluation_schedule=np.unique(found.record.settings.power).tolist(),
            fisher_information=max(_probability(found).stderr, 1e-100) ** -2,
        )


class FasterAmplitudeEstimation(_OfAmplitudes):
    """`estimate_amplitude` on a ladder that is as deep as the peer's last round.

    `rescale` has no effect: a ladder needs no small amplitude.
    """

    def __init__(
        self, delta: float, maxiter: int, rescale: bool = True, sampler: Any = None, **options: Any
    ) -> None:
        super().__init__(sampler, options)
        if not (0 < delta < 1 and 1 <= maxiter <= math.log2(MAX_DEPTH) + 1):
            raise InputError(
                f"delta must be in (0, 1), and 2^(maxiter - 1) from 1 to {MAX_DEPTH:,}"
            )
        self._delta, self._rounds = delta, int(maxiter)

    def estimate(self, estimation_problem: Any) -> Result:
        """Return the result, whose interval fails with the chance `delta`."""
        own = {"ladder": True, "depth": 2 ** (self._rounds - 1), "confidence": 1 - self._delta}
        found, shared = self._run(estimation_problem, self._options(self._rounds, **own))
        return Result(found, **shared, num_steps=self._rounds, success_probability=found.confidence)


class IterativeAmplitudeEstimation(_OfAmplitudes):
    """`estimate_amplitude` on a ladder that is sized for the target."""

    def __init__(
        self,
        epsilon_target: float,
        alpha: float,
        confint_method: str = "beta",
        min_ratio: float = 2,
        sampler: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(sampler, options)
        if not (0 < epsilon_target <= 0.5 and 0 < alpha < 1):
            raise InputError("epsilon_target must be in (0, 0.5], and alpha in (0, 1)")
        self.epsilon_target, self._alpha = epsilon_target, alpha

    def estimate(self, estimation_problem: Any) -> Result:
        """Return the result, whose interval is within `epsilon_target` of the probability."""
        own: dict[str, Any] = {"ladder": True, "confidence": 1 - self._alpha}
        if self._is_ideal and self._shots >= _AMPLE_SHOTS:
            # The peer's deepest power, and two circuits' shots, go well past the target as it does.
            options = self._options(2, depth=math.ceil(_DEPTH / self.epsilon_target), **own)
        else:
            quantity = AmplitudeProblem(estimation_problem).exact_evolution().quantity
            per_probability = quantity.value_per_turn / math.pi
            error = per_probability * self.epsilon_target / normal_reach(1 - self._alpha)
            options = self._options(0, precision=_MARGIN * error, **own)
        found, shared = self._run(estimation_problem, options)
        return Result(
            found,
            **shared,
            alpha=self._alpha,
            epsilon_target=self.epsilon_target,
            epsilon_estimated=float(np.ptp(shared["confidence_interval"]) / 2),
            epsilon_estimated_processed=float(np.ptp(found.interval) / 2),
            powers=np.unique(found.record.settings.power).tolist(),
        )
