"""Unbiased quantum phase estimation on Qiskit: phases, counts, amplitudes and energies."""

from __future__ import annotations

from typing import TYPE_CHECKING

from upea.lazy import lazy_names

if TYPE_CHECKING:
    from upea import compat, inference, studies
    from upea.analysis import analyze
    from upea.api import collect, count, estimate_amplitude, estimate_energy, estimate_phase
    from upea.builders.export import export
    from upea.errors import ExecutionError, InputError, UpeaWarning
    from upea.experiment import Experiment
    from upea.options import Options
    from upea.problems.amplitude import AmplitudeProblem
    from upea.problems.counting import CountProblem
    from upea.problems.energy import EnergyProblem
    from upea.problems.phase import PhaseProblem
    from upea.records.record import Record
    from upea.reports.estimate import Estimate
else:
    __getattr__ = lazy_names(
        __name__,
        {
            "analysis": "analyze",
            "api": "collect count estimate_amplitude estimate_energy estimate_phase",
            "builders.export": "export",
            "compat": "",
            "errors": "ExecutionError InputError UpeaWarning",
            "experiment": "Experiment",
            "inference": "",
            "options": "Options",
            "problems.amplitude": "AmplitudeProblem",
            "problems.counting": "CountProblem",
            "problems.energy": "EnergyProblem",
            "problems.phase": "PhaseProblem",
            "records.record": "Record",
            "reports.estimate": "Estimate",
            "studies": "",
        },
    )

__version__ = "0.1.0"

__all__ = [
    "AmplitudeProblem",
    "CountProblem",
    "EnergyProblem",
    "Estimate",
    "ExecutionError",
    "Experiment",
    "InputError",
    "Options",
    "PhaseProblem",
    "Record",
    "UpeaWarning",
    "analyze",
    "collect",
    "compat",
    "count",
    "estimate_amplitude",
    "estimate_energy",
    "estimate_phase",
    "export",
    "inference",
    "studies",
]


def __dir__() -> list[str]:
    return __all__
