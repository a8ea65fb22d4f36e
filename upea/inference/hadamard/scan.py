"""The likelihood of every phase of the first level, for plots and for few shots."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from upea.arrays import Floats
from upea.inference.circle import circular_distance
from upea.inference.hadamard.model import RESHARED, WEIGHT, Signal, log_likelihood
from upea.inference.hadamard.priors import DECAY
from upea.inference.hadamard.selection import first_cells
from upea.inference.posterior import Posterior

# With few shots, allow for a level that has only this share of its fitted weight, with this chance.
_FAINTER = {1.0: 0.9, 0.8: 0.05, 0.55: 0.03, 0.3: 0.02}
_SUBDIVISIONS = 9


def first_level_scan(signal: Signal, phases: Floats, share: float = 1.0) -> Floats:
    """Return the log-likelihood with the first level at each phase, and a share of its weight."""
    tests, terms, rest = signal.tests, signal.terms, signal.without(0).terms
    if len(phases) > 1 and len(phases) * len(tests.point) > 2**17:
        halves = np.array_split(phases, 2)
        return np.concatenate([first_level_scan(signal, x, share) for x in halves])
    weights = share * (signal.weights[0] + signal.levels[0, RESHARED] * tests.excess)
    moved = np.exp(1j * np.pi * np.outer(phases - signal.phases[0], tests.powers))
    half = (moved * terms.half_waves[0])[:, tests.point]
    weights = weights[tests.point]
    contrasts = rest.contrasts + (terms.direct * weights * half**2).real
    if tests.reversal:
        own = (terms.halved - rest.halved) / (
            2 * weights / share * terms.half_waves[0, tests.point]
        )
        contrasts += (rest.halved * weights * half + own * (weights * half) ** 2).real
    return log_likelihood(tests, contrasts, signal.priors.least)


def posterior_of(signal: Signal) -> tuple[Posterior, float]:
    """Return a lone level's whole likelihood, and the mean phase within its highest peak."""
    cells = first_cells(signal.priors, signal.channels[0, DECAY])[0]
    full = replace(signal, levels=signal.levels.copy())
    if signal.priors.is_ideal:
        full.levels[0, WEIGHT] = 1

    def scan(phases: Floats) -> Floats:
        return np.array(
            [math.log(p) + first_level_scan(full, phases, x) for x, p in _FAINTER.items()]
        )

    rough = scan(cells.middles[:, 0]).max(axis=0)
    inner = cells.radius * ((2 * np.arange(_SUBDIVISIONS) + 1) / _SUBDIVISIONS - 1)
    phases = (cells.middles[rough > rough.max() - 14, :1] + inner).ravel()
    posterior = Posterior.on(phases, np.logaddexp.reduce(scan(phases)), np.ones(len(phases)))
    top = phases[posterior.masses.argmax()]
    gaps = circular_distance(phases, top)
    near = np.abs(gaps) * signal.typical_power < 0.4
    return posterior, float(top + np.average(gaps[near], weights=posterior.masses[near]))
