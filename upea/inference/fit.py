"""`Fit`, the interface through which the checks and the reports use a fitted model.

Every model describes the input state as a set of "levels": eigenphases φ_j of U, in turns, with
weights w_j. The ideal signal at the power k is ⟨U^k⟩ = Σ w_j·exp(2πikφ_j). Each kind of data has a
subclass with its own likelihood: a counting register, a ladder of Hadamard tests, or a ladder of
Grover powers. This module also holds the plain data that a fit hands to the plots.

Terms:
    ladder: A series of circuits that each apply one power of U, or of Grover's operator.
    visibility: The share of the ideal signal that is left under noise, from 0 to 1.
    fringe: One period of the signal as a function of the phase, which is 1/k turns at the power k.
    alias: A distant phase that explains the outcomes about as well as the fitted one.
    blend: Several levels that are too close to resolve, and so appear as one.
    fraction: A count or an amplitude, as the probability sin²(πφ).
    check: A function that looks for one weakness of a fit, and may widen its intervals or warn.
    copy: One of several instances of a circuit that ran side by side on different qubits.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError
from upea.inference.expansion import Expansion
from upea.inference.goodness import FALSE_ALARM, Goodness, normal_half_width
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText
from upea.records.record import Record
from upea.records.schema import Estimator, Protocol, Quantity

# Hadamard tests at a typical power k resolve levels that are at least RESOLUTION/k turns apart. The
# scale 1/k is the Fourier limit, and the factor is an empirical choice.
RESOLUTION = 0.6

# These only set how plots look. A likelihood is drawn at evenly spaced points, and at extra points
# within a few fringes of its maximum.
_COARSE_POINTS = 1025
_FINE_POINTS = 257
_FINE_FRINGES = 4
# The signal is drawn for about this many groups of depths, except those with a larger error bar.
_DEPTH_GROUPS = 20
_MAX_PLOTTED_ERROR = 0.5


class Outcomes(NamedTuple):
    """The data for the plot of a counting register: a histogram and the fitted density.

    Attributes:
        edges: The edges of the histogram's bars, in the user's units.
        shares: The height of each bar, as the share of shots per register bin (2^-bits turns).
        places: The values at which the fitted density is given.
        density: The fitted density, in the same unit as `shares`.
    """

    edges: Floats
    shares: Floats
    places: Floats
    density: Floats


class Fringes(NamedTuple):
    """The data for the plot of a ladder: its likelihood, and how its signal decays with depth.

    Attributes:
        places: Candidate values, in the user's units.
        log_likelihood: The log-likelihood of each candidate.
        depth_name: The label of the depth axis.
        depths: The mean power of each group of circuits.
        signal: Each group's measured visibility.
        errors: The standard errors of `signal`.
        fitted: Each group's visibility in the fitted model.
    """

    places: Floats
    log_likelihood: Floats
    depth_name: str
    depths: Floats
    signal: Floats
    errors: Floats
    fitted: Floats


class Spectrum(NamedTuple):
    """The data for the plot of an energy or a gap that was measured by Hadamard tests.

    The last four arrays are empty unless the fit extrapolated to a Trotter step of 0.

    Attributes:
        times: Evolution times, in the inverse of the Hamiltonian's units.
        signal: The measured signal at each time, with the heaviest level's oscillation removed.
        fitted: The same signal in the fitted model.
        errors: The standard errors of `signal`.
        step_squares: The squared Trotter step of each group of circuits.
        values: The heaviest level as each group measured it, in the user's units.
        value_errors: The standard errors of `values`.
        curve: The fitted extrapolation, as a row of squared steps and a row of values.
    """

    times: Floats
    signal: Floats
    fitted: Floats
    errors: Floats
    step_squares: Floats
    values: Floats
    value_errors: Floats
    curve: Floats


def search_grid(best: float, low: float, high: float, depth: float) -> Floats:
    """Return the sorted phases, from `low` to `high`, at which to plot a likelihood.

    The grid is finer near the phase `best`, so that it shows the fringes of the power `depth`.
    """
    coarse = np.linspace(low, high, _COARSE_POINTS)
    fine = best + np.linspace(-_FINE_FRINGES, _FINE_FRINGES, _FINE_POINTS) / max(depth, 1)
    return np.union1d(coarse, fine[(low <= fine) & (fine <= high)])


def pooled_signal(
    depths: Floats | Ints, matches: Floats, weights: Floats, fitted: Floats, variance: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Measure the visibility in groups of similar depth, for the plot of a ladder.

    Each row of data has n shots, whose centred outcomes add up to y, and an ideal signal s per
    shot. In a group of rows, the least-squares visibility is v = Σ y·s / Σ n·s².

    Args:
        depths: Each row's power.
        matches: Each row's y·s.
        weights: Each row's n·s².
        fitted: Each row's visibility in the fitted model.
        variance: The variance of one shot's outcome.

    Returns:
        Each group's mean depth, its v, the standard error of v, and its mean fitted visibility.
        Groups whose error is too large to be informative are left out.
    """
    _, group = np.unique(depths, return_inverse=True)
    if group.max() >= _DEPTH_GROUPS:  # too many distinct depths, so bin them on a log scale
        log_depths = np.log1p(depths - depths.min())
        bins = np.rint(log_depths / log_depths.max() * _DEPTH_GROUPS)
        _, group = np.unique(bins, return_inverse=True)
    total_weight = np.bincount(group, weights) + 1e-12
    mean_depth = np.bincount(group, weights * depths) / total_weight
    measured = np.bincount(group, matches) / total_weight
    mean_fitted = np.bincount(group, weights * fitted) / total_weight
    errors = np.sqrt(variance / total_weight)
    shown = errors < _MAX_PLOTTED_ERROR
    return mean_depth[shown], measured[shown], errors[shown], mean_fitted[shown]


class Finding(NamedTuple):
    """The result of one check.

    Attributes:
        levels: The levels, with any widening of their intervals that the check calls for.
        warning: The warning to give, if any.
        details: The values for the numbered placeholders in that warning.
        voids: Whether the estimate means nothing. The remaining checks are then skipped, and
            earlier warnings are dropped.
    """

    levels: list[Level]
    warning: WarningText | None = None
    details: tuple[object, ...] = ()
    voids: bool = False


# A check takes a fit and the levels as earlier checks left them, and returns None to change
# nothing. The fit is typed as Any so that a check can require one subclass of `Fit`.
Check = Callable[[Any, list[Level]], Finding | None]


class Fit(ABC):
    """The model that best explains a record's outcomes.

    The defaults of the attributes and methods mean "nothing to report". A subclass overrides those
    that its kind of data can determine.
    """

    # The fitted levels, heaviest first, before any check has widened their intervals.
    levels: list[Level]
    # The chi-squared test of the model, or None if there is too little data for one.
    goodness: Goodness | None
    # Levels closer than this, in turns, cannot be resolved well.
    resolution: float
    # Whether the model has no noise.
    is_ideal: bool
    # Whether the model explains the outcomes significantly better than pure noise does.
    has_signal = True
    # `aliases[i]` holds the aliases of `levels[i]`. Later levels may have no entry.
    aliases: Sequence[Sequence[float]] = ()
    # The phases of levels that the data hints at, but too weakly for them to be in `levels`.
    unlisted_phases: Sequence[float] = ()
    # The share of the input state's weight that no listed level accounts for.
    unresolved_weight = 0.0
    # A bound on the bias, in turns, that gate errors leave however many shots there are.
    fault_bias = 0.0
    # A misfit (Cohen's w) up to this size is tolerated, even if many shots make it significant.
    harmless_misfit = 0.0
    # The checks that only this kind of data needs. They run before the shared ones.
    specific_checks: tuple[Check, ...] = ()

    # The names of the method and of the estimator, as the printed result shows them.
    method: str
    estimator: str
    # The visibility of each counting qubit or of each power, or None if none was fitted.
    visibilities: tuple[float, ...] | None = None
    # For a register, the share of shots that are uniformly random. For a ladder, the outcome
    # probability that the signal decays to.
    noise_floor = 0.0
    # Whether the fit used only the shots that passed verification, which is a final measurement
    # that tests whether the system returned to its input state.
    verified = False

    def __init__(self, record: Record) -> None:
        self.record = record
        # The half-width of an interval in standard errors, such as 1.96 for 95%.
        self.z = normal_half_width(record.analysis.confidence)

    @classmethod
    def of(cls, record: Record) -> Fit:
        """Fit a record. A subclass may try several fits here, and return the best."""
        return cls(record)

    @classmethod
    def merged(cls, record: Record, copies: Sequence[Any]) -> Fit | None:
        """Return one joint fit of the data of several copies, given each copy's own fit.

        Return None if a joint fit could not account for each copy's own noise. The caller then
        averages the separate fits.
        """
        return None

    @staticmethod
    def check_estimator(estimator: Estimator, quantity: Quantity, protocol: Protocol) -> None:
        """Raise `InputError` if the estimator does not apply. This default is for ladders."""
        if estimator not in ("auto", "mle"):
            raise InputError(
                f"the estimator {estimator} needs a counting register, but this run is a ladder "
                "(a circuit for each power). Set estimator to auto or mle"
            )

    @abstractmethod
    def picture(self, value: float) -> Outcomes | Fringes | Spectrum:
        """Return the data to plot, centred on the estimate `value` in the user's units."""

    def reported(self, level: Level) -> Level:
        """Return the heaviest level, moved to the phase that the chosen estimator gives.

        By default the estimator is the fit itself, so the level is unchanged.
        """
        return level

    def fraction(self, level: Level) -> tuple[float, float, float]:
        """Return the bias-corrected fraction, the uncorrected one, and the standard error.

        `level` is the heaviest level after the checks. By default a fit cannot give a fraction.
        """
        raise InputError(
            f"the record asks for a {self.record.quantity.kind}, which its method ({self.method}) "
            "cannot estimate. If the record was edited, restore it, or else repeat the run"
        )

    def faint_levels(self, above: float) -> tuple[Floats, Floats]:
        """Return the phases and weights of levels that are likely, even if too weak to be listed.

        The caller looks for levels at phases greater than `above`. Others may be returned too.
        """
        return np.zeros(0), np.zeros(0)

    def shallow_range(self) -> tuple[float, float] | None:
        """Return the range of phases that a fit of only the low powers allows.

        Return None unless that range contradicts the phase that was fitted to all powers.
        """
        return None

    def expansion(self) -> Expansion | None:
        """Return the log-posterior near the fit, or None if no level could hide another."""
        return None

    @property
    def decays_too_fast(self) -> bool:
        """Whether the visibility is too low for the stated error rates, even if they are stale."""
        return False

    @property
    def missing_weight(self) -> float:
        """The part of `unresolved_weight` that must lie in further levels, and cannot be noise."""
        return self.unresolved_weight if self.visibilities is None else 0.0

    @property
    def misfits(self) -> bool:
        """Whether the chi-squared test rejects the model."""
        return self.goodness is not None and self.goodness.p_value < FALSE_ALARM

    @property
    def dispersion(self) -> float:
        """The factor by which the data's variance exceeds the model's, or 1 for a good fit."""
        return 1.0 if self.goodness is None else self.goodness.dispersion
