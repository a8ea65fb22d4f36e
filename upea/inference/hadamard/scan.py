"""The first level seen closely: the likelihood of its every phase, and its signal in time."""

import math
from dataclasses import replace

import numpy as np

from upea.arrays import Floats, Ints
from upea.inference.circle import circular_distance, mapped
from upea.inference.fit import Spectrum
from upea.inference.hadamard.data import DECAY
from upea.inference.hadamard.model import DRIFTS, RESHARED, WEIGHT, Signal, log_likelihood
from upea.inference.hadamard.selection import first_cells
from upea.inference.levels import Posterior
from upea.records.record import Record

# With few shots, allow for a level that has only this share of its fitted weight, with this chance.
_FAINTER = {1.0: 0.9, 0.8: 0.05, 0.55: 0.03, 0.3: 0.02}
_SUBDIVISIONS = 9
_TIMES, _STEP_SIZES = 24, 7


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
        wave = terms.half_waves[0, tests.point]
        own = (terms.halved - rest.halved) / (2 * weights / share * wave)
        contrasts += (rest.halved * weights * half + own * (weights * half) ** 2).real
    return log_likelihood(tests, contrasts, signal.priors.least)


def posterior_of(signal: Signal) -> tuple[Posterior, float]:
    """Return a lone level's whole likelihood, and the mean phase within its highest peak."""
    cells = first_cells(signal.priors, signal.channels[0, DECAY])[0]
    full = replace(signal, levels=signal.levels.copy())
    if signal.priors.is_ideal:
        full.levels[0, WEIGHT] = 1

    def scan(phases: Floats) -> Floats:
        rows = [math.log(p) + first_level_scan(full, phases, x) for x, p in _FAINTER.items()]
        return np.array(rows)

    rough = scan(cells.middles[:, 0]).max(axis=0)
    inner = cells.radius * ((2 * np.arange(_SUBDIVISIONS) + 1) / _SUBDIVISIONS - 1)
    phases = (cells.middles[rough > rough.max() - 14, :1] + inner).ravel()
    posterior = Posterior.on(phases, np.logaddexp.reduce(scan(phases)), np.ones(len(phases)))
    top = phases[posterior.masses.argmax()]
    gaps = circular_distance(phases, top)
    near = np.abs(gaps) * signal.typical_power < 0.4
    return posterior, float(top + np.average(gaps[near], weights=posterior.masses[near]))


def spectrum_of(signal: Signal, record: Record) -> Spectrum:
    """Turn the outcomes back by the heaviest level, which leaves its decay and others' beats."""
    tests, quantity, point = signal.tests, record.quantity, signal.tests.point
    carrier = tests.turns * signal.terms.half_waves[0, point] ** 2
    shots = tests.shots * (tests.channel == 0)
    seen, fitted = (tests.zeros - tests.ones) * (tests.channel == 0), shots * signal.terms.contrasts
    times = 2 * np.pi * tests.powers[point] / quantity.value_per_turn
    group = _groups(times, _TIMES)
    norm = np.bincount(group, shots * carrier.real**2) + 1e-12
    summed = times * shots * carrier.real, seen, fitted
    means = [np.bincount(group, each * carrier.real) / norm for each in summed]
    told = norm > 16
    in_time = means[0][told], means[1][told], means[2][told], norm[told] ** -0.5
    if not tests.drifts.any():
        return Spectrum(*in_time, np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((2, 0)))

    def level_at(coarseness: Floats) -> Floats:
        drift = signal.levels[0, DRIFTS] @ coarseness ** np.arange(1, 4)[:, None]
        return np.asarray(circular_distance(signal.phases[0]) + drift)

    slopes = signal.slopes(np.arange(len(signal.parameters)) == 0)[0] * (tests.channel == 0)
    group = _groups(tests.coarseness[point], _STEP_SIZES)
    information = np.bincount(group, shots * slopes**2) + 1e-300
    coarseness = np.bincount(group, shots * slopes**2 * tests.coarseness[point]) / information
    phases = level_at(coarseness) + np.bincount(group, (seen - fitted) * slopes) / information
    longest = np.max(record.settings.power / record.settings.steps) / (1 + tests.reversal)
    longest, grid = (2 * np.pi * longest / quantity.value_per_turn) ** 2, np.linspace(0, 1, 50)
    told = information > 1e-3 * information.max()
    errors = quantity.value_per_turn * information[told] ** -0.5
    by_step = longest * coarseness[told], mapped(quantity, phases[told]), errors
    curve = np.array([longest * grid, mapped(quantity, level_at(grid))])
    return Spectrum(*in_time, *by_step, curve)


def _groups(values: Floats, most: int) -> Ints:
    return np.unique(np.floor(values / values.max() * (most - 1e-9)), return_inverse=True)[1]
