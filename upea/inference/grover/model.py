"""A ladder's data, and the chance of a good outcome with and without noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from upea.arrays import Floats, Ints
from upea.records.record import Record


@dataclass(frozen=True)
class Rungs:
    """The shots and the good outcomes at each Grover power.

    `floor` is the share of good outcomes in pure noise, or None if that is a itself. `stated` is
    the signal that the backend's error rates would cost, in readout and in the deepest gates.
    """

    powers: Ints
    shots: Floats
    good: Floats
    floor: float | None
    stated: tuple[float, float] | None = None

    @classmethod
    def of(cls, record: Record, *, verified: bool = False) -> Rungs:
        """Return a record's measured shots, or only those that passed its check."""
        assert record.protocol.readout is not None
        counts = record.counts
        wanted = counts.passed >= verified
        powers, index = np.unique(
            record.settings.power[counts.setting[wanted]], return_inverse=True
        )
        shots = np.bincount(index, counts.count[wanted]).astype(float)
        good = np.bincount(index, (counts.count * counts.outcome)[wanted]).astype(float)
        stated = None
        if all(run.fidelity and run.gate_fidelity for run in record.runs):
            gates = min(run.gate_fidelity or 1 for run in record.runs)
            # A misread shot counts against the signal, so it costs twice.
            stated = 2 * max(0.0, math.log(gates / record.fidelity)), -math.log(gates)
        return cls(powers, shots, good, record.protocol.readout.floor, stated)

    @cached_property
    def rates(self) -> Floats:
        """How often each circuit turns by θ: 2k + 1."""
        return np.asarray(2.0 * self.powers + 1)

    @cached_property
    def sigma(self) -> float:
        """The least error of θ without noise, which is the same at every θ."""
        return float(1 / np.sqrt(4 * self.shots @ self.rates**2))

    def log_likelihood(self, chances: Floats) -> Floats:
        """Return the log-likelihood of chances, whose last axis is the power."""
        terms = self.good * np.log(chances + 1e-300)
        terms += (self.shots - self.good) * np.log(np.maximum(1 - chances, 1e-300))
        return np.asarray(terms.sum(axis=-1))


@dataclass(frozen=True)
class LadderModel:
    """The chance f + exp(-loss - decay·(2k + 1))·(sin²((2k + 1)θ) - f), for a `floor` f."""

    rungs: Rungs
    angle: float
    loss: float = 0.0
    decay: float = 0.0
    floor: float = 0.0
    is_ideal: bool = True

    def visibilities(self, powers: ArrayLike) -> Floats:
        """Return the share of the signal that is left at each power."""
        return np.asarray(np.exp(-self.loss - self.decay * (2.0 * np.asarray(powers) + 1)))

    def chances(self, powers: ArrayLike) -> Floats:
        """Return the chance of a good outcome at each power."""
        ideal = np.sin((2.0 * np.asarray(powers) + 1) * self.angle) ** 2
        return np.asarray(self.floor + self.visibilities(powers) * (ideal - self.floor))
