"""The paper's comparison of PEA and UPEA, from the shots that a device measured at known values.

Each *point* is one run of a counting register with T outcomes, at one true phase or marked fraction
m. Its shots are dealt into *trials* of R shots, and each trial gives one estimate. The point's bias
is the mean error of those estimates, and its MAE is their mean absolute error. The true value is
used only to score the estimates.

A device often misreads the outcome's highest bit, which is an error of about half a turn. Whether
that counts as +1/2 or -1/2 then decides much of PEA's bias. The *circular bias* is free of that
convention: it is the direction of the mean of exp(2πi·error), in turns.

PEA's bias oscillates with the true value, and that oscillation is called its *ripple* here. Noise
adds a smooth bias to both methods, so the claims about the ripple are tested separately.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri, stdtr

from upea.arrays import Floats, Ints
from upea.formatting import with_error
from upea.inference.circle import circular_distance, to_fraction
from upea.inference.paper.counting import remove_linear_bias
from upea.inference.paper.distributions import qca_bias
from upea.inference.paper.mle import mle_phase
from upea.records.migrations import damaged_record
from upea.records.record import Record
from upea.records.schema import Label

# The paper's figures that a device can measure. Its figures 8 and 9 need chained rounds.
ONE_SHOT = "figure_4_one_shot"
SIXTEEN_SHOTS = "figure_5_sixteen_shots"
COUNTING = "figure_7_counting_one_shot"
CIRCULAR = "circular bias"

# The level of each test. It is strict, so that none of the many true claims fails by chance.
SIGNIFICANCE = 1e-3
# The z-score of a normal distribution whose two tails together hold SIGNIFICANCE.
CRITICAL_Z = 3.29
# A floor on standard errors. A point whose trials all agree has none, and must not divide by zero.
MIN_STDERR = 1e-9
# Fewer points than this cannot tell a ripple from a straight line.
MIN_POINTS = 4
# The shots in each maximum-likelihood estimate of the paper's figure 5.
_MLE_SHOTS = 16
# A point's standard error comes from the scatter between at most so many batches of its shots.
_BATCHES = 32
# A noisy run has at least so many independently drawn groups of settings, unless it has no offsets
# and no twirl, in which case all of its shots are independent.
_FEWEST_REPLICATES = 8


class Point(NamedTuple):
    """The `value` of "bias", "circular bias" or "MAE", at the true phase or fraction `x`.

    The `method` is "pea", "upea", or "corrected" for UPEA's count after the paper's equation 32.
    `stderr` comes from the scatter between `batches` independent batches of the `trials`.
    """

    figure: str
    method: str
    quantity: str
    x: float
    value: float
    stderr: float
    trials: int
    batches: int


class Claim(NamedTuple):
    """A statement, its verdict ("holds", "FAILS" or "unclear"), and what was measured."""

    claim: str
    verdict: str
    measured: str


class Size(NamedTuple):
    """A measured number and its standard error."""

    value: float
    stderr: float

    @property
    def z_score(self) -> float:
        """The value in standard errors, or 0 if the trials all agreed and so gave no error."""
        return self.value / self.stderr if self.stderr > MIN_STDERR else 0.0

    @property
    def significance(self) -> str:
        return f"{abs(self.z_score):.1f} standard errors from 0"

    def __str__(self) -> str:
        return with_error(self.value, self.stderr)


class Curve(NamedTuple):
    """The points of one quantity of one method in one figure, as columns."""

    x: Floats
    values: Floats
    stderrs: Floats
    batches: Floats

    @classmethod
    def of(cls, points: Sequence[Point], figure: str, method: str, quantity: str) -> "Curve":
        chosen = (each for each in points if each[:3] == (figure, method, quantity))
        rows = [(each.x, each.value, each.stderr, each.batches) for each in chosen]
        return cls(*np.array(rows, float).reshape(-1, len(cls._fields)).T)

    @property
    def p_value(self) -> float:
        """The chance of points this far from 0 if all are truly 0, by a chi-squared test.

        Each point's error is estimated from a few batches, so its ratio to that error has Student's
        distribution. The ratios are first mapped to normal z-scores of the same probability.
        """
        ratios = np.abs([each.z_score for each in map(Size, self.values, self.stderrs)])
        z_scores = ndtri(stdtr(self.batches - 1, -ratios))
        return float(chdtrc(len(z_scores), z_scores @ z_scores))

    @property
    def clearest(self) -> Size:
        """The point that is the most standard errors from 0."""
        return max(map(Size, self.values, self.stderrs), key=lambda each: abs(each.z_score))

    @property
    def mean(self) -> Size:
        return Size(self.values.mean(), float(np.linalg.norm(self.stderrs)) / len(self.x))

    def fitted(self, *shapes: Floats) -> list[Size]:
        """Return the coefficient of each shape in a least-squares fit of their sum to the points.

        The points ran on different qubits, so they may scatter about the fit by more than their
        own errors. The coefficients' errors are then scaled up to match that scatter.
        """
        design = np.transpose(shapes)
        weights = np.linalg.pinv(design)
        coefficients = weights @ self.values
        residuals = self.values - design @ coefficients
        residual_variance = residuals @ residuals / (len(self.x) - len(shapes))
        variance_ratio = float(residual_variance) / max(
            float(np.mean(self.stderrs**2)), MIN_STDERR**2
        )
        variances = weights**2 @ self.stderrs**2 * max(1, variance_ratio)
        return list(map(Size, coefficients.tolist(), np.sqrt(variances).tolist()))


def points_of(members: Mapping[Label, Record]) -> list[Point]:
    """Return the points of all figures, from records labelled (kind, method, true value)."""
    points: list[Point] = []
    for label, record in members.items():
        match label:
            case ("phase", "pea" | "upea" as method, float(phase)):
                points += _phase_points(record, method, phase)
            case ("count", "pea" | "upea" as method, float(fraction)):
                points += _count_points(record, method, fraction)
            case _:
                raise damaged_record("one of its labels is not that of a point in the paper")
    return sorted(points)


def _phase_points(record: Record, method: str, phase: float) -> Iterator[Point]:
    """Yield the points of figures 4 and 5, which come from the same shots."""
    estimates, batches = _shots_by_batch(record)
    errors = circular_distance(estimates, phase)
    yield from _points(ONE_SHOT, method, phase, _bias_and_mae(errors), batches)
    if len(errors):
        yield from _points(ONE_SHOT, method, phase, {CIRCULAR: _linearised(errors)}, batches)
    if used := len(estimates) // _MLE_SHOTS * _MLE_SHOTS:
        most_likely = mle_phase(estimates[:used].reshape(-1, _MLE_SHOTS), record.bits)
        terms = _bias_and_mae(circular_distance(most_likely, phase))
        yield from _points(SIXTEEN_SHOTS, method, phase, terms, batches[:used:_MLE_SHOTS])


def _count_points(record: Record, method: str, fraction: float) -> Iterator[Point]:
    """Yield the points of figure 7: for UPEA, before and after the correction of equation 32."""
    estimates, batches = _shots_by_batch(record)
    fractions = to_fraction(estimates)
    yield from _points(COUNTING, method, fraction, _bias_and_mae(fractions - fraction), batches)
    if method == "upea":
        corrected = remove_linear_bias(fractions, 1 / (2 * 2**record.bits))
        terms = _bias_and_mae(corrected - fraction)
        yield from _points(COUNTING, "corrected", fraction, terms, batches)


def _bias_and_mae(errors: Floats) -> dict[str, Floats]:
    return {"bias": errors, "MAE": np.abs(errors)}


def _linearised(errors: Floats) -> Floats:
    """Return a term for each error, whose mean is the circular bias and has the same variance.

    If z = exp(2πi·error) has the mean M, one shot moves the direction of M by Im(z/M) radians over
    the number of shots, to first order.
    """
    on_circle = np.exp(2j * np.pi * errors)
    mean = on_circle.mean()
    return np.asarray((np.angle(mean) + (on_circle / mean).imag) / (2 * np.pi))


def _shots_by_batch(record: Record) -> tuple[Floats, Ints]:
    """Return the estimate and the batch of each verified shot, shuffled within each batch.

    Shots of one replicate share their offsets, twirls and qubits, so they stay in one batch.
    """
    counts, replicates = record.counts, record.settings.replicate
    kept = counts.count * counts.passed
    estimates = record.estimates().repeat(kept)
    # The seed is fixed so that a record always gives the same figures.
    shuffled = np.random.default_rng(0).permutation(len(estimates))
    batches = shuffled % _BATCHES
    if len(np.unique(replicates)) >= _FEWEST_REPLICATES:
        batches = replicates[counts.setting].repeat(kept) % _BATCHES
    order = np.lexsort((shuffled, batches))
    return estimates[order], batches[order]


def _points(
    figure: str, method: str, x: float, terms: Mapping[str, Floats], batches: Ints
) -> Iterator[Point]:
    """Yield the mean of each quantity's `terms`, unless they are too few to have an error."""
    count = len(np.unique(batches))
    if count < 2:
        return
    for quantity, values in terms.items():
        mean = float(values.mean())
        # This is the usual variance of a mean over clusters of unequal sizes.
        deviations = np.bincount(batches, values - mean)
        stderr = float(np.sqrt(deviations @ deviations * count / (count - 1))) / len(values)
        yield Point(figure, method, quantity, x, mean, stderr, len(values), count)


def pea_circular_bias(phase: Floats, bits: int) -> Floats:
    """Return the circular bias of one PEA shot without noise, in turns.

    By equation 3, the mean of exp(2πi·error) is 1 - 1/T + exp(-2πi·T·φ)/T.
    """
    size = 2**bits
    return np.asarray(np.angle(size - 1 + np.exp(-2j * np.pi * size * phase)) / (2 * np.pi))


def phase_ripple(points: Sequence[Point], method: str, bits: int) -> Size:
    """Return the size of the ripple in a method's circular bias, where noiseless PEA's is 1.

    The phases span a small part of a turn, so a constant stands for the smooth bias from noise.
    """
    bias = Curve.of(points, ONE_SHOT, method, CIRCULAR)
    return bias.fitted(pea_circular_bias(bias.x, bits), np.ones(len(bias.x)))[0]


def count_ripple_and_slope(bias: Curve, bits: int) -> list[Size]:
    """Return the size of the ripple in a count's bias, and the b of its smooth part b·(1 - 2m)."""
    return bias.fitted(qca_bias(bias.x, bits), 1 - 2 * bias.x)


def claims_of(points: Sequence[Point], bits: int) -> list[Claim]:
    """Test those of the paper's claims for which both methods have enough points."""
    claims: list[Claim] = []
    for figure, claims_in in (
        (ONE_SHOT, _one_shot_claims),
        (SIXTEEN_SHOTS, _sixteen_shot_claims),
        (COUNTING, _counting_claims),
    ):
        curves = (Curve.of(points, figure, method, "bias") for method in ("pea", "upea"))
        if all(len(curve.x) >= MIN_POINTS for curve in curves):
            claims += claims_in(points, bits)
    return claims


def _shown(is_significant: bool) -> str:
    """Return the verdict on a claim that an effect exists, which too few shots cannot refute."""
    return "holds" if is_significant else "unclear"


def _absent(is_significant: bool, *, shows_in_pea: bool) -> str:
    """Return the verdict on a claim of no bias, which means nothing if PEA's is invisible too."""
    return "FAILS" if is_significant else _shown(shows_in_pea)


def _bias_text(bias: Curve) -> str:
    return (
        f"the most significant bias is {bias.clearest}, {bias.clearest.significance}; over all "
        f"points, chi-squared p = {bias.p_value:.2g} for no bias"
    )


def _one_shot_claims(points: Sequence[Point], bits: int) -> Iterator[Claim]:
    yield from _bias_claims("PEA has a bias.", "UPEA has no bias.", points, ONE_SHOT)
    yield from _ripple_claims(
        "PEA's circular bias oscillates, with the period 1/T.",
        "UPEA's circular bias does not oscillate.",
        *(phase_ripple(points, method, bits) for method in ("pea", "upea")),
    )


def _bias_claims(
    of_pea: str, of_upea: str, points: Sequence[Point], figure: str
) -> Iterator[Claim]:
    """Yield the claims that PEA is biased in one of the paper's figures, and that UPEA is not."""
    pea, upea = (Curve.of(points, figure, method, "bias") for method in ("pea", "upea"))
    shows_in_pea = pea.p_value < SIGNIFICANCE
    yield Claim(of_pea, _shown(shows_in_pea), _bias_text(pea))
    verdict = _absent(upea.p_value < SIGNIFICANCE, shows_in_pea=shows_in_pea)
    yield Claim(of_upea, verdict, _bias_text(upea))


def _ripple_claims(of_pea: str, of_upea: str, pea: Size, upea: Size) -> Iterator[Claim]:
    """Yield the claims that PEA has a ripple and that UPEA has none, given the sizes of both."""

    def text(ripple: Size) -> str:
        return f"{ripple} times noiseless PEA's oscillation; {ripple.significance}"

    shows_in_pea = pea.z_score > CRITICAL_Z
    yield Claim(of_pea, _shown(shows_in_pea), text(pea))
    verdict = _absent(abs(upea.z_score) > CRITICAL_Z, shows_in_pea=shows_in_pea)
    yield Claim(of_upea, verdict, text(upea))


def _sixteen_shot_claims(points: Sequence[Point], bits: int) -> Iterator[Claim]:
    yield from _bias_claims(
        "The MLE leaves PEA biased (R = 16).",
        "The MLE keeps UPEA unbiased (R = 16).",
        points,
        SIXTEEN_SHOTS,
    )
    pea_mae, upea_mae = (Curve.of(points, SIXTEEN_SHOTS, x, "MAE").mean for x in ("pea", "upea"))
    lead = Size(pea_mae.value - upea_mae.value, float(np.hypot(pea_mae.stderr, upea_mae.stderr)))
    yield Claim(
        "UPEA's MAE is below PEA's (R = 16).",
        "FAILS" if lead.z_score < -CRITICAL_Z else _shown(lead.z_score > CRITICAL_Z),
        f"{upea_mae} against {pea_mae}, as means over the phases",
    )


def _counting_claims(points: Sequence[Point], bits: int) -> Iterator[Claim]:
    pea, upea, corrected = (
        Curve.of(points, COUNTING, method, "bias") for method in ("pea", "upea", "corrected")
    )
    pea_ripple, pea_slope = count_ripple_and_slope(pea, bits)
    upea_ripple, _ = count_ripple_and_slope(upea, bits)
    (slope,) = corrected.fitted(1 - 2 * corrected.x)
    yield from _ripple_claims(
        "A count by PEA has a bias that oscillates with m.",
        "The bias of a count by UPEA does not oscillate.",
        pea_ripple,
        upea_ripple,
    )
    is_biased = corrected.p_value < SIGNIFICANCE or abs(slope.z_score) > CRITICAL_Z
    text = (
        f"the remaining bias is b(1 - 2m), with b = {slope}; PEA's bias beyond its noiseless "
        f"theory has b = {pea_slope}"
    )
    if slope.z_score > CRITICAL_Z:
        text += (
            "; noise biases a count towards m = 1/2, and the paper's correction assumes no noise"
        )
    yield Claim(
        "The paper's correction leaves UPEA's count unbiased.",
        _absent(is_biased, shows_in_pea=pea_ripple.z_score > CRITICAL_Z),
        text,
    )
