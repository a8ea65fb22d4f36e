"""The estimators of qiskit-algorithms, by their names and arguments, on upea's methods.

Each also takes upea's options, and its result has the whole `estimate`.
"""

from __future__ import annotations

from upea.compat.amplitudes import (
    AmplitudeEstimation,
    FasterAmplitudeEstimation,
    IterativeAmplitudeEstimation,
    MaximumLikelihoodAmplitudeEstimation,
)
from upea.compat.phases import HamiltonianPhaseEstimation, IterativePhaseEstimation, PhaseEstimation
from upea.compat.problem import EstimationProblem

__all__ = [
    "AmplitudeEstimation",
    "EstimationProblem",
    "FasterAmplitudeEstimation",
    "HamiltonianPhaseEstimation",
    "IterativeAmplitudeEstimation",
    "IterativePhaseEstimation",
    "MaximumLikelihoodAmplitudeEstimation",
    "PhaseEstimation",
]
