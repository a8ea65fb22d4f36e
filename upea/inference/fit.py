"""What the checks and the reports may ask of a fit, whatever the kind of data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError
from upea.inference.goodness import FALSE_ALARM, Goodness, normal_reach
from upea.inference.levels import Level
from upea.inference.warning_texts import WarningText
from upea.records.record import Record
from upea.records.schema import Estimator, Protocol, Quantity

_PLACES, _GROUPS = 1025, 20
# Levels closer than this, over the typical power, cannot be told apart well.
RESOLUTION = 0.6


class Outcomes(NamedTuple):
    """A histogram between `edges`, and the fitted density at `places`, in shots a bin."""

    edges: Floats
    shares: Floats
    places: Floats
    density: Floats


class Fringes(NamedTuple):
    """The log-likelihood at `places`, and the signal at each depth, measured and fitted."""

    places: Floats
    log_likelihood: Floats
    depth_name: str
    depths: Floats
    signal: Floats
    errors: Floats
    fitted: Floats


class Spectrum(NamedTuple):
    """The signal in time, and the heaviest level by the squared Trotter step, with its `curve`."""

    times: Floats
    signal: Floats
    fitted: Floats
    errors: Floats
    step_squares: Floats
    values: Floats
    value_errors: Floats
    curve: Floats


def search_grid(best: float, low: float, high: float, depth: float) -> Floats:
    """Return rising places from `low` to `high`, which show each fringe near the `best`."""
    near = best + np.linspace(-4, 4, 257) / max(depth, 1)
    return np.union1d(np.linspace(low, high, _PLACES), near[(low <= near) & (near <= high)])


def pooled_signal(
    depths: Floats | Ints, matches: Floats, weights: Floats, fitted: Floats, variance: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Regress the outcomes on the noiseless model, in a few groups of depths.

    Return each group's depth, its share of the noiseless signal with an error, and the fit's.
    """
    _, group = np.unique(depths, return_inverse=True)
    if group.max() >= _GROUPS:
        heights = np.log1p(depths - depths.min())
        _, group = np.unique(np.rint(heights / heights.max() * _GROUPS), return_inverse=True)
    total = np.bincount(group, weights) + 1e-12
    depth, signal, model = (
        np.bincount(group, each) / total for each in (weights * depths, matches, weights * fitted)
    )
    errors = np.sqrt(variance / total)
    told = errors < 0.5
    return depth[told], signal[told], errors[told], model[told]


class Finding(NamedTuple):
    """The levels after a check, and its warning. If it `voids` them, no earlier finding holds."""

    levels: list[Level]
    doubt: WarningText | None = None
    details: tuple[object, ...] = ()
    voids: bool = False


Check = Callable[[Any, list[Level]], Finding | None]


class Fit(ABC):
    """A record's best model. Its `levels`, heaviest first, have statistical intervals only."""

    levels: list[Level]
    goodness: Goodness | None
    # Levels closer than this, in turns, cannot be told apart well.
    resolution: float
    # Whether the model has no noise.
    is_ideal: bool
    # Whether the best model gains more over pure noise than chance would give it.
    has_signal = True
    # For each of the first levels, other phases that the data does not reject.
    aliases: Sequence[Sequence[float]] = ()
    # Levels that the model holds, or nearly does, but that are not listed.
    unlisted_phases: Sequence[float] = ()
    unresolved_weight = 0.0
    # The bias in turns that faults may leave, however many the shots.
    fault_bias = 0.0
    # With many shots, a misfit up to this size is significant but harmless.
    harmless_misfit = 0.0
    # The checks that only this kind of data has.
    own_checks: tuple[Check, ...] = ()

    # What the result says of the fit
    method: str
    estimator: str
    visibilities: tuple[float, ...] | None = None
    noise_floor = 0.0
    # Whether only the shots that passed the check were used.
    verified = False
    # Whether two close levels would be told from one that noise dims.
    sees_blends = False

    def __init__(self, record: Record) -> None:
        self.record, self.z = record, normal_reach(record.analysis.confidence)

    @classmethod
    def of(cls, record: Record) -> Fit:
        """Fit a record."""
        return cls(record)

    @classmethod
    def merged(cls, record: Record, copies: Sequence[Any]) -> Fit | None:
        """Fit these copies' data as one, if this kind can keep each one's noise apart in that."""
        return None

    @staticmethod
    def check_estimator(estimator: Estimator, quantity: Quantity, protocol: Protocol) -> None:
        """Refuse an estimator that does not apply."""
        if estimator not in ("auto", "mle"):
            raise InputError(f"a ladder takes the estimator auto or mle, not {estimator}")

    @abstractmethod
    def picture(self, value: float) -> Outcomes | Fringes | Spectrum:
        """Return what there is to draw, round the estimate's value."""

    def reported(self, level: Level) -> Level:
        """Return the heaviest level as the chosen estimator has it."""
        return level

    def fraction(self, level: Level) -> tuple[float, float, float]:
        """Return a count's or an amplitude's fraction, that before correction, and its error."""
        raise InputError(f"a {self.method} cannot estimate a {self.record.quantity.kind}")

    def faint_levels(self, above: float) -> tuple[Floats, Floats]:
        """Return the phases and weights of likely levels, past that phase, that are not listed."""
        return np.zeros(0), np.zeros(0)

    def shallow_range(self) -> tuple[float, float] | None:
        """Return the phases that the shallow powers allow, if those reject the fitted one."""
        return None

    def deepest_fringe(self) -> tuple[float, float] | None:
        """Return the highest power that tells several noisy levels, and its visibility."""
        return None

    def unexplained_loss(self) -> tuple[float, float] | None:
        """Return a power whose visibility is implausibly low, and its share of the likely one."""
        return None

    @property
    def missing_weight(self) -> float:
        """The unresolved weight, as far as noise cannot explain it."""
        return self.unresolved_weight if self.visibilities is None else 0.0

    @property
    def misfits(self) -> bool:
        """Whether the model fits worse than chance allows."""
        return self.goodness is not None and self.goodness.p_value < FALSE_ALARM

    @property
    def dispersion(self) -> float:
        """The factor by which the data scatters more than the model allows."""
        return 1.0 if self.goodness is None else self.goodness.dispersion
