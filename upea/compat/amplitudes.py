"""Replacements for the `EstimationProblem` and the four amplitude estimators of qiskit-algorithms.

Each estimates the probability a = sin²θ that a prepared state gives a "good" outcome. The
processed value is `post_processing(a)`.

`AmplitudeEstimation` runs phase estimation of Grover's operator on a register of counting qubits.
The other three run a ladder: circuits that apply Grover's operator k times, for a range of powers
k, and so give a good outcome with probability sin²((2k + 1)θ). A ladder's depth is its largest k.
"""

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
from upea.inference.goodness import normal_half_width
from upea.problems.amplitude import AmplitudeProblem
from upea.reports.results import Estimate

# For a target half-width ε, iterative amplitude estimation applies Grover's operator up to about
# π/(8ε) times. qiskit-algorithms bounds its number of rounds by the same expression.
_DEPTH_TIMES_EPSILON = math.pi / 8
# With this many shots per circuit, a noiseless ladder of that depth is safely within the target.
# It is an empirical threshold. With fewer shots, upea sizes the ladder for the target itself.
_AMPLE_SHOTS = 256
# A ladder that upea sizes aims for this share of the allowed error, since the error that comes out
# varies from run to run. It is an empirical margin: a smaller share is safer, and costs more.
_TARGET_ERROR_SHARE = 0.75
# A floor on a standard error, which keeps its inverse square finite.
_MIN_STDERR = 1e-100


class EstimationProblem:
    """A state preparation, its good outcomes, and a function from their probability to a value.

    As in qiskit-algorithms, every attribute can be set, and one that was left as None returns its
    default when it is read.
    """

    def __init__(
        self,
        state_preparation: Any,
        objective_qubits: int | list[int],
        grover_operator: Any = None,
        post_processing: Callable[[float], float] | None = None,
        is_good_state: Callable[[str], bool] | None = None,
    ) -> None:
        self.state_preparation = state_preparation
        self._objective_qubits = objective_qubits
        self._grover_operator = grover_operator
        self._is_good_state = is_good_state
        self._post_processing = post_processing

    @property
    def objective_qubits(self) -> list[int]:
        """The qubits whose measured bits decide whether an outcome is good, always as a list."""
        qubits: list[int] = np.atleast_1d(self._objective_qubits).tolist()
        return qubits

    @objective_qubits.setter
    def objective_qubits(self, qubits: int | list[int]) -> None:
        self._objective_qubits = qubits

    @property
    def post_processing(self) -> Callable[[float], float]:
        """The function from the probability to the value, by default the identity."""
        return self._post_processing or (lambda probability: probability)

    @post_processing.setter
    def post_processing(self, function: Callable[[float], float] | None) -> None:
        self._post_processing = function

    @property
    def is_good_state(self) -> Callable[[str], bool]:
        """The test of the objective qubits' bit string. By default only all ones is good."""
        return self._is_good_state or (lambda bits: "0" not in bits)

    @is_good_state.setter
    def is_good_state(self, test: Callable[[str], bool] | None) -> None:
        self._is_good_state = test

    @property
    def grover_operator(self) -> Any:
        """The Grover operator, by default built from the preparation and the good outcomes."""
        if self._grover_operator is not None:
            return self._grover_operator
        return grover_circuit(AmplitudeProblem(self).oracle, self.state_preparation)

    @grover_operator.setter
    def grover_operator(self, operator: Any) -> None:
        self._grover_operator = operator

    @property
    def has_good_state(self) -> bool:
        """Whether `is_good_state` was given."""
        return self._is_good_state is not None

    def rescale(self, scaling_factor: float) -> EstimationProblem:
        """Return a problem whose good amplitude, √a, is multiplied by `scaling_factor`.

        The new problem has one more qubit, whose amplitude of 1 is that factor. An outcome is
        good if it was good before and the new qubit is 1.
        """
        if not 0 <= scaling_factor <= 1:
            raise InputError(f"scaling_factor must be from 0 to 1, not {scaling_factor}")
        if self._grover_operator is not None:
            warnings.warn(
                "Rescaling adds a qubit, so the rescaled problem uses the default Grover operator "
                "in place of yours. To use your own, set grover_operator on the rescaled problem.",
                UpeaWarning,
                stacklevel=2,
            )
        preparation: QuantumCircuit = self.state_preparation.copy()
        preparation.add_register(QuantumRegister(1))
        new_qubit = preparation.num_qubits - 1
        preparation.ry(2 * math.asin(scaling_factor), new_qubit)
        was_good = self.is_good_state
        return EstimationProblem(
            preparation,
            objective_qubits=[*self.objective_qubits, new_qubit],
            post_processing=self._post_processing,
            # The last objective qubit is the leftmost character of a bit string.
            is_good_state=lambda bits: bits[0] == "1" and was_good(bits[1:]),
        )


def _before_post_processing(estimate: Estimate) -> Estimate:
    """Return the estimate of the probability itself, from the data of a processed estimate.

    A record stores the post-processing as the scale, shift and curve of its quantity, so the
    record is analysed again with those three set to the identity.
    """
    record = estimate.record
    probability = record.quantity.model_copy(update={"scale": 1.0, "shift": 0.0, "curve": None})
    if probability == record.quantity:
        return estimate
    return analyze(replace(record, quantity=probability))


def _powers_run(estimate: Estimate) -> Any:
    """Return the distinct powers of Grover's operator in a ladder's run, as an ascending list."""
    return np.unique(estimate.record.settings.power).tolist()


def _half_width(interval: tuple[float, float]) -> float:
    return float(np.ptp(interval) / 2)


class _AmplitudeEstimator(Estimator):
    """What the four amplitude estimators share."""

    def _run(self, problem: Any, options: Any) -> tuple[Estimate, dict[str, Any]]:
        """Run `upea.estimate_amplitude`, and return its estimate of the processed value.

        Also return the attributes that every amplitude result has in qiskit-algorithms.
        """
        estimate = api.estimate_amplitude(problem, **options)
        probability = _before_post_processing(estimate)
        return estimate, {
            "estimation": probability.value,
            "estimation_processed": estimate.value,
            "confidence_interval": probability.interval,
            "confidence_interval_processed": estimate.interval,
            "num_oracle_queries": estimate.total_calls,
            "shots": estimate.record.shots,
            "post_processing": problem.post_processing,
        }

    @staticmethod
    def compute_confidence_interval(
        result: Result, alpha: float = 0.05, kind: str = "", apply_post_processing: bool = True
    ) -> tuple[float, float]:
        """Return the interval at the confidence level 1 - alpha.

        By default it is that of the processed value, as it is in qiskit-algorithms. With
        `apply_post_processing=False` it is that of the probability. upea has one kind of interval,
        so `kind` is ignored.
        """
        estimate = analyze(result.estimate.record, confidence=1 - alpha)
        return (estimate if apply_post_processing else _before_post_processing(estimate)).interval


class AmplitudeEstimation(_AmplitudeEstimator):
    """Runs `upea.estimate_amplitude` with a register of `num_eval_qubits` counting qubits."""

    def __init__(
        self,
        num_eval_qubits: int,
        phase_estimation_circuit: Any = None,
        iqft: Any = None,
        sampler: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(
            sampler, options, phase_estimation_circuit=phase_estimation_circuit, iqft=iqft
        )
        self._bits = num_eval_qubits

    def estimate(self, estimation_problem: Any) -> Result:
        """Return the result. Its `estimation` equals its `mle`, since upea rounds to no grid."""
        options = self._run_options(circuits=1, bits=self._bits)
        estimate, attributes = self._run(estimation_problem, options)
        return Result(
            estimate,
            **attributes,
            mle=attributes["estimation"],
            mle_processed=estimate.value,
            num_evaluation_qubits=self._bits,
        )

    @staticmethod
    def compute_mle(result: Result, apply_post_processing: bool = False) -> float:
        """Return the result's `mle`, or with `apply_post_processing` its `mle_processed`."""
        return float(result.mle_processed if apply_post_processing else result.mle)


class MaximumLikelihoodAmplitudeEstimation(_AmplitudeEstimator):
    """Runs `upea.estimate_amplitude` on a ladder whose depth is the schedule's largest power.

    `evaluation_schedule` is a list of powers, or a number m that stands for 0, 1, 2, 4, …,
    2^(m - 1). It sets only the depth and the total number of shots. upea chooses the powers.
    """

    def __init__(
        self,
        evaluation_schedule: list[int] | int,
        minimizer: Any = None,
        sampler: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(sampler, options, minimizer=minimizer)
        if not np.size(evaluation_schedule) or np.min(evaluation_schedule) < 0:
            raise InputError(
                "evaluation_schedule is empty or has a negative entry: give a whole number from "
                "0, or a list of such powers, as in [0, 1, 2, 4]"
            )
        if isinstance(evaluation_schedule, int | np.integer):
            evaluation_schedule = [0, *(2**j for j in range(evaluation_schedule))]
        self._schedule = np.asarray(evaluation_schedule).tolist()

    def estimate(self, estimation_problem: Any) -> Result:
        """Return the result, whose `evaluation_schedule` lists the powers that upea ran."""
        options = self._run_options(
            circuits=len(self._schedule), ladder=True, depth=max(self._schedule)
        )
        estimate, attributes = self._run(estimation_problem, options)
        # An unbiased estimate of a probability can lie slightly outside [0, 1].
        clipped_probability = min(max(attributes["estimation"], 0), 1)
        probability_stderr = max(_before_post_processing(estimate).stderr, _MIN_STDERR)
        return Result(
            estimate,
            **attributes,
            theta=math.asin(math.sqrt(clipped_probability)),
            evaluation_schedule=_powers_run(estimate),
            fisher_information=probability_stderr**-2,
        )


class FasterAmplitudeEstimation(_AmplitudeEstimator):
    """Runs `upea.estimate_amplitude` on a ladder of depth 2^(maxiter - 1).

    That is the power which qiskit-algorithms uses in its last iteration. `rescale` is ignored,
    because a ladder works for any amplitude, and does not need it to be scaled down first.
    """

    def __init__(
        self, delta: float, maxiter: int, rescale: bool = True, sampler: Any = None, **options: Any
    ) -> None:
        super().__init__(sampler, options)
        max_iterations = math.log2(MAX_DEPTH) + 1
        if not (0 < delta < 1 and 1 <= maxiter <= max_iterations):
            raise InputError(
                f"delta must be in (0, 1) and maxiter from 1 to {int(max_iterations)}, but they "
                f"are {delta} and {maxiter}"
            )
        self._delta = delta
        self._iterations = int(maxiter)

    def estimate(self, estimation_problem: Any) -> Result:
        """Return the result, whose interval has the confidence level 1 - delta."""
        options = self._run_options(
            circuits=self._iterations,
            ladder=True,
            depth=2 ** (self._iterations - 1),
            confidence=1 - self._delta,
        )
        estimate, attributes = self._run(estimation_problem, options)
        return Result(
            estimate,
            **attributes,
            num_steps=self._iterations,
            success_probability=estimate.confidence,
        )


class IterativeAmplitudeEstimation(_AmplitudeEstimator):
    """Runs `upea.estimate_amplitude` on a ladder that is sized to reach `epsilon_target`.

    The target is the half-width of the probability's interval, at the confidence level 1 - alpha.
    `confint_method` and `min_ratio` are ignored.
    """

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
            raise InputError(
                "epsilon_target must be in (0, 0.5] and alpha in (0, 1), but they are "
                f"{epsilon_target} and {alpha}"
            )
        self.epsilon_target = epsilon_target
        self._alpha = alpha

    def estimate(self, estimation_problem: Any) -> Result:
        """Return the result, whose `epsilon_estimated` is the half-width that was reached."""
        options = self._options_for_target(estimation_problem)
        estimate, attributes = self._run(estimation_problem, options)
        return Result(
            estimate,
            **attributes,
            alpha=self._alpha,
            epsilon_target=self.epsilon_target,
            epsilon_estimated=_half_width(attributes["confidence_interval"]),
            epsilon_estimated_processed=_half_width(estimate.interval),
            powers=_powers_run(estimate),
        )

    def _options_for_target(self, estimation_problem: Any) -> Any:
        """Return the upea options of a ladder whose interval is within `epsilon_target`."""
        confidence = 1 - self._alpha
        if self._is_ideal and self._shots_per_circuit >= _AMPLE_SHOTS:
            # With ample shots, qiskit-algorithms ends up far more precise than the target. To be
            # no less precise, use its largest power, and the shots of two of its circuits.
            depth = math.ceil(_DEPTH_TIMES_EPSILON / self.epsilon_target)
            return self._run_options(circuits=2, ladder=True, depth=depth, confidence=confidence)
        # upea's `precision` is the RMS error of the processed value, so the target is converted
        # from a probability to that value, and from a half-width to a standard deviation. The
        # probability sin²(πφ) changes by at most π per turn of the phase φ.
        quantity = AmplitudeProblem(estimation_problem).exact_evolution().quantity
        value_per_probability = quantity.value_per_turn / math.pi
        allowed_stderr = value_per_probability * self.epsilon_target / normal_half_width(confidence)
        precision = _TARGET_ERROR_SHARE * allowed_stderr
        return self._run_options(
            circuits=0, ladder=True, precision=precision, confidence=confidence
        )
