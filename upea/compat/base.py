"""A sampler as upea's options, and the peer's names that have no meaning here."""

import warnings
from typing import Any

from qiskit.primitives import StatevectorSampler

from upea.errors import UpeaWarning
from upea.options import DEFAULT_SHOTS
from upea.reports.results import Estimate

_COUNTS = "each setting has its own random offset. The raw counts are in result.estimate.record"
_LEVELS = "outcomes do not fall on a grid. Use filter_phases(), or result.estimate.components"
_CIRCUITS = "the circuits have random offsets. Use upea.Experiment(problem).plan"
_ROUNDS = "all powers run at once. Use result.powers and result.confidence_interval"
_FIT = "upea fits the record as a whole. Use result.estimate, or upea.analyze"
ADVICE = {
    **dict.fromkeys(("circuit_result", "circuit_results", "measurements", "good_counts"), _COUNTS),
    **dict.fromkeys(("phases", "samples", "samples_processed", "max_probability"), _LEVELS),
    **dict.fromkeys(
        ("construct_circuit", "construct_circuits", "estimate_from_pe_circuit"), _CIRCUITS
    ),
    **dict.fromkeys(
        ("estimate_intervals", "theta_intervals", "ratios", "num_first_state_steps"), _ROUNDS
    ),
    **dict.fromkeys(("evaluate_measurements", "minimizer", "compute_mle"), _FIT),
    "phase": "upea scales a Hamiltonian its own way. Use most_likely_eigenvalue",
}


class Advising:
    """Says what to use in place of an attribute that only the peer has."""

    def __getattr__(self, name: str) -> Any:
        if name in ADVICE:
            raise AttributeError(f"{name} has no meaning in upea: {ADVICE[name]}")
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")


class Result(Advising):
    """The peer's attributes, beside upea's `estimate`."""

    def __init__(self, estimate: Estimate, **attributes: Any) -> None:
        self.estimate = estimate
        vars(self).update(attributes)
        for text in estimate.warnings:  # a program written for the peer would never look
            warnings.warn(text, UpeaWarning, stacklevel=3)

    def __repr__(self) -> str:
        return repr(self.estimate)


class Estimator(Advising):
    """Holds a sampler and options. upea does its own transpiling, and drops a `transpiler`."""

    def __init__(self, sampler: Any, options: dict[str, Any], **unused: object) -> None:
        self.sampler, self._given = sampler, options
        for name in ("transpiler", "transpiler_options"):
            options.pop(name, None)
        for name, value in unused.items():
            if value is not None:
                warnings.warn(f"upea has its own {name}, and uses that.", UpeaWarning, stacklevel=3)

    @property
    def _is_ideal(self) -> bool:
        ideal = self.sampler is None or type(self.sampler) is StatevectorSampler
        return ideal and "backend" not in self._given

    @property
    def _shots(self) -> int:
        """The shots of each of the peer's circuits."""
        places = self.sampler, getattr(self.sampler, "options", None)
        stated = (getattr(place, "default_shots", None) for place in places)
        return next((each for each in stated if isinstance(each, int)), DEFAULT_SHOTS)

    def _options(self, circuits: int, **own: Any) -> Any:
        """Return upea's options, with the shots of so many of the peer's circuits."""
        if circuits and self._given.keys().isdisjoint(("calls", "precision")):
            own["shots"] = circuits * self._shots
        if self._is_ideal:  # Aer gives the same outcomes sooner
            own["seed"] = getattr(self.sampler, "seed", None)
        elif self.sampler is not None:
            own["backend"] = self.sampler
        return own | self._given
