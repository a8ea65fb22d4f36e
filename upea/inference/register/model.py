"""The likelihood under noise: levels, a visibility for each counting qubit, and a floor.

The ideal kernel is a product over counting qubits, Π (1 + cos 2π·2^k·x). Noise gives factor k a
visibility v_k ≤ 1, and a share of the shots, the floor, is spread evenly.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from upea.arrays import Floats, Ints
from upea.inference.circle import circular_distance, wrap
from upea.inference.paper.mle import merge_repeats
from upea.inference.paper.windows import Window
from upea.records.record import Record

# Past this many distinct estimates, rounding them to 1/1024 bin costs a millionth of the variance.
_MAX_DISTINCT = 20_000
_STEPS_A_BIN = 1024
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Sample:
    """Distinct one-shot estimates, and how often each was seen.

    `replicates` lists the same shots as (replicate, the estimate's index, count).
    """

    estimates: Floats
    counts: Floats
    replicates: tuple[Ints, Ints, Floats]

    @classmethod
    def of(cls, record: Record, *, verified: bool = False) -> Self:
        """Return the measured shots of a record, or only those that passed its check."""
        wanted = record.counts.passed >= verified
        estimates, counts = record.estimates()[wanted], record.counts.count[wanted].astype(float)
        replicates = record.settings.replicate[record.counts.setting[wanted]]
        if len(estimates) > _MAX_DISTINCT:
            steps = _STEPS_A_BIN * 2**record.bits
            rounded = np.rint(circular_distance(estimates, estimates[0]) * steps) / steps
            estimates = wrap(estimates[0] + rounded)
        distinct, totals, _ = merge_repeats(estimates, counts)
        order = np.argsort(distinct)
        index = order[distinct.searchsorted(estimates, sorter=order)]
        return cls(distinct, totals, (replicates, index, counts))

    @property
    def shots(self) -> float:
        return float(self.counts.sum())

    def has_offsets(self, size: int) -> bool:
        """Return whether the estimates fall anywhere, and not only on the `size` bins."""
        bins = (self.estimates - self.estimates[0]) * size
        return bool(np.abs(circular_distance(bins)).max() > 1e-6)


@dataclass(frozen=True, eq=False)
class Model:
    """The density of one-shot estimates. `weights` and `floor` add up to 1."""

    window: Window
    two_sided: bool
    phases: Floats
    weights: Floats = field(default_factory=lambda: np.ones(1))
    floor: float = 0.0
    visibilities: Floats | None = None
    # Whether the shallowest qubit is known to be about as clear as the others.
    is_tied: bool = False
    least_visibility: float = 0.0

    @property
    def signs(self) -> tuple[int, ...]:
        return (1, -1) if self.two_sided else (1,)

    @property
    def is_ideal(self) -> bool:
        return self.visibilities is None and not self.floor

    @property
    def can_imitate_noise(self) -> bool:
        """Whether it has about as many parameters as a run without offsets has outcomes."""
        return self.parameter_count >= self.window.size - 2

    @property
    def parameter_count(self) -> int:
        dimmed = 0 if self.visibilities is None else len(self.visibilities)
        return 2 * len(self.phases) - 1 + bool(self.floor) + dimmed

    @property
    def parameters(self) -> Floats:
        """The phases, the weights, the floor and any visibilities."""
        dimmed = () if self.visibilities is None else self.visibilities
        return np.concatenate([self.phases, self.weights, [self.floor], dimmed])

    def with_parameters(self, values: Floats) -> Self:
        count = len(self.phases)
        phases, weights, (floor,), dimmed = np.split(values, [count, 2 * count, 2 * count + 1])
        kept = None if self.visibilities is None else dimmed
        return replace(self, phases=phases, weights=weights, floor=float(floor), visibilities=kept)

    @property
    def clean_share(self) -> float:
        """The share of shots that no error touched."""
        if self.visibilities is None:
            return 1 - self.floor
        return (1 - self.floor) * float(np.prod((1 + self.visibilities) / 2))

    def level_density(self, estimates: Floats, phases: Floats) -> Floats:
        """Return the density that a level at each phase (rows) gives each estimate (columns)."""
        errors = [estimates - sign * phases[:, None] for sign in self.signs]
        return np.asarray(np.mean([self._kernel(error) for error in errors], axis=0))

    def density(self, estimates: Floats) -> Floats:
        return np.asarray(self.weights @ self.level_density(estimates, self.phases) + self.floor)

    def log_likelihood(self, sample: Sample) -> float:
        """Return the log-likelihood, which is 0 for a model of pure noise."""
        return float(sample.counts @ np.log(self.density(sample.estimates) + _TINY))

    def scan(self, sample: Sample, phases: Floats) -> Floats:
        """Return the log-likelihood with the first level moved to each of `phases`."""
        others = replace(self, phases=self.phases[1:], weights=self.weights[1:])
        rest = others.density(sample.estimates) + _TINY
        parts = np.array_split(phases, -(-len(phases) * len(rest) // 2**16))
        moved = (self.weights[0] * self.level_density(sample.estimates, part) for part in parts)
        return np.concatenate([np.log(each + rest) @ sample.counts for each in moved])

    def gradients(self, estimates: Floats) -> tuple[Floats, Floats]:
        """Return the density, and its derivatives in the phases, weights, floor, visibilities."""
        levels = len(self.phases)
        dimmed = 0 if self.visibilities is None else len(self.visibilities)
        rows = np.zeros((2 * levels + 1 + dimmed, len(estimates)))
        for sign in self.signs:
            errors = circular_distance(estimates, sign * self.phases[:, None])
            value, slope, by_visibility = self._kernel_gradients(errors)
            rows[:levels] -= sign * self.weights[:, None] * slope
            rows[levels : 2 * levels] += value
            rows[2 * levels + 1 :] += self.weights @ by_visibility
        rows /= len(self.signs)
        rows[2 * levels] = 1
        return self.weights @ rows[levels : 2 * levels] + self.floor + _TINY, rows

    def _kernel(self, errors: Floats) -> Floats:
        if self.visibilities is None:
            return self.window.kernel(errors)
        cosine, kernel = np.cos(2 * np.pi * errors), np.ones_like(errors)
        for qubit, visibility in enumerate(self.visibilities):
            # Doubling the angle quadruples rounding errors, so start afresh now and then.
            if qubit % 4:
                cosine = 2 * cosine**2 - 1
            elif qubit:
                cosine = np.cos(2 ** (qubit + 1) * np.pi * errors)
            kernel *= np.maximum(1 + visibility * cosine, 0)
        if self.window.name == "uniform":
            return kernel
        taper = self._taper(circular_distance(errors))[0]
        return np.maximum(kernel + np.prod((1 + self.visibilities) / 2) * taper, 0)

    def _kernel_gradients(self, errors: Floats) -> tuple[Floats, Floats, Floats]:
        if self.visibilities is None:
            value, slope = self.window.transform(errors)
            return value**2, 2 * value * slope, np.zeros((0, *errors.shape))
        rates = 2 * np.pi * 2.0 ** np.arange(self.window.bits)[:, None, None]
        visibilities = self.visibilities[:, None, None]
        cosine, sine = np.cos(rates * errors), np.sin(rates * errors)
        factors = np.maximum(1 + visibilities * cosine, 1e-15)
        value = factors.prod(axis=0)
        slope = -value * (rates * visibilities * sine / factors).sum(axis=0)
        by_visibility = value * cosine / factors
        if self.window.name == "uniform":
            return value, slope, by_visibility
        clean = np.prod((1 + visibilities) / 2)
        taper, taper_slope = self._taper(errors)
        by_visibility += clean / (1 + visibilities) * taper
        return np.maximum(value + clean * taper, 0), slope + clean * taper_slope, by_visibility

    def _taper(self, errors: Floats) -> tuple[Floats, Floats]:
        """Return this window's kernel less the uniform one, and its slope.

        Clean shots follow the window; damaged ones are taken to scatter as uniform ones do.
        """
        value, slope = self.window.transform(errors)
        flat, flat_slope = Window(self.window.bits).transform(errors)
        return value**2 - flat**2, 2 * (value * slope - flat * flat_slope)
