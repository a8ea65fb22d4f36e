"""What a register's outcomes say, by the estimator that was asked for and its correction."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from upea.arrays import Floats
from upea.errors import InputError
from upea.inference.circle import circular_distance, fraction_range, to_fraction
from upea.inference.fit import Fit, Outcomes
from upea.inference.goodness import FALSE_ALARM, MIN_SHOTS_TO_FIT, STALENESS, chi_squared_tail
from upea.inference.levels import UNIFORM_STDERR, Level, Posterior
from upea.inference.paper import counting
from upea.inference.paper.counting import Design
from upea.inference.paper.mle import most_likely
from upea.inference.paper.windows import Window
from upea.inference.register import spectrum
from upea.inference.register.checks import CHECKS
from upea.inference.register.faults import bias_in_bins, least_visibility
from upea.inference.register.likelihood import goodness, phase_variances
from upea.inference.register.model import Model, Sample
from upea.inference.register.picture import outcomes_of
from upea.inference.register.rivals import aliases_of, posterior_of
from upea.inference.register.selection import select
from upea.records.record import Record
from upea.records.schema import Estimator, Protocol, Quantity


class RegisterFit(Fit):
    """The fit of all shots, or if `verified` of those that passed the check on the system."""

    own_checks = CHECKS
    # Cohen's w between "small" and "medium".
    harmless_misfit = 0.2

    def __init__(self, record: Record, verified: bool = False) -> None:
        super().__init__(record)
        self.sample, self.verified = Sample.of(record, verified=verified), verified
        model, self.unlisted_phases, self._is_spectrum = select(record, self.sample)
        is_fitted = self.sample.shots >= MIN_SHOTS_TO_FIT
        self.goodness = goodness(model, self.sample) if is_fitted else None
        if model.two_sided:
            model = replace(model, phases=np.abs(circular_distance(model.phases)))
        self.model, self.is_ideal, self.resolution = model, model.is_ideal, 1 / model.window.size
        protocol, self.estimator = record.protocol, estimator_for(record, model)
        form = "" if protocol.label == "register" else f", {protocol.label}"
        self.method = f"{protocol.method.upper()}, {protocol.window} window{form}"
        if model.visibilities is not None:
            self.visibilities, self.noise_floor = tuple(model.visibilities.tolist()), model.floor

    @classmethod
    def of(cls, record: Record) -> Fit:
        """Use the shots that passed the check, if they can stand for all.

        For an eigenstate they are the same shots, less many faults. For any other state the levels
        interfere in them, and a fit of separate levels would be biased.
        """
        everything = cls(record)
        if everything._may_verify:
            kept = cls(record, verified=True)
            assert kept.goodness is not None
            # A level too faint to be listed still makes the kept shots lopsided.
            pairs = max(1, kept.goodness.degrees_of_freedom // 2)
            lopsided = chi_squared_tail(pairs, pairs * kept.goodness.asymmetry) < FALSE_ALARM
            if len(kept.model.phases) == 1 and not (lopsided and record.runs[0].verify == "state"):
                return kept._concluded()
        return everything._concluded()

    @staticmethod
    def check_estimator(estimator: Estimator, quantity: Quantity, protocol: Protocol) -> None:
        if estimator in ("moment", "mixture") and not quantity.is_fraction:
            raise InputError(f"the {estimator} estimator is for counts and amplitudes")
        if estimator == "mixture" and protocol.shares_state:
            raise InputError(
                "chained rounds share one sign, so they take estimator='mle', not mixture"
            )

    def picture(self, value: float) -> Outcomes:
        return outcomes_of(self.record, self.model, self.sample, value)

    def reported(self, level: Level) -> Level:
        return self._moved(level, phase_by(self.estimator, self.record, self.sample, self.model))

    def fraction(self, level: Level) -> tuple[float, float, float]:
        record, sample, posterior = self.record, self.sample, self._posterior
        phase = phase_by(self.estimator, record, sample, self.model)
        value, uncorrected = fraction_by(self.estimator, record, sample, phase)
        if posterior is None or level.stderr == UNIFORM_STDERR:
            low, high = fraction_range(level.low, level.high)
            best = float(to_fraction(level.phase))
            stderr = math.hypot(max(high - best, best - low) / self.z, value - best)
        elif self.estimator == "moment" and record.protocol.method == "upea":
            stderr = counting.moment_stderr(level.phase, self.model.window, sample.shots)
        else:
            stderr = posterior.rms(to_fraction(posterior.phases) - value)
        return value, uncorrected, stderr

    def faint_levels(self, above: float) -> tuple[Floats, Floats]:
        if self.goodness is None:
            return super().faint_levels(above)
        model, needed = self.model, spectrum.level_threshold(self.model.window)
        needed = needed - spectrum.HINT if self.record.noiseless else needed * self.dispersion
        kept = circular_distance(model.phases) < above
        floor = 0.0 if self._is_spectrum else model.floor
        listed = replace(model, phases=model.phases[kept], weights=model.weights[kept], floor=floor)
        return spectrum.further_levels(listed, self.sample, needed)[:2]

    def deepest_fringe(self) -> tuple[float, float] | None:
        if self.visibilities is None or self.model.two_sided:
            return None
        return self.model.window.size / 2, (1 - self.noise_floor) * min(self.visibilities)

    def unexplained_loss(self) -> tuple[float, float] | None:
        if self.visibilities is None or self.model.two_sided or not self.record.stated_losses:
            return None
        kept = (1 - self.noise_floor) * np.array(self.visibilities)
        least, error = least_visibility(self.record), math.sqrt(2 / self.sample.shots)
        dim = np.flatnonzero(kept < least - 3 * error)
        return (2.0 ** dim[0], kept[dim[0]] / least ** (1 / STALENESS)) if len(dim) else None

    @cached_property
    def is_on_an_outcome(self) -> bool:
        """Whether faults like those that were fitted could explain a phase between two outcomes.

        Without offsets, a phase between bins shows only as more shots on one side of the peak, and
        so does a lopsided readout. The simpler reading is then the peak itself.
        """
        model, record, counts = self.model, self.record, self.sample.counts
        is_unknown = not record.noiseless and record.stated_losses is None
        if not is_unknown or record.protocol.method != "pea" or model.two_sided:
            return False
        bins = circular_distance(self.sample.estimates, self.sample.estimates[counts.argmax()])
        lopsided = abs(counts @ (np.sign(bins) * (np.abs(bins) < 1.5 * self.resolution)))
        return len(model.phases) == 1 and lopsided < 2 * (1 - model.clean_share) * self.sample.shots

    def _moved(self, level: Level, phase: float) -> Level:
        """Put another phase in place of the likeliest, and count the gap as error."""
        if not (gap := float(circular_distance(phase, level.phase))):
            return level
        wider = level.including(phase, z=self.z)
        return replace(wider, phase=level.phase + gap, stderr=math.hypot(level.stderr, gap))

    @property
    def _may_verify(self) -> bool:
        record, share = self.record, self.record.kept_share
        if share is None or record.noiseless or share * record.shots < MIN_SHOTS_TO_FIT:
            return False
        if record.runs[0].verify == "work":
            return True
        if record.quantity.is_fraction or len(self.model.phases) > 1 or self.unlisted_phases:
            return False
        # An eigenstate fails the check only through an error.
        return share > min(record.fidelity, self.model.clean_share) - 2 / math.sqrt(record.shots)

    def _concluded(self) -> Self:
        """Work out what the checks need, which only the fit that is kept is worth."""
        model, sample, needed = self.model, self.sample, spectrum.level_threshold(self.model.window)
        self.unresolved_weight = model.floor
        if self._is_spectrum:
            self.levels = spectrum.listed_levels(model, sample, self.z)
            self.unresolved_weight = max(0.0, 1 - sum(level.weight for level in self.levels))
            self.has_signal = model.is_ideal or spectrum.removal_losses(model, sample)[0] >= needed
        elif self._posterior is not None:
            self.levels = [self._posterior.level(float(model.phases[0]), self.record)]
        else:
            self.levels = self._wald_levels()
        if self.is_on_an_outcome:
            self.model = replace(model, phases=sample.estimates[[sample.counts.argmax()]])
            self.levels = [self._moved(self.levels[0], float(self.model.phases[0]))]
        if not (model.is_ideal or self._is_spectrum):
            needed += model.parameter_count / 2
            self.has_signal = model.log_likelihood(sample) >= needed * self.dispersion
            self.aliases = [aliases_of(model, sample, self.dispersion * self.z**2 / 2)]
            self.fault_bias = 0.0 if self.record.noiseless else self._fault_bias()
        return self

    @cached_property
    def _posterior(self) -> Posterior | None:
        """The whole likelihood, if one ideal level explains the outcomes."""
        if self._is_spectrum or not self.model.is_ideal or len(self.model.phases) > 1:
            return None
        fidelity = None if self.record.noiseless else self.record.fidelity
        return posterior_of(self.model, self.sample, fidelity=fidelity)

    def _wald_levels(self) -> list[Level]:
        """Return Wald intervals, inflated by the part of the misfit that can shift a phase."""
        assert self.goodness is not None
        model, inflation = self.model, self.dispersion
        if self.record.settings.mirror.any() and not model.two_sided and len(model.phases) == 1:
            # A discrepancy that is symmetric about the phase pulls it neither way.
            inflation = float(np.clip(self.goodness.asymmetry, 1, inflation))
        variances, freedom = phase_variances(model, self.sample)
        quantiles = scipy.special.stdtrit(freedom, 0.5 + self.record.analysis.confidence / 2)
        # Without noise the floor is the weight of levels too faint to list.
        weights = model.weights / (1.0 if model.visibilities is None else model.weights.sum())
        rows = np.column_stack([model.phases, np.sqrt(variances * inflation), quantiles, weights])
        return [Level.around(*row) for row in rows.tolist()]

    def _fault_bias(self) -> float:
        runs, is_fraction = self.record.runs, self.record.quantity.is_fraction
        stated = max(1 - (run.gate_fidelity or 0.0) for run in runs)
        damage = min(1 - self.model.clean_share, STALENESS * stated)
        if is_fraction and self.record.bits < 3:  # too few outcomes to measure the damage
            damage = max(damage, stated * all(run.gate_fidelity for run in runs))
        bias = bias_in_bins(damage, is_fraction=is_fraction, verified=self.verified)
        # A one-qubit unitary has only one other eigenphase.
        return bias * self.resolution / (1 + all(run.powers == "merged" for run in runs))


def estimator_for(record: Record, model: Model) -> str:
    """Return the name of the estimator that was asked for, or of the best one."""
    if record.analysis.estimator != "auto":
        return record.analysis.estimator
    if model.visibilities is not None:
        return "noise-aware mle"
    if len(model.phases) > 1 or not model.is_ideal:
        return "multi-level mle"
    if not model.two_sided:
        return "mle"
    if record.protocol.method == "pea":
        return "mode" if record.shots == 1 else "mixture"
    return "moment" if record.shots <= counting.MAX_MOMENT_SHOTS else "mixture"


def phase_by(estimator: str, record: Record, sample: Sample, model: Model) -> float:
    """Return the estimator's phase, which is the model's unless another was asked for."""
    if estimator == "mode":
        estimates = sample.estimates
        if record.quantity.is_fraction:
            estimates = np.abs(circular_distance(estimates))
        distinct, index = np.unique(estimates, return_inverse=True)
        return float(distinct[index[np.argmax(np.bincount(index, sample.counts)[index])]])
    if record.analysis.estimator in ("mle", "mixture"):
        rows, window = sample.estimates[None], Window.of(record.protocol)
        return float(most_likely(rows, sample.counts, window, two_sided=estimator == "mixture")[0])
    return float(model.phases[0])


def fraction_by(
    estimator: str, record: Record, sample: Sample, phase: float
) -> tuple[float, float]:
    """Return the fraction m = sin²(πφ) with the estimator's bias removed, and without that."""
    window = Window.of(record.protocol)
    raw = value = float(to_fraction(phase))
    if estimator == "moment":
        raw = value = float(to_fraction(sample.estimates) @ sample.counts / sample.shots)
    if record.analysis.correction and record.protocol.method == "upea":
        if estimator == "mixture" and record.shots > 1:
            value -= float(
                counting.mixture_correction(np.array([phase]), window, _design(record))[0]
            )
        elif estimator in ("moment", "mle", "mixture"):
            if estimator == "mixture":  # of one shot, whose exact correction is the moment's
                raw = float(to_fraction(sample.estimates[0]))
            bias = counting.paper_bias(window, record.shots if estimator == "mle" else 1)
            value = float(counting.remove_linear_bias(raw, bias))
    return value, raw


def _design(record: Record) -> Design:
    measured = np.unique(record.counts.setting)
    replicates = len(np.unique(record.settings.replicate[measured]))
    offsets = len(np.unique(record.settings.offset[measured]))
    return Design(record.shots, replicates, max(1, round(offsets / replicates)))
