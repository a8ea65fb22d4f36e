"""Unbiased quantum phase estimation on Qiskit: phases, counts, amplitudes and energies."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from upea import inference, studies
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
    from upea.record import Record
    from upea.result import Estimate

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
    "count",
    "estimate_amplitude",
    "estimate_energy",
    "estimate_phase",
    "export",
    "inference",
    "studies",
]

# Each name is imported on first use, so that analysis and --help never wait for Qiskit.
_HOMES = {
    "analysis": "analyze",
    "api": "collect count estimate_amplitude estimate_energy estimate_phase",
    "builders.export": "export",
    "errors": "ExecutionError InputError UpeaWarning",
    "experiment": "Experiment",
    "options": "Options",
    "problems.amplitude": "AmplitudeProblem",
    "problems.counting": "CountProblem",
    "problems.energy": "EnergyProblem",
    "problems.phase": "PhaseProblem",
    "record": "Record",
    "result": "Estimate",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("upea")
        if name in ("inference", "studies"):
            return importlib.import_module(f"upea.{name}")
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(importlib.import_module(f"upea.{module}"), name)
        raise AttributeError(f"module 'upea' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
