"""The paper's claims, each judged from the measured points."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from upea import inference
from upea.inference.paper.counting import calibration_trials
from upea.inference.paper.windows import Window
from upea.studies.paper.experiments import BITS, SIZE

SIGNIFICANCE = 1e-3
_Z = 3.29  # the same significance, for one figure
PAPER_BIAS = 0.004775
_PAPER_TRIALS = 2**16

Claim = tuple[str, bool, str]


def judge(figures: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return each claim with its verdict and what was measured."""
    tables = {int(name[0]): table for name, table in figures.items()}
    claims = [*_phase_claims(tables), *_counting_claims(tables), _aer_agrees(tables)]
    rows = [(claim, "holds" if holds else "FAILS", text) for claim, holds, text in claims]
    return pd.DataFrame(rows, columns=["claim", "verdict", "measured"])


def _points(table: pd.DataFrame, method: str, quantity: str) -> pd.DataFrame:
    chosen = (table["method"] == method) & (table["quantity"] == quantity)
    return table[chosen & (table["source"] == "sampled")].set_index("x")


def _follows(claim: str, points: pd.DataFrame, expected: ArrayLike, shared: float = 0.0) -> Claim:
    """Test points against a curve. `shared` is the uncertainty of the curve's 1 - 2x part."""
    errors = np.maximum(points["stderr"].to_numpy(), 1e-9)
    gaps = points["value"].to_numpy() - np.asarray(expected)
    pulls, line = gaps / errors, shared * (1 - 2 * points.index.to_numpy()) / errors
    p = float(chdtrc(len(gaps), pulls @ pulls - (pulls @ line) ** 2 / (1 + line @ line)))
    return claim, p > SIGNIFICANCE, f"largest gap {np.abs(gaps).max():.2g}; chi-squared p = {p:.2g}"


def _phase_claims(tables: Mapping[int, pd.DataFrame]) -> Iterator[Claim]:
    pea = _points(tables[2], "pea", "bias")
    periodic = _follows("", pea, inference.pea_bias(pea.index % (1 / SIZE), BITS))
    text = f"largest bias {pea['value'].abs().max():.2g}; against theory: {periodic[2]}"
    yield "PEA has a bias, of period 1/T.", periodic[1] and not _follows("", pea, 0)[1], text
    yield _follows("UPEA has no bias.", _points(tables[2], "upea_mle", "bias"), 0)
    constant = inference.upea_mae(BITS)
    claim = f"UPEA's MAE is the same at every phase ({constant:.5f} in theory)."
    yield _follows(claim, _points(tables[2], "upea_mle", "MAE"), constant)
    claim = "The MLE keeps UPEA unbiased (R = 16)."
    yield _follows(claim, _points(tables[3], "upea_mle", "bias"), 0)

    pea, upea = (_points(tables[4], method, "MAE") for method in ("pea_mle", "upea_mle"))
    steps = [(each["value"] / each["value"].shift()).dropna() for each in (pea, upea)]
    yield (
        "The error drops suddenly at R = 3, for PEA and UPEA.",
        all(step.idxmin() == 3 for step in steps),
        f"MAE(3)/MAE(2) is {steps[0][3.0]:.2f} and {steps[1][3.0]:.2f}; next best, "
        f"{min(step.drop(3.0).min() for step in steps):.2f}",
    )
    lead = ((pea["value"] - upea["value"]) / np.hypot(pea["stderr"], upea["stderr"])).loc[3.0:]
    ours, theirs = upea["value"], pea["value"]
    pairs = [f"{ours[r]:.5f} against {theirs[r]:.4f} at {r:g}" for r in (3.0, 4.0, 8.0, 16.0)]
    yield "From R = 3 on, UPEA's MAE is below PEA's.", bool(lead.min() > _Z), ", ".join(pairs)


def _counting_claims(tables: Mapping[int, pd.DataFrame]) -> Iterator[Claim]:
    raw = _points(tables[5], "upea_mle", "bias")
    claim = "One run of UQCA has the bias (1 - 2m)/2T."
    yield _follows(claim, raw, inference.uqca_bias(raw.index, BITS))
    yield _follows("The correction removes it.", _points(tables[5], "corrected", "bias"), 0)
    gain = _points(tables[5], "corrected", "amplification")["value"].mean()
    stated = 1 / (1 - 0.5 / SIZE)
    yield (
        "That correction amplifies the estimate by 1/(1 - 1/2T).",
        bool(np.isclose(gain, stated)),
        f"it amplifies by {gain:.4f}, against {stated:.4f}; 1/(1 - 1/T) is {SIZE / (SIZE - 1):.4f}",
    )

    raw, bias = _points(tables[6], "upea_mle", "bias"), inference.counting_bias(BITS, 3)
    spread = float(raw["stderr"][0.0]) * np.sqrt(raw["trials"][0.0])
    ours, theirs = spread / np.sqrt([calibration_trials(Window(BITS), 3), _PAPER_TRIALS])
    claim = "With R runs of one sign the bias is b(1 - 2m) (R = 3)."
    yield _follows(claim, raw, bias * (1 - 2 * raw.index), ours)
    yield (
        f"b is about {PAPER_BIAS} at T = 16, R = 3.",
        bool(abs(bias - PAPER_BIAS) < _Z * np.hypot(ours, theirs)),
        f"b = {bias:.5f} ± {ours:.5f}; the paper's own sampling error is {theirs:.5f}",
    )
    claim = "(m - b)/(1 - 2b) removes it."
    yield _follows(claim, _points(tables[6], "corrected", "bias"), 0, ours)
    extra = _points(tables[7], "corrected", "extra MAE")["value"][[1.0, 3.0, 8.0, 16.0]]
    claim = "The extra error of the correction decays as R grows."
    text = ", ".join(f"{value:.2g} at {shots:g}" for shots, value in extra.items())
    yield claim, bool(extra.abs().is_monotonic_decreasing), text
    claim = "The same correction serves R separate shots of a circuit, as the paper assumes."
    _, unbiased, text = _follows(claim, _points(tables[8], "separate", "bias"), 0, ours)
    apart, together = (_points(tables[8], method, "MAE") for method in ("separate", "corrected"))
    excess = (apart["value"] - together["value"]) / np.hypot(apart["stderr"], together["stderr"])
    ratio = (apart["value"] / together["value"]).max()
    holds = unbiased and bool(excess.sum() < _Z * np.sqrt(len(excess)))
    yield claim, holds, f"up to {ratio:.1f} times the MAE of one sign; bias: {text}"
    claim = "Ours, not the paper's: the first moment is unbiased on separate shots."
    yield _follows(claim, _points(tables[8], "upea", "bias"), 0)


def _aer_agrees(tables: Mapping[int, pd.DataFrame]) -> Claim:
    """Compare Aer's points with the sampled ones, taking their spread from the larger sample."""
    pulls = []
    for table in tables.values():
        drawn = table[table["quantity"].isin(["bias", "MAE", "expectation"])]
        aer, sampled = (drawn[drawn["source"] == source] for source in ("aer", "sampled"))
        both = aer.merge(sampled, on=["method", "quantity", "x"])
        errors = both["stderr_y"] * np.sqrt(1 + both["trials_y"] / both["trials_x"])
        pulls += list((both["value_x"] - both["value_y"]).abs() / np.maximum(errors, 1e-9))
    # The points share trials and have long tails, so the test is on their typical size.
    rms = float(np.sqrt(np.mean(np.square(pulls))))
    text = f"{len(pulls)} points lie {rms:.2f} standard errors away (root mean square)"
    return "Ours, not the paper's: circuits on Aer agree with the sampled points.", rms < 1.3, text
