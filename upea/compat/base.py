"""The base classes of the replacements for qiskit-algorithms' estimators and results.

They translate a Qiskit sampler into upea's options. They also tell the user what to use in place
of the attributes of qiskit-algorithms that upea cannot provide.
"""

import warnings
from typing import Any

from qiskit.primitives import StatevectorSampler

from upea.errors import UpeaWarning
from upea.formatting import Tabulated
from upea.options import DEFAULT_SHOTS
from upea.reports.results import Estimate

_USE_THE_RECORD = (
    "upea runs its circuits with many different settings, such as random phase offsets, so there "
    "is no single set of counts. The raw counts and their settings are in result.estimate.record"
)
_USE_THE_LEVELS = (
    "upea fits continuous values, and does not list outcomes on a grid. Use filter_phases(), or "
    "result.estimate.components"
)
_USE_THE_PLAN = (
    "upea runs parametrised circuits with random phase offsets, and not one fixed circuit. Get "
    "them from upea.Experiment(problem).plan"
)
_USE_THE_FINAL_INTERVAL = (
    "upea runs all powers of Grover's operator at once, so there are no intermediate rounds. Use "
    "result.powers and result.confidence_interval"
)
_USE_THE_ESTIMATE = (
    "upea fits all the measured data with its own optimiser. Use result.estimate, or pass "
    "result.estimate.record to upea.analyze"
)
# For each attribute that only qiskit-algorithms has: why upea lacks it, and what to use instead.
ADVICE = {
    "circuit_result": _USE_THE_RECORD,
    "circuit_results": _USE_THE_RECORD,
    "measurements": _USE_THE_RECORD,
    "good_counts": _USE_THE_RECORD,
    "phases": _USE_THE_LEVELS,
    "samples": _USE_THE_LEVELS,
    "samples_processed": _USE_THE_LEVELS,
    "max_probability": _USE_THE_LEVELS,
    "construct_circuit": _USE_THE_PLAN,
    "construct_circuits": _USE_THE_PLAN,
    "estimate_from_pe_circuit": _USE_THE_PLAN,
    "estimate_intervals": _USE_THE_FINAL_INTERVAL,
    "theta_intervals": _USE_THE_FINAL_INTERVAL,
    "ratios": _USE_THE_FINAL_INTERVAL,
    "num_first_state_steps": _USE_THE_FINAL_INTERVAL,
    "evaluate_measurements": _USE_THE_ESTIMATE,
    "minimizer": _USE_THE_ESTIMATE,
    "compute_mle": _USE_THE_ESTIMATE,
    "phase": (
        "upea scales a Hamiltonian differently from qiskit-algorithms, so their phases would not "
        "agree. Use most_likely_eigenvalue"
    ),
}


class ExplainsMissingAttributes:
    """Adds the text in `ADVICE` to the `AttributeError` for an attribute that upea lacks."""

    def __getattr__(self, name: str) -> Any:
        if name in ADVICE:
            raise AttributeError(f"{name} is not available in upea.compat: {ADVICE[name]}")
        raise AttributeError(
            f"{type(self).__name__} has no attribute {name!r}. Check the spelling, or call dir() "
            "on the object to list its attributes"
        )


class Result(ExplainsMissingAttributes, Tabulated):
    """A result with upea's `estimate`, and with `attributes` named as in qiskit-algorithms."""

    def __init__(self, estimate: Estimate, **attributes: Any) -> None:
        self.estimate = estimate
        vars(self).update(attributes)
        # A program written for qiskit-algorithms never reads `estimate.warnings`, so they are
        # issued as Python warnings, at the line that called the estimator.
        for text in estimate.warnings:
            warnings.warn(text, UpeaWarning, stacklevel=3)

    def _shown_rows(self) -> list[tuple[str, str]]:
        return [*self.estimate._shown_rows(), ("attributes", ", ".join(sorted(vars(self))))]


class Estimator(ExplainsMissingAttributes):
    """The base of every estimator. It keeps the user's sampler and upea options.

    `ignored` holds arguments of qiskit-algorithms that upea has no use for, and each of them that
    is not None gives a warning. The options `transpiler` and `transpiler_options` are dropped
    silently, because upea transpiles its circuits itself.
    """

    def __init__(self, sampler: Any, options: dict[str, Any], **ignored: object) -> None:
        self.sampler = sampler
        self._user_options = options
        for name in ("transpiler", "transpiler_options"):
            self._user_options.pop(name, None)
        for name, value in ignored.items():
            if value is not None:
                warnings.warn(
                    f"The argument {name} is ignored, because upea uses its own. Leave it out to "
                    "avoid this warning.",
                    UpeaWarning,
                    stacklevel=3,
                )

    @property
    def _is_ideal(self) -> bool:
        """Whether the user gave no backend, and either no sampler or Qiskit's noiseless one."""
        has_ideal_sampler = self.sampler is None or type(self.sampler) is StatevectorSampler
        return has_ideal_sampler and "backend" not in self._user_options

    @property
    def _shots_per_circuit(self) -> int:
        """The sampler's default shots, which qiskit-algorithms would spend on each circuit."""
        # Some samplers state the number themselves, and others in their options.
        for owner in (self.sampler, getattr(self.sampler, "options", None)):
            shots = getattr(owner, "default_shots", None)
            if isinstance(shots, int):
                return shots
        return DEFAULT_SHOTS

    def _run_options(self, circuits: int, **defaults: Any) -> Any:
        """Return the upea options for a run: `defaults`, the shots, and the backend or its seed.

        `circuits` is the number of circuits that qiskit-algorithms would run, and upea gets the
        same total number of shots. If `circuits` is 0, or the user set a budget of `calls` or a
        `precision`, the shots are left to upea. The user's own options override all others.
        """
        options = dict(defaults)
        if circuits and self._user_options.keys().isdisjoint(("calls", "precision")):
            options["shots"] = circuits * self._shots_per_circuit
        if self._is_ideal:
            # Aer, upea's default backend, samples the same distribution faster than Qiskit's
            # ideal sampler does, so only that sampler's seed is used.
            options["seed"] = getattr(self.sampler, "seed", None)
        elif self.sampler is not None:
            options["backend"] = self.sampler
        return options | self._user_options
