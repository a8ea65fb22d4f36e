"""Climb the likelihood of Hadamard tests, and measure how far each phase can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Floats
from upea.inference.hadamard.data import Tests
from upea.inference.hadamard.model import (
    DECAY,
    DRIFTS,
    GAIN,
    LOPSIDED,
    SQUARED,
    TWIST,
    WEIGHT,
    Signal,
    log_likelihood,
)
from upea.inference.levels import UNIFORM_STDERR
from upea.records.record import Record

_MAX_STEPS = 40
_MIN_REPLICATES = 16
# Noise of unknown size may leave anything from all of the signal to none.
_UNKNOWN_DECAY = 30.0
# Stated errors are trusted to within their own size, and this much more.
_UNSTATED = 0.03
# A fault leaves the system on other levels for a while, which turns the fringe a little. The check
# removes most such shots. In data from elsewhere, preparing and measuring may turn it too.
_TWIST_UNCHECKED, _TWIST_CHECKED, _TWIST_UNKNOWN = 0.3, 0.03, 0.02
# How much of a level's weight the coarsest Trotter step may move to others.
_RESHARING = 0.03


@dataclass(frozen=True, eq=False)
class Beliefs:
    """What is known before the fit: each channel's likely values, and their spreads.

    A spread of 0 fixes the value.
    """

    tests: Tests
    means: Floats
    spreads: Floats

    @classmethod
    def of(cls, record: Record, tests: Tests) -> Beliefs:
        """Take the backend's stated errors as a guide to the noise."""
        means, spreads = np.zeros((2, 2, 5))
        gates = min(run.gate_fidelity or 0 for run in record.runs)
        decay = -math.log(gates) if gates else 0.0
        kept = min(1.0, record.fidelity / gates) ** 2 if gates else 1.0
        main = SQUARED if tests.reversal and tests.is_split else GAIN
        means[0, main] = 1
        if record.noiseless:
            return cls(tests, means, spreads)
        # Where powers are angles of one circuit, all of them meet the same noise.
        grows = not gates or len(np.unique(record.settings.circuit)) > len(record.runs)
        means[0, main] = max(kept * (1 if grows else gates), 0.2)
        means[:, DECAY] = 0.7 * decay * grows
        spreads[:, DECAY] = (decay * grows + _UNSTATED) if gates else _UNKNOWN_DECAY
        spreads[0, LOPSIDED] = 0.1
        spreads[0, GAIN] = 1 - kept + _UNSTATED
        spreads[0, main] = 1 - means[0, main] + (_UNSTATED + decay / 4 if gates else 0.5)
        a_step = decay / max(1, record.settings.steps.max() or record.settings.power.max())
        twist = (_TWIST_CHECKED if tests.is_split else _TWIST_UNCHECKED) * min(a_step, 0.5)
        spreads[0, TWIST] = twist if gates else _TWIST_UNKNOWN
        if tests.is_split:
            means[1, [GAIN, SQUARED]] = means[0, main] * tests.reversal * np.array([1, -1])
            spreads[1, :DECAY] = 0.3, 0.3, 0.3 * tests.reversal, 0.1
        else:
            spreads[1] = 0
        return cls(tests, means, spreads)

    @property
    def is_ideal(self) -> bool:
        return not self.spreads.any()

    @cached_property
    def least(self) -> Floats:
        """The smallest chance that each row's outcomes are given. Failed shots follow less well."""
        if self.is_ideal:
            return np.full(len(self.tests.point), min(1e-3, 0.05 / self.tests.shots.sum()))
        return np.where(self.tests.channel, 0.06, 0.004)

    def empty(self) -> Signal:
        """Return the model with no level."""
        return Signal(self.tests, np.zeros((0, 6)), self.means)

    def priors(self, levels: int) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """Return every parameter's mean and precision, and which are free."""
        drifts = self.tests.drifts
        spreads = np.tile([np.inf, np.inf, _RESHARING * drifts.any(), *drifts], levels)
        spreads = np.append(spreads, self.spreads)
        free = spreads > 0
        return np.append(np.zeros(6 * levels), self.means), free / (spreads + ~free) ** 2, free

    def merit(self, signal: Signal) -> float:
        """Return the log-likelihood, less what straying from the beliefs costs."""
        means, precisions, _ = self.priors(len(signal.levels))
        fit = log_likelihood(self.tests, signal.terms.contrasts, self.least)
        return float(fit - (signal.parameters - means) ** 2 @ precisions / 2)

    def row_scores(self, signal: Signal) -> tuple[Floats, Floats]:
        """Return each row's slope of the log-likelihood in its contrast, and its information."""
        tests, contrasts, least = self.tests, signal.terms.contrasts, 2 * self.least
        up, down = np.maximum(1 + contrasts, least), np.maximum(1 - contrasts, least)
        scores = tests.zeros / up * (up <= 2) - tests.ones / down * (down <= 2)
        # Past a chance of 0, this curvature makes one step lead back to it.
        beyond = np.maximum(np.abs(contrasts) - 1, 0)
        seen = tests.zeros / (up * (up + beyond)) + tests.ones / (down * (down + beyond))
        return scores, np.maximum(
            tests.shots / (up * down) * (beyond == 0), seen / (1 + (beyond == 0))
        )


def fit(start: Signal, beliefs: Beliefs) -> Signal:
    """Climb from `start` by Fisher scoring, damped."""
    count = len(start.levels)
    means, precisions, free = beliefs.priors(count)
    lower, upper = np.full((2, len(free)), [[-np.inf], [np.inf]])
    lower[WEIGHT : 6 * count : 6], upper[WEIGHT : 6 * count : 6] = 1e-6, 1
    lower[6 * count + DECAY :: 5] = 0
    signal, merit, damping = start, beliefs.merit(start), 1e-3
    for _ in range(_MAX_STEPS):
        values, slopes = signal.parameters, signal.slopes(free)
        scores, information = beliefs.row_scores(signal)
        gradient = slopes @ scores - ((values - means) * precisions)[free]
        curvature = (slopes * information) @ slopes.T + np.diag(precisions[free])
        held = np.where(gradient < 0, (values <= lower)[free], (values >= upper)[free])
        scale = ~held / np.sqrt(curvature.diagonal() + 1e-300)
        scaled, step = curvature * np.outer(scale, scale), np.zeros(len(free))
        while damping < 1e4:
            system = scaled + np.diag(damping + held)
            step[free] = scale * np.linalg.solve(system, scale * gradient)
            trial = signal.with_parameters(np.clip(values + step, lower, upper))
            if (gain := beliefs.merit(trial) - merit) >= 0:
                break
            damping = max(8 * damping, 0.01)
        else:
            break
        signal, merit, damping = trial, merit + gain, max(damping / 10, 1e-7)
        if gain < 2e-3 and damping < 0.1:
            break
    return replace(signal, levels=signal.levels[np.argsort(-signal.weights, kind="stable")])


def errors(signal: Signal, beliefs: Beliefs) -> tuple[Floats, Floats]:
    """Return each phase's statistical error, and what unknown drifts and twists add to it.

    Under noise the first is at least the scatter between replicates, which sees that of the twirl.
    """
    count, tests = len(signal.levels), signal.tests
    _, precisions, free = beliefs.priors(count)
    slopes, (scores, information) = signal.slopes(free), beliefs.row_scores(signal)
    curvature = (slopes * information) @ slopes.T + np.diag(precisions[free])
    phases = np.flatnonzero(free).searchsorted(6 * np.arange(count))
    curvature[phases, phases] += UNIFORM_STDERR**-2
    inverse = scaled_inverse(curvature)[phases]
    unknown = np.append(np.tile(np.arange(6) >= DRIFTS.start, count), np.arange(10) == TWIST)
    systematic = inverse**2 @ (precisions * unknown)[free]
    statistical = np.maximum(inverse[np.arange(count), phases] - systematic, 0)
    _, group = np.unique(tests.replicate, return_inverse=True)
    if not beliefs.is_ideal and group.max() >= _MIN_REPLICATES + len(slopes):
        totals = np.array([np.bincount(group, row) for row in inverse @ slopes * scores])
        scatter = (totals**2).sum(axis=1) / (1 - len(slopes) / (group.max() + 1) / 2)
        statistical = np.maximum(statistical, scatter)
    return np.sqrt(statistical), np.sqrt(systematic)


def scaled_inverse(curvature: Floats) -> Floats:
    """Invert a matrix whose parameters have very different units, and may be undetermined."""
    scale = np.outer(*[1 / np.sqrt(curvature.diagonal() + 1e-300)] * 2)
    return np.asarray(np.linalg.inv(curvature * scale + 1e-10 * np.eye(len(scale))) * scale)
