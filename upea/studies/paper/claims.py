"""Test the claims of "Unbiased Quantum Phase Estimation" against the reproduced figures.

The notation is the paper's. PEA is textbook phase estimation with T = 2^bits outcomes. UPEA adds a
random offset to the phase and subtracts it again, and UQCA is quantum counting built on UPEA. R is
the number of shots in one estimate, m is the marked fraction, and b is the bias at m = 0 of an
estimate of m. MLE is maximum-likelihood estimation, and MAE is the mean absolute error.

Each figure is a table of points with the columns source, method, quantity, x, value, stderr and
trials. The source is "theory", "sampled" (drawn from the exact distribution of outcomes) or "aer"
(simulated circuits). `experiments.py` defines the figures and their methods. These are used here,
with their numbers in the paper:

- 4 and 5: phase estimation against the phase, for R = 1 and R = 16.
- 6: phase estimation against R.
- 7 and 8: counting against m, for R = 1, and for R = 3 runs that measure the phase with one sign.
- 9: counting against R.
- An extra one: counting against m for R = 3 separate shots, each with a random sign of its own.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from upea import inference
from upea.inference.paper.comparison import CRITICAL_Z, MIN_STDERR, SIGNIFICANCE
from upea.inference.paper.counting import calibration_trials
from upea.inference.paper.windows import Window
from upea.studies.paper.sources import BITS, SIZE

# The paper's value of b at T = 16 and R = 3, and the number of trials that it came from.
PAPER_BIAS = 0.004775
_PAPER_TRIALS = 2**16
# The largest root-mean-square z-score at which Aer agrees with the sampled points. It should be 1,
# and the margin is an empirical choice.
_MAX_RMS_Z = 1.3


class Claim(NamedTuple):
    """A statement, whether the data support it, and a description of what was measured."""

    statement: str
    holds: bool
    evidence: str


class _CurveTest(NamedTuple):
    """Whether points agree with a curve within their errors, and a description of the test."""

    agrees: bool
    evidence: str


def judge(figures: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return a table with each claim, its verdict ("holds" or "FAILS") and what was measured.

    `figures` maps each figure's released name, such as "2_one_shot", to its table of points.
    """
    tables = {name.partition("_")[2]: table for name, table in figures.items()}
    claims = [
        *_phase_bias_claims(tables),
        *_phase_error_claims(tables),
        *_one_shot_counting_claims(tables),
        *_repeated_counting_claims(tables),
        _aer_claim(tables),
    ]
    rows = [
        (claim.statement, "holds" if claim.holds else "FAILS", claim.evidence) for claim in claims
    ]
    return pd.DataFrame(rows, columns=["claim", "verdict", "measured"])


def _sampled_points(table: pd.DataFrame, method: str, quantity: str) -> pd.DataFrame:
    """Return a figure's sampled points of one method and one quantity, indexed by their x."""
    chosen = (table["method"] == method) & (table["quantity"] == quantity)
    return table[chosen & (table["source"] == "sampled")].set_index("x")


def _test_curve(points: pd.DataFrame, expected: ArrayLike, b_stderr: float = 0.0) -> _CurveTest:
    """Test by chi-squared whether the points agree with their expected values.

    If the comparison relies on a simulated value of b, then `b_stderr` is that value's standard
    error. An error in b moves every point at once, in proportion to 1 - 2x. In units of the points'
    own errors, the residuals z then have the covariance I + vvᵀ with v = b_stderr·(1 - 2x)/stderr,
    and by the Sherman-Morrison formula χ² = z·z - (z·v)²/(1 + v·v).
    """
    stderrs = np.maximum(points["stderr"].to_numpy(), MIN_STDERR)
    residuals = points["value"].to_numpy() - np.asarray(expected)
    z = residuals / stderrs
    v = b_stderr * (1 - 2 * points.index.to_numpy()) / stderrs
    chi_squared = z @ z - (z @ v) ** 2 / (1 + v @ v)
    p_value = float(chdtrc(len(residuals), chi_squared))
    evidence = f"largest deviation {np.abs(residuals).max():.2g}; chi-squared p = {p_value:.2g}"
    return _CurveTest(p_value > SIGNIFICANCE, evidence)


def _curve_claim(
    statement: str, points: pd.DataFrame, expected: ArrayLike, b_stderr: float = 0.0
) -> Claim:
    """Return a claim that holds if the points agree with `expected`, as `_test_curve` judges."""
    test = _test_curve(points, expected, b_stderr)
    return Claim(statement, test.agrees, test.evidence)


def _z_scores(first: pd.DataFrame, second: pd.DataFrame) -> "pd.Series[float]":
    """Return first - second at each x, in standard errors, for two independent sets of points."""
    return (first["value"] - second["value"]) / np.hypot(first["stderr"], second["stderr"])


def _phase_bias_claims(tables: Mapping[str, pd.DataFrame]) -> Iterator[Claim]:
    """Yield the claims on how the bias and the MAE depend on the phase (figures 4 and 5)."""
    pea_bias = _sampled_points(tables["one_shot"], "pea", "bias")
    # The theory is evaluated at the phase modulo 1/T, so that the test covers the periodicity.
    periodic = _test_curve(pea_bias, inference.pea_bias(pea_bias.index % (1 / SIZE), BITS))
    unbiased = _test_curve(pea_bias, 0)
    yield Claim(
        "PEA has a bias, of period 1/T.",
        periodic.agrees and not unbiased.agrees,
        f"largest bias {pea_bias['value'].abs().max():.2g}; against theory: {periodic.evidence}",
    )
    yield _curve_claim(
        "UPEA has no bias.", _sampled_points(tables["one_shot"], "upea_mle", "bias"), 0
    )
    mae = inference.upea_mae(BITS)
    yield _curve_claim(
        f"UPEA's MAE is the same at every phase ({mae:.5f} in theory).",
        _sampled_points(tables["one_shot"], "upea_mle", "MAE"),
        mae,
    )
    yield _curve_claim(
        "The MLE keeps UPEA unbiased (R = 16).",
        _sampled_points(tables["sixteen_shots"], "upea_mle", "bias"),
        0,
    )


def _phase_error_claims(tables: Mapping[str, pd.DataFrame]) -> Iterator[Claim]:
    """Yield the claims on how the MAE of a phase falls with the number of shots R (figure 6)."""
    pea = _sampled_points(tables["against_shots"], "pea_mle", "MAE")
    upea = _sampled_points(tables["against_shots"], "upea_mle", "MAE")
    pea_mae, upea_mae = pea["value"], upea["value"]

    # MAE(R)/MAE(R - 1), indexed by R. The drop is sudden if this ratio is smallest at R = 3.
    pea_ratios = (pea_mae / pea_mae.shift()).dropna()
    upea_ratios = (upea_mae / upea_mae.shift()).dropna()
    next_best = min(pea_ratios.drop(3.0).min(), upea_ratios.drop(3.0).min())
    yield Claim(
        "The error drops suddenly at R = 3, for PEA and UPEA.",
        bool(pea_ratios.idxmin() == 3 and upea_ratios.idxmin() == 3),
        f"MAE(3)/MAE(2) is {pea_ratios[3.0]:.2f} and {upea_ratios[3.0]:.2f}; the next largest "
        f"drop has the ratio {next_best:.2f}",
    )

    smallest_lead = _z_scores(pea, upea).loc[3.0:].min()
    examples = [
        f"{upea_mae[shots]:.5f} against {pea_mae[shots]:.4f} at {shots:g}"
        for shots in (3.0, 4.0, 8.0, 16.0)
    ]
    yield Claim(
        "From R = 3 on, UPEA's MAE is below PEA's.",
        bool(smallest_lead > CRITICAL_Z),
        ", ".join(examples),
    )


def _one_shot_counting_claims(tables: Mapping[str, pd.DataFrame]) -> Iterator[Claim]:
    """Yield the claims on the bias of counting with one shot, and its correction (figure 7)."""
    uncorrected = _sampled_points(tables["counting_one_shot"], "upea_mle", "bias")
    yield _curve_claim(
        "One run of UQCA has the bias (1 - 2m)/2T.",
        uncorrected,
        inference.uqca_bias(uncorrected.index, BITS),
    )
    corrected = _sampled_points(tables["counting_one_shot"], "corrected", "bias")
    yield _curve_claim("The correction removes that bias.", corrected, 0)
    # The correction is linear, so it scales the spread by an exact factor, with no sampling error.
    measured_gain = _sampled_points(tables["counting_one_shot"], "corrected", "amplification")[
        "value"
    ].mean()
    claimed_gain = 1 / (1 - 0.5 / SIZE)
    yield Claim(
        "That correction amplifies the estimate by 1/(1 - 1/2T).",
        bool(np.isclose(measured_gain, claimed_gain)),
        f"it amplifies by {measured_gain:.4f}, against {claimed_gain:.4f}; 1/(1 - 1/T) is "
        f"{SIZE / (SIZE - 1):.4f}",
    )


def _repeated_counting_claims(tables: Mapping[str, pd.DataFrame]) -> Iterator[Claim]:
    """Yield the claims on counting with several runs in each estimate (figures 8 and 9)."""
    uncorrected = _sampled_points(tables["counting_three_rounds"], "upea_mle", "bias")
    # upea and the paper each find b as the mean of many simulated estimates at m = 0. Its standard
    # error is therefore the standard deviation of one such estimate, over √trials.
    b = inference.counting_bias(BITS, 3)
    one_trial_std = float(uncorrected["stderr"][0.0]) * np.sqrt(uncorrected["trials"][0.0])
    b_stderr = one_trial_std / np.sqrt(calibration_trials(Window(BITS), 3))
    paper_b_stderr = one_trial_std / np.sqrt(_PAPER_TRIALS)
    yield _curve_claim(
        "With R runs of one sign the bias is b(1 - 2m) (R = 3).",
        uncorrected,
        b * (1 - 2 * uncorrected.index),
        b_stderr,
    )
    yield Claim(
        f"b is about {PAPER_BIAS} at T = 16, R = 3.",
        bool(abs(b - PAPER_BIAS) < CRITICAL_Z * np.hypot(b_stderr, paper_b_stderr)),
        f"b = {b:.5f} ± {b_stderr:.5f}; the paper's own sampling error is {paper_b_stderr:.5f}",
    )
    corrected = _sampled_points(tables["counting_three_rounds"], "corrected", "bias")
    yield _curve_claim("The correction (m - b)/(1 - 2b) removes that bias.", corrected, 0, b_stderr)

    extra_mae = _sampled_points(tables["counting_against_shots"], "corrected", "extra MAE")[
        "value"
    ][[1.0, 3.0, 8.0, 16.0]]
    yield Claim(
        "The extra error of the correction decays as R grows.",
        bool(extra_mae.abs().is_monotonic_decreasing),
        ", ".join(f"{value:.2g} at {shots:g}" for shots, value in extra_mae.items()),
    )

    yield _separate_shots_claim(tables["separate_shots"], b_stderr)
    yield _curve_claim(
        "Ours, not the paper's: the first moment is unbiased on separate shots.",
        _sampled_points(tables["separate_shots"], "upea", "bias"),
        0,
    )


def _separate_shots_claim(table: pd.DataFrame, b_stderr: float) -> Claim:
    """Test whether the paper's corrected estimator also works when each shot has its own sign.

    The claim holds if the estimator is unbiased on such shots, and its MAE is not significantly
    larger than on runs that share one sign. `table` is that of the extra figure.
    """
    unbiased = _test_curve(_sampled_points(table, "separate", "bias"), 0, b_stderr)
    separate_mae = _sampled_points(table, "separate", "MAE")
    one_sign_mae = _sampled_points(table, "corrected", "MAE")
    # If the two MAEs are equal, the sum of n z-scores has the standard deviation √n.
    excess = _z_scores(separate_mae, one_sign_mae)
    is_as_accurate = bool(excess.sum() < CRITICAL_Z * np.sqrt(len(excess)))
    worst_ratio = (separate_mae["value"] / one_sign_mae["value"]).max()
    return Claim(
        "The same correction serves R separate shots of a circuit, as the paper assumes.",
        unbiased.agrees and is_as_accurate,
        f"up to {worst_ratio:.1f} times the MAE of one sign; bias: {unbiased.evidence}",
    )


def _aer_claim(tables: Mapping[str, pd.DataFrame]) -> Claim:
    """Test whether the points from circuits on Aer agree with the sampled points at the same x."""
    z_scores = []
    for table in tables.values():
        means = table[table["quantity"].isin(["bias", "MAE", "expectation"])]
        aer, sampled = means[means["source"] == "aer"], means[means["source"] == "sampled"]
        pairs = aer.merge(sampled, on=["method", "quantity", "x"], suffixes=("_aer", "_sampled"))
        # The standard error of the difference. Aer has too few trials to estimate its own variance
        # well, so the variance of one trial is taken from the sampled point for both.
        trials_ratio = pairs["trials_sampled"] / pairs["trials_aer"]
        stderrs = pairs["stderr_sampled"] * np.sqrt(1 + trials_ratio)
        differences = (pairs["value_aer"] - pairs["value_sampled"]).abs()
        z_scores += list(differences / np.maximum(stderrs, MIN_STDERR))
    # The points share trials and their errors have heavy tails, so a chi-squared test would not be
    # valid. The test is on the typical size of the z-scores instead.
    rms = float(np.sqrt(np.mean(np.square(z_scores))))
    return Claim(
        "Ours, not the paper's: circuits on Aer agree with the sampled points.",
        rms < _MAX_RMS_Z,
        f"{len(z_scores)} points lie {rms:.2f} standard errors away (root mean square)",
    )
