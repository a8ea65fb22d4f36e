"""The probability density of a counting register's one-shot phase estimates, with noise.

A register of t qubits has T = 2^t outcomes. Each shot gives a one-shot estimate x in turns: its
outcome over T, with the known phase offset of its circuit removed. The density of x on [0, 1) is

    p(x) = floor + Σ_j w_j·K(x - φ_j),    K(e) = Π_k (1 + v_k·cos 2π·2^k·e),

where k runs over the counting qubits, and qubit k controls U^(2^k).

- A level is an eigenphase φ_j of U, together with its weight w_j in the input state.
- The kernel K is the density of one shot's error.
- The visibility v_k ≤ 1 is the contrast of qubit k's interference fringe. It is 1 without noise.
- The floor is the share of shots that is spread evenly over the circle.
- A bin is 1/T of a turn, the distance between neighbouring outcomes.
- The window is the set of amplitudes in which the register is prepared. The product above is for
  the uniform window. `Model._taper_correction` extends it to the others.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from upea.arrays import Floats, Ints
from upea.inference.circle import circular_distance, folded, wrap
from upea.inference.paper.mle import merge_repeats
from upea.inference.paper.windows import Window
from upea.records.record import Record

# With more rows of counts than this, the estimates are rounded so that many of them merge, which
# makes the fit faster.
_MAX_UNROUNDED_ROWS = 20_000
# Rounding to 1/1024 bin adds a variance of 1024⁻²/12 bin². That is a millionth of one shot's
# Cramér-Rao variance, 3/(4π²) bin².
_ROUNDING_STEPS_PER_BIN = 1024
# Estimates that are a whole number of bins apart, to this tolerance, have the same offset.
_SAME_OFFSET_BINS = 1e-6
# `Model.scan` evaluates about this many densities at a time, to bound its memory.
_SCAN_BATCH_SIZE = 2**16
# Each use of cos 2a = 2cos²a - 1 can quadruple the rounding error, so the cosine is computed
# directly again at every fourth qubit.
_QUBITS_PER_DIRECT_COSINE = 4
# This is added to a density, so that its logarithm is finite at a zero of the kernel.
TINY = 1e-300


class CountRows(NamedTuple):
    """For each row of a record's counts: its replicate, its estimate's index and its shots.

    A replicate is a group of settings whose random offsets were drawn independently of the other
    groups. The index refers to `Sample.estimates`.
    """

    replicate: Ints
    estimate_index: Ints
    shots: Floats


@dataclass(frozen=True, eq=False)
class Sample:
    """The distinct one-shot `estimates` in turns, and the `counts` of shots that gave each.

    `rows` lists the same shots before equal estimates were merged, for variances over replicates.
    """

    estimates: Floats
    counts: Floats
    rows: CountRows

    @classmethod
    def of(cls, record: Record, *, verified: bool = False) -> Self:
        """Return a record's shots: all, or if `verified` only those that passed verification.

        Verification measures the system qubits at the end of a shot. The shot passes if they have
        returned to 0, as they do when no error occurs.
        """
        selected = record.counts.passed >= verified
        estimates = record.estimates()[selected]
        counts = record.counts.count[selected].astype(float)
        replicates = record.settings.replicate[record.counts.setting[selected]]
        if len(estimates) > _MAX_UNROUNDED_ROWS:
            # The grid is anchored at the first estimate, so that it shifts with the data.
            steps = _ROUNDING_STEPS_PER_BIN * 2**record.bits
            rounded = np.rint(circular_distance(estimates, estimates[0]) * steps) / steps
            estimates = wrap(estimates[0] + rounded)
        distinct, totals, _ = merge_repeats(estimates, counts)
        order = np.argsort(distinct)
        estimate_index = order[distinct.searchsorted(estimates, sorter=order)]
        return cls(distinct, totals, CountRows(replicates, estimate_index, counts))

    @property
    def shots(self) -> float:
        return float(self.counts.sum())

    def has_offsets(self, size: int) -> bool:
        """Return whether the shots had different offsets, in a register of `size` outcomes.

        Without offsets, all estimates are a whole number of bins apart.
        """
        bins = (self.estimates - self.estimates[0]) * size
        return bool(np.abs(circular_distance(bins)).max() > _SAME_OFFSET_BINS)


@dataclass(frozen=True, eq=False)
class Model:
    """The density p(x) of one-shot estimates. After a fit, `weights` and `floor` add up to 1.

    Attributes:
        window: The register's size and amplitudes.
        two_sided: Whether each level gives +φ or -φ with equal probability. The Grover operator
            of a count or an amplitude does so, and so does a quantum walk.
        phases: Each level's phase, in turns.
        weights: Each level's share of the shots.
        floor: The share of shots that is spread evenly.
        visibilities: One for each counting qubit, or None for the noiseless kernel.
        is_tied: Whether a prior holds the visibility of qubit 0 near the mean of the others.
        least_visibility: The lower bound on the visibilities in a fit.
        has_one_level: Whether no second level can exist, as in a count or an amplitude.
    """

    window: Window
    two_sided: bool
    phases: Floats
    weights: Floats = field(default_factory=lambda: np.ones(1))
    floor: float = 0.0
    visibilities: Floats | None = None
    is_tied: bool = False
    least_visibility: float = 0.0
    has_one_level: bool = False

    @classmethod
    def flat(cls, window: Window, two_sided: bool = False) -> Self:
        """Return the model with no levels, in which every shot belongs to the floor."""
        return cls(window, two_sided, phases=np.zeros(0), weights=np.zeros(0), floor=1.0)

    @property
    def signs(self) -> tuple[int, ...]:
        """The signs with which a level's phase appears in the estimates."""
        return (1, -1) if self.two_sided else (1,)

    def canonical(self, phases: Floats) -> Floats:
        """Return the phases as they are, or if two-sided whichever of ±φ lies in [0, 1/2]."""
        return folded(phases) if self.two_sided else phases

    def ideal_density(self, estimates: Floats, phases: Floats) -> Floats:
        """Return the density of each estimate under a noiseless level at the matching phase."""
        kernels = [self.window.kernel(estimates - sign * phases) for sign in self.signs]
        return np.asarray(np.mean(kernels, axis=0))

    @property
    def is_ideal(self) -> bool:
        """Whether the model has no noise terms: neither visibilities nor a floor."""
        return self.visibilities is None and not self.floor

    @property
    def can_imitate_noise(self) -> bool:
        """Whether the model has enough parameters to fit nearly any histogram without offsets.

        Such a histogram has T - 1 degrees of freedom. If at most one of them is left over, a good
        fit is no evidence that the levels are real.
        """
        return self.parameter_count >= self.window.size - 2

    @property
    def parameter_count(self) -> int:
        """The number of free parameters, given that the weights and the floor add up to 1."""
        floor_count = 1 if self.floor else 0
        return 2 * len(self.phases) - 1 + floor_count + self._visibility_count

    @property
    def _visibility_count(self) -> int:
        return 0 if self.visibilities is None else len(self.visibilities)

    @property
    def parameters(self) -> Floats:
        """The phases, the weights, the floor and any visibilities, as one vector in that order."""
        visibilities = () if self.visibilities is None else self.visibilities
        return np.concatenate([self.phases, self.weights, [self.floor], visibilities])

    def with_parameters(self, values: Floats) -> Self:
        """Return a model of the same form with these `values`, ordered as `parameters` is."""
        levels = len(self.phases)
        phases, weights, (floor,), visibilities = np.split(
            values, [levels, 2 * levels, 2 * levels + 1]
        )
        return replace(
            self,
            phases=phases,
            weights=weights,
            floor=float(floor),
            visibilities=None if self.visibilities is None else visibilities,
        )

    @property
    def clean_share(self) -> float:
        """The share of shots that no error affected: (1 - floor)·Π (1 + v_k)/2.

        A qubit whose phase is flipped with probability q has the visibility v = 1 - 2q, so
        (1 + v)/2 is the probability of no flip.
        """
        if self.visibilities is None:
            return 1 - self.floor
        return (1 - self.floor) * float(np.prod((1 + self.visibilities) / 2))

    def level_density(self, estimates: Floats, phases: Floats) -> Floats:
        """Return the density of each estimate (columns) under a level at each phase (rows).

        The level has weight 1. In a two-sided model the density is the mean over both signs.
        """
        density = self._kernel(estimates - phases[:, None])
        if self.two_sided:
            return (density + self._kernel(estimates + phases[:, None])) / 2
        return density

    def density(self, estimates: Floats) -> Floats:
        """Return p(x) at each estimate."""
        return np.asarray(self.weights @ self.level_density(estimates, self.phases) + self.floor)

    def log_likelihood(self, sample: Sample) -> float:
        """Return Σ log p(x) over the shots. It is 0 for pure noise, whose density is 1."""
        return float(sample.counts @ np.log(self.density(sample.estimates) + TINY))

    def scan(self, sample: Sample, phases: Floats) -> Floats:
        """Return the log-likelihood with the first level moved to each of `phases` in turn.

        All other parameters keep their values.
        """
        other_levels = replace(self, phases=self.phases[1:], weights=self.weights[1:])
        background = other_levels.density(sample.estimates) + TINY
        batch_count = math.ceil(len(phases) * len(background) / _SCAN_BATCH_SIZE)
        log_likelihoods = []
        for batch in np.array_split(phases, batch_count):
            first_level = self.weights[0] * self.level_density(sample.estimates, batch)
            log_likelihoods.append(np.log(first_level + background) @ sample.counts)
        return np.concatenate(log_likelihoods)

    def gradients(self, estimates: Floats) -> tuple[Floats, Floats]:
        """Return p(x) at each estimate, and its derivatives, of shape (parameters, estimates)."""
        levels = len(self.phases)
        phase_rows = slice(0, levels)
        weight_rows = slice(levels, 2 * levels)
        floor_row = 2 * levels
        visibility_rows = slice(floor_row + 1, None)
        derivatives = np.zeros((2 * levels + 1 + self._visibility_count, len(estimates)))
        for sign in self.signs:
            errors = circular_distance(estimates, sign * self.phases[:, None])
            kernel, by_error, by_visibility = self._kernel_gradients(errors)
            derivatives[phase_rows] -= sign * self.weights[:, None] * by_error
            derivatives[weight_rows] += kernel
            derivatives[visibility_rows] += self.weights @ by_visibility
        derivatives /= len(self.signs)
        derivatives[floor_row] = 1
        # The derivative with respect to a level's weight is that level's own density.
        density = self.weights @ derivatives[weight_rows] + self.floor + TINY
        return density, derivatives

    def _kernel(self, errors: Floats) -> Floats:
        """Return K at each error, which is an estimate minus a level's phase, in turns."""
        if self.visibilities is None:
            return self.window.kernel(errors)
        cosine = np.cos(2 * np.pi * errors)
        kernel = np.ones_like(errors)
        for qubit, visibility in enumerate(self.visibilities):
            # Each qubit's angle is twice the previous one's, and the double-angle formula is
            # faster than a cosine.
            if qubit % _QUBITS_PER_DIRECT_COSINE:
                cosine = 2 * cosine**2 - 1
            elif qubit:
                cosine = np.cos(2 ** (qubit + 1) * np.pi * errors)
            kernel *= np.maximum(1 + visibility * cosine, 0)
        if self.window.name == "uniform":
            return kernel
        correction, _ = self._taper_correction(circular_distance(errors))
        no_flip = np.prod((1 + self.visibilities) / 2)
        return np.maximum(kernel + no_flip * correction, 0)

    def _kernel_gradients(self, errors: Floats) -> tuple[Floats, Floats, Floats]:
        """Return K, dK/de and dK/dv_k at errors e of shape (levels, estimates).

        The last has the shape (qubits, levels, estimates), with no qubits if there is no noise.
        """
        if self.visibilities is None:
            amplitude, slope = self.window.transform(errors)
            return amplitude**2, 2 * amplitude * slope, np.zeros((0, *errors.shape))
        frequencies = 2 * np.pi * 2.0 ** np.arange(self.window.bits)[:, None, None]
        visibilities = self.visibilities[:, None, None]
        cosine, sine = np.cos(frequencies * errors), np.sin(frequencies * errors)
        # The derivatives divide the product by one of its factors, so none may be 0.
        factors = np.maximum(1 + visibilities * cosine, 1e-15)
        kernel = factors.prod(axis=0)
        by_error = -kernel * (frequencies * visibilities * sine / factors).sum(axis=0)
        by_visibility = kernel * cosine / factors
        if self.window.name == "uniform":
            return kernel, by_error, by_visibility
        no_flip = np.prod((1 + visibilities) / 2)
        correction, correction_slope = self._taper_correction(errors)
        by_visibility += no_flip / (1 + visibilities) * correction
        tapered = np.maximum(kernel + no_flip * correction, 0)
        return tapered, by_error + no_flip * correction_slope, by_visibility

    def _taper_correction(self, errors: Floats) -> tuple[Floats, Floats]:
        """Return this window's noiseless kernel minus the uniform window's, and the derivative.

        The noisy kernel of a tapered window is the uniform window's noisy kernel plus
        Π (1 + v_k)/2 times this difference. That is an approximation: shots with no error follow
        the tapered window, and the others are assumed to scatter as with the uniform window.
        """
        amplitude, slope = self.window.transform(errors)
        uniform, uniform_slope = Window(self.window.bits).transform(errors)
        return amplitude**2 - uniform**2, 2 * (amplitude * slope - uniform * uniform_slope)
