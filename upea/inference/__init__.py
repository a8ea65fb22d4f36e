"""Distributions, likelihoods and estimators, in turns. Nothing here imports Qiskit."""

from upea.inference.circle import circular_distance
from upea.inference.paper.counting import (
    counting_bias,
    mixture_fraction,
    moment_fraction,
    paper_fraction,
)
from upea.inference.paper.distributions import (
    cramer_rao_bound,
    outcome_probabilities,
    pea_bias,
    pea_mae,
    qca_bias,
    upea_density,
    upea_mae,
    uqca_bias,
)
from upea.inference.paper.mle import mle_mixture, mle_phase
from upea.inference.paper.sampling import sample_estimates

__all__ = [
    "circular_distance",
    "counting_bias",
    "cramer_rao_bound",
    "mixture_fraction",
    "mle_mixture",
    "mle_phase",
    "moment_fraction",
    "outcome_probabilities",
    "paper_fraction",
    "pea_bias",
    "pea_mae",
    "qca_bias",
    "sample_estimates",
    "upea_density",
    "upea_mae",
    "uqca_bias",
]
